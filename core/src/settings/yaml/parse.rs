//! Translates YAML to the directives that `redis.conf` would have.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use super::tree::{self, Entry, Invalid, Node};
use crate::settings::directive::{Directive, Error, Origin, Word};
use crate::settings::row::words_of;
use crate::settings::table::row_named;
use crate::settings::text::Text;
use crate::settings::unsupported::Unsupported;
use crate::words;

/// The `sentinel` options whose value is several words.
pub(super) const SEVERAL_WORDS: [&str; 4] =
    ["known-replica", "known-slave", "known-sentinel", "rename-command"];

/// The `sentinel` options whose value is any text, even `true`.
pub(super) const FREE_TEXT: [&str; 4] =
    ["auth-pass", "auth-user", "sentinel-pass", "sentinel-user"];

/// The keys of a master that make its `sentinel monitor` directive.
pub(super) const MONITOR: [&str; 3] = ["host", "port", "quorum"];

pub(in crate::settings) fn parse(text: &Text, path: &Arc<Path>) -> Result<Vec<Directive>, Error> {
    let mut translator = Translator { path, directives: Vec::new() };
    let entries = top_level(text, path)?;
    translator.distinct(&entries)?.iter().try_for_each(|entry| translator.setting(entry))?;
    Ok(translator.directives)
}

pub(super) fn top_level(text: &Text, path: &Arc<Path>) -> Result<Vec<Entry>, Error> {
    // A comment in a legacy code page must not stop the parser, nor end early at a character that
    // YAML takes for a line break. In a value, the replacement character is reported.
    let unreadable =
        |c: char| (c.is_control() && c != '\t') || matches!(c, '\u{2028}' | '\u{2029}');
    let lines = text.lines.iter().map(|line| String::from_utf8_lossy(line));
    let source: String = lines.map(|line| line.replace(unreadable, "\u{fffd}") + "\n").collect();
    let whole = Origin::File(Arc::clone(path));
    match tree::parse(&source) {
        Ok(Node::Map(entries)) => Ok(entries),
        Ok(Node::Null) => Ok(Vec::new()),
        Ok(_) => Err(whole.error("a YAML file must hold lines of `setting: value`")),
        Err(Invalid(line, cause)) => {
            let origin = line.map_or(whole, |line| Origin::Line(Arc::clone(path), line));
            let tabs = source.lines().any(|line| line.starts_with('\t'));
            Err(origin.error(cause + if tabs { " (indent with spaces, not tabs)" } else { "" }))
        }
    }
}

struct Translator<'a> {
    path: &'a Arc<Path>,
    directives: Vec<Directive>,
}

impl Translator<'_> {
    fn origin(&self, entry: &Entry) -> Origin {
        Origin::Line(Arc::clone(self.path), entry.line)
    }

    fn error(&self, entry: &Entry, cause: &str) -> Error {
        self.origin(entry).error(format_args!("{}: {cause}", entry.key))
    }

    fn push(&mut self, name: &str, words: Vec<Word>, entry: &Entry) {
        self.directives.push(Directive::new(name.as_bytes(), words, self.origin(entry)));
    }

    fn setting(&mut self, entry: &Entry) -> Result<(), Error> {
        let name = entry.name();
        match (&*name, &entry.value) {
            ("sentinel", _) => return self.sentinel(entry),
            ("rename-command", Node::Map(renames)) => {
                for rename in renames {
                    let words = vec![rename.key.clone().into(), self.word(rename, &rename.value)?];
                    self.push(&name, words, rename);
                }
            }
            ("include" | "loadmodule" | "rename-command" | "user", _) => {
                for words in self.lines(entry, name != "include")? {
                    self.push(&name, words, entry);
                }
            }
            ("replicaof" | "slaveof", Node::Map(fields)) if fields.len() == 2 => {
                let words = self.fields(entry, fields, &["host", "port"])?;
                self.push(&name, words, entry);
            }
            (_, Node::Scalar(_) | Node::Null) => {
                let word = self.word(entry, &entry.value)?;
                let word = if takes_no(&name) { yes_or_no(word) } else { word };
                self.push(&name, vec![word], entry);
            }
            (_, value) => {
                let mut words = self.flatten(entry, value)?;
                // A list that is empty or starts with "" replaces what included files said.
                if words.first().is_none_or(Word::is_empty) {
                    self.push(&name, vec![Word::new()], entry);
                    words.retain(|word| !word.is_empty());
                }
                if !words.is_empty() {
                    self.push(&name, words, entry);
                }
            }
        }
        Ok(())
    }

    fn sentinel(&mut self, sentinel: &Entry) -> Result<(), Error> {
        for entry in self.mapping(sentinel)? {
            if entry.name() == "masters" {
                self.mapping(entry)?.iter().try_for_each(|master| self.master(master))?;
            } else {
                self.option(entry, None)?;
            }
        }
        Ok(())
    }

    fn master(&mut self, master: &Entry) -> Result<(), Error> {
        let fields = self.mapping(master)?;
        let mut monitor = vec!["monitor".into(), master.key.clone().into()];
        monitor.extend(self.fields(master, fields, &MONITOR)?);
        self.push("sentinel", monitor, master);
        let mut options = fields.iter().filter(|field| !MONITOR.contains(&&*field.name()));
        options.try_for_each(|option| self.option(option, Some(&master.key)))
    }

    fn option(&mut self, entry: &Entry, master: Option<&str>) -> Result<(), Error> {
        let name = entry.name();
        let is_list = matches!(entry.value, Node::List(_));
        for mut values in self.lines(entry, is_list || SEVERAL_WORDS.contains(&&*name))? {
            if !is_list && !FREE_TEXT.contains(&&*name) {
                values = values.into_iter().map(yes_or_no).collect();
            }
            let words = [&*name].into_iter().chain(master).map(Word::from).chain(values);
            self.push("sentinel", words.collect(), entry);
        }
        Ok(())
    }

    /// The words of a directive that may be repeated: once for a scalar, or once for each item of
    /// a list. `split` says that a scalar is words in `redis.conf` syntax, not one word.
    fn lines(&self, entry: &Entry, split: bool) -> Result<Vec<Vec<Word>>, Error> {
        let line = |node: &Node| match node {
            Node::List(words) => words.iter().map(|word| self.word(entry, word)).collect(),
            _ if split => words::split(&self.word(entry, node)?)
                .map_err(|cause| self.error(entry, &cause.to_string())),
            _ => Ok(vec![self.word(entry, node)?]),
        };
        match &entry.value {
            Node::List(items) => items.iter().map(line).collect(),
            value => Ok(vec![line(value)?]),
        }
    }

    /// Every key and scalar under a node, split at white space.
    fn flatten(&self, entry: &Entry, node: &Node) -> Result<Vec<Word>, Error> {
        let parts: Result<Vec<_>, _> = match node {
            Node::List(items) => items.iter().map(|item| self.flatten(entry, item)).collect(),
            Node::Map(fields) => {
                let field = |field: &Entry| {
                    Ok([vec![field.key.clone().into()], self.flatten(field, &field.value)?]
                        .concat())
                };
                fields.iter().map(field).collect()
            }
            _ => return Ok(words_of(&self.word(entry, node)?, true)),
        };
        Ok(parts?.concat())
    }

    fn fields(&self, parent: &Entry, fields: &[Entry], keys: &[&str]) -> Result<Vec<Word>, Error> {
        let value = |key: &&str| match fields.iter().find(|field| field.name() == *key) {
            Some(field) => self.word(field, &field.value),
            None => Err(self.error(parent, &format!("`{key}` is missing"))),
        };
        keys.iter().map(value).collect()
    }

    fn word(&self, entry: &Entry, node: &Node) -> Result<Word, Error> {
        let cause = match node {
            Node::Scalar(text) if text.contains('\u{fffd}') => {
                "is not UTF-8; save the file as UTF-8"
            }
            Node::Scalar(text) => return Ok(text.clone().into()),
            // Taking this for "" would turn `requirepass: #secret` into no password at all.
            Node::Null => "has no value; write \"\" for none, and quote text that starts with #",
            Node::List(_) | Node::Map(_) => "takes a single value here",
        };
        Err(self.error(entry, cause))
    }

    fn mapping<'e>(&self, entry: &'e Entry) -> Result<&'e [Entry], Error> {
        match &entry.value {
            Node::Map(entries) => self.distinct(entries),
            Node::Null => Ok(&[]),
            _ => Err(self.error(entry, "must hold indented lines of `name: value`")),
        }
    }

    fn distinct<'e>(&self, entries: &'e [Entry]) -> Result<&'e [Entry], Error> {
        let mut seen = HashSet::new();
        match entries.iter().find(|entry| !seen.insert(&entry.key)) {
            Some(again) => Err(self.error(again, "is given twice; use a list for several values")),
            None => Ok(entries),
        }
    }
}

/// Whether `no` is among a directive's values, so that YAML's booleans make sense for it.
fn takes_no(name: &str) -> bool {
    match row_named(name) {
        Some(row) => row.form.split([' ', ',']).any(|choice| choice == "no"),
        None => Unsupported::named(name).is_some_and(Unsupported::is_switch),
    }
}

pub(super) fn yes_or_no(word: Word) -> Word {
    match &word.to_ascii_lowercase()[..] {
        b"true" | b"on" => "yes".into(),
        b"false" | b"off" => "no".into(),
        _ => word,
    }
}
