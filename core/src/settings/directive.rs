//! One line of configuration, whichever syntax it was written in, and where it came from.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

/// One word of a directive, with its quoting resolved.
pub type Word = Vec<u8>;

/// Where a directive was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A line of a file, counted from 1.
    Line(Arc<Path>, usize),
    /// A file as a whole.
    File(Arc<Path>),
    /// The command line.
    Flags,
}

impl Origin {
    pub(super) fn file(&self) -> Option<&Path> {
        match self {
            Self::Line(path, _) | Self::File(path) => Some(path),
            Self::Flags => None,
        }
    }

    /// An error that points here.
    pub fn error(&self, cause: impl fmt::Display) -> Error {
        Error { origin: self.clone(), cause: cause.to_string() }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(path, line) => write!(f, "{}, line {line}", path.display()),
            Self::File(path) => write!(f, "{}", path.display()),
            Self::Flags => f.write_str("the command line"),
        }
    }
}

/// A directive in `redis.conf` form. YAML and flags are translated to it.
#[derive(Clone, PartialEq, Eq)]
pub struct Directive {
    /// The first word, in lower case: `sentinel`.
    pub name: String,
    /// The words after it, as written: `monitor`, `mymaster`, `10.0.0.1`, `6379`, `2`.
    pub words: Vec<Word>,
    /// Where it was written.
    pub origin: Origin,
}

impl Directive {
    pub(super) fn new(name: &[u8], words: Vec<Word>, origin: Origin) -> Self {
        // Longer than any real name, and short enough to print and to compare with them all.
        let name = String::from_utf8_lossy(&name[..name.len().min(80)]).to_ascii_lowercase();
        Self { name, words, origin }
    }

    /// An error that names this directive and where it stands.
    pub fn error(&self, cause: impl fmt::Display) -> Error {
        // In `name=value` or `name:value`, the value may be a password.
        let name = self.name.split_inclusive(['=', ':']).next().unwrap_or_default();
        self.origin.error(format_args!("{name}: {cause}"))
    }
}

impl fmt::Debug for Directive {
    /// Leaves out the words, which may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.name, self.origin)
    }
}

/// What a `sentinel` directive is about: its option, and its master if it has one.
pub(super) fn subject(words: &[Word]) -> (Word, Option<&Word>) {
    let option = words.first().map(|option| option.to_ascii_lowercase()).unwrap_or_default();
    (option, words.get(1).filter(|_| words.len() > 2))
}

/// Configuration that a daemon cannot start from.
#[derive(Debug, thiserror::Error)]
#[error("{origin}: {cause}")]
pub struct Error {
    pub(super) origin: Origin,
    pub(super) cause: String,
}
