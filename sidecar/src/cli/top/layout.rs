//! Fits text and tables to a terminal.

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

const GAP: usize = 2;

#[derive(Clone, Copy)]
pub struct Size {
    pub width: usize,
    pub height: usize,
}

impl Size {
    pub const UNLIMITED: Self = Self { width: usize::MAX, height: usize::MAX };
}

/// Spells out whatever a terminal would act on or hide, such as escapes and changes of direction.
pub fn plain(text: &str) -> String {
    let spell = |letter: char| match letter.is_ascii_graphic() || letter.is_alphanumeric() {
        true => letter.to_string(),
        false => letter.escape_debug().to_string(),
    };
    text.chars().map(spell).collect()
}

/// The first letters that fit in `room` cells.
fn fitting(letters: impl Iterator<Item = char>, room: usize) -> Vec<char> {
    let mut used = 0;
    Vec::from_iter(letters.take_while(|letter| {
        used += letter.width().unwrap_or(0);
        used <= room
    }))
}

pub fn cut(line: &str, width: usize) -> String {
    String::from_iter(fitting(line.chars(), width))
}

/// Leaves out the middle, since pods and prefixes often differ only at their ends.
fn shorten(name: &str, width: usize) -> String {
    if name.width() <= width {
        return name.into();
    }
    let room = width.saturating_sub(1);
    let end = fitting(name.chars().rev(), room - room / 2);
    format!("{}…{}", cut(name, room / 2), String::from_iter(end.iter().rev()))
}

/// A heading, and how soon its column goes when the terminal is narrow. The highest goes first.
pub type Column = (&'static str, u8);

pub struct Row {
    pub name: String,
    /// One for each column, or else why there are none.
    pub cells: Result<Vec<String>, &'static str>,
}

pub struct Table {
    pub title: &'static str,
    /// Columns are left out before names get shorter than this.
    pub name_width: usize,
    pub columns: &'static [Column],
    pub rows: Vec<Row>,
}

impl Table {
    pub fn lines(&self, size: Size) -> Vec<String> {
        let headings = self.columns.iter().map(|column| column.0.into()).collect();
        let heading = Row { name: self.title.into(), cells: Ok(headings) };
        let is_cut = self.rows.len() >= size.height && size.height > 2;
        let shown = size.height.saturating_sub(1 + usize::from(is_cut));
        let rows = Vec::from_iter([&heading].into_iter().chain(self.rows.iter().take(shown)));

        let widest =
            |index: usize| rows.iter().filter_map(|row| Some(row.cells.as_ref().ok()?[index].len())).max();
        let mut kept =
            Vec::from_iter((0..self.columns.len()).map(|index| (index, GAP + widest(index).unwrap_or(0))));
        let longest = rows.iter().map(|row| plain(&row.name).width()).max().unwrap_or(0);
        let room = |kept: &[(usize, usize)]| size.width.saturating_sub(kept.iter().map(|it| it.1).sum());
        while room(&kept) < longest.min(self.name_width).min(size.width / 2) {
            let least_needed = kept.iter().map(|&(index, _)| self.columns[index].1).max();
            kept.retain(|&(index, _)| Some(self.columns[index].1) != least_needed);
        }
        let name_width = longest.min(room(&kept));

        let line = |row: &&Row| {
            let name = shorten(&plain(&row.name), name_width);
            let cells = match &row.cells {
                Ok(cells) => kept.iter().map(|&(index, width)| format!("{:>width$}", cells[index])).collect(),
                Err(why) => format!("{:GAP$}{why}", ""),
            };
            format!("{name}{}{cells}", " ".repeat(name_width.saturating_sub(name.width())))
        };
        let rest = is_cut.then(|| format!("and {} more", self.rows.len() - shown));
        rows.iter().map(line).chain(rest).take(size.height).collect()
    }
}
