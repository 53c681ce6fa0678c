//! The changes of master that a node outside a cluster has been through, for `/v1/events`.
//!
//! A node is only told the outcome. The sentinels' timelines have the rest.

use std::time::Instant;

use standfast_core::address::Address;
use standfast_metrics::{Cause, Step};

use super::{Facts, Machine, Role};

impl Machine {
    /// Called just before the role changes. `new` is the new master, or `None` for this node.
    pub(super) fn record_new_master(&mut self, facts: &Facts, new: Option<&Address>) {
        let (now, myself, old) = (facts.now, &facts.own_address, self.role.upstream());
        let downtime = old.and_then(|old| old.downtime(now));
        let is_watched = self.sentinels.watchers.is_some();
        let was_serving = match old {
            // When `FAILOVER` is given up, the node has current data but never had the stream.
            Some(_) => downtime.is_some() || self.has_current_data,
            None => facts.has_replicas || (self.has_current_data && is_watched),
        };
        // A node that is only being given its first role has not seen a failover.
        if !was_serving || self.in_cluster {
            return;
        }
        let outage = downtime.filter(|downtime| !downtime.is_zero());
        let cause = match &self.role {
            Role::Replica(old) if outage.is_some() && old.is_gone => Cause::Crash,
            Role::HandingOver(_) => Cause::Planned,
            _ => Cause::Unknown,
        };
        let (group, timeline) = (self.sentinels.group(), &mut self.failovers);
        timeline.begin(group, self.role.master().unwrap_or(myself), cause);
        if let Some(since) = outage.and_then(|outage| now.checked_sub(outage)) {
            timeline.note(since, group, Step::Silent, "The link to the master broke");
        }
        let detail = match (old, new) {
            (_, None) => "This node was promoted".to_owned(),
            (None, Some(new)) => format!("This node stepped down for {new}"),
            (Some(_), Some(new)) => format!("This node was told to follow {new}"),
        };
        timeline.complete(now, group, new.unwrap_or(myself), None, detail);
        self.awaits_first_sync = true;
    }

    pub(super) fn record_first_sync(&mut self, now: Instant, by_snapshot: bool) {
        if std::mem::take(&mut self.awaits_first_sync) {
            let how = if by_snapshot { "after a full sync" } else { "from where it was" };
            let detail = format!("This node follows it, {how}");
            self.failovers.note_repointed(now, self.sentinels.group(), detail);
        }
    }
}
