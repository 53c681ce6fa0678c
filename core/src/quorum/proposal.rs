//! One attempt of single-decree Paxos to choose the record that follows a known one.

use std::collections::BTreeSet;

use super::message::{Ballot, Response, Step};
use super::record::{Rank, Record};
use crate::id::Id;

#[derive(Debug)]
pub(super) struct Proposal {
    /// The record that is to be replaced; `None` for a group's first.
    base: Option<Rank>,
    voters: BTreeSet<Id>,
    needed: usize,
    ballot: Ballot,
    phase: Phase,
    /// The voters that have gone along with this phase.
    agreed: BTreeSet<Id>,
    /// The highest ballot that a voter has preferred to ours.
    pub(super) outbid: Option<u64>,
}

#[derive(Debug)]
enum Phase {
    /// With the latest value that any of the voters so far had accepted.
    Preparing(Option<(Ballot, Record)>),
    Accepting(Record),
}

/// What a response has led to.
pub(super) enum Progress {
    None,
    /// Enough voters have promised. The value to propose is this one if there is one, since it may
    /// have been chosen already.
    Prepared(Option<Record>),
    Chosen(Record),
}

impl Proposal {
    /// A majority of the voters that `base` names decide.
    pub(super) fn after(base: &Record, ballot: Ballot) -> Self {
        let voters: BTreeSet<_> = base.voters.keys().copied().collect();
        Self { base: Some(base.rank()), needed: base.majority(), ..Self::first(voters, ballot) }
    }

    /// Nothing says yet who the voters are, so all that are known must agree.
    pub(super) fn first(voters: BTreeSet<Id>, ballot: Ballot) -> Self {
        let (needed, phase) = (voters.len(), Phase::Preparing(None));
        Self { base: None, voters, needed, ballot, phase, agreed: BTreeSet::new(), outbid: None }
    }

    /// What to send the voters now. Sending it again does no harm.
    pub(super) fn step(&self) -> Step {
        match &self.phase {
            Phase::Preparing(_) => Step::Prepare(self.ballot),
            Phase::Accepting(record) => Step::Accept(self.ballot, Box::new(record.clone())),
        }
    }

    pub(super) fn handle(&mut self, Response { voter, seat, .. }: Response) -> Progress {
        if !self.voters.contains(&voter) || seat.chosen.as_ref().map(Record::rank) != self.base {
            return Progress::None;
        }
        if let Some(promised) = seat.promised.filter(|&promised| promised > self.ballot) {
            self.outbid = self.outbid.max(Some(promised.number));
        }
        let ballot_of = |accepted: &Option<(Ballot, Record)>| accepted.as_ref().map(|(b, _)| *b);
        match &mut self.phase {
            Phase::Preparing(latest) if seat.promised == Some(self.ballot) => {
                if ballot_of(&seat.accepted) > ballot_of(latest) {
                    *latest = seat.accepted;
                }
            }
            Phase::Accepting(_) if ballot_of(&seat.accepted) == Some(self.ballot) => {}
            _ => return Progress::None,
        }
        self.agreed.insert(voter);
        match &self.phase {
            _ if self.agreed.len() < self.needed => Progress::None,
            Phase::Preparing(latest) => {
                Progress::Prepared(latest.clone().map(|(_, record)| record))
            }
            Phase::Accepting(record) => Progress::Chosen(record.clone()),
        }
    }

    /// Moves on from [`Progress::Prepared`].
    pub(super) fn propose(&mut self, record: Record) {
        assert!(
            matches!(self.phase, Phase::Preparing(_)) && self.agreed.len() >= self.needed,
            "a ballot carries one value, and only after a majority has promised"
        );
        self.phase = Phase::Accepting(record);
        self.agreed.clear();
    }
}
