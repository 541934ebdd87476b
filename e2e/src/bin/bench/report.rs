//! Measurements as tables of medians, with the goals that they are held to.

use std::fmt;

use crate::canvas::{Canvas, MARGIN};

/// The name of the contender that the goals are about.
pub const COOPCACHE: &str = "coopcache";
/// The left edge and the width of the bars.
const BARS: (f64, f64) = (220.0, 540.0);

/// A row for each contender. A cell holds one value from each round.
pub struct Table {
    title: String,
    columns: &'static [&'static str],
    rows: Vec<(&'static str, Vec<Vec<f64>>)>,
    goals: Vec<(&'static str, f64, Goal)>,
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
}

impl Goal {
    pub fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtMost(bound) => value <= bound,
            Self::AtLeast(bound) => value >= bound,
        }
    }
}

impl Table {
    pub fn new(title: impl Into<String>, columns: &'static [&'static str]) -> Self {
        Self { title: title.into(), columns, rows: Vec::new(), goals: Vec::new() }
    }

    /// Adds one round's values, in the order of the columns.
    pub fn add(&mut self, row: &'static str, values: &[f64]) {
        assert_eq!(values.len(), self.columns.len());
        let index = self.rows.iter().position(|(name, _)| *name == row).unwrap_or(self.rows.len());
        if index == self.rows.len() {
            self.rows.push((row, vec![Vec::new(); values.len()]));
        }
        self.rows[index].1.iter_mut().zip(values).for_each(|(cell, &value)| cell.push(value));
    }

    pub fn has(&self, row: &str) -> bool {
        self.rows.iter().any(|(name, _)| *name == row)
    }

    pub fn median(&self, row: &str, column: usize) -> f64 {
        let (_, cells) = self.rows.iter().find(|(name, _)| *name == row).expect("a row that was measured");
        percentile(&cells[column], 50.0)
    }

    pub fn ratio(&self, row: &str, to: &str, column: usize) -> f64 {
        self.median(row, column) / self.median(to, column)
    }

    /// coopcache's figure over the lowest of any other product's.
    pub fn ratio_to_best_peer(&self, column: usize) -> f64 {
        let peers = self.rows.iter().filter(|(name, _)| !name.starts_with(COOPCACHE));
        peers.map(|(name, _)| self.ratio(COOPCACHE, name, column)).fold(0.0, f64::max)
    }

    pub fn judge(&mut self, what: &'static str, value: f64, goal: Goal) {
        self.goals.push((what, value, goal));
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        writeln!(out, "### {}\n\n| {:width$} | {} |", self.title, "", self.columns.join(" | "))?;
        let widths = self.columns.iter().map(|column| column.chars().count());
        let rules: String = widths.clone().map(|width| format!("-{}:|", "-".repeat(width))).collect();
        writeln!(out, "|-{}-|{rules}", "-".repeat(width))?;
        for (name, cells) in &self.rows {
            write!(out, "| {name:width$} |")?;
            for (cell, width) in cells.iter().zip(widths.clone()) {
                write!(out, " {:>width$} |", rounded(percentile(cell, 50.0)))?;
            }
            writeln!(out)?;
        }
        writeln!(out)?;
        self.goals.iter().try_for_each(|&(what, value, goal)| {
            let (side, bound) = match goal {
                Goal::AtMost(bound) => ("most", bound),
                Goal::AtLeast(bound) => ("least", bound),
            };
            let verdict = if goal.is_met_by(value) { "met" } else { "MISSED" };
            writeln!(out, "- {what}: {} (goal: at {side} {bound}, {verdict})", rounded(value))
        })
    }
}

/// By nearest rank.
pub fn percentile(values: &[f64], percent: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((percent * sorted.len() as f64 / 100.0).ceil() as usize).max(1) - 1]
}

pub fn rounded(value: f64) -> String {
    let decimals = match value.abs() {
        _ if value.fract() == 0.0 => 0,
        100.0.. => 0,
        10.0.. => 1,
        0.1.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

/// The first column of each table that compares something, as bars below what `canvas` has.
pub fn chart(mut canvas: Canvas, tables: &[Table], footer: &str) -> String {
    for table in tables.iter().filter(|table| table.rows.len() > 1) {
        canvas.text(MARGIN, "bold", &format!("{}: {}", table.title, table.columns[0]));
        canvas.next_row();
        let values = table.rows.iter().map(|&(name, _)| (name, table.median(name, 0)));
        let largest = values.clone().map(|(_, value)| value).fold(f64::MIN_POSITIVE, f64::max);
        for (name, value) in values {
            let colour = if name.starts_with(COOPCACHE) { "#0072b2" } else { "#999999" };
            let (width, label) = (value / largest * BARS.1, rounded(value));
            canvas.text(MARGIN, "normal", name);
            canvas.bar(BARS.0, width, colour, &label);
            canvas.text(BARS.0 + width + 6.0, "normal", &label);
            canvas.next_row();
        }
        canvas.next_row();
    }
    canvas.text(MARGIN, "normal", &format!("Shorter is better. {footer}"));
    canvas.into_svg()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coopcache_is_held_to_the_median_of_the_best_other_product() {
        let mut table = Table::new("Hits", &["CPU µs"]);
        for (ours, theirs) in [(9.0, 10.0), (1.0, 90.0), (50.0, 8.0)] {
            table.add(COOPCACHE, &[ours]);
            table.add("coopcache, tuned", &[1.0]);
            table.add("good", &[theirs]);
            table.add("bad", &[theirs * 2.0]);
        }
        table.judge("CPU", table.ratio_to_best_peer(0), Goal::AtMost(0.85));
        assert!(table.to_string().contains("- CPU: 0.90 (goal: at most 0.85, MISSED)"), "{table}");
        assert_eq!(chart(Canvas::default(), &[table], "").matches("<title>").count(), 4);
    }

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let values: Vec<_> = (1..=1000).rev().map(f64::from).collect();
        assert_eq!(
            [0.0, 50.0, 99.9, 100.0].map(|percent| percentile(&values, percent)),
            [1., 500., 999., 1000.]
        );
    }
}
