//! What passes between members and voters. On the wire, each is JSON in one bulk string.

use serde::{Deserialize, Serialize};

use super::leader::Round;
use super::record::{Rank, Record};
use super::report::{Aged, Report};
use crate::address::Address;
use crate::id::Id;

/// The latest format of records, which a voter announces. One that announces none knows the first.
pub(super) const FORMAT: u32 = 2;

/// A master's tenure, and the round that had started when it asked.
pub(super) type Serial = (u64, Round);

/// Orders the attempts to choose one version of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Ballot {
    pub(super) number: u64,
    /// Random for each attempt, so that no ballot ever carries two values.
    pub(super) attempt: Id,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Step {
    /// Only exchange what has been chosen.
    Ask,
    Prepare(Ballot),
    Accept(Ballot, Box<Record>),
}

/// A step towards the record that follows `chosen`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Request {
    pub(super) group: String,
    /// The latest record that the sender knows to have been chosen.
    pub(super) chosen: Option<Record>,
    pub(super) step: Step,
    /// The names under which sentinels watch the sender.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) names: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) report: Option<Report>,
    /// Comes back with the response.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) serial: Option<Serial>,
}

impl Request {
    /// What a node tells the voters of `record` while it loads its files, and where they are.
    pub fn while_loading(record: Record) -> (Self, Vec<Address>) {
        let voters = record.voters.values().filter(|_| !record.is_legacy).cloned().collect();
        let (group, report) = (record.group.clone(), Some(Report::of_loading_node()));
        let (chosen, names) = (Some(record), Vec::new());
        (Self { group, chosen, step: Step::Ask, names, report, serial: None }, voters)
    }
}

/// A voter's state for one group: a Paxos acceptor of the group's next record.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Acceptor {
    pub(super) chosen: Option<Record>,
    /// These two are about the record that follows `chosen`.
    pub(super) promised: Option<Ballot>,
    pub(super) accepted: Option<(Ballot, Record)>,
}

impl Acceptor {
    /// What must never decrease: the chosen record, and then the promise about the next one.
    pub(super) fn progress(&self) -> (Option<Rank>, Option<Ballot>) {
        (self.chosen.as_ref().map(Record::rank), self.promised)
    }
}

/// A voter's whole state for the group. So a response that is late, or doubled, still says only
/// what is true.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Response {
    pub(super) voter: Id,
    pub(super) group: String,
    pub(super) seat: Acceptor,
    #[serde(default)]
    pub(super) format: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) serial: Option<Serial>,
    /// What the group's other nodes have said lately.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) reports: Vec<Aged>,
}

/// What came of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The voter answered.
    Response(Box<Response>),
    /// The server at that address is not Standfast's.
    Foreign,
}

/// What a node shows a replica that wants to follow it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Offer {
    /// It is the master that this record names.
    Record(Box<Record>),
    /// It is a master that the voters have yet to record.
    Unrecorded,
    /// It is a replica itself, or does not replicate synchronously.
    Outsider,
}
