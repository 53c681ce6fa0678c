//! The changes of master that a node outside a cluster has been through, for `/v1/events`.
//!
//! A node is only told the outcome. The sentinels' timelines have the rest.

use std::sync::atomic::Ordering::Relaxed;

use standfast_core::address::Address;
use standfast_core::rt;
use standfast_metrics::{Cause, Events, Step};

use crate::Node;
use crate::replication::Upstream;

impl Node {
    /// Called just before the node leaves the master `old` for `new`. `None` is the node itself.
    pub(crate) fn note_new_master(&self, old: Option<&Upstream>, new: Option<&Address>) {
        let (now, downtime) = (rt::now(), old.and_then(Upstream::downtime));
        let has_replicas = !self.replication.replicas.all().is_empty();
        let was_serving = match old {
            // A swap that is given up returns the role, from a master that was never followed.
            Some(_) => downtime.is_some() || self.data_is_current(),
            None => has_replicas || (self.data_is_current() && self.watchers().borrow().is_some()),
        };
        // A node that is only being given its place has not seen a failover.
        if !was_serving || self.cluster.is_some() {
            return;
        }
        let outage = downtime.filter(|downtime| !downtime.is_zero());
        let cause = match old {
            Some(old) if outage.is_some() && old.is_gone.load(Relaxed) => Cause::Crash,
            None if self.is_swapping() => Cause::Planned,
            _ => Cause::Unknown,
        };
        let (group, myself) = (self.group_name(), self.own_address());
        let timeline = &mut self.failover.timeline.lock();
        timeline.begin(&group, old.map_or(&myself, |old| &old.address), cause);
        if let Some(since) = outage.and_then(|outage| now.checked_sub(outage)) {
            timeline.note(since, &group, Step::Silent, "The link to the master broke");
        }
        let detail = match (old, new) {
            (_, None) => "This node was promoted".to_owned(),
            (None, Some(new)) => format!("This node stepped down for {new}"),
            (Some(_), Some(new)) => format!("This node was told to follow {new}"),
        };
        timeline.complete(now, &group, new.unwrap_or(&myself), None, detail);
        self.failover.awaits_first_sync.store(true, Relaxed);
    }

    /// Called when the node begins to get a master's stream.
    pub(crate) fn note_synchronised(&self, by_snapshot: bool) {
        if self.failover.awaits_first_sync.swap(false, Relaxed) {
            let how = if by_snapshot { "after a full sync" } else { "from where it was" };
            let (group, detail) = (self.group_name(), format!("This node follows it, {how}"));
            self.failover.timeline.lock().note_repointed(rt::now(), &group, detail);
        }
    }

    pub(crate) fn failovers(&self) -> Events {
        self.failover.timeline.lock().events()
    }

    fn group_name(&self) -> String {
        self.failover.watchers.borrow().as_ref().map(|it| it.group.clone()).unwrap_or_default()
    }
}
