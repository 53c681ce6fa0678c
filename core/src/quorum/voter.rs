//! A Paxos acceptor for each group's next record.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::message::{Acceptor, FORMAT, Request, Response, Step};
use super::record::Record;
use super::report::Report;
use crate::command::{Error, Result};
use crate::id::Id;

const MAX_GROUPS: usize = 16_384;

/// All that a voter knows. Its ID is part of it, so a voter that forgets is no longer the same one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voter {
    id: Id,
    /// By the name under which each group was founded. A later namesake adds its ID to that.
    seats: BTreeMap<String, Acceptor>,
    /// The seat for each name under which sentinels watch a group now, as its master says.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    names: BTreeMap<String, String>,
}

impl Voter {
    /// A voter that has never voted.
    pub fn new(id: Id) -> Self {
        Self { id, seats: BTreeMap::new(), names: BTreeMap::new() }
    }

    /// Answers a request, and says whether that changed the voter. If so, it must be on disk before
    /// this response or any later one is sent.
    pub fn handle(&mut self, request: Request) -> Result<(Response, bool)> {
        let key = self.seat_for(&request);
        let Request { group, chosen, step, names, report, serial } = request;
        let before = self.seats.get(&key).cloned().unwrap_or_default();
        let mut seat = before.clone();
        let base = chosen.as_ref().map(Record::rank);
        if chosen.as_ref().is_some_and(|chosen| chosen.supersedes(seat.chosen.as_ref())) {
            seat = Acceptor { chosen, ..Acceptor::default() };
        }
        let is_current = seat.chosen.as_ref().map(Record::rank) == base;
        match step {
            _ if !is_current => {}
            Step::Prepare(ballot) => seat.promised = seat.promised.max(Some(ballot)),
            Step::Accept(ballot, record) if seat.promised <= Some(ballot) => {
                (seat.promised, seat.accepted) = (Some(ballot), Some((ballot, *record)));
            }
            Step::Accept(..) | Step::Ask => {}
        }
        assert!(seat.progress() >= before.progress(), "a voter never takes back a promise");
        let mut changed = seat != before;
        if changed {
            if self.seats.len() >= MAX_GROUPS && !self.seats.contains_key(&key) {
                return Err(Error::err("this voter holds as many groups as it can"));
            }
            self.seats.insert(key.clone(), seat.clone());
        }
        let has_id = seat.chosen.as_ref().is_some_and(|chosen| !chosen.is_legacy);
        if is_current && has_id && report.as_ref().is_some_and(Report::is_leading) {
            changed |= self.rename(&key, names);
        }
        let reports = Vec::new();
        Ok((Response { voter: self.id, group, seat, format: FORMAT, serial, reports }, changed))
    }

    /// Which seat a request is about. A node without a record can name its group only by names.
    pub(super) fn seat_for(&self, Request { group, chosen, names, .. }: &Request) -> String {
        let holder = |name: &String| self.seats.get(name)?.chosen.as_ref();
        if let Some(record) = chosen {
            let own = format!("{group} {}", record.line.founder);
            let is_taken = holder(group).is_some_and(|held| !held.is_of_same_group(record));
            return if is_taken || self.seats.contains_key(&own) { own } else { group.clone() };
        }
        let mut all = [group].into_iter().chain(names);
        if let Some(key) = all.clone().find_map(|name| self.names.get(name)) {
            return key.clone();
        }
        let is_renamed = |name: &String| self.names.values().any(|key| key == name);
        match all.find(|name| holder(name).is_some() && !is_renamed(name)) {
            Some(name) => name.clone(),
            None if is_renamed(group) => format!("{group} unfounded"),
            None => group.clone(),
        }
    }

    /// Says whether that is a change. A master that no sentinel has briefed yet knows no names.
    fn rename(&mut self, key: &str, mut names: Vec<String>) -> bool {
        names.sort_unstable();
        names.dedup();
        let known = self.names.iter().filter(|(_, seat)| *seat == key).map(|(name, _)| name);
        let is_full = self.names.len() + names.len() > MAX_GROUPS;
        if names.is_empty() || is_full || known.eq(&names) {
            return false;
        }
        self.names.retain(|_, seat| seat != key);
        self.names.extend(names.into_iter().map(|name| (name, key.to_owned())));
        true
    }

    /// The ID of the group that is watched under a name.
    pub(super) fn group_named(&self, name: &str) -> Option<Id> {
        self.seats.get(self.names.get(name)?)?.chosen.as_ref()?.group_id()
    }

    /// Whether a process that knows only the first format of records could read all of this.
    pub(super) fn is_legacy(&self) -> bool {
        let accepted = self.seats.values().filter_map(|seat| Some(&seat.accepted.as_ref()?.1));
        let chosen = self.seats.values().filter_map(|seat| seat.chosen.as_ref());
        chosen.chain(accepted).all(|record| record.is_legacy)
    }
}
