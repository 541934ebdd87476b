//! Draws rankings as SVG: for each policy, where its reads were served and how long they took.

use super::Ranking;
use crate::replay::{Costs, Outcome};

const WIDTH: f64 = 860.0;
const MARGIN: f64 = 16.0;
const ROW: f64 = 22.0;
const BAR: f64 = 15.0;
/// The left edge and the width of each column of bars.
const SHARES: (f64, f64) = (150.0, 380.0);
const TIMES: (f64, f64) = (560.0, 220.0);
/// Colours that stay apart under the common kinds of colour blindness.
const SOURCES: [(&str, &str); 3] = [("local", "#0072b2"), ("remote", "#56b4e9"), ("miss", "#e69f00")];
const TIME_COLOUR: &str = "#777777";

/// Shapes, laid out in rows from the top.
#[derive(Default)]
struct Canvas {
    shapes: String,
    top: f64,
}

impl Canvas {
    fn next_row(&mut self) {
        self.top += ROW;
    }

    fn text(&mut self, x: f64, weight: &str, text: &str) {
        let (y, text) = (self.top + BAR - 3.0, escape(text));
        self.shapes += &format!("<text x=\"{x:.1}\" y=\"{y}\" font-weight=\"{weight}\">{text}</text>\n");
    }

    fn bar(&mut self, x: f64, width: f64, colour: &str, tip: &str) {
        let place = format!("x=\"{x:.1}\" y=\"{}\" width=\"{width:.1}\" height=\"{BAR}\"", self.top);
        self.shapes += &format!("<rect {place} fill=\"{colour}\"><title>{tip}</title></rect>\n");
    }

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
    let mut canvas = Canvas { top: MARGIN, ..Canvas::default() };
    rankings.iter().for_each(|ranking| canvas.ranking(ranking));
    canvas.text(MARGIN, "normal", &costs.to_string());
    let (height, shapes) = (canvas.top + ROW + MARGIN, canvas.shapes);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"#222222\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{shapes}</svg>\n"
    )
}

/// A trace's name is a file's, which may have anything in it.
fn escape(text: &str) -> String {
    let text = text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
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
