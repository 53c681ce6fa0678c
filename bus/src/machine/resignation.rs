//! A master that asks to be replaced.
//!
//! One that is unfit declares itself failed, which Redis's nodes believe too. One that is leaving
//! invites a replica to ask for a handover, so that the cluster is never down.

use std::time::{Duration, Instant};

use standfast_core::id::Id;

use super::{Bus, FailoverMode, Milestone};
use crate::node::Dialect;
use crate::{Body, Header, Node};

/// How often it asks. Links may be down, as they all are at the start.
const PERIOD: Duration = Duration::from_millis(50);

/// What the data server says against itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fitness {
    /// As a master, it must be replaced at once.
    pub unfit: bool,
    /// As a master, it wants to hand over.
    pub leaving: bool,
    /// As a replica, it must not stand.
    pub unpromotable: bool,
    /// It has every acknowledged write, however long it has been without its master.
    pub in_sync: bool,
}

impl Bus {
    /// Takes the data server's word on itself.
    pub fn set_fitness(&mut self, now: Instant, fitness: Fitness) {
        self.step(now, |bus| {
            if std::mem::replace(&mut bus.fitness, fitness).unpromotable != fitness.unpromotable {
                bus.describe_myself();
                bus.announcement.request();
            }
            bus.resign_at = (fitness.unfit || fitness.leaving).then_some(bus.now);
        });
    }

    /// Whether a replica could be elected in this node's place, and has a reason to be.
    pub fn can_be_replaced(&self) -> bool {
        let myself = self.myself();
        let matters = myself.is_voter() || (self.fitness.unfit && self.fails_over(myself));
        let has_heir = self.heirs().next().is_some() || self.has_distant_heir();
        matters && !self.coverage().in_minority() && has_heir
    }

    /// A synchronous master that is cut off from its replicas cannot write, though they could.
    fn has_distant_heir(&self) -> bool {
        let may_stand = |node: &Node| !node.has_failed() && !node.no_failover && !node.is_foreign();
        self.fitness.unfit
            && self.settings.sync_replication
            && self.members.replicas_of(self.myself()).any(may_stand)
    }

    /// The replica that this node would invite to take over.
    pub fn heir(&self) -> Option<Id> {
        let ours = self.heirs().filter(|node| node.dialect == Dialect::Standfast);
        ours.max_by_key(|node| (node.offset, node.id)).map(|node| node.id)
    }

    fn heirs(&self) -> impl Iterator<Item = &Node> {
        let replicas = self.members.replicas_of(self.myself());
        replicas.filter(|node| node.link().is_some() && !node.no_failover && self.takes_part(node))
    }

    pub(super) fn advance_resignation(&mut self) {
        if self.resign_at.is_none_or(|at| at > self.now) {
            return;
        }
        self.resign_at = Some(self.now + PERIOD);
        if !self.can_be_replaced() {
            return;
        }
        if self.fitness.unfit {
            self.send_to(&self.others(|_| true), Body::Fail(self.me));
        } else if let Some(heir) = self.heir().filter(|_| self.handover.is_none()) {
            self.send_to(&[heir], Body::StartHandover);
        }
    }

    /// A replica that has all that its master has may stand, even if it has only just started.
    pub(super) fn on_resignation(&mut self, header: &Header) {
        if !self.members[header.sender].has_failed() {
            self.mark(header.sender, Milestone::Resigned);
            // The master may be out of its replicas' reach.
            if self.myself().is_voter() && self.settings.sync_replication {
                let replicas = self.members[header.sender].replicas.clone();
                self.send_to(&replicas, Body::Fail(header.sender));
            }
        }
        if self.myself().master() == Some(header.sender) && self.replication.offset >= header.offset
        {
            self.in_sync_at = Some(self.now);
        }
    }

    pub(super) fn on_invitation(&mut self) {
        if self.manual.is_none() && self.replication.linked && !self.myself().no_failover {
            _ = self.failover(self.now, FailoverMode::Coordinated);
        }
    }
}
