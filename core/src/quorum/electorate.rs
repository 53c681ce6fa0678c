//! Who should be voting, and who has been found at their addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::Record;
use crate::address::Address;
use crate::id::Id;

/// Who should be voting, as far as the sentinels or the cluster bus have told this node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Electorate {
    /// The name of this node's group.
    pub group: String,
    /// Where the voters take clients.
    pub voters: BTreeSet<Address>,
    /// With fewer than this, some are yet to be discovered, and no first record is made.
    pub minimum: usize,
}

/// What has been found at a voter's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Contact {
    Voter(Id),
    Foreign,
}

/// A member's knowledge of the voters, from which it names them in a record.
#[derive(Debug, Default)]
pub(super) struct KnownVoters {
    pub(super) electorate: Option<Electorate>,
    /// All the names under which sentinels watch the node. A cluster node has none.
    pub(super) names: Vec<String>,
    pub(super) contacts: BTreeMap<Address, Contact>,
    pub(super) answers: BTreeMap<Id, LastAnswer>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct LastAnswer {
    pub(super) at: Instant,
    /// Whether the voter knows only the first format of records.
    pub(super) is_legacy: bool,
}

impl KnownVoters {
    pub(super) fn group(&self) -> Option<&str> {
        self.electorate.as_ref().map(|electorate| &electorate.group[..])
    }

    pub(super) fn has_foreign_voter(&self) -> bool {
        self.contacts.values().any(|contact| *contact == Contact::Foreign)
    }

    /// Those who vote now, and those who should. All others are forgotten.
    pub(super) fn recipients(&mut self, record: Option<&Record>) -> BTreeSet<Address> {
        let recorded = record.into_iter().flat_map(|record| record.voters.values());
        let recipients: BTreeSet<_> = recorded.chain(self.candidates()).cloned().collect();
        self.contacts.retain(|address, _| recipients.contains(address));
        let contacts = &self.contacts;
        self.answers.retain(|id, _| contacts.values().any(|it| *it == Contact::Voter(*id)));
        recipients
    }

    pub(super) fn has_legacy_voter(&self) -> bool {
        self.answers.values().any(|answer| answer.is_legacy)
    }

    /// Whether every voter of `record` has announced the second format, and no other lacks it.
    pub(super) fn are_upgraded(&self, record: &Record) -> bool {
        record.voters.keys().all(|id| self.answers.contains_key(id)) && !self.has_legacy_voter()
    }

    /// Whether a majority of the voters of `record` have answered since a moment.
    pub(super) fn have_answered(&self, record: &Record, since: Instant) -> bool {
        let has_answered = |id: &&Id| self.answers.get(id).is_some_and(|it| it.at >= since);
        record.voters.keys().filter(has_answered).count() >= record.majority()
    }

    /// Whether the node is still a part of the deployment that keeps `record`. It is not once it has
    /// left its shard, or if its directory has been copied to where other sentinels watch it.
    pub(super) fn keep(&self, record: &Record) -> bool {
        if self.names.is_empty() || record.is_legacy {
            return self.group() == Some(&record.group);
        }
        self.answering_voters().keys().any(|id| record.voters.contains_key(id))
    }

    fn candidates(&self) -> impl Iterator<Item = &Address> {
        self.electorate.iter().flat_map(|electorate| &electorate.voters)
    }

    /// The candidates that have answered as voters. One that is silent now still counts.
    pub(super) fn answering_voters(&self) -> BTreeMap<Id, Address> {
        let voter = |address: &Address| match self.contacts.get(address)? {
            Contact::Voter(id) => Some((*id, address.clone())),
            Contact::Foreign => None,
        };
        self.candidates().filter_map(voter).collect()
    }

    /// Whether every candidate has been heard, and those of `record` among them are no majority.
    pub(super) fn has_lost_majority(&self, record: &Record) -> bool {
        let (Some(electorate), fit) = (&self.electorate, self.answering_voters()) else {
            return false;
        };
        let remaining = record.voters.keys().filter(|id| fit.contains_key(id)).count();
        let is_known =
            fit.len() == electorate.voters.len() && fit.len() >= electorate.minimum.max(1);
        is_known && remaining * 2 <= record.voters.len()
    }

    /// The voters of a first record, once all have answered.
    pub(super) fn founding_voters(&self) -> Option<BTreeMap<Id, Address>> {
        let (voters, electorate) = (self.answering_voters(), self.electorate.as_ref()?);
        let has_answered = |address| matches!(self.contacts.get(address), Some(Contact::Voter(_)));
        let is_complete = electorate.voters.iter().all(has_answered);
        (is_complete && voters.len() >= electorate.minimum.max(1)).then_some(voters)
    }

    /// The voters of the record that follows `record`, unless they are the same.
    pub(super) fn next_voters(&self, record: &Record) -> Option<BTreeMap<Id, Address>> {
        let electorate = self.electorate.as_ref()?;
        // This runs for every confirmed round, so find "no change" without allocating.
        let stays = |(id, address): (&Id, &Address)| {
            electorate.voters.contains(address)
                && self.contacts.get(address).is_none_or(|it| *it == Contact::Voter(*id))
        };
        if electorate.voters.len() == record.voters.len() && record.voters.iter().all(stays) {
            return None;
        }
        let is_unheard =
            |address| electorate.voters.contains(address) && !self.contacts.contains_key(address);
        let unheard = record.voters.iter().filter(|(_, address)| is_unheard(address));
        let voters: BTreeMap<_, _> =
            unheard.map(|(id, at)| (*id, at.clone())).chain(self.answering_voters()).collect();
        // An electorate that is still being discovered must not shrink the voters.
        let enough = electorate.minimum.min(record.voters.len()).max(1);
        (voters.len() >= enough && voters != record.voters).then_some(voters)
    }
}
