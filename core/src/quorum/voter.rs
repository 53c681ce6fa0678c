//! A Paxos acceptor for each group's next record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::message::{Acceptor, Request, Response, Step};
use super::record::Record;
use crate::command::{Error, Result};
use crate::id::Id;

const MAX_GROUPS: usize = 16_384;

/// All that a voter knows. Its ID is part of it, so a voter that forgets is no longer the same one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voter {
    id: Id,
    seats: BTreeMap<String, Acceptor>,
}

impl Voter {
    /// A voter that has never voted.
    pub fn new(id: Id) -> Self {
        Self { id, seats: BTreeMap::new() }
    }

    /// Answers a request, and says whether that changed the voter. If so, it must be on disk before
    /// this response or any later one is sent.
    pub fn handle(&mut self, Request { group, chosen, step }: Request) -> Result<(Response, bool)> {
        let before = self.seats.get(&group).cloned().unwrap_or_default();
        let mut seat = before.clone();
        let base = chosen.as_ref().map(Record::position);
        if chosen.as_ref().is_some_and(|chosen| chosen.supersedes(seat.chosen.as_ref())) {
            seat = Acceptor { chosen, ..Acceptor::default() };
        }
        match step {
            _ if seat.chosen.as_ref().map(Record::position) != base => {}
            Step::Prepare(ballot) => seat.promised = seat.promised.max(Some(ballot)),
            Step::Accept(ballot, record) if seat.promised <= Some(ballot) => {
                (seat.promised, seat.accepted) = (Some(ballot), Some((ballot, *record)));
            }
            Step::Accept(..) | Step::Ask => {}
        }
        assert!(seat.progress() >= before.progress(), "a voter never takes back a promise");
        let changed = seat != before;
        if changed {
            if self.seats.len() >= MAX_GROUPS && !self.seats.contains_key(&group) {
                return Err(Error::err("this voter holds as many groups as it can"));
            }
            self.seats.insert(group.clone(), seat.clone());
        }
        Ok((Response { voter: self.id, group, seat }, changed))
    }
}
