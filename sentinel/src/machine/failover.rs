//! The leader's work: choose a replica, promote it, and point the others at it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::command::{Error, Result};
use standfast_core::id::Epoch;

use super::context::Context;
use super::election::Hold;
use super::group::{Group, INFO_PERIOD};
use super::io::Severity::{Notice, Warning};
use super::link::LinkId;
use super::node::Node;

/// How old a candidate's report may be once the master is down.
const MAX_REPORT_AGE: Duration = Duration::from_secs(5);
/// How long a slow replica may delay the choice.
const MAX_REPORT_WAIT: Duration = Duration::from_secs(1);
/// How long a replica may ignore its new master, and yet hold up the others.
const REPOINT_TIMEOUT: Duration = Duration::from_secs(10);

/// How far this sentinel has come with a failover of its own.
#[derive(Debug)]
pub(super) enum Failover {
    Idle,
    Standing {
        epoch: Epoch,
        since: Instant,
    },
    /// Elected, and waiting for the reports that were asked for at `since`.
    Choosing {
        epoch: Epoch,
        since: Instant,
    },
    Promoting {
        epoch: Epoch,
        since: Instant,
        replica: LinkId,
    },
    /// The new master is in place and announced. Another failover may cut this short.
    Repointing(Repointing),
}

#[derive(Debug)]
pub(super) struct Repointing {
    pub(super) old_master: Address,
    pub(super) progress: BTreeMap<LinkId, Progress>,
    since: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Sent(Instant),
    Syncing,
    Done,
}

impl Failover {
    pub(super) fn is_under_way(&self) -> bool {
        !matches!(self, Self::Idle)
    }

    /// Whether this sentinel leads, and has yet to put a new master in place.
    pub(super) fn is_promoting(&self) -> bool {
        matches!(self, Self::Choosing { .. } | Self::Promoting { .. })
    }

    /// Redis's name for the stage.
    pub(super) fn stage(&self) -> &'static str {
        match self {
            Self::Idle => "none",
            Self::Standing { .. } => "wait_start",
            Self::Choosing { .. } => "select_slave",
            Self::Promoting { .. } => "wait_promotion",
            Self::Repointing(_) => "reconf_slaves",
        }
    }
}

impl Group {
    pub(super) fn advance_failover(&mut self, ctx: &mut Context) {
        loop {
            let stage = mem::discriminant(&self.failover);
            match self.failover {
                Failover::Idle => self.stand_if_due(ctx),
                Failover::Standing { epoch, since } => self.await_votes(ctx, epoch, since),
                Failover::Choosing { epoch, since } => self.choose(ctx, epoch, since),
                Failover::Promoting { epoch, since, replica } => {
                    self.promote(ctx, epoch, since, replica);
                }
                Failover::Repointing(_) => self.repoint(ctx),
            }
            if mem::discriminant(&self.failover) == stage {
                return;
            }
        }
    }

    /// Starts a failover on an operator's word, without asking the other sentinels.
    pub(super) fn force_failover(&mut self, ctx: &mut Context) -> Result {
        if self.failover.is_under_way() {
            return Err(Error::fixed("INPROG Failover already in progress"));
        }
        if self.best_replica(ctx).is_none() {
            return Err(Error::fixed("NOGOODSLAVE No suitable replica to promote"));
        }
        let epoch = self.open_epoch(ctx);
        self.take_lead(ctx, epoch, ctx.now());
        self.announce();
        Ok(())
    }

    pub(super) fn take_lead(&mut self, ctx: &mut Context, epoch: Epoch, since: Instant) {
        self.warn(ctx, "+elected-leader", "");
        self.warn(ctx, "+failover-state-select-slave", "");
        self.failover = Failover::Choosing { epoch, since };
    }

    pub(super) fn abort(&mut self, ctx: &mut Context, why: &'static str, hold: Hold) {
        self.warn(ctx, why, "");
        (self.failover, self.hold) = (Failover::Idle, hold);
    }

    fn choose(&mut self, ctx: &mut Context, epoch: Epoch, since: Instant) {
        if !self.is_durable(ctx) {
            // Only a forced failover comes this far before its epoch is on disk.
            if ctx.disk.failing {
                self.abort(ctx, "-failover-abort-not-elected", Hold::None);
            }
            return;
        }
        let patience = (self.policy.down_after / 2).min(MAX_REPORT_WAIT);
        let awaited = |replica: &Node| {
            // One that fell silent together with the master has used up its time already.
            let silent_since = ctx.link(replica.link).health.silent_since.unwrap_or(since);
            replica.is_reachable(ctx)
                && replica.report_since(since).is_none()
                && !ctx.clock.reached(since.min(silent_since) + patience)
        };
        if self.replicas.iter().any(awaited) {
            return;
        }
        let Some(replica) = self.best_replica(ctx) else {
            let hold = Hold::ForReplica { until: self.next_round(ctx) };
            return self.abort(ctx, "-failover-abort-no-good-slave", hold);
        };
        self.event(ctx, Warning, "+selected-slave", replica);
        self.event(ctx, Notice, "+failover-state-send-slaveof-noone", replica);
        self.node_mut(replica).map(|node| node.order(ctx, None));
        self.event(ctx, Notice, "+failover-state-wait-promotion", replica);
        self.failover = Failover::Promoting { epoch, since: ctx.now(), replica };
    }

    /// The replica to promote, if any is fit.
    pub(super) fn best_replica(&self, ctx: &Context) -> Option<LinkId> {
        let master_down_for = self.master.down_since.map(|since| ctx.clock.since(since));
        let max_age = if master_down_for.is_some() { MAX_REPORT_AGE } else { 3 * INFO_PERIOD };
        let max_cut_off = master_down_for.unwrap_or_default() + 10 * self.policy.down_after;
        let rank =
            |node: &Node| {
                let report =
                    node.report.as_ref().filter(|r| ctx.clock.since(r.asked) <= max_age)?;
                let cut_off =
                    node.upstream().is_some_and(|upstream| upstream.down_for > max_cut_off);
                let standing = match report.is_master() {
                    // An earlier leader promoted it and got no further. It may have taken writes.
                    true if node.turned && master_down_for.is_some() => 0,
                    false => 1,
                    // A former master, whose offset counts writes that the others never saw.
                    true => 2,
                };
                (node.is_reachable(ctx) && node.priority != 0 && !cut_off && !report.unfit)
                    .then_some((standing, node.priority, Reverse(report.offset), report.run_id))
            };
        self.replicas.iter().filter_map(|node| Some((rank(node)?, node.link))).min().map(|r| r.1)
    }

    fn promote(&mut self, ctx: &mut Context, epoch: Epoch, since: Instant, replica: LinkId) {
        let (deadline, timed_out) =
            (since + self.policy.failover_timeout, "-failover-abort-slave-timeout");
        let Some(node) = self.node_mut(replica).filter(|node| node.down_since.is_none()) else {
            return self.abort(ctx, timed_out, Hold::None);
        };
        if node.report_after_order().is_some_and(|r| r.asked >= since && r.is_master()) {
            self.event(ctx, Warning, "+promoted-slave", replica);
            self.warn(ctx, "+failover-state-reconf-slaves", "");
            let old_master = self.switch_master(ctx, replica, epoch, "leader");
            let (progress, since) = (BTreeMap::new(), ctx.now());
            self.failover = Failover::Repointing(Repointing { old_master, progress, since });
        } else if ctx.clock.reached(deadline) {
            let hold = Hold::Until(self.next_round(ctx));
            self.abort(ctx, timed_out, hold);
        } else if node.may_be_ordered(ctx) {
            node.order(ctx, None);
        }
    }

    /// Makes a replica the master of a new configuration, and returns the old master's address.
    pub(super) fn switch_master(
        &mut self,
        ctx: &mut Context,
        replica: LinkId,
        epoch: Epoch,
        part: &str,
    ) -> Address {
        let (old, new) = (ctx.public_address(self.master.link), ctx.public_address(replica));
        if !ctx.is_unresponsive(self.master.link, self.policy.down_after) {
            // It was only unfit to be the master, and can be told at once whom to follow.
            self.master.down_since = None;
        }
        if let Some(promoted) = self.replicas.iter_mut().find(|node| node.link == replica) {
            mem::swap(&mut self.master, promoted);
        }
        (self.config_epoch, self.configured) = (epoch, ctx.now());
        self.switches += 1;
        (self.failover, self.hold) = (Failover::Idle, Hold::None);
        (self.agreed_down_since, self.rebooted, self.consulted) = (None, None, None);
        self.forget_opinions();
        for node in self.nodes_mut() {
            (node.role_since, node.turned, node.ordered) = (ctx.now(), false, None);
            node.stir(ctx);
        }
        self.tune(ctx);
        self.announce();
        self.commit(ctx);

        let (old_port, new_port) = (old.port.to_string(), new.port.to_string());
        let change = [old.host.as_str(), &old_port, &new.host, &new_port];
        self.notify(ctx, Warning, "+switch-master", format!("{} {}", self.name, change.join(" ")));
        self.replicas.iter().for_each(|node| self.event(ctx, Notice, "+slave", node.link));
        let arguments = [[&*self.name, part, "start"].as_slice(), &change].concat();
        ctx.run_script(&self.policy.reconfig_script, &arguments);
        old
    }

    fn repoint(&mut self, ctx: &mut Context) {
        let Failover::Repointing(repointing) = &mut self.failover else { return };
        let timed_out = ctx.clock.reached(repointing.since + self.policy.failover_timeout);
        let mut progress = mem::take(&mut repointing.progress);
        if self.agreed_down_since.is_none() {
            self.follow_progress(ctx, &mut progress);
            self.send_orders(ctx, &mut progress, timed_out);
        }
        let settled = |node: &Node| {
            node.down_since.is_some() || progress.get(&node.link) == Some(&Progress::Done)
        };
        let finished = self.replicas.iter().all(settled) || self.agreed_down_since.is_some();
        if timed_out && !finished {
            self.warn(ctx, "+failover-end-for-timeout", "");
        }
        if timed_out || finished {
            self.warn(ctx, "+failover-end", "");
            self.failover = Failover::Idle;
        } else if let Failover::Repointing(repointing) = &mut self.failover {
            repointing.progress = progress;
        }
    }

    fn follow_progress(&self, ctx: &mut Context, progress: &mut BTreeMap<LinkId, Progress>) {
        for node in &self.replicas {
            let Some(step) = progress.get_mut(&node.link) else { continue };
            let follows = node.report_after_order().is_some() && self.follows_master(ctx, node);
            if let Progress::Sent(at) = *step {
                if follows {
                    *step = Progress::Syncing;
                    self.event(ctx, Notice, "+slave-reconf-inprog", node.link);
                } else if ctx.clock.reached(at + REPOINT_TIMEOUT) {
                    *step = Progress::Done;
                    self.event(ctx, Notice, "-slave-reconf-sent-timeout", node.link);
                }
            }
            if *step == Progress::Syncing && node.upstream().is_some_and(|u| u.connected) {
                *step = Progress::Done;
                self.event(ctx, Notice, "+slave-reconf-done", node.link);
            }
        }
    }

    /// Repoints `parallel-syncs` replicas at a time, or all that are left once time is up.
    fn send_orders(
        &mut self,
        ctx: &mut Context,
        progress: &mut BTreeMap<LinkId, Progress>,
        timed_out: bool,
    ) {
        let master = ctx.public_address(self.master.link);
        let busy = |node: &&Node| {
            node.down_since.is_none()
                && progress.get(&node.link).is_some_and(|&p| p != Progress::Done)
        };
        let mut room =
            self.policy.parallel_syncs.saturating_sub(self.replicas.iter().filter(busy).count());
        let mut sent = Vec::new();
        for node in self.replicas.iter_mut().filter(|node| node.down_since.is_none()) {
            // The old master does not queue: each write that it takes meanwhile is lost.
            let takes_writes = node.report.as_ref().is_some_and(|report| report.is_master());
            match progress.get(&node.link) {
                None if (room > 0 || takes_writes || timed_out)
                    && node.order(ctx, Some(&master)) =>
                {
                    room = room.saturating_sub(usize::from(!takes_writes));
                    progress.insert(node.link, Progress::Sent(ctx.now()));
                    sent.push(node.link);
                }
                Some(Progress::Sent(_)) if node.may_be_ordered(ctx) => {
                    node.order(ctx, Some(&master));
                }
                _ => {}
            }
        }
        let channel = if timed_out { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" };
        sent.into_iter().for_each(|link| self.event(ctx, Notice, channel, link));
    }
}
