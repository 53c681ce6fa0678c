//! The list of the files that make up an append-only file, in Redis 7's format.
//!
//! ```text
//! file appendonly.aof.2.base.rdb seq 2 type b
//! file appendonly.aof.5.incr.aof seq 5 type i
//! ```

use std::fmt::{self, Display};
use std::path::Path;

use standfast_core::{rt, words};

use crate::persistence::fault::Fault;

/// One of the files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::persistence) struct Part {
    pub(in crate::persistence) name: String,
    pub(super) sequence: u64,
}

/// The data is the base, and then the commands of each increment in turn.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(in crate::persistence) struct Manifest {
    pub(super) base: Option<Part>,
    pub(super) increments: Vec<Part>,
    /// Files that are no longer needed, and may be deleted.
    pub(super) history: Vec<Part>,
}

impl Manifest {
    pub(in crate::persistence) fn read(path: &Path) -> Result<Self, Fault> {
        let text = rt::fs::read(path).map_err(Fault::io(path))?;
        Self::parse(&text).map_err(|problem| Fault::new(path, problem))
    }

    fn parse(text: &[u8]) -> Result<Self, String> {
        let mut manifest = Self::default();
        for (number, line) in (1..).zip(text.split(|&byte| byte == b'\n')) {
            if !line.starts_with(b"#") && !line.trim_ascii().is_empty() {
                manifest.add(line).map_err(|problem| format!("line {number}: {problem}"))?;
            }
        }
        let lists_data = manifest.parts().next().is_some();
        lists_data.then_some(manifest).ok_or_else(|| "the manifest lists no files".to_owned())
    }

    fn add(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let words = words::split(line).map_err(|_| "unbalanced quotes")?;
        let value = |key: &str| {
            let mut pairs = words.as_chunks().0.iter();
            let [_, value] = pairs.find(|[name, _]| name.eq_ignore_ascii_case(key.as_bytes()))?;
            str::from_utf8(value).ok()
        };
        let sequence = value("seq").and_then(|text| text.parse::<i64>().ok()?.try_into().ok());
        let (Some(name), Some(sequence)) = (value("file"), sequence) else {
            return Err("expected `file NAME seq NUMBER type b|i|h`");
        };
        if Path::new(name).file_name() != Some(name.as_ref()) {
            return Err("a file's name cannot be a path");
        }
        if self.parts().chain(&self.history).any(|part| part.name == name) {
            return Err("a file is listed twice");
        }
        let part = Part { name: name.to_owned(), sequence };
        match value("type") {
            Some("b") if self.base.is_some() => return Err("there is a second base"),
            Some("b") => self.base = Some(part),
            Some("i") if self.increments.last().is_some_and(|last| last.sequence >= sequence) => {
                return Err("the increments are out of order");
            }
            Some("i") => self.increments.push(part),
            Some("h") => self.history.push(part),
            _ => return Err("expected `type b`, `type i` or `type h`"),
        }
        Ok(())
    }

    /// The files that hold the data, in the order of loading.
    pub(in crate::persistence) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }
}

impl Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kinds = [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)];
        for (kind, parts) in kinds {
            for Part { name, sequence } in parts {
                let is_plain = name.bytes().all(|b| b.is_ascii_graphic() && !b"\\\"'".contains(&b));
                let name = if is_plain { name.clone() } else { words::quote(name.as_bytes()) };
                writeln!(f, "file {name} seq {sequence} type {kind}")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_redis_writes_is_read_and_written_back() {
        let text = "file \"a b.1.base.rdb\" seq 1 type b\nfile old seq 1 type h\n\
                    file a.3.incr.aof seq 2 type i\n";
        let extended = format!("# comment\n{} startoffset 0\r\n", text.trim_end());
        let manifest = Manifest::parse(extended.as_bytes()).unwrap();
        assert_eq!(manifest.to_string(), text);
    }

    #[test]
    fn a_bad_line_is_named() {
        for line in [
            "file b seq 2 type b",
            "file ../b seq 3 type i",
            "file b seq 2 type i",
            "file a seq 3 type h",
            "file b seq -1 type h",
            "file b seq 3",
        ] {
            let text = format!("file a seq 1 type b\nfile c seq 2 type i\n{line}\n");
            assert!(Manifest::parse(text.as_bytes()).unwrap_err().starts_with("line 3"), "{line}");
        }
        assert!(Manifest::parse(b"").is_err());
    }
}
