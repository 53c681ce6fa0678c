//! Replaces a master that works, without losing a write.
//!
//! The leader is elected as for a failure, so that requests that arrive together make one failover.
//! It then has the master swap roles with a replica, by the nodes' own `FAILOVER`.

use std::time::{Duration, Instant};

use standfast_core::command::{Error, Result};
use standfast_core::id::Epoch;
use standfast_core::resp::Frame;

use super::context::Context;
use super::election::Hold;
use super::failover::Failover;
use super::group::Group;
use super::io::Severity::{Notice, Warning};
use super::link::{Life, LinkId, Request};
use super::node::Node;

/// How long writes may be paused for a replica to catch up.
const CATCH_UP_TIME: Duration = Duration::from_secs(5);
/// How long a leader may be at a handover.
const HANDOVER_TIME: Duration = Duration::from_secs(7);
/// How long an operator's request waits for votes, before it is carried out without them.
const ELECTION_TIME: Duration = Duration::from_secs(3);
/// For how long after a master has left an operator's request is taken to have meant that one.
const SAME_OCCASION: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    pub(super) since: Instant,
    cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    Operator,
    Shutdown,
}

impl Group {
    /// `SENTINEL FAILOVER`.
    pub(super) fn request_failover(&mut self, ctx: &mut Context) -> Result {
        let just_left = self.left.is_some_and(|at| ctx.clock.since(at) < SAME_OCCASION);
        if self.is_changing_hands(ctx)
            || self.failover.is_under_way()
            || self.plan.is_some()
            || just_left
        {
            return Err(Error::fixed("INPROG Failover already in progress"));
        }
        if self.best_replica(ctx).is_none() {
            return Err(Error::fixed("NOGOODSLAVE No suitable replica to promote"));
        }
        self.plan = Some(Plan { since: ctx.now(), cause: Cause::Operator });
        self.stand(ctx);
        Ok(())
    }

    pub(super) fn is_ordered_by_operator(&self) -> bool {
        self.plan.is_some_and(|plan| plan.cause == Cause::Operator)
    }

    /// Whether this sentinel, or one that it has just voted for, may be at a handover.
    pub(super) fn is_changing_hands(&self, ctx: &mut Context) -> bool {
        match self.hold {
            Hold::ForLeader { since, .. } => {
                self.is_held(ctx) && !ctx.clock.reached(since + HANDOVER_TIME)
            }
            _ => matches!(self.failover, Failover::HandingOver { .. }),
        }
    }

    pub(super) fn review_plan(&mut self, ctx: &mut Context) {
        let report = self.master.report_since(self.configured);
        let leaving = report.is_some_and(|it| it.leaving && it.is_master())
            && self.master.down_since.is_none();
        match self.plan {
            _ if self.failover.is_promoting() => {}
            Some(Plan { cause: Cause::Operator, .. })
                if matches!(self.hold, Hold::ForLeader { .. }) =>
            {
                self.plan = None;
            }
            // As in Redis, an operator needs no majority.
            Some(Plan { cause: Cause::Operator, since }) => {
                if !self.can_elect(ctx) || ctx.clock.reached(since + ELECTION_TIME) {
                    let epoch = match self.failover {
                        Failover::Standing { epoch, .. } => epoch,
                        _ => self.open_epoch(ctx),
                    };
                    self.take_lead(ctx, epoch, ctx.now());
                    self.announce();
                }
            }
            _ if leaving && self.best_replica(ctx).is_some() => {
                self.plan.get_or_insert(Plan { since: ctx.now(), cause: Cause::Shutdown });
            }
            _ => self.plan = None,
        }
    }

    /// Whether the master can take part in its own replacement.
    pub(super) fn can_hand_over(&self, ctx: &Context) -> bool {
        let life = ctx.link(self.master.link).health.life;
        self.plan.is_some()
            && self.master.down_since.is_none()
            && self.master.upstream().is_none()
            && !matches!(life, Life::Crashed | Life::Unknown)
    }

    /// Has the master swap roles with its best replica, once it has said which it feeds.
    pub(super) fn begin_handover(&mut self, ctx: &mut Context, epoch: Epoch, since: Instant) {
        let Some(report) = self.master.report_since(since).filter(|it| !it.swapping) else {
            return;
        };
        let listed = |node: &Node| report.replicas.iter().find(|it| node.is_at(ctx, it));
        let is_fed =
            |node: &Node| node.upstream().is_some_and(|it| it.connected) && listed(node).is_some();
        let heir = self.best_replica_that(ctx, is_fed);
        let Some((replica, address)) = heir.and_then(|it| Some((it.link, listed(it)?.clone())))
        else {
            if ctx.clock.reached(since + CATCH_UP_TIME) {
                self.give_up(ctx, "-failover-abort-no-good-slave");
            }
            return;
        };
        let limit = CATCH_UP_TIME.min(self.policy.failover_timeout).as_millis().to_string();
        let words = ["FAILOVER", "TO", &address.host, &address.port.to_string(), "TIMEOUT", &limit];
        if ctx.send(self.master.link, Request::Handover, &words) {
            self.master.ordered = Some(ctx.now());
            self.event(ctx, Warning, "+selected-slave", replica);
            self.event(ctx, Notice, "+failover-state-wait-promotion", replica);
            self.failover = Failover::HandingOver { epoch, since: ctx.now(), replica };
        }
    }

    pub(super) fn handle_handover_reply(&mut self, ctx: &mut Context, reply: &Frame) {
        let Failover::HandingOver { epoch, replica, .. } = self.failover else { return };
        self.nodes_mut().for_each(|node| node.stir(ctx));
        let Frame::Error(error) = reply else { return };
        tracing::warn!("{} refused to hand over: {error}", ctx.link(self.master.link).address);
        // It never will, so waiting for it would leave no way to replace it.
        if error.starts_with("NOPERM") || error.starts_with("ERR unknown command") {
            self.begin_promotion(ctx, epoch, replica);
        }
    }

    pub(super) fn hand_over(
        &mut self,
        ctx: &mut Context,
        epoch: Epoch,
        since: Instant,
        replica: LinkId,
    ) {
        let gave_up =
            self.master.report_after_order().is_some_and(|it| it.is_master() && !it.swapping);
        let heir = self.replicas.iter().find(|node| node.link == replica);
        if heir.and_then(|node| node.report_since(since)).is_some_and(|report| report.is_master()) {
            let swapped = [replica, self.master.link];
            for node in self.nodes().filter(|it| swapped.contains(&it.link) && !it.is_foreign()) {
                node.dismiss_clients(ctx);
                node.save_role(ctx);
            }
            self.complete_promotion(ctx, epoch, replica);
        } else if self.master.down_since.is_some() {
            self.begin_promotion(ctx, epoch, replica);
        } else if gave_up || ctx.clock.reached(since + HANDOVER_TIME) {
            self.give_up(ctx, "-failover-abort-slave-timeout");
        }
    }

    /// Whether the master has swapped roles with a replica, on the word of no sentinel still at it.
    pub(super) fn master_has_swapped(&self, ctx: &mut Context) -> bool {
        let follows = self.master.report_since(self.configured).and_then(|it| it.follows());
        let is_heir = |node: &Node| {
            node.turned
                && follows.is_some_and(|address| node.is_at(ctx, address))
                && node.report.as_ref().is_some_and(|report| report.is_master())
        };
        self.replicas.iter().any(is_heir) && !self.is_changing_hands(ctx)
    }

    fn give_up(&mut self, ctx: &mut Context, why: &'static str) {
        let hold = Hold::ForPlan { until: self.next_round(ctx) };
        self.abort(ctx, why, hold);
    }
}
