//! Whether this node may serve clients: Redis's `cluster_state`.

use std::time::{Duration, Instant};

use hashbrown::HashSet;
use standfast_core::id::Id;
use standfast_core::slot::Slot;

use super::Bus;
use crate::{Coverage, Gossip, NodeFlags};

#[derive(Debug, Default)]
pub(super) struct Service {
    up: bool,
    /// As it was at the last review.
    coverage: Coverage,
    rejoin: Option<Rejoin>,
}

/// A master that has been away may have been replaced, and would then lose the writes it took.
/// Redis waits a fixed time for someone to say so. This asks, and goes on when it has the answers.
#[derive(Debug)]
struct Rejoin {
    /// The voters that have answered. A majority always has to.
    voters: HashSet<Id>,
    /// Replicas that have not answered, and nodes that still consider this one failed.
    awaited: HashSet<Id>,
    /// When to stop waiting for those.
    until: Instant,
}

impl Service {
    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        self.rejoin.as_ref().map(|rejoin| rejoin.until).filter(|&until| until > now)
    }
}

impl Bus {
    /// Whether the cluster is up, as seen from here.
    pub fn is_up(&self) -> bool {
        self.service.up
    }

    /// How the slots are served.
    pub fn coverage(&self) -> Coverage {
        self.service.coverage
    }

    /// Whether this master has been away, and has yet to hear that it has not been replaced.
    pub fn is_rejoining(&self) -> bool {
        self.service.rejoin.is_some()
    }

    /// Has a master that was hung ask whether it has been replaced, before it serves again.
    pub fn rejoin(&mut self, now: Instant) {
        self.step(now, Self::begin_rejoin);
    }

    /// Whether this node's view may be out of date, because it is or was cut off.
    pub(super) fn is_isolated(&self) -> bool {
        self.myself().is_voter()
            && (self.service.rejoin.is_some() || self.service.coverage.in_minority())
    }

    pub(super) fn begin_rejoin(&mut self) {
        if !self.myself().is_voter() {
            return;
        }
        let wait =
            self.settings.timeout().clamp(Duration::from_millis(500), Duration::from_secs(2));
        self.service.rejoin = Some(Rejoin {
            voters: HashSet::from([self.me]),
            awaited: self.myself().replicas.iter().copied().collect(),
            until: self.now + wait,
        });
        for id in self.others(|node| node.is_voter() || node.master() == Some(self.me)) {
            let node = &self.members[id];
            // A pong that is already on its way may be from before the absence.
            if node.link().is_some() && node.contact.ping_sent.is_some() {
                self.redial(id);
            } else {
                self.ping(id);
            }
        }
    }

    /// Takes a pong as an answer to the question of whether this node has been replaced.
    pub(super) fn note_confirmation(&mut self, sender: Id, gossip: &[Gossip]) {
        let Some(rejoin) = &mut self.service.rejoin else { return };
        if self.members[sender].is_voter() {
            rejoin.voters.insert(sender);
        }
        if gossip.iter().any(|entry| entry.id == self.me && entry.flags.contains(NodeFlags::FAILED))
        {
            rejoin.awaited.insert(sender);
        } else {
            rejoin.awaited.remove(&sender);
        }
    }

    pub(super) fn review_service(&mut self) {
        let coverage = self.members.coverage();
        let before = std::mem::replace(&mut self.service.coverage, coverage);
        if before.voters > 0 && before.in_minority() && !coverage.in_minority() {
            self.begin_rejoin();
        }
        if self.service.rejoin.as_ref().is_some_and(|rejoin| self.has_rejoined(rejoin)) {
            self.service.rejoin = None;
            self.slots_need_review = true;
        }
        let covered = coverage.ok + coverage.suspected == Slot::COUNT;
        let up = (covered || !self.settings.require_full_coverage)
            && !coverage.in_minority()
            && self.service.rejoin.is_none();
        if std::mem::replace(&mut self.service.up, up) != up {
            tracing::info!("Cluster state changed: {}", if up { "ok" } else { "fail" });
            self.reconfigured = true;
        }
    }

    fn has_rejoined(&self, rejoin: &Rejoin) -> bool {
        let answered = rejoin.awaited.is_empty() || rejoin.until <= self.now;
        !self.myself().is_voter() || (answered && rejoin.voters.len() >= self.members.quorum())
    }
}
