//! What a node says against itself: that it must be replaced, or must not be promoted.

use std::sync::Arc;

use standfast_core::server::Report;
use tokio::sync::watch;

use crate::Node;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Unfit,
    Unpromotable,
    Leaving,
    /// No objection, but the opposite.
    InSync,
}

/// The objections that are in force, each with its reason.
#[derive(Clone, Debug, Default)]
pub struct Fitness(Vec<(Kind, &'static str)>);

impl Fitness {
    fn reason(&self, wanted: Kind) -> Option<&'static str> {
        self.0.iter().find(|(kind, _)| *kind == wanted).map(|&(_, reason)| reason)
    }

    /// Why the node, if it is a master, must be replaced at once.
    pub fn unfit(&self) -> Option<&'static str> {
        self.reason(Kind::Unfit)
    }

    /// Whether the node, if it is a master, wants to hand over in good order.
    pub fn is_leaving(&self) -> bool {
        self.reason(Kind::Leaving).is_some()
    }

    /// Whether the node is known to have every acknowledged write.
    pub fn is_in_sync(&self) -> bool {
        self.reason(Kind::InSync).is_some()
    }

    /// Why the node, if it is a replica, must not be promoted.
    pub fn unpromotable(&self) -> Option<&'static str> {
        self.reason(Kind::Unpromotable).or_else(|| self.reason(Kind::Leaving))
    }
}

/// Stands for as long as it lives.
#[must_use]
pub struct Objection(Arc<Node>, (Kind, &'static str));

impl Node {
    /// Has this node replaced whenever it is a master, and rejoin as a replica. Refusing commands
    /// meanwhile is up to the caller.
    pub fn declare_unfit(self: &Arc<Self>, reason: &'static str) -> Objection {
        self.object(Kind::Unfit, reason)
    }

    /// Keeps this node from being promoted whenever it is a replica.
    pub fn refuse_promotion(self: &Arc<Self>, reason: &'static str) -> Objection {
        self.object(Kind::Unpromotable, reason)
    }

    /// Asks for a handover, and to be passed over from then on.
    pub fn declare_leaving(self: &Arc<Self>) -> Objection {
        self.object(Kind::Leaving, "it is shutting down")
    }

    /// Lets this node be promoted, however long it has been without a master.
    pub(crate) fn vouch_for_data(self: &Arc<Self>) -> Objection {
        self.object(Kind::InSync, "it is in the in-sync set")
    }

    fn object(self: &Arc<Self>, kind: Kind, reason: &'static str) -> Objection {
        self.failover.fitness.send_modify(|fitness| fitness.0.push((kind, reason)));
        self.modes.update(|mode| mode.unfit = self.failover.fitness.borrow().unfit());
        self.alert_sentinels();
        Objection(Arc::clone(self), (kind, reason))
    }

    /// The objections, now and as they change.
    pub fn fitness(&self) -> watch::Receiver<Fitness> {
        self.failover.fitness.subscribe()
    }

    /// The priority that sentinels are given.
    pub(crate) fn priority(&self) -> u32 {
        let willing = self.failover.fitness.borrow().unpromotable().is_none();
        if willing { self.settings().replica_priority } else { 0 }
    }

    pub(crate) fn report_fitness(&self, is_master: bool, report: &mut Report) {
        let fitness = self.failover.fitness.borrow();
        let (name, reason) = match is_master {
            true => ("master_unfit", fitness.unfit()),
            false => ("slave_unpromotable", fitness.unpromotable()),
        };
        if let Some(reason) = reason {
            report.field(name, reason);
        }
        if fitness.is_leaving() {
            report.flag("shutting_down", true);
        }
    }
}

impl Drop for Objection {
    fn drop(&mut self) {
        self.0.failover.fitness.send_modify(|Fitness(all)| {
            all.iter().position(|objection| *objection == self.1).map(|index| all.remove(index));
        });
        self.0.modes.update(|mode| mode.unfit = self.0.failover.fitness.borrow().unfit());
        self.0.alert_sentinels();
    }
}
