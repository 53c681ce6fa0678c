//! Which node is to be the master.
//!
//! Usually it is the best replica. A master that has restarted competes with the replicas, and if
//! all have restarted, the one with the latest data wins. With `sync-replication`, a node that
//! already serves goes before all of them.

use std::cmp::Reverse;
use std::time::Duration;

use standfast_core::id::{Epoch, ReplicationOffset};

use super::context::Context;
use super::group::{Group, INFO_PERIOD};
use super::link::LinkId;
use super::node::Node;
use super::report::Report;

/// How old a candidate's report may be once the master is down.
const MAX_REPORT_AGE: Duration = Duration::from_secs(5);
/// How long nodes that have restarted wait for a replica that may have later data.
const WAIT_FOR_REPLICA: Duration = Duration::from_secs(10);
/// How long they wait for the master, which most likely has.
const WAIT_FOR_MASTER: Duration = Duration::from_secs(30);

impl Group {
    /// The replica to promote, if any is fit.
    pub(super) fn best_replica(&self, ctx: &Context) -> Option<&Node> {
        self.best_replica_that(ctx, |_| true)
    }

    pub(super) fn best_replica_that(
        &self,
        ctx: &Context,
        test: impl Fn(&Node) -> bool,
    ) -> Option<&Node> {
        let master_down_for = self.master.down_since.map(|since| ctx.clock.since(since));
        let max_age = if master_down_for.is_some() { MAX_REPORT_AGE } else { 3 * INFO_PERIOD };
        let max_cut_off = master_down_for.unwrap_or_default() + 10 * self.policy.down_after;
        let vacant = master_down_for.is_some() || self.master.upstream().is_some();
        let takes_part = |node: &Node| node.report.as_ref().is_some_and(|it| it.in_sync.is_some());
        // Any other node, such as Redis's, would serve without asking the voters.
        let is_synchronous = self.nodes().any(takes_part);
        let rank = |node: &Node| {
            let report = node.report.as_ref().filter(|r| ctx.clock.since(r.asked) <= max_age)?;
            let cut_off = node.upstream().is_some_and(|upstream| upstream.down_for > max_cut_off);
            let standing = match report.is_master() {
                _ if report.restarted => 3,
                // An earlier leader promoted it and got no further. It may have taken writes.
                true if node.turned && vacant => 0,
                // It has been serving all along, and it is the sentinels that are new.
                true if node.newcomer && !report.replicas.is_empty() => 0,
                false => 1,
                // A former master, whose offset counts writes that the others never saw.
                true => 2,
            };
            // What disks hold can be hours apart, which no preference outweighs.
            let preference = if report.restarted { 0 } else { node.priority };
            let willing = match report.in_sync {
                // A master gives no priority, and its last may be from before it was in sync.
                Some(true) => node.priority != 0 || report.is_master(),
                _ => node.priority != 0 && !cut_off && takes_part(node) == is_synchronous,
            };
            let fit = willing && (report.restarted || !report.unfit);
            let claim = report.restarted.then(|| claim(report));
            let data = Reverse((claim, report.offset, report.has_keys));
            (node.is_reachable(ctx) && fit && !report.loading && test(node)).then_some((
                standing,
                preference,
                data,
                node.priority,
                report.run_id,
            ))
        };
        let ranked = self.replicas.iter().filter_map(|node| Some((rank(node)?, node)));
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, node)| node)
    }

    /// The node to make the master, which may be the present one.
    pub(super) fn successor(&self, ctx: &Context) -> Option<LinkId> {
        if let Some(serving) = self.serving_replica(ctx) {
            return Some(serving.link);
        }
        let replica = self.best_replica(ctx);
        let stays = self.restarted_master(ctx).is_some_and(|master| {
            replica.and_then(|it| it.report.as_ref()).is_none_or(|it| !has_more(it, master))
        });
        // A late order may have demoted the only node that is in sync.
        let is_last_member = replica.is_none()
            && ctx.link(self.master.link).is_open()
            && self
                .master
                .current_report()
                .is_some_and(|it| !it.is_master() && it.in_sync == Some(true));
        if stays || is_last_member { Some(self.master.link) } else { replica.map(|node| node.link) }
    }

    /// The master's report, if it has restarted and could go on with what it has.
    fn restarted_master(&self, ctx: &Context) -> Option<&Report> {
        let report =
            self.master.current_report().filter(|it| !it.loading && it.asked >= self.configured)?;
        (ctx.link(self.master.link).is_open() && (report.restarted || self.master_is_outrun(ctx)))
            .then_some(report)
    }

    /// Whether the master serves, although it has restarted with less than a replica has.
    pub(super) fn master_is_outrun(&self, ctx: &Context) -> bool {
        let master = self.master.report_since(self.configured);
        let outruns = |node: &Node| {
            let report = node.report_since(self.configured)?;
            let upstream = report.upstream.as_ref().filter(|it| !it.connected)?;
            let is_ahead = master.is_some_and(|master| {
                master.replication_id != report.replication_id && master.offset < report.offset
            });
            let follows = node.is_reachable(ctx) && self.master.is_at(ctx, &upstream.master);
            Some(follows && (upstream.refuses || self.master_restarted && is_ahead))
        };
        self.replicas.iter().any(|node| outruns(node) == Some(true))
    }

    /// Whether only nodes that have restarted are at hand, and one that is not may have more.
    pub(super) fn awaits_missing_nodes(&self, ctx: &mut Context) -> bool {
        let Some(down_since) = self.master.down_since else { return false };
        // The voters' record keeps a member from taking over with too little, so it need not wait.
        let successor = self.successor(ctx);
        let successor = self.nodes().find(|node| Some(node.link) == successor);
        if successor.and_then(Node::current_report).is_some_and(is_guarded_member) {
            return false;
        }
        let master_is_back = self.restarted_master(ctx).is_some();
        let all_restarted = match self.best_replica(ctx).and_then(|node| node.report.as_ref()) {
            Some(report) => report.restarted,
            None => master_is_back,
        };
        let is_back = |node: &&Node| {
            ctx.link(node.link).is_open() && node.current_report().is_some_and(|it| !it.loading)
        };
        // Each newcomer is taken for one of the missing, at a new address.
        let accounted_for: usize =
            self.nodes().filter(is_back).map(|it| 1 + usize::from(it.newcomer)).sum();
        let limit = if master_is_back { WAIT_FOR_REPLICA } else { WAIT_FOR_MASTER };
        let loading = |node: &Node| {
            ctx.link(node.link).is_open() && node.current_report().is_some_and(|it| it.loading)
        };
        all_restarted
            && !self.is_ordered_by_operator()
            && (self.nodes().any(loading)
                || accounted_for < self.nodes().count() && !ctx.clock.reached(down_since + limit))
    }

    /// Drops the former addresses of nodes that have moved.
    pub(super) fn forget_former_addresses(&mut self, ctx: &mut Context) {
        let newcomers = self.nodes_mut().map(|it| usize::from(std::mem::take(&mut it.newcomer)));
        let moved: usize = newcomers.sum();
        // With fewer addresses than the record has members, one of those would be forgotten.
        let members = self.nodes().filter_map(|node| Some(node.report.as_ref()?.sync?.members));
        let surplus = self.nodes().count().saturating_sub(members.max().unwrap_or(0));
        for _ in 0..moved.min(surplus) {
            let silent = |node: &Node| !ctx.link(node.link).is_open() && node.down_since.is_some();
            if let Some(index) = self.replicas.iter().position(silent) {
                self.replicas.remove(index).release(ctx, &self.name);
            }
        }
    }
}

/// Whether a node is a member of a record that has restarted members compare their positions.
fn is_guarded_member(report: &Report) -> bool {
    report.in_sync == Some(true) && report.sync.is_some_and(|sync| sync.record_version >= 2)
}

/// What orders restarted nodes with `sync-replication`: members first, and then the longest.
fn claim(report: &Report) -> (bool, Option<(Epoch, ReplicationOffset)>) {
    (is_guarded_member(report), report.position())
}

fn has_more(replica: &Report, master: &Report) -> bool {
    if replica.position().is_some()
        && master.position().is_some()
        && claim(replica) != claim(master)
    {
        return claim(replica) > claim(master);
    }
    if !replica.restarted {
        return replica.offset > master.offset
            || replica.upstream.as_ref().is_some_and(|it| it.refuses);
    }
    // After a crash, an append-only file has nearly everything, but not its offset.
    let replayed = master.append_only && master.has_keys && master.offset.0 == 0;
    !replayed && (replica.offset, replica.has_keys) > (master.offset, master.has_keys)
}
