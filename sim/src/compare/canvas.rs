//! Text and bars in rows, as SVG. The benchmarks in `e2e` draw with this file too.

const WIDTH: f64 = 860.0;
const ROW: f64 = 22.0;
pub const MARGIN: f64 = 16.0;
pub const BAR: f64 = 15.0;

/// Shapes, laid out in rows from the top.
#[derive(Default)]
pub struct Canvas {
    shapes: String,
    row: u32,
}

impl Canvas {
    pub fn next_row(&mut self) {
        self.row += 1;
    }

    pub fn text(&mut self, x: f64, weight: &str, text: &str) {
        let (y, text) = (self.top() + BAR - 3.0, escape(text));
        self.shapes += &format!("<text x=\"{x:.1}\" y=\"{y}\" font-weight=\"{weight}\">{text}</text>\n");
    }

    pub fn bar(&mut self, x: f64, width: f64, colour: &str, tip: &str) {
        let place = format!("x=\"{x:.1}\" y=\"{}\" width=\"{width:.1}\" height=\"{BAR}\"", self.top());
        self.shapes += &format!("<rect {place} fill=\"{colour}\"><title>{}</title></rect>\n", escape(tip));
    }

    pub fn into_svg(self) -> String {
        let (height, shapes) = (self.top() + ROW + MARGIN, self.shapes);
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
             viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#222222\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{shapes}</svg>\n"
        )
    }

    fn top(&self) -> f64 {
        MARGIN + ROW * f64::from(self.row)
    }
}

/// A trace's name is a file's, which may have anything in it.
fn escape(text: &str) -> String {
    let text = text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
