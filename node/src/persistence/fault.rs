//! Why a file cannot be loaded.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use standfast_store::rdb::{self, LoadError};

/// A file that cannot be loaded.
#[derive(Debug, thiserror::Error)]
pub struct Fault {
    /// The file.
    pub path: PathBuf,
    /// What is wrong, and where.
    pub problem: String,
    /// What cutting off the file's tail would do about it.
    pub(super) remedy: Remedy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    None,
    /// The last command, transaction or frame is incomplete, as a crash leaves it. It starts here.
    DropUnfinished(u64),
    /// The commands are sound up to here, and what follows is damaged.
    CutCommands(u64),
    /// The keys of a snapshot are sound up to here.
    CutSnapshot(u64),
}

impl Fault {
    pub(super) fn new(path: &Path, problem: impl fmt::Display) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string(), remedy: Remedy::None }
    }

    /// For `map_err`.
    pub(super) fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::new(path, error)
    }

    pub(super) fn in_snapshot(path: &Path, error: &LoadError) -> Self {
        let remedy = error.intact.map_or(Remedy::None, Remedy::CutSnapshot);
        match &error.cause {
            rdb::Cause::Io(cause) => Self::new(path, cause),
            _ => Self { remedy, ..Self::new(path, error) },
        }
    }

    /// The same fault, where later data depends on the tail.
    pub(super) fn without_remedy(self) -> Self {
        Self { remedy: Remedy::None, ..self }
    }

    /// How much of the file would be left by a repair, if one is possible.
    pub fn sound_bytes(&self) -> Option<u64> {
        match self.remedy {
            Remedy::None => None,
            Remedy::DropUnfinished(len) | Remedy::CutCommands(len) | Remedy::CutSnapshot(len) => {
                Some(len)
            }
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.path.display(), self.problem)
    }
}
