//! Draws rankings as SVG: for each policy, where its reads were served and how long they took.

use super::Ranking;
use super::canvas::{BAR, Canvas, MARGIN};
use crate::replay::{Costs, Outcome};

/// The left edge and the width of each column of bars.
const SHARES: (f64, f64) = (150.0, 380.0);
const TIMES: (f64, f64) = (560.0, 220.0);
/// Colours that stay apart under the common kinds of colour blindness.
const SOURCES: [(&str, &str); 3] = [("local", "#0072b2"), ("remote", "#56b4e9"), ("miss", "#e69f00")];
const TIME_COLOUR: &str = "#777777";

impl Canvas {
    fn ranking(&mut self, ranking: &Ranking) {
        self.text(MARGIN, "bold", &ranking.title());
        self.next_row();
        for ((name, colour), place) in SOURCES.into_iter().zip(0..) {
            let x = SHARES.0 + 80.0 * f64::from(place);
            self.bar(x, BAR, colour, name);
            self.text(x + BAR + 5.0, "normal", name);
        }
        self.text(TIMES.0, "normal", "mean read time");
        self.next_row();
        let slowest =
            ranking.outcomes.iter().map(|outcome| outcome.mean_read_ms).fold(f64::MIN_POSITIVE, f64::max);
        ranking.outcomes.iter().for_each(|outcome| self.outcome(outcome, slowest));
        self.next_row();
    }

    fn outcome(&mut self, outcome: &Outcome, slowest: f64) {
        self.text(MARGIN, "normal", &outcome.policy.to_string());
        let mut x = SHARES.0;
        let shares = [outcome.local_ratio, outcome.remote_ratio, outcome.miss_ratio];
        for ((name, colour), share) in SOURCES.into_iter().zip(shares) {
            self.bar(x, share * SHARES.1, colour, &format!("{name} {:.2}%", 100.0 * share));
            x += share * SHARES.1;
        }
        let (time, width) =
            (format!("{:.2} ms", outcome.mean_read_ms), outcome.mean_read_ms / slowest * TIMES.1);
        self.bar(TIMES.0, width, TIME_COLOUR, &time);
        self.text(TIMES.0 + width + 6.0, "normal", &time);
        self.next_row();
    }
}

pub fn draw(rankings: &[Ranking], costs: Costs) -> String {
    let mut canvas = Canvas::default();
    rankings.iter().for_each(|ranking| canvas.ranking(ranking));
    canvas.text(MARGIN, "normal", &costs.to_string());
    canvas.into_svg()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compare::replay_all;
    use crate::replay::{Policy, Shape, Trace, Workload};

    #[test]
    fn draws_every_policy_and_keeps_a_name_as_text() {
        let shape = Shape { members: 2, capacity: 8 };
        let trace = Trace { name: "<a>&\0".into(), ..Workload::Mixed.trace(shape, Some(50), 0) };
        let runs: Vec<_> = Policy::all().into_iter().map(|policy| (&trace, shape, policy)).collect();
        let svg = draw(&[Ranking::new(&trace, shape, replay_all(&runs, Costs::default()))], Costs::default());
        assert!(svg.contains(">&lt;a&gt;&amp;\u{fffd}: 38 reads"), "{svg}");
        assert!(Policy::all().iter().all(|policy| svg.contains(&format!(">{policy}</text>"))));
    }
}
