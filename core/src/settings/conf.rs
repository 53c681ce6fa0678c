//! The syntax of `redis.conf` and `sentinel.conf`.

use std::path::Path;
use std::sync::Arc;

use super::directive::{Directive, Error, Origin, Word};
use super::edit::{Edit, SIGNATURE, usual_name};
use super::text::Text;
use crate::words;

/// The directive on each line that is neither blank nor a comment.
pub(super) fn parse(text: &Text, path: &Arc<Path>) -> Result<Vec<Directive>, Error> {
    let lines = text.lines.iter().zip(1..).filter_map(|(line, number)| {
        let origin = Origin::Line(Arc::clone(path), number);
        match split(line) {
            Ok(words) => {
                let (name, words) = words.split_first()?;
                Some(Ok(Directive::new(name, words.to_vec(), origin)))
            }
            Err(cause) => Some(Err(origin.error(cause))),
        }
    });
    lines.collect()
}

fn split(line: &[u8]) -> Result<Vec<Word>, words::UnbalancedQuotes> {
    if line.trim_ascii_start().starts_with(b"#") { Ok(Vec::new()) } else { words::split(line) }
}

/// A directive as a line, quoted only where it must be.
pub(super) fn line(name: &str, words: &[Word]) -> Vec<u8> {
    let mut line = name.as_bytes().to_vec();
    for word in words {
        let bare = word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte));
        line.push(b' ');
        match bare && !word.is_empty() {
            true => line.extend(word),
            false => line.extend(words::quote(word).bytes()),
        }
    }
    line
}

/// A line of the file, and the directive on it under its usual name.
struct Line {
    text: Vec<u8>,
    name: String,
    words: Vec<Word>,
}

impl Line {
    fn new(text: Vec<u8>) -> Self {
        let mut words = split(&text).unwrap_or_default().into_iter();
        let name = String::from_utf8_lossy(&words.next().unwrap_or_default()).to_lowercase();
        Self { name: usual_name(&name).to_owned(), words: words.collect(), text }
    }
}

/// Applies the edits, and leaves every other line as it is.
pub(super) fn edit(text: &mut Text, edits: &[Edit]) {
    let mut lines: Vec<_> = text.lines.drain(..).map(Line::new).collect();
    for edit in edits {
        let new = restate(&mut lines, edit);
        if !new.is_empty() && !lines.iter().any(|line| line.text == SIGNATURE) {
            lines.push(Line::new(SIGNATURE.to_vec()));
        }
        lines.extend(new.into_iter().map(|words| Line::new(line(&edit.name, words))));
    }
    text.lines = lines.into_iter().map(|line| line.text).collect();
}

/// Puts each of the edit's directives in the place of an old one on the same subject, and drops
/// the old ones that are left. Returns the directives that found no place.
fn restate<'a>(lines: &mut Vec<Line>, edit: &'a Edit) -> Vec<&'a Vec<Word>> {
    // A setting must come after every `include`, or the included file could override it.
    let last_include = lines.iter().rposition(|line| line.name == "include");
    let last_include = last_include.filter(|_| edit.name != "sentinel");
    let mut wanted: Vec<_> = edit.lines.iter().collect();
    let mut index = 0;
    lines.retain_mut(|old| {
        let in_force = last_include.is_none_or(|include| index > include);
        index += 1;
        if old.name != edit.name {
            return true;
        }
        let successor = wanted.iter().position(|new| edit.same_subject(&old.words, new));
        let Some(successor) = successor.filter(|_| in_force) else { return false };
        let new = wanted.remove(successor);
        if *new != old.words {
            *old = Line::new(line(&edit.name, new));
        }
        true
    });
    wanted
}
