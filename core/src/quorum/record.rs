//! What the voters have agreed on about one group.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{CopyId, Former, Position, Rating};
use crate::address::Address;
use crate::id::{Epoch, Id};

/// An unbroken succession of records. Of two lineages of one group, the greater prevails.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Lineage {
    /// How often an operator has accepted the loss of data.
    pub(super) forced: u64,
    /// When it began, in Unix milliseconds. The older lineage has the data.
    pub(super) founded: Reverse<i64>,
    /// The group's ID.
    pub(super) founder: Id,
}

/// Orders all the records of a group.
pub(super) type Rank = (Lineage, u64);

/// Orders the masters of a group.
pub(super) type Term = (Lineage, Epoch);

/// Ranges of slots, each with its first and its last.
pub type Slots = Vec<(u16, u16)>;

/// What a stalled master has let clients read, although no round had confirmed it (rule 8).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Barrier {
    /// Where that master took over.
    pub(super) position: Position,
    /// Its own epoch.
    pub(super) epoch: Epoch,
}

/// A group's master, its copies that are in sync, and who may change that.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Encoded", try_from = "Encoded")]
pub struct Record {
    /// The name under which the group was founded.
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
    /// Whether it is in the first format, which has nothing below, and to which rules 6 to 9 do
    /// not apply.
    pub(super) is_legacy: bool,
    pub(super) slots: Option<Slots>,
    pub(super) barrier: Option<Barrier>,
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

    /// The group's ID. A record in the first format has none.
    pub fn group_id(&self) -> Option<Id> {
        (!self.is_legacy).then_some(self.line.founder)
    }

    /// A shard's slots, once its master has recorded them.
    pub fn slots(&self) -> Option<&Slots> {
        self.slots.as_ref()
    }

    /// The name under which the group was founded.
    pub fn name(&self) -> &str {
        &self.group
    }

    pub(super) fn rank(&self) -> Rank {
        (self.line, self.version)
    }

    pub(super) fn term(&self) -> Term {
        (self.line, self.epoch)
    }

    pub(super) fn majority(&self) -> usize {
        self.voters.len() / 2 + 1
    }

    pub(super) fn is_of_same_group(&self, other: &Self) -> bool {
        let has_no_ids = self.is_legacy && other.is_legacy;
        self.group == other.group && (has_no_ids || self.line.founder == other.line.founder)
    }

    /// Whether this is news to someone who knows `known`.
    pub(super) fn supersedes(&self, known: Option<&Self>) -> bool {
        known.is_none_or(|known| self.is_of_same_group(known) && self.rank() > known.rank())
    }

    /// The best of a node's IDs that are listed here.
    pub(super) fn listing(&self, copy: CopyId, former: &[Former]) -> Option<Former> {
        let ids = former.iter().copied().chain([Former { copy, rating: Rating::Whole }]);
        ids.filter(|id| self.members.contains(&id.copy)).max_by_key(|id| id.rating)
    }

    /// Whether data that reaches `position` has all that a stalled master has shown.
    pub(super) fn admits(&self, position: Position) -> bool {
        self.barrier.is_none_or(|barrier| {
            let extends = position.epoch == barrier.position.epoch && position >= barrier.position;
            extends || position.epoch >= barrier.epoch
        })
    }
}

/// A record as JSON. The second format calls the members `copies`, so that a process which knows
/// only the first fails to read it, instead of dropping what it does not know.
#[derive(Serialize, Deserialize)]
struct Encoded {
    group: String,
    line: Lineage,
    version: u64,
    epoch: Epoch,
    claim: Id,
    master: CopyId,
    #[serde(skip_serializing_if = "Option::is_none")]
    members: Option<BTreeSet<CopyId>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    copies: Option<BTreeSet<CopyId>>,
    voters: BTreeMap<Id, Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slots: Option<Slots>,
    #[serde(skip_serializing_if = "Option::is_none")]
    barrier: Option<Barrier>,
}

impl From<Record> for Encoded {
    fn from(record: Record) -> Self {
        let Record { group, line, version, epoch, claim, master, voters, slots, barrier, .. } =
            record;
        let listed = Some(record.members);
        let (members, copies) = if record.is_legacy { (listed, None) } else { (None, listed) };
        Self { group, line, version, epoch, claim, master, members, copies, voters, slots, barrier }
    }
}

impl TryFrom<Encoded> for Record {
    type Error = &'static str;

    fn try_from(encoded: Encoded) -> Result<Self, Self::Error> {
        let Encoded { group, line, version, epoch, claim, master, voters, slots, barrier, .. } =
            encoded;
        let is_legacy = encoded.copies.is_none();
        let members = encoded.copies.or(encoded.members).ok_or("a record of an unknown format")?;
        Ok(Self {
            group,
            line,
            version,
            epoch,
            claim,
            master,
            members,
            voters,
            is_legacy,
            slots,
            barrier,
        })
    }
}
