//! Rewriting YAML in place. Entries that have not changed keep their text, and comments stay.

use std::path::Path;
use std::sync::Arc;

use super::parse::{FREE_TEXT, MONITOR, SEVERAL_WORDS, parse, top_level, yes_or_no};
use super::tree::{Entry, Node};
use crate::settings::conf;
use crate::settings::directive::{Error, Origin, Word};
use crate::settings::edit::{Edit, SIGNATURE, usual_name};
use crate::settings::text::Text;

type Line = Vec<u8>;

/// Applies the edits, and checks that the result is still configuration.
pub(in crate::settings) fn edit(
    text: &mut Text,
    path: &Arc<Path>,
    edits: &[Edit],
) -> Result<(), Error> {
    let old = top_level(text, path)?;
    let mut new = old.clone();
    for edit in edits {
        let value = value(edit).ok_or_else(|| {
            Origin::File(Arc::clone(path)).error(format!("{}: YAML holds only UTF-8", edit.name))
        })?;
        restate(&mut new, &edit.name, value);
    }
    let original = std::mem::take(&mut text.lines);
    text.lines = patch(&original, &old, &new);
    if !top_level(text, path).is_ok_and(|written| same_entries(&written, &new)) {
        // The file is in flow style, or an edit took an anchor away. Only its layout is lost.
        text.lines = comments(&original).chain(new.iter().flat_map(|e| render(e, 0))).collect();
    }
    parse(text, path).map(drop)
}

/// Gives a top-level entry a new value, or removes it if that is null.
fn restate(entries: &mut Vec<Entry>, name: &str, value: Node) {
    let is_named = |entry: &Entry| usual_name(&entry.name()) == name;
    let include = entries.iter().rposition(|entry| entry.name() == "include");
    // A setting must come after `include`, or the included file could override it.
    let place = entries.iter().rposition(is_named);
    let place = place.filter(|place| Some(*place) > include || name == "sentinel");
    let mut index = 0..;
    entries.retain(|entry| index.next() == place || !is_named(entry));
    match entries.iter().position(is_named) {
        Some(place) if matches!(value, Node::Null) => _ = entries.remove(place),
        Some(place) => entries[place].value = value,
        None if matches!(value, Node::Null) => {}
        None => entries.push(new_entry(name, value)),
    }
}

fn new_entry(key: &str, value: Node) -> Entry {
    Entry { key: key.into(), line: 0, value }
}

fn scalar(word: &[u8]) -> Option<Node> {
    str::from_utf8(word).ok().map(|text| Node::Scalar(text.into()))
}

/// Words as one scalar in `redis.conf` syntax.
fn sentence(words: &[Word]) -> Option<Node> {
    scalar(conf::line("", words).trim_ascii_start())
}

fn value(edit: &Edit) -> Option<Node> {
    let joined = |words: &Vec<Word>| scalar(&words.join(&b' '));
    match (&*edit.name, &edit.lines[..]) {
        (_, []) => Some(Node::Null),
        ("sentinel", lines) => sentinel(lines),
        ("user", lines) => {
            lines.iter().map(|words| sentence(words)).collect::<Option<_>>().map(Node::List)
        }
        (_, [words]) => joined(words),
        (_, lines) => lines.iter().map(joined).collect::<Option<_>>().map(Node::List),
    }
}

/// The nested form of `sentinel` directives.
fn sentinel(lines: &[Vec<Word>]) -> Option<Node> {
    let mut global = Vec::new();
    let mut masters: Vec<(&Word, Vec<Entry>)> = Vec::new();
    let (monitors, options): (Vec<_>, Vec<_>) =
        lines.iter().partition(|words| words.first().is_some_and(|word| word == b"monitor"));
    for words in monitors {
        let fields = MONITOR.iter().zip(words.get(2..)?);
        let fields = fields.map(|(key, word)| Some(new_entry(key, scalar(word)?)));
        masters.push((&words[1], fields.collect::<Option<_>>()?));
    }
    for words in options {
        let (option, values) = words.split_first()?;
        let option = str::from_utf8(option).ok()?;
        match masters.iter_mut().find(|(name, _)| values.len() > 1 && **name == values[0]) {
            Some((_, fields)) => add_option(fields, option, &values[1..])?,
            None => add_option(&mut global, option, values)?,
        }
    }
    let master =
        |(name, fields): (&Word, _)| Some(new_entry(str::from_utf8(name).ok()?, Node::Map(fields)));
    let masters = masters.into_iter().map(master).collect::<Option<_>>()?;
    global.push(new_entry("masters", Node::Map(masters)));
    Some(Node::Map(global))
}

fn add_option(entries: &mut Vec<Entry>, option: &str, values: &[Word]) -> Option<()> {
    let earlier = entries.iter_mut().find(|entry| entry.key == option);
    let reads_back = |word: &Word| FREE_TEXT.contains(&option) || yes_or_no(word.clone()) == *word;
    match (earlier.map(|entry| &mut entry.value), values) {
        (Some(Node::List(items)), _) => items.push(sentence(values)?),
        (Some(first), _) => {
            let Node::Scalar(word) = &*first else { return None };
            *first = Node::List(vec![sentence(&[word.clone().into()])?, sentence(values)?]);
        }
        (None, [word])
            if !SEVERAL_WORDS.contains(&option)
                && reads_back(word)
                && let Some(value) = scalar(word) =>
        {
            entries.push(new_entry(option, value));
        }
        (None, _) => entries.push(new_entry(option, Node::List(vec![sentence(values)?]))),
    }
    Some(())
}

fn same(a: &Node, b: &Node) -> bool {
    match (a, b) {
        (Node::Null, Node::Null) => true,
        (Node::Scalar(a), Node::Scalar(b)) => a == b,
        (Node::List(a), Node::List(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
        }
        (Node::Map(a), Node::Map(b)) => same_entries(a, b),
        _ => false,
    }
}

fn same_entries(a: &[Entry], b: &[Entry]) -> bool {
    let twin = |a: &Entry| b.iter().any(|b| a.key == b.key && same(&a.value, &b.value));
    a.len() == b.len() && a.iter().all(twin)
}

/// The whole file, changed from saying `old` to saying `new`.
fn patch(lines: &[Line], old: &[Entry], new: &[Entry]) -> Vec<Line> {
    let end = lines.iter().position(|line| line.trim_ascii_end() == b"...").unwrap_or(lines.len());
    let start = old.first().map_or(end, |first| first.line - 1).min(end);
    let mut patcher = Patcher { lines, patched: lines[..start].to_vec() };
    // An entry that `restate` moved to the end is new there, though its key is not.
    let (kept, added): (Vec<_>, Vec<_>) = new.iter().cloned().partition(|entry| entry.line != 0);
    patcher.mapping(old, &kept, end);
    let mut patched = patcher.patched;
    if !added.is_empty() && !lines.iter().any(|line| line == SIGNATURE) {
        patched.push(SIGNATURE.to_vec());
    }
    let indent = lines.get(start).map_or(0, |line| indentation(line));
    patched.extend(added.iter().flat_map(|entry| render(entry, indent)));
    patched.extend_from_slice(&lines[end..]);
    patched
}

struct Patcher<'a> {
    lines: &'a [Line],
    patched: Vec<Line>,
}

impl Patcher<'_> {
    /// Writes the block mapping whose entries run from the first of `old` up to line index `end`.
    fn mapping(&mut self, old: &[Entry], new: &[Entry], end: usize) {
        let ends = old.iter().skip(1).map(|next| next.line - 1).chain([end]);
        for (entry, end) in old.iter().zip(ends) {
            self.entry(entry, new.iter().find(|new| new.key == entry.key), end);
        }
        let first = old.first().and_then(|first| self.lines.get(first.line - 1));
        let indent = first.map_or(0, |line| indentation(line));
        let added = new.iter().filter(|new| old.iter().all(|old| old.key != new.key));
        // Comments at the end belong to whatever comes next.
        let at = self.patched.len() - trailing_remarks(&self.patched);
        self.patched.splice(at..at, added.flat_map(|entry| render(entry, indent)));
    }

    fn entry(&mut self, old: &Entry, new: Option<&Entry>, end: usize) {
        let lines = self.lines.get(old.line - 1..end).unwrap_or_default();
        let Some(head) = lines.first() else { return };
        match (&old.value, new.map(|new| &new.value)) {
            (old, Some(new)) if same(old, new) => self.patched.extend_from_slice(lines),
            (Node::Map(inner), Some(Node::Map(new)))
                if is_block(head)
                    && !new.is_empty()
                    && let Some(first) = inner.first()
                    && let Some(heading) = self.lines.get(old.line - 1..first.line - 1) =>
            {
                self.patched.extend_from_slice(heading);
                self.mapping(inner, new, end);
            }
            _ => {
                let (body, after) = lines.split_at(lines.len() - trailing_remarks(lines));
                let mut rendered =
                    new.map(|new| render(new, indentation(head))).unwrap_or_default();
                match (body, rendered.first_mut()) {
                    ([only], Some(first)) => first.extend(&only[code(only).len()..]),
                    _ => self.patched.extend(comments(body)),
                }
                self.patched.extend(rendered.into_iter().chain(after.iter().cloned()));
            }
        }
    }
}

fn indentation(line: &[u8]) -> usize {
    line.iter().take_while(|byte| **byte == b' ').count()
}

fn is_block(head: &[u8]) -> bool {
    code(head).ends_with(b":")
}

/// How many of the last lines are blank or comments.
fn trailing_remarks(lines: &[Line]) -> usize {
    lines.iter().rev().take_while(|line| code(line).is_empty()).count()
}

/// A line without its comment and the space before that.
fn code(line: &[u8]) -> &[u8] {
    let mut quote = None;
    let mut previous = b' ';
    let mut bytes = line.iter().enumerate();
    while let Some((at, &byte)) = bytes.next() {
        match (quote, byte) {
            (None, b'#') if previous.is_ascii_whitespace() => return line[..at].trim_ascii_end(),
            (None, b'"' | b'\'') if b" \t[{,'".contains(&previous) => quote = Some(byte),
            (Some(b'"'), b'\\') => _ = bytes.next(),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
        previous = byte;
    }
    line.trim_ascii_end()
}

/// The comments in these lines, each on a line of its own.
fn comments(lines: &[Line]) -> impl Iterator<Item = Line> {
    lines.iter().filter_map(|line| {
        let comment = line[code(line).len()..].trim_ascii();
        (!comment.is_empty()).then(|| [&line[..indentation(line)], comment].concat())
    })
}

fn render(entry: &Entry, indent: usize) -> Vec<Line> {
    let head = format!("{:indent$}{}:", "", quoted(&entry.key));
    let body: Vec<_> = match &entry.value {
        Node::Map(entries) => entries.iter().flat_map(|inner| render(inner, indent + 2)).collect(),
        Node::List(items) => {
            items.iter().map(|item| format!("{:indent$}  - {}", "", flow(item)).into()).collect()
        }
        Node::Null | Node::Scalar(_) => Vec::new(),
    };
    if body.is_empty() {
        return vec![format!("{head} {}", flow(&entry.value)).into()];
    }
    [head.into()].into_iter().chain(body).collect()
}

/// A value on one line.
fn flow(node: &Node) -> String {
    let pair = |entry: &Entry| format!("{}: {}", quoted(&entry.key), flow(&entry.value));
    match node {
        Node::Null => "null".into(),
        Node::Scalar(text) => quoted(text),
        Node::List(items) => format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", ")),
        Node::Map(map) => format!("{{{}}}", map.iter().map(pair).collect::<Vec<_>>().join(", ")),
    }
}

fn quoted(text: &str) -> String {
    let plain = text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '/')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || " ./_-".contains(c))
        && !text.ends_with(' ')
        && !text.eq_ignore_ascii_case("null");
    if plain {
        return text.into();
    }
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_alphanumeric() || matches!(c, ' '..='~') => c.into(),
        _ => format!("\\U{:08x}", u32::from(c)),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
