//! Elects the one sentinel that may fail a group over in an epoch.
//!
//! Safety rests on two rules: a sentinel votes once in an epoch, and has the vote on disk before
//! anyone hears of it. Everything else here only serves to have a winner soon, and one at a time.

use std::time::{Duration, Instant};

use standfast_core::id::{Epoch, Id};

use super::context::Context;
use super::failover::Failover;
use super::group::Group;
use super::io::Severity::Warning;
use super::peer::Peer;

/// Sentinels that notice a failure together stand in the order of their IDs, this far apart.
const TURN: Duration = Duration::from_millis(20);
/// How long a voter turns other candidates down, so that its own can finish undisturbed.
const LOYALTY: Duration = Duration::from_millis(100);
const MAX_ELECTION_TIME: Duration = Duration::from_secs(10);
const MIN_LEADER_TIME: Duration = Duration::from_secs(2);

/// A sentinel's latest vote. Whom it was for is not remembered through a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Vote {
    pub(super) epoch: Epoch,
    pub(super) leader: Option<Id>,
}

/// A reason not to stand.
#[derive(Clone, Copy, Debug)]
pub(super) enum Hold {
    None,
    /// Another sentinel may be at work.
    ForLeader {
        leader: Id,
        since: Instant,
    },
    /// The last attempt found no replica to promote.
    ForReplica {
        until: Instant,
    },
    /// The last handover came to nothing. A failure does not wait for that.
    ForPlan {
        until: Instant,
    },
    Until(Instant),
}

enum Outcome {
    Open,
    Won,
    LostTo(Id),
    Split,
}

impl Group {
    /// Answers a candidate. The vote that stands afterwards may be an older one.
    pub(super) fn consider_vote(&mut self, ctx: &mut Context, candidate: Id, epoch: Epoch) {
        ctx.observe_epoch(epoch);
        if epoch > ctx.current_epoch {
            // A vote beyond the limit would rule out a vote in every epoch before it.
            return;
        }
        let loyal = matches!(self.hold, Hold::ForLeader { leader, since }
            if leader != candidate && ctx.clock.since(since) < LOYALTY);
        // Epochs are compared within the group, so that groups can hold elections side by side.
        let fresh = epoch > self.vote.epoch && epoch > self.config_epoch;
        let on_probation = self.peers.iter().any(|it| it.id == candidate && it.on_probation);
        if !fresh || loyal || on_probation || self.failover.is_promoting() || candidate == ctx.id {
            return;
        }
        self.cast_vote(ctx, candidate, epoch);
        self.record_vote(ctx, candidate, epoch);
        let hold = Hold::ForLeader { leader: candidate, since: ctx.now() };
        match self.failover {
            Failover::Standing { .. } => self.abort(ctx, "-failover-abort-not-elected", hold),
            _ => self.hold = hold,
        }
    }

    fn cast_vote(&mut self, ctx: &mut Context, leader: Id, epoch: Epoch) {
        assert!(epoch >= self.vote.epoch.next(), "a sentinel votes once in an epoch");
        self.vote = Vote { epoch, leader: Some(leader) };
        self.commit(ctx);
        self.notify(ctx, Warning, "+vote-for-leader", format!("{leader} {epoch}"));
    }

    /// Opens a new epoch, and votes for this sentinel in it.
    pub(super) fn open_epoch(&mut self, ctx: &mut Context) -> Epoch {
        let epoch = ctx.current_epoch.next();
        ctx.observe_epoch(epoch);
        self.warn(ctx, "+try-failover", "");
        self.cast_vote(ctx, ctx.id, epoch);
        self.hold = Hold::None;
        // The nodes' offsets are gathered while the votes are.
        self.nodes_mut().for_each(|node| node.ask_for_info(ctx));
        epoch
    }

    pub(super) fn stand_if_due(&mut self, ctx: &mut Context) {
        let Some(since) = self.called_since() else { return };
        let precedes = |peer: &&Peer| peer.id < ctx.id && peer.is_reachable(ctx);
        let turn = TURN * self.peers.iter().filter(precedes).count() as u32;
        if !self.is_held(ctx) && ctx.clock.reached(since + turn) && !self.awaits_missing_nodes(ctx)
        {
            self.stand(ctx);
        }
    }

    pub(super) fn stand(&mut self, ctx: &mut Context) {
        self.elections += 1;
        self.failover = Failover::Standing { epoch: self.open_epoch(ctx), since: ctx.now() };
    }

    /// Since when there has been a reason to replace the master.
    pub(super) fn called_since(&self) -> Option<Instant> {
        self.agreed_down_since.or(self.plan.map(|plan| plan.since))
    }

    pub(super) fn is_held(&self, ctx: &mut Context) -> bool {
        match self.hold {
            Hold::None => false,
            Hold::ForLeader { leader, since } => {
                let gone = |peer: &Peer| peer.id == leader && peer.down_since > Some(since);
                !self.peers.iter().any(gone) && !ctx.clock.reached(since + self.leader_time())
            }
            Hold::ForReplica { until } => {
                self.successor(ctx).is_none() && !ctx.clock.reached(until)
            }
            Hold::ForPlan { until } => {
                self.agreed_down_since.is_none() && !ctx.clock.reached(until)
            }
            Hold::Until(until) => !ctx.clock.reached(until),
        }
    }

    /// How long a leader that seems alive is left to finish before another stands.
    fn leader_time(&self) -> Duration {
        (2 * self.policy.down_after).min(self.policy.failover_timeout).max(MIN_LEADER_TIME)
    }

    /// When to stand again after a failure: late enough for the others to have their turn.
    pub(super) fn next_round(&self, ctx: &mut Context) -> Instant {
        ctx.now() + self.leader_time().mul_f64(1.5 + ctx.rng.f64())
    }

    /// The epoch in which to ask for votes, once this sentinel's own is on disk.
    pub(super) fn open_ballot(&self, ctx: &Context) -> Option<Epoch> {
        match self.failover {
            Failover::Standing { epoch, .. } if self.is_durable(ctx) => Some(epoch),
            _ => None,
        }
    }

    pub(super) fn await_votes(&mut self, ctx: &mut Context, epoch: Epoch, since: Instant) {
        let deadline = since + self.policy.failover_timeout.min(MAX_ELECTION_TIME);
        let hold = match self.count_votes(ctx, epoch) {
            _ if self.called_since().is_none() => Hold::None,
            Outcome::Won => {
                self.elections_won += 1;
                return self.take_lead(ctx, epoch, since);
            }
            Outcome::Open if !ctx.clock.reached(deadline) => return,
            Outcome::Open => Hold::Until(ctx.now() + TURN.mul_f64(ctx.rng.f64())),
            Outcome::LostTo(leader) => Hold::ForLeader { leader, since: ctx.now() },
            Outcome::Split => {
                // The rivals must draw times that lie further apart than an election takes.
                self.splits = (self.splits + 1).min(8);
                let window = ctx.clock.since(since).max(TURN) * (1 << self.splits);
                Hold::Until(ctx.now() + window.min(self.leader_time()).mul_f64(ctx.rng.f64()))
            }
        };
        self.abort(ctx, "-failover-abort-not-elected", hold);
    }

    fn count_votes(&self, ctx: &Context, epoch: Epoch) -> Outcome {
        let needed = self.votes_needed();
        let answered = || self.peers.iter().filter(|peer| peer.canvassed == epoch);
        let count = |vote: Vote| answered().filter(|peer| peer.vote == vote).count();
        let for_me = || answered().filter(|it| it.vote == Vote { epoch, leader: Some(ctx.id) });
        let supporters: Vec<_> = for_me().map(|peer| peer.id).chain([ctx.id]).collect();
        let carried =
            |peer: &&Peer| peer.roster.as_ref().is_none_or(|it| it.is_carried_by(&supporters));
        let (mine, valid) = (supporters.len(), 1 + for_me().filter(carried).count());
        // A request yields to a leader of any epoch since the last failover: one is enough.
        let oldest = if self.plan.is_some() { self.config_epoch.next() } else { epoch };
        let awaited = |peer: &&Peer| peer.canvassed != epoch && peer.is_reachable(ctx);
        let winner = answered()
            .filter(|peer| peer.vote.epoch >= oldest && count(peer.vote) >= needed)
            .find_map(|peer| peer.vote.leader.filter(|&leader| leader != ctx.id));
        let refused = answered().count() + 1 > mine;
        match winner {
            _ if valid >= needed && self.is_carried_by(&supporters) && self.is_durable(ctx) => {
                Outcome::Won
            }
            Some(leader) => Outcome::LostTo(leader),
            None if refused && mine + self.peers.iter().filter(awaited).count() < needed => {
                Outcome::Split
            }
            // With nobody against it, a new epoch would fare no better than this one.
            None => Outcome::Open,
        }
    }
}
