//! The jobs as ratios, beside their limits: one table and one chart.

use std::fmt;

use super::light::{CROWD, GLIMPSE, HANG_UPS, RANDOM_READS};
use super::rows::Name;
use super::{BYTES, COLD, INSTANT, RELAY, REQUESTS, SECONDS, WARM};
use crate::canvas::{Canvas, MARGIN};
use crate::report::Goal::{AtLeast, AtMost};
use crate::report::{Goal, Table, rounded};
use crate::rig::{DIRECT, KIB, MIB};

const WARM_SPEEDUP: f64 = 5.0;
/// Where the chart's bars start, and the width of the direct time.
const BARS: (f64, f64) = (270.0, 200.0);
/// The longest bar, in direct times.
const LONGEST: f64 = 2.2;

#[derive(Clone, Copy)]
struct Figure(f64, Option<Goal>);

struct Line {
    title: &'static str,
    direct_seconds: f64,
    /// Time, requests and bytes, over direct's.
    cold: Option<[Figure; 3]>,
    /// Times faster than direct, and requests and bytes over direct's.
    warm: Option<[Figure; 3]>,
    /// Times faster than direct, from an origin with no delay.
    instant: Option<f64>,
}

#[derive(Default)]
pub struct Summary {
    lines: Vec<Line>,
    /// Figures that only one job has.
    others: Vec<(String, Figure)>,
}

impl Summary {
    pub fn add(&mut self, name: Name, title: &'static str, table: &Table) {
        let cold = table.has(COLD).then(|| self.cold(name, title, table));
        let instant = table.has(INSTANT).then(|| table.ratio(DIRECT, INSTANT, SECONDS));
        let warm = table.has(WARM).then(|| {
            // No cache can speed up a job whose time goes on its own work.
            let speedup = instant.filter(|&best| best >= WARM_SPEEDUP).map(|_| AtLeast(WARM_SPEEDUP));
            [
                Figure(table.ratio(DIRECT, WARM, SECONDS), speedup),
                Figure(table.ratio(WARM, DIRECT, REQUESTS), None),
                Figure(table.ratio(WARM, DIRECT, BYTES), (name == Name::Random).then_some(AtMost(0.0))),
            ]
        });
        self.lines.push(Line { title, direct_seconds: table.median(DIRECT, SECONDS), cold, warm, instant });
    }

    fn cold(&mut self, name: Name, title: &str, table: &Table) -> [Figure; 3] {
        let [time, requests, bytes] =
            [SECONDS, REQUESTS, BYTES].map(|column| table.ratio(COLD, DIRECT, column));
        let fetched = table.median(COLD, BYTES) * MIB as f64;
        let mut time_limit = 1.1;
        let mut note = |what, value, goal| self.note(format!("{title}: {what}"), value, Some(goal));
        match name {
            Name::Get => note("times faster, cold", 1.0 / time, AtLeast(5.0)),
            Name::Random => note("KiB fetched a read", fetched / (RANDOM_READS * KIB) as f64, AtMost(128.0)),
            Name::HangUp => {
                note(
                    "MiB wasted a read",
                    (fetched / HANG_UPS as f64 - GLIMPSE as f64) / MIB as f64,
                    AtMost(2.0),
                );
            }
            Name::Crowd => note("copies fetched", bytes * CROWD as f64, AtMost(1.01)),
            _ if table.has(RELAY) => {
                // A relay that is itself slower than direct shows that the cores are the limit.
                let relay = table.ratio(RELAY, DIRECT, SECONDS);
                let is_short_of_cores = relay > time_limit;
                time_limit = if is_short_of_cores { 1.15 * relay } else { time_limit };
                let goal = is_short_of_cores.then_some(AtMost(1.15));
                self.note(format!("{title}: time over a TCP relay's"), time / relay, goal);
            }
            _ => {}
        }
        let pages = table.median(DIRECT, REQUESTS) * (128 * KIB) as f64 / MIB as f64;
        let bytes_limit = match name {
            Name::Checkpoint => Some(0.1),
            _ => name.is_sparse().then(|| (pages / table.median(DIRECT, BYTES)).max(3.0)),
        };
        [
            Figure(time, Some(AtMost(time_limit))),
            Figure(requests, Some(AtMost(1.2))),
            Figure(bytes, bytes_limit.map(AtMost)),
        ]
    }

    pub fn note(&mut self, what: impl Into<String>, value: f64, goal: Option<Goal>) {
        self.others.push((what.into(), Figure(value, goal)));
    }

    pub fn draw(&self, canvas: &mut Canvas) {
        canvas.text(MARGIN, "bold", "Jobs: time over the direct time, which is the grey bar");
        canvas.next_row();
        for line in &self.lines {
            canvas.text(MARGIN, "normal", line.title);
            let cold = line.cold.map(|[time, ..]| ("cold", "#56b4e9", time));
            let warm = line.warm.map(|[Figure(speedup, goal), ..]| {
                ("warm", "#0072b2", Figure(1.0 / speedup, goal.map(|_| AtMost(1.0 / WARM_SPEEDUP))))
            });
            for (label, colour, time) in cold.into_iter().chain(warm) {
                let (width, text) = (time.0.min(LONGEST) * BARS.1, time.to_string().replace('*', ""));
                canvas.text(BARS.0 - 40.0, "normal", label);
                canvas.bar(BARS.0, BARS.1, "#dddddd", DIRECT);
                canvas.bar(BARS.0, width, if time.is_missed() { "#d55e00" } else { colour }, &text);
                canvas.text(BARS.0 + width.max(BARS.1) + 6.0, "normal", &text);
                canvas.next_row();
            }
        }
        canvas.next_row();
    }
}

impl Figure {
    fn is_missed(self) -> bool {
        self.1.is_some_and(|goal| !goal.is_met_by(self.0))
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (value, mark) = (rounded(self.0), if self.is_missed() { " **MISSED**" } else { "" });
        match self.1 {
            Some(AtMost(bound)) => write!(out, "{value} (≤ {}){mark}", rounded(bound)),
            Some(AtLeast(bound)) => write!(out, "{value} (≥ {}){mark}", rounded(bound)),
            None => write!(out, "{value}"),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "### Jobs, over going direct\n")?;
        write!(out, "| Job | Direct, s | Cold: time | requests | bytes ")?;
        writeln!(out, "| Warm: times faster | requests | bytes | Instant origin: times faster |")?;
        writeln!(out, "|---|{}", "--:|".repeat(8))?;
        let cells = |figures: Option<[Figure; 3]>| {
            figures.map(|figures| figures.map(|figure| figure.to_string())).unwrap_or_default().join(" | ")
        };
        for Line { title, direct_seconds, cold, warm, instant } in &self.lines {
            let (seconds, instant) = (rounded(*direct_seconds), instant.map(rounded).unwrap_or_default());
            writeln!(out, "| {title} | {seconds} | {} | {} | {instant} |", cells(*cold), cells(*warm))?;
        }
        writeln!(out)?;
        self.others.iter().try_for_each(|(what, figure)| writeln!(out, "- {what}: {figure}"))
    }
}

#[cfg(test)]
mod tests {
    use super::super::COLUMNS;
    use super::*;

    fn summary_of(name: Name, rows: &[(&'static str, [f64; 3])]) -> String {
        let mut table = Table::new("", COLUMNS);
        rows.iter().for_each(|(row, values)| table.add(row, values));
        let mut summary = Summary::default();
        summary.add(name, "job", &table);
        summary.to_string()
    }

    #[test]
    fn a_sparse_job_may_fetch_a_page_for_each_direct_request() {
        let text = summary_of(Name::Lance, &[(DIRECT, [1.0, 80.0, 1.0]), (COLD, [2.0, 80.0, 9.0])]);
        assert!(text.contains("| 2 (≤ 1.10) **MISSED** | 1 (≤ 1.20) | 9 (≤ 10) |"), "{text}");
    }

    #[test]
    fn only_a_slow_relay_raises_the_time_limit() {
        for (relay, cell) in [(1.05, "| 1.20 (≤ 1.10) **MISSED** |"), (2.0, "| 1.20 (≤ 2.30) |")] {
            let rows = [(DIRECT, [1.0; 3]), (RELAY, [relay, 1.0, 1.0]), (COLD, [1.2, 1.0, 1.0])];
            let text = summary_of(Name::Ranges3, &rows);
            assert!(text.contains(cell), "{text}");
        }
    }
}
