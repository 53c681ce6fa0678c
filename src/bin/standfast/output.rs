//! Prints for people and for programs.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::bail;
use serde_json::{Value, json};

/// Like `println!`, but a closed pipe must not end the tool half way through its work.
macro_rules! say {
    ($($text:tt)+) => {
        $crate::output::line(std::io::stdout(), &format!($($text)+))
    };
}

/// The same, on the error stream.
macro_rules! complain {
    ($($text:tt)+) => {
        $crate::output::line(std::io::stderr(), &format!($($text)+))
    };
}
pub(crate) use {complain, say};

/// Writes a line. Much of the text comes from servers, so it may not steer the terminal.
pub(crate) fn line(mut stream: impl Write, text: &str) {
    let steers = |c: char| c.is_control() && !matches!(c, '\n' | '\t');
    _ = writeln!(stream, "{}", text.replace("\r\n", "\n").replace(steers, "\u{fffd}"));
}

/// Asks the operator, and fails without a yes.
pub(crate) fn confirm() -> anyhow::Result<()> {
    _ = write!(io::stderr(), "Go ahead? [y/N] ");
    let mut answer = String::new();
    if io::stdin().read_line(&mut answer)? == 0 {
        complain!("");
        bail!("nobody answered, so nothing has changed; add --yes to go ahead unasked");
    }
    if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        bail!("cancelled, and nothing has changed");
    }
    Ok(())
}

pub(crate) fn print_json(document: &Value) {
    _ = writeln!(io::stdout(), "{document:#}");
}

pub(crate) fn failure(error: &anyhow::Error, json: bool) -> ExitCode {
    if json {
        print_json(&json!({"ok": false, "error": format!("{error:#}")}));
    }
    complain!("error: {error:#}");
    ExitCode::FAILURE
}

pub(crate) fn exit_code(ok: bool) -> ExitCode {
    if ok { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// A cell for a figure that may be unknown.
pub(crate) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// Prints rows in aligned columns.
pub(crate) fn print_table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [_; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for row in &rows {
        let padding = |cell: &str, width: usize| " ".repeat(width - cell.chars().count() + 2);
        let cells =
            row.iter().zip(widths).map(|(cell, width)| cell.clone() + &padding(cell, width));
        say!("{}", cells.collect::<String>().trim_end());
    }
}
