//! One process's data: its ID, how far it reaches, and what it may have lost in a restart.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::id::{Epoch, Id, ReplicationOffset};

/// Names the data of one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CopyId(pub Id);

impl fmt::Display for CopyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How far a copy reaches. Of two members, the one with the higher position has every
/// acknowledged write that the other has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// The latest epoch whose master has logged any of the data. 0 if none has.
    pub epoch: Epoch,
    /// How much of the stream it has.
    pub offset: ReplicationOffset,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.epoch, self.offset)
    }
}

/// How sure a node is that it has all that was confirmed under an ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Rating {
    /// It may have lost the end.
    Lossy,
    /// As [`Rating::Crashed`], in a directory that has been copied. The original may still run.
    Copied,
    /// It has, unless its files were changed behind its back.
    Crashed,
    /// It has.
    Whole,
}

/// An ID that the data had in an earlier process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Former {
    /// The ID.
    pub copy: CopyId,
    /// What has become of the data since.
    pub rating: Rating,
}
