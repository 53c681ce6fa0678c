//! What the voters have agreed on about one group.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::address::Address;
use crate::id::{Epoch, Id};

/// Names one node's data for as long as nothing can have been lost from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CopyId(pub Id);

impl fmt::Display for CopyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An unbroken succession of records. Of two lineages of one group, the greater prevails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Lineage {
    /// How often an operator has accepted the loss of data.
    pub(super) forced: u64,
    /// When it began, in Unix milliseconds. The older lineage has the data.
    pub(super) founded: Reverse<i64>,
    pub(super) founder: Id,
}

/// Orders all the records of a group.
pub(super) type Position = (Lineage, u64);

/// A group's master, its copies that are in sync, and who may change that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub(super) group: String,
    pub(super) line: Lineage,
    pub(super) version: u64,
    pub(super) epoch: Epoch,
    /// Names the promotion that began this epoch. One copy may be promoted more than once.
    pub(super) claim: Id,
    pub(super) master: CopyId,
    pub(super) members: BTreeSet<CopyId>,
    /// Those who choose the next version, and where each was last found.
    pub(super) voters: BTreeMap<Id, Address>,
}

impl Record {
    /// Counts the changes.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Counts the masters that the group has had.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The copies that have every acknowledged write, the master's included.
    pub fn members(&self) -> &BTreeSet<CopyId> {
        &self.members
    }

    /// How many voters choose the next record.
    pub fn voters(&self) -> usize {
        self.voters.len()
    }

    pub(super) fn position(&self) -> Position {
        (self.line, self.version)
    }

    /// Orders the masters of a group.
    pub(super) fn term(&self) -> (Lineage, Epoch) {
        (self.line, self.epoch)
    }

    /// Whether this is news to someone who knows `known`.
    pub(super) fn supersedes(&self, known: Option<&Self>) -> bool {
        known.is_none_or(|known| self.group == known.group && self.position() > known.position())
    }
}
