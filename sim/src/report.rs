//! What comes of a schedule.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The ways in which the product can fail a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Symptom {
    /// Some code panicked, or the simulation did not end.
    Crash,
    /// A daemon ended by itself, or refuses files that only it has written.
    Exit,
    /// A voter came back without a vote that it had given.
    ForgottenVote,
    /// A write that was acknowledged, or seen, is gone.
    LostWrite,
    /// The replies fit no order of the commands, although nothing is missing at the end.
    NotLinearizable,
    /// Service does not resume, although a majority and a copy that is in sync are connected.
    StaysDown,
    /// The same, where a copy with every write is connected, but no longer counts as in sync.
    DataPassedOver,
    /// A replica does not follow, or differs from its master.
    ReplicaDiffers,
    /// The nodes do not agree on one owner for each slot.
    SlotOwners,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Violation {
    pub(crate) symptom: Symptom,
    pub(crate) details: String,
}

impl Symptom {
    pub(crate) fn with(self, details: impl fmt::Display) -> Violation {
        Violation { symptom: self, details: details.to_string() }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.symptom, self.details)
    }
}

/// Something that happened in a schedule, and bears on what to expect or on what a violation means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Circumstance {
    /// An act went beyond the bounds of the promise, so only a crash is a violation.
    OutOfBounds,
    /// There was a fault, or an act that may lose writes without `sync-replication`.
    Disruption,
    /// The group could only wait for an operator, which is right.
    RightlyWaiting,
    /// An act may have cost some node data that it had confirmed.
    DataAtRisk,
    /// A node was told to follow some node, which can leave a group without a master.
    Repointed,
    /// Sentinels were told to watch a group anew, or under a second name.
    Remonitored,
    /// A node was given other settings.
    Reconfigured,
    /// A source was told to move slots.
    SlotMove,
}

/// A child process prints this as JSON.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) violation: Option<Violation>,
    pub(crate) circumstances: BTreeSet<Circumstance>,
    pub(crate) acknowledged_writes: usize,
    pub(crate) timeline: String,
}
