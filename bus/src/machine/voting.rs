//! A master's part in elections.
//!
//! No epoch has two winners, because a winner needs a majority and a master votes once in an epoch.
//! Redis ensures the latter by voting in ascending order only, which makes simultaneous elections
//! knock each other out. Here a master remembers the epochs in which it voted, and so can vote in
//! any order. The disk holds only the highest; after a restart, all up to that one count as used.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use standfast_core::id::{Epoch, Id};

use super::{Bus, LinkId, Milestone};
use crate::{Body, Header, Message};

/// How many votes are remembered one by one.
const REMEMBERED: usize = 4096;

/// How long a replica that got a vote has to announce its victory, before another replica of the
/// same master can get one.
const HEAD_START: Duration = Duration::from_millis(150);

#[derive(Debug)]
pub(super) struct Votes {
    /// Every epoch up to this one counts as used.
    floor: Epoch,
    used: BTreeSet<Epoch>,
    /// The latest vote to replace each master.
    by_master: HashMap<Id, Vote>,
}

#[derive(Clone, Copy, Debug)]
struct Vote {
    epoch: Epoch,
    candidate: Id,
    at: Instant,
}

impl Votes {
    pub(super) fn after(floor: Epoch) -> Self {
        Self { floor, used: BTreeSet::new(), by_master: HashMap::new() }
    }

    pub(super) fn latest(&self) -> Epoch {
        self.used.last().copied().unwrap_or(self.floor)
    }

    fn objection(&self, master: Id, vote: Vote) -> Option<&'static str> {
        if vote.epoch <= self.floor || self.used.contains(&vote.epoch) {
            return Some("this node has voted in that epoch");
        }
        let last = self.by_master.get(&master)?;
        let too_soon = last.candidate != vote.candidate && vote.at < last.at + HEAD_START;
        (too_soon || vote.epoch < last.epoch).then_some("another bid for that shard has the vote")
    }

    fn record(&mut self, master: Id, vote: Vote) {
        self.by_master.insert(master, vote);
        let is_first = self.used.insert(vote.epoch);
        assert!(is_first && vote.epoch > self.floor, "a master votes once in an epoch");
        if self.used.len() > REMEMBERED {
            self.floor = self.used.pop_first().unwrap_or(self.floor);
            self.by_master.retain(|_, vote| vote.epoch > self.floor);
        }
    }
}

impl Bus {
    pub(super) fn on_vote_request(&mut self, link: LinkId, header: &Header, manual: bool) {
        let Some(master) = header.master.filter(|_| self.myself().is_voter()) else { return };
        let (epoch, candidate) = (header.current_epoch, header.sender);
        let vote = Vote { epoch, candidate, at: self.now };
        let objection = if self.correct(link, header) {
            Some("its slots have a newer owner")
        } else if !self.node(master).is_some_and(|master| manual || master.has_failed()) {
            Some("its master has not failed")
        } else if header.slots.is_empty() && self.members[master].is_voter() {
            self.send_update(link, master);
            Some("it has not heard of its master's slots")
        } else if !self.takes_part(&self.members[candidate]) {
            Some("sync-replication cannot hold on a node that is not Standfast's")
        } else if epoch <= self.myself().config_epoch.max(self.members[master].config_epoch) {
            // Whoever had this node's slots then may have voted in that epoch. And a successor must
            // come after its master, or that would take the shard back.
            Some("that epoch is over")
        } else {
            self.votes.objection(master, vote)
        };
        let candidate = &self.members[candidate];
        if let Some(objection) = objection {
            return tracing::info!("No vote for {candidate} in epoch {epoch}: {objection}");
        }
        tracing::info!("Voting for {candidate} in epoch {epoch}");
        self.votes.record(master, vote);
        self.mark(master, Milestone::Voted { candidate: vote.candidate, epoch, manual });
        let header = Header { current_epoch: epoch, ..self.header() };
        self.send(vec![link], Message { header, body: Body::Vote });
    }
}
