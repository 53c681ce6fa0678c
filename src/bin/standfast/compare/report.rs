//! Gathers the figures of all runs, and prints their medians as a Markdown table.

use std::fmt;
use std::time::Duration;

use super::server::Contender;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    /// Thousands of commands for each second of CPU. More is better.
    Rate,
    /// Thousands of commands a second, which only Standfast is asked for.
    Pace,
    Multiple,
    Bytes,
    Milliseconds,
    Writes,
}

pub(super) struct Figure {
    name: String,
    unit: Unit,
    value: f64,
}

impl Figure {
    pub(super) fn new(name: &str, unit: Unit, value: f64) -> Self {
        Self { name: name.to_owned(), unit, value }
    }

    pub(super) fn time(name: &str, time: Duration) -> Self {
        Self::new(name, Unit::Milliseconds, time.as_secs_f64() * 1e3)
    }
}

pub(super) struct Report<'a> {
    /// The first is Standfast with its default settings.
    contenders: &'a [Contender],
    rows: Vec<Row>,
}

pub(super) struct Row {
    pub(super) name: String,
    pub(super) unit: Unit,
    /// For each contender, the value of each run.
    values: Vec<Vec<f64>>,
}

impl Row {
    fn median(&self, column: usize) -> Option<f64> {
        let mut values = self.values[column].clone();
        values.sort_by(f64::total_cmp);
        let [low, high] = [values.len().checked_sub(1)? / 2, values.len() / 2];
        Some(values[low].midpoint(values[high]))
    }
}

impl<'a> Report<'a> {
    pub(super) fn new(contenders: &'a [Contender]) -> Self {
        Self { contenders, rows: Vec::new() }
    }

    pub(super) fn rows(&self) -> &[Row] {
        &self.rows
    }

    pub(super) fn add(&mut self, column: usize, Figure { name, unit, value }: Figure) {
        let index = self.rows.iter().position(|row| row.name == name).unwrap_or_else(|| {
            self.rows.push(Row { name, unit, values: vec![Vec::new(); self.contenders.len()] });
            self.rows.len() - 1
        });
        self.rows[index].values[column].push(value);
    }

    pub(super) fn peers(&self) -> impl Iterator<Item = (usize, &Contender)> {
        self.contenders.iter().enumerate().filter(|(_, it)| matches!(it, Contender::Peer { .. }))
    }

    /// Standfast's figure over that of the best peer. Counts of lost writes have none.
    pub(super) fn ratio(&self, row: &Row) -> Option<f64> {
        let peers = self.peers().filter_map(|(column, _)| row.median(column));
        let best = peers.reduce(if row.unit == Unit::Rate { f64::max } else { f64::min })?;
        (row.unit != Unit::Writes && best > 0.0).then_some(row.median(0)? / best)
    }
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let has_figures =
            |&column: &usize| self.rows.iter().any(|row| row.median(column).is_some());
        let columns: Vec<_> = (0..self.contenders.len()).filter(has_figures).collect();
        let names = columns.iter().map(|&column| self.contenders[column].to_string());
        let headings: Vec<_> = ["Figure".into(), "Unit".into()].into_iter().chain(names).collect();
        writeln!(f, "| {} | Ratio to the best peer |", headings.join(" | "))?;
        write!(f, "|{}", " --- |".repeat(headings.len() + 1))?;
        for row in &self.rows {
            let unit = match row.unit {
                Unit::Rate => "thousands per CPU second",
                Unit::Pace => "thousands a second",
                Unit::Multiple => "times",
                Unit::Bytes => "bytes",
                Unit::Milliseconds => "ms",
                Unit::Writes => "writes",
            };
            write!(f, "\n| {} | {unit} |", row.name)?;
            for value in columns.iter().map(|&column| row.median(column)) {
                match value {
                    Some(value) if value < 10.0 && row.unit != Unit::Writes => {
                        write!(f, " {value:.2} |")?
                    }
                    Some(value) => write!(f, " {value:.0} |")?,
                    None => write!(f, " |")?,
                }
            }
            match self.ratio(row) {
                Some(ratio) => write!(f, " {ratio:.2} |")?,
                None => write!(f, " |")?,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_are_set_against_the_best_peer() {
        let peer = |name: &str| Contender::Peer { name: name.into(), program: name.into() };
        let ours = [false, true].map(|synchronous| Contender::Standfast { synchronous });
        let contenders: Vec<_> = ours.into_iter().chain([peer("A"), peer("<B>")]).collect();
        let mut report = Report::new(&contenders);
        for (name, unit) in [("fast", Unit::Rate), ("small", Unit::Bytes)] {
            for (column, value) in [(0, 900.0), (0, 10.0), (0, 40.0), (2, 20.0), (3, 80.0)] {
                report.add(column, Figure::new(name, unit, value));
            }
        }
        assert_eq!(
            report.to_string(),
            "| Figure | Unit | Standfast | A | <B> | Ratio to the best peer |\n\
             | --- | --- | --- | --- | --- | --- |\n\
             | fast | thousands per CPU second | 40 | 20 | 80 | 0.50 |\n\
             | small | bytes | 40 | 20 | 80 | 2.00 |"
        );
        let chart = super::super::chart::draw(&report);
        assert!(chart.contains("A and &lt;B&gt;") && chart.contains(">0.50<"), "{chart}");
    }
}
