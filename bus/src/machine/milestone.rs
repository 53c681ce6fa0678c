//! The steps of a failover, as this node sees them. Nothing is decided by them.

use std::time::Instant;

use standfast_core::id::{Epoch, Id};

use super::{Bus, Event, FailoverMode};
use crate::Health;

/// Something that has happened on the way to replacing a master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Milestone {
    /// Its process is gone. This comes with a suspicion or a verdict, or after one.
    Crashed,
    /// It has declared itself failed.
    Resigned,
    /// This node has come to suspect it.
    Suspected {
        /// When the first ping that it has not answered was sent.
        silent_since: Option<Instant>,
    },
    /// A majority has found it failed.
    Failed {
        /// As above, unless this node has suspected it already.
        silent_since: Option<Instant>,
        /// Whether that is long enough ago for the others to have waited out the timeout.
        timed_out: bool,
    },
    /// It answers again.
    Recovered,
    /// This node, its replica, has been asked to replace it.
    Requested(FailoverMode),
    /// It is this node, and is pausing writes to hand over.
    Paused {
        /// The replica that has asked.
        heir: Id,
    },
    /// This node has asked for votes.
    Stood(Epoch),
    /// This node has given its vote.
    Voted {
        /// To whom.
        candidate: Id,
        /// In which epoch.
        epoch: Epoch,
        /// Whether the master was not said to have failed.
        manual: bool,
    },
    /// This node has a majority.
    Won {
        /// How many masters that is.
        votes: usize,
    },
    /// This replica of it has its slots now.
    Replaced(Id),
}

impl Bus {
    /// The failover of a master without slots is not worth a record.
    pub(super) fn mark(&mut self, master: Id, milestone: Milestone) {
        if self.members[master].is_voter() {
            self.events.push_back(Event::Milestone(master, milestone));
        }
    }

    /// Called before a node's health is changed.
    pub(super) fn mark_health(&mut self, id: Id, new: Health) {
        let node = &self.members[id];
        let silent_since = node.contact.ping_sent.filter(|_| node.is_reachable());
        // Pings are half a timeout apart at most, so this node's may be that much the younger.
        let timed_out = silent_since.is_some_and(|at| self.now >= at + self.settings.timeout() / 4);
        // The verdict on a crash may come before this node has had its own connection refused.
        let has_hung_up = silent_since.is_some() && node.contact.reached && node.link().is_none();
        let milestone = match new {
            _ if new == node.health => return,
            Health::Suspected => Milestone::Suspected { silent_since },
            Health::Failed { .. } => Milestone::Failed { silent_since, timed_out },
            Health::Reachable => Milestone::Recovered,
        };
        if has_hung_up && matches!(milestone, Milestone::Failed { timed_out: false, .. }) {
            self.mark(id, Milestone::Crashed);
        }
        self.mark(id, milestone);
    }

    /// Called when a master has lost its last slot, which a migration may also bring about.
    pub(super) fn mark_succession(&mut self, old: Id, new: Id) {
        let heir = &self.members[new];
        let is_fresh = heir.promoted_at.is_some_and(|at| self.now < at + self.settings.timeout());
        if is_fresh && heir.shard == self.members[old].shard {
            self.events.push_back(Event::Milestone(old, Milestone::Replaced(new)));
        }
    }
}
