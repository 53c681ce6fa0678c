//! What the voters' files say, which is the truth about who is in sync.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Deserialize;
use serde::de::IgnoredAny;
use standfast_core::id::{Epoch, Id};
use standfast_core::quorum::Position;

use crate::deployment::Deployment;
use crate::server::Server;

/// As much of `standfast-PORT.votes` as the checks need.
#[derive(Deserialize)]
pub(crate) struct Voter {
    pub(crate) id: Id,
    /// By the names of the groups.
    pub(crate) seats: BTreeMap<String, Seat>,
}

#[derive(Clone, Default, Deserialize)]
pub(crate) struct Seat {
    chosen: Option<Record>,
    promised: Option<Ballot>,
    accepted: Option<(Ballot, Record)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Ballot {
    number: u64,
    attempt: Id,
}

#[derive(Clone, Deserialize)]
pub(crate) struct Record {
    line: Lineage,
    version: u64,
    #[serde(rename = "copies")]
    pub(crate) members: BTreeSet<Id>,
    /// What a stalled master has shown, so that a successor must have it.
    pub(crate) barrier: Option<Barrier>,
    pub(crate) voters: BTreeMap<Id, IgnoredAny>,
}

#[derive(Clone, Copy, Deserialize)]
pub(crate) struct Barrier {
    pub(crate) position: Position,
    pub(crate) epoch: Epoch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Lineage {
    forced: u64,
    founded: Reverse<i64>,
    founder: Id,
}

impl Record {
    fn position(&self) -> (Lineage, u64) {
        (self.line, self.version)
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { line, version, members, voters, .. } = self;
        write!(
            f,
            "version {version} of {}, with {members:?} and voters {:?}",
            line.founder,
            voters.keys()
        )
    }
}

impl Seat {
    /// What never decreases while a voter keeps its disk.
    pub(crate) fn progress(&self) -> impl Ord + fmt::Debug + use<> {
        let accepted = self.accepted.as_ref().map(|(ballot, _)| *ballot);
        (self.chosen.as_ref().map(Record::position), self.promised, accepted)
    }
}

impl Voter {
    pub(crate) fn of(server: &Server) -> Option<Self> {
        #[derive(Deserialize)]
        struct File {
            voter: Voter,
        }
        let file = serde_json::from_slice::<File>(server.host.disk().read(server.file("votes"))?);
        Some(file.ok()?.voter)
    }
}

pub(crate) fn voters(deployment: &Deployment) -> Vec<Voter> {
    deployment.servers().into_iter().filter_map(Voter::of).collect()
}

/// For each group, the records that may be its latest: the last that is known to have been chosen,
/// and any later one that a voter has accepted.
pub(crate) fn latest(deployment: &Deployment) -> BTreeMap<String, Vec<Record>> {
    let mut seats = BTreeMap::<_, Vec<Seat>>::new();
    for (group, seat) in voters(deployment).into_iter().flat_map(|voter| voter.seats) {
        seats.entry(group).or_default().push(seat);
    }
    let candidates = |seats: Vec<Seat>| {
        let chosen = seats.iter().filter_map(|it| it.chosen.clone()).max_by_key(Record::position);
        let accepted = seats.into_iter().filter_map(|seat| Some(seat.accepted?.1));
        let base = chosen.as_ref().map(Record::position);
        chosen.into_iter().chain(accepted.filter(|it| Some(it.position()) > base)).collect()
    };
    seats.into_iter().map(|(group, seats)| (group, candidates(seats))).collect()
}
