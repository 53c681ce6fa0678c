//! The leader's work: choose a replica, promote it, and point the others at it.

use std::collections::BTreeMap;
use std::mem;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::Epoch;

use super::context::Context;
use super::election::Hold;
use super::group::Group;
use super::io::Severity::{Notice, Warning};
use super::link::LinkId;
use super::node::Node;
use super::report::Report;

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
    /// The master has been told to swap roles with the replica.
    HandingOver {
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
        matches!(self, Self::Choosing { .. } | Self::Promoting { .. } | Self::HandingOver { .. })
    }

    /// Redis's name for the stage.
    pub(super) fn stage(&self) -> &'static str {
        match self {
            Self::Idle => "none",
            Self::Standing { .. } => "wait_start",
            Self::Choosing { .. } => "select_slave",
            Self::Promoting { .. } | Self::HandingOver { .. } => "wait_promotion",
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
                Failover::HandingOver { epoch, since, replica } => {
                    self.hand_over(ctx, epoch, since, replica)
                }
                Failover::Repointing(_) => self.repoint(ctx),
            }
            if mem::discriminant(&self.failover) == stage {
                return;
            }
        }
    }

    pub(super) fn take_lead(&mut self, ctx: &mut Context, epoch: Epoch, since: Instant) {
        self.warn(ctx, "+elected-leader", "");
        self.warn(ctx, "+failover-state-select-slave", "");
        self.failover = Failover::Choosing { epoch, since };
    }

    pub(super) fn abort(&mut self, ctx: &mut Context, why: &'static str, hold: Hold) {
        self.warn(ctx, why, "");
        self.plan = self.plan.filter(|_| !self.failover.is_promoting());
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
        if self.can_hand_over(ctx) {
            return self.begin_handover(ctx, epoch, since);
        }
        let why = "-failover-abort-no-good-slave";
        if self.awaits_missing_nodes(ctx) {
            return self.abort(ctx, why, Hold::None);
        }
        let Some(successor) = self.successor(ctx) else {
            let hold = Hold::ForReplica { until: self.next_round(ctx) };
            return self.abort(ctx, why, hold);
        };
        self.event(ctx, Warning, "+selected-slave", successor);
        self.begin_promotion(ctx, epoch, successor);
    }

    pub(super) fn begin_promotion(&mut self, ctx: &mut Context, epoch: Epoch, replica: LinkId) {
        self.event(ctx, Notice, "+failover-state-send-slaveof-noone", replica);
        self.node_mut(replica).map(|node| node.order(ctx, None));
        self.event(ctx, Notice, "+failover-state-wait-promotion", replica);
        self.failover = Failover::Promoting { epoch, since: ctx.now(), replica };
    }

    fn promote(&mut self, ctx: &mut Context, epoch: Epoch, since: Instant, replica: LinkId) {
        let (deadline, timed_out) =
            (since + self.policy.failover_timeout, "-failover-abort-slave-timeout");
        let down_after = self.policy.down_after;
        let Some(node) = self
            .node_mut(replica)
            .filter(|it| !it.is_foreign() && !ctx.is_unresponsive(replica, down_after))
        else {
            return self.abort(ctx, timed_out, Hold::None);
        };
        let serves = |r: &Report| r.asked >= since && r.is_master() && !r.restarted;
        if node.report_after_order().is_some_and(serves) {
            self.complete_promotion(ctx, epoch, replica);
        } else if ctx.clock.reached(deadline) {
            let hold = Hold::Until(self.next_round(ctx));
            self.abort(ctx, timed_out, hold);
        } else if node.may_be_ordered(ctx) {
            node.order(ctx, None);
        }
    }

    pub(super) fn complete_promotion(&mut self, ctx: &mut Context, epoch: Epoch, replica: LinkId) {
        let old_master = ctx.public_address(self.master.link);
        if replica == self.master.link {
            self.warn(ctx, "+master-confirmed", "");
            self.begin_configuration(ctx, epoch);
        } else {
            self.event(ctx, Warning, "+promoted-slave", replica);
            self.warn(ctx, "+failover-state-reconf-slaves", "");
            self.switch_master(ctx, replica, epoch, "leader");
        }
        let (progress, since) = (BTreeMap::new(), ctx.now());
        self.failover = Failover::Repointing(Repointing { old_master, progress, since });
    }

    /// Takes on a new epoch, and drops whatever was begun or believed under the old one.
    pub(super) fn begin_configuration(&mut self, ctx: &mut Context, epoch: Epoch) {
        debug_assert!(epoch >= self.config_epoch, "a group goes back to an earlier configuration");
        (self.config_epoch, self.configured) = (epoch, ctx.now());
        (self.failover, self.hold, self.plan) = (Failover::Idle, Hold::None, None);
        (self.agreed_down_since, self.rebooted, self.consulted) = (None, None, None);
        self.master_restarted = false;
        if ctx.is_unresponsive(self.master.link, self.policy.down_after)
            && let Some(link) = ctx.links.get_mut(&self.master.link)
        {
            // A leader has just found it working, which is newer than what is known here.
            link.reprieve(ctx.clock.now, &mut ctx.outbox);
        }
        self.forget_opinions();
        self.forget_former_addresses(ctx);
        for node in self.nodes_mut() {
            (node.role_since, node.turned, node.ordered) = (ctx.now(), false, None);
            node.stir(ctx);
        }
        self.tune(ctx);
        self.announce();
        self.commit(ctx);
    }

    /// Makes a replica the master of a new configuration.
    pub(super) fn switch_master(
        &mut self,
        ctx: &mut Context,
        replica: LinkId,
        epoch: Epoch,
        part: &str,
    ) {
        let (old, new) = (ctx.public_address(self.master.link), ctx.public_address(replica));
        self.record_switch(ctx, &new, epoch, part == "leader");
        if !ctx.is_unresponsive(self.master.link, self.policy.down_after) {
            // It was only unfit to be the master, and can be told at once whom to follow.
            self.master.down_since = None;
        }
        self.left = self.master.report.as_ref().filter(|report| report.leaving).map(|_| ctx.now());
        if let Some(promoted) = self.replicas.iter_mut().find(|node| node.link == replica) {
            mem::swap(&mut self.master, promoted);
        }
        self.begin_configuration(ctx, epoch);

        let (old_port, new_port) = (old.port.to_string(), new.port.to_string());
        let change = [old.host.as_str(), &old_port, &new.host, &new_port];
        self.notify(ctx, Warning, "+switch-master", format!("{} {}", self.name, change.join(" ")));
        self.replicas.iter().for_each(|node| self.event(ctx, Notice, "+slave", node.link));
        let arguments = [[&*self.name, part, "start"].as_slice(), &change].concat();
        ctx.run_script(&self.policy.reconfig_script, &arguments);
    }

    fn repoint(&mut self, ctx: &mut Context) {
        let Failover::Repointing(repointing) = &mut self.failover else { return };
        let timed_out = ctx.clock.reached(repointing.since + self.policy.failover_timeout);
        let mut progress = mem::take(&mut repointing.progress);
        // A replica that has become a master meanwhile may be the choice of a later leader.
        let is_promoted =
            |node: &Node| node.turned && node.report.as_ref().is_some_and(Report::is_master);
        let overtaken = self.called_since().is_some() || self.replicas.iter().any(is_promoted);
        if !overtaken {
            self.follow_progress(ctx, &mut progress);
            self.send_orders(ctx, &mut progress, timed_out);
        }
        let settled = |node: &Node| {
            node.down_since.is_some() || progress.get(&node.link) == Some(&Progress::Done)
        };
        let finished = self.replicas.iter().all(settled) || overtaken;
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
        // The old master serves until the new one has replaced the record, which may yet fail.
        let serving = self.serving_replica(ctx).map(|node| node.link);
        let may_follow = |node: &&mut Node| node.down_since.is_none() && Some(node.link) != serving;
        for node in self.replicas.iter_mut().filter(may_follow) {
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
