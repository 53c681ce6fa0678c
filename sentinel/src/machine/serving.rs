//! Follows the voters' record, which with `sync-replication` decides which node serves.
//!
//! A node can take over without this group's sentinels: under a second name, by an operator's
//! `REPLICAOF NO ONE`, or by `standfast recover`. Demoting that node would stop the group, so the
//! sentinels make it their master.

use std::time::Duration;

use super::context::Context;
use super::group::Group;
use super::link::LinkId;
use super::node::Node;
use super::report::{Report, SyncState};

/// How long a promoted node may take to replace the record, or a demoted one to reach its master.
const ROLE_CHANGE_TIME: Duration = Duration::from_secs(1);

impl Group {
    /// The node other than the master that serves under the latest record that any node knows.
    pub(super) fn serving_replica(&self, ctx: &Context) -> Option<&Node> {
        let epoch = |node: &Node| Some(node.report.as_ref()?.sync?.epoch);
        let latest = self.nodes().filter_map(epoch).max()?;
        let serves = |node: &Node| {
            epoch(node) == Some(latest) && node.current_report().is_some_and(Report::serves)
        };
        if serves(&self.master) {
            return None;
        }
        // A node that asks to be replaced leaves members that can take over.
        let is_willing =
            |node: &Node| node.current_report().is_some_and(|it| it.restarted || !it.unfit);
        // A node that serves without the group's ID has another group's record, of version 1.
        let is_ours = |node: &Node| {
            self.identity.is_none()
                || node.current_report().and_then(Report::group) == self.identity
        };
        let mut reachable = self.replicas.iter().filter(|node| node.is_reachable(ctx));
        reachable.find(|node| serves(node) && is_willing(node) && is_ours(node))
    }

    /// Whether another node serves in the master's place, and no change under way explains that.
    pub(super) fn master_is_superseded(&self, ctx: &mut Context) -> bool {
        let rival = self.serving_replica(ctx).and_then(|node| node.report_since(self.configured));
        let Some(master) = self.master.report_since(self.configured).filter(|_| rival.is_some())
        else {
            return false;
        };
        let is_taking_over = master.sync.is_some_and(|sync| sync.state == SyncState::Settling)
            && !ctx.clock.reached(self.master.role_since + ROLE_CHANGE_TIME);
        // A vote looks like a handover, and must not take back the opinion that led to it.
        !is_taking_over && (self.master.down_since.is_some() || !self.is_changing_hands(ctx))
    }

    /// Whether the master is a member that was demoted, and has left the group with nobody serving.
    pub(super) fn master_is_stranded(&self, ctx: &mut Context) -> bool {
        let is_stranded = |report: &Report| {
            let is_unlinked = report.upstream.as_ref().is_some_and(|it| !it.connected);
            report.in_sync == Some(true) && is_unlinked && !report.swapping
        };
        self.master.report_since(self.configured).is_some_and(is_stranded)
            && self.serving_replica(ctx).is_none()
            && ctx.clock.reached(self.master.role_since + ROLE_CHANGE_TIME)
    }

    /// Adds the node that feeds a replica, if `SENTINEL MONITOR` may have missed the real master.
    pub(super) fn discover_upstream(&mut self, ctx: &mut Context, link: LinkId, replica: &Report) {
        let was_never_reached = self.master.down_since.is_some() && self.master.report.is_none();
        // Any other replica may follow a server outside the group, which must get no orders.
        let follows_own_group = replica.in_sync == Some(true) || replica.group().is_some();
        if let Some(upstream) = replica.upstream.as_ref().filter(|it| it.connected)
            && follows_own_group
            && (link == self.master.link || self.master.upstream().is_some() || was_never_reached)
        {
            self.discover_replica(ctx, upstream.master.clone(), false);
        }
    }
}
