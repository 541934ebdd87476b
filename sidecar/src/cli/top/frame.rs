//! What one frame says: the rates between two surveys.

use std::collections::BTreeMap;

use coopcache_mesh::spec::HUB_BUCKET;

use super::layout::{Column, Row, Size, Table, cut, plain};
use crate::admin::State;
use crate::admin::top::{Absence, Reading, Space, Survey, Traffic};
use crate::cli::table::count;
use crate::hot::Usage;

const MAX_PREFIXES: usize = 20;
/// A long list of members leaves this many lines to the prefixes, or a third of a short terminal.
const PREFIX_LINES: usize = 8;
/// A shorter terminal shows the members alone.
const MIN_HEIGHT_FOR_BOTH: usize = 9;
const MEMBER_COLUMNS: &[Column] = &[
    ("HITS", 0),
    ("LOCAL", 5),
    ("REMOTE", 5),
    ("MISS", 5),
    ("BYPASS", 6),
    ("TO APPS", 3),
    ("ORIGIN", 1),
    ("CALLS", 7),
    ("MEMORY", 2),
    ("DISK", 4),
];
const PREFIX_COLUMNS: &[Column] = &[("REQUESTS", 0), ("HITS", 2), ("TO APPS", 1)];

pub struct Frame {
    heading: Vec<String>,
    /// The members, and the prefixes.
    tables: Option<(Table, Table)>,
}

impl Frame {
    pub fn failure(error: &anyhow::Error) -> Self {
        Self { heading: vec!["Trying again. Press q to quit.".into(), format!("{error:#}")], tables: None }
    }

    pub fn between(before: Option<&Survey>, now: &Survey) -> Self {
        let members = count(now.members.len() as u64, "member");
        let mut heading = vec![format!("Cache {}, {members}. Traffic is per second.", now.cache)];
        if now.state != State::Ready {
            heading.push(format!("This member is {}.", now.state.explanation()));
        }
        Self { heading, tables: Some((members_table(before, now), prefixes_table(before.map(|_| now)))) }
    }

    pub fn lines(&self, size: Size) -> Vec<String> {
        let mut lines = Vec::from_iter(self.heading.iter().map(|line| plain(line)));
        if let Some((members, prefixes)) = &self.tables {
            if size.height < MIN_HEIGHT_FOR_BOTH {
                return members.lines(size).iter().map(|line| cut(line, size.width)).collect();
            }
            let reserved = (prefixes.rows.len() + 2).min(PREFIX_LINES).min(size.height / 3);
            for (table, reserved) in [(members, reserved), (prefixes, 0)] {
                let height = size.height.saturating_sub(lines.len() + 1 + reserved);
                lines.push(String::new());
                lines.extend(table.lines(Size { height, ..size }));
            }
        }
        lines.iter().take(size.height).map(|line| cut(line, size.width)).collect()
    }
}

fn members_table(before: Option<&Survey>, now: &Survey) -> Table {
    let earlier = before.iter().flat_map(|survey| &survey.members);
    let earlier = BTreeMap::from_iter(earlier.filter_map(|it| Some((it.id, it.reading.as_ref().ok()?))));
    let (mut all, mut memory, mut disk) = (None, Space::default(), Space::default());
    let mut rows = Vec::new();
    for member in &now.members {
        let cells = match &member.reading {
            Err(Absence::Silent) => Err("does not answer"),
            Err(Absence::OtherRelease) => Err("runs a release that cannot tell"),
            Ok(reading) => {
                let rates = earlier.get(&member.id).and_then(|earlier| rates(earlier, reading));
                all =
                    [all, rates].into_iter().flatten().reduce(|one, other| combine(one, other, |a, b| a + b));
                for (sum, space) in [(&mut memory, reading.memory), (&mut disk, reading.disk)] {
                    *sum = Space { used: sum.used + space.used, size: sum.size + space.size };
                }
                Ok(member_cells(rates, reading.memory, reading.disk))
            }
        };
        rows.push(Row { name: member.name.clone(), cells });
    }
    // Those with no figures come first, so that a short terminal still shows them.
    rows.sort_by(|one, other| (one.cells.is_ok(), &one.name).cmp(&(other.cells.is_ok(), &other.name)));
    rows.insert(0, Row { name: "(all)".into(), cells: Ok(member_cells(all, memory, disk)) });
    Table { title: "MEMBER", name_width: 12, columns: MEMBER_COLUMNS, rows }
}

fn rates(before: &Reading, now: &Reading) -> Option<Traffic> {
    let seconds = now.uptime_seconds - before.uptime_seconds;
    (seconds > 0.0).then(|| combine(before.traffic, now.traffic, |before, now| (now - before) / seconds))
}

fn combine(one: Traffic, other: Traffic, by: impl Fn(f64, f64) -> f64) -> Traffic {
    Traffic {
        local: by(one.local, other.local),
        remote: by(one.remote, other.remote),
        miss: by(one.miss, other.miss),
        bypass: by(one.bypass, other.bypass),
        sent_bytes: by(one.sent_bytes, other.sent_bytes),
        origin_requests: by(one.origin_requests, other.origin_requests),
        origin_bytes: by(one.origin_bytes, other.origin_bytes),
    }
}

fn member_cells(rates: Option<Traffic>, memory: Space, disk: Space) -> Vec<String> {
    let traffic = rates.map(|it| {
        [
            share(it.local + it.remote, it.local + it.remote + it.miss + it.bypass),
            number(it.local),
            number(it.remote),
            number(it.miss),
            number(it.bypass),
            bytes(it.sent_bytes),
            bytes(it.origin_bytes),
            number(it.origin_requests),
        ]
    });
    let space =
        |it: Space| if it.size > 0.0 { format!("{}/{}", bytes(it.used), bytes(it.size)) } else { "-".into() };
    traffic
        .unwrap_or_else(|| ["-"; 8].map(String::from))
        .into_iter()
        .chain([memory, disk].map(space))
        .collect()
}

fn prefixes_table(survey: Option<&Survey>) -> Table {
    // Whole numbers for each 1000 s, so that members' windows of different lengths add up.
    const SCALE: f64 = 1000.0;
    let mut merged = BTreeMap::<&str, Usage>::new();
    for reading in survey.iter().flat_map(|it| &it.members).filter_map(|it| it.reading.as_ref().ok()) {
        let scale = |count: u64| (count as f64 * SCALE / reading.hot.seconds) as u64;
        for (prefix, Usage { requests, hits, bytes }) in &reading.hot.prefixes {
            let usage = Usage { requests: scale(*requests), hits: scale(*hits), bytes: scale(*bytes) };
            merged.entry(prefix).or_default().add(usage);
        }
    }
    let mut prefixes = Vec::from_iter(merged);
    prefixes.sort_by_key(|(_, usage)| std::cmp::Reverse(usage.weight()));
    let row = |(prefix, usage): (&str, Usage)| {
        let [requests, hits, sent] = [usage.requests, usage.hits, usage.bytes].map(|it| it as f64 / SCALE);
        Row { name: url(prefix), cells: Ok(vec![number(requests), share(hits, requests), bytes(sent)]) }
    };
    let rows = prefixes.into_iter().take(MAX_PREFIXES).map(row).collect();
    Table { title: "HOTTEST PREFIXES", name_width: 30, columns: PREFIX_COLUMNS, rows }
}

fn url(prefix: &str) -> String {
    match prefix.split_once('/').unwrap_or((prefix, "")) {
        (HUB_BUCKET, repository) => format!("hf://{repository}"),
        ("", _) => "s3://".into(),
        _ => format!("s3://{prefix}/"),
    }
}

fn share(part: f64, whole: f64) -> String {
    if whole > 0.0 { format!("{:.0}%", (100.0 * (part / whole)).floor()) } else { "-".into() }
}

fn number(value: f64) -> String {
    scaled(value, 1000.0, ["", "k", "M", "G", "T"])
}

fn bytes(value: f64) -> String {
    scaled(value, 1024.0, ["B", "Ki", "Mi", "Gi", "Ti"])
}

/// At most three digits.
fn scaled(mut value: f64, step: f64, units: [&str; 5]) -> String {
    if value <= 0.0 {
        return "0".into();
    }
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / step, unit + 1);
    }
    format!("{value:.*}{}", usize::from(value < 9.95), units[unit])
}

#[cfg(test)]
mod tests {
    use coopcache_mesh::{MemberId, PodId};
    use unicode_width::UnicodeWidthStr;

    use super::*;
    use crate::admin::top::Surveyed;
    use crate::hot::Window;

    /// Each member has served 30 local hits and 10 misses a second. The last one is silent.
    fn survey(members: u128, seconds: f64, incarnation: u64) -> Survey {
        let usage = Usage { requests: 8, hits: 4, bytes: 2048 };
        let reading = || Reading {
            uptime_seconds: seconds,
            traffic: Traffic { local: 30.0 * seconds, miss: 10.0 * seconds, ..Traffic::default() },
            hot: Window { seconds: 2.0, prefixes: vec![(format!("b/\x1b{}", "語".repeat(60)), usage)] },
            ..Reading::default()
        };
        let member = |pod| Surveyed {
            id: MemberId { pod: PodId(pod), incarnation },
            name: format!("trainer-with-a-long-name-{pod}"),
            reading: if pod == members { Err(Absence::Silent) } else { Ok(reading()) },
        };
        Survey { cache: "c".into(), state: State::Ready, members: (1..=members).map(member).collect() }
    }

    fn words(frame: &Frame, size: Size) -> String {
        Vec::from_iter(frame.lines(size).join(" ").split_whitespace()).join(" ")
    }

    #[test]
    fn rates_add_up_over_the_members_that_answered_twice() {
        let before = survey(3, 10.0, 1);
        let text = words(&Frame::between(Some(&before), &survey(3, 12.0, 1)), Size::UNLIMITED);
        for expected in
            ["(all) 75% 60 0 20 0", "name-1 75% 30 0 10 0", "name-3 does not answer", "8.0 50% 2.0Ki"]
        {
            assert!(text.contains(expected), "{text}");
        }
        let restarted = words(&Frame::between(Some(&before), &survey(3, 12.0, 2)), Size::UNLIMITED);
        assert!(restarted.contains("(all) - - - -"), "{restarted}");
    }

    #[test]
    fn a_frame_fits_any_terminal() {
        let frame = Frame::between(Some(&survey(30, 10.0, 1)), &survey(30, 12.0, 1));
        for width in [1, 2, 7, 12, 31, 44, 80, 200] {
            for height in (1..12).chain([24, 50]) {
                let lines = frame.lines(Size { width, height });
                let fits = |line: &String| line.width() <= width && !line.contains(char::is_control);
                assert!(lines.len() <= height && lines.iter().all(fits), "{width} by {height}: {lines:#?}");
                let has_total = lines.iter().any(|line| line.starts_with("(all)") && line.contains("75%"));
                assert!(has_total || width < 12 || height < 2, "{width} by {height}: {lines:#?}");
            }
        }
        let text = words(&frame, Size { width: 80, height: 24 });
        assert!(["does not answer", " more ", "語…語"].iter().all(|part| text.contains(part)), "{text}");
    }
}
