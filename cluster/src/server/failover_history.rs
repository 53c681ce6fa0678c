//! Records each shard's failovers from the bus's milestones, and counts this node's elections.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use standfast_bus::{Bus, FailoverMode, Health, Milestone, Node};
use standfast_core::id::Id;
use standfast_core::rt;
use standfast_metrics::{Cause, FailoverStats, Step, Timeline};

const REVIEW_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct FailoverHistory {
    pub(super) timeline: Timeline,
    pub(super) counts: Counts,
    reviewed: Option<Instant>,
}

#[derive(Clone, Default)]
pub(super) struct Counts {
    /// Only those of this node's shard. Every node sees every failover, so a sum over the nodes
    /// would otherwise count each many times.
    pub(super) failovers: FailoverStats,
    pub(super) elections: u64,
    pub(super) elections_won: u64,
    pub(super) votes: u64,
}

impl FailoverHistory {
    pub(super) fn note(&mut self, bus: &Bus, master: Id, milestone: Milestone) {
        let Some(master) = bus.node(master) else { return };
        let (now, shard, timeline) = (rt::now(), master.shard.as_str(), &mut self.timeline);
        let address = |id| bus.node(id).map_or_else(|| id.to_string(), address_of);
        if let Some(cause) = cause(milestone) {
            timeline.begin(shard, address_of(master), cause);
        }
        if let Milestone::Suspected { silent_since: Some(since) }
        | Milestone::Failed { silent_since: Some(since), .. } = milestone
        {
            timeline.note(since, shard, Step::Silent, "The master stopped answering");
        }
        let (step, detail) = match milestone {
            Milestone::Crashed => return,
            Milestone::Resigned => (Step::Requested, "The master says that it is unfit".into()),
            Milestone::Suspected { .. } => (Step::Suspected, "This node suspects it".into()),
            Milestone::Failed { .. } => (Step::Agreed, "The cluster has found it failed".into()),
            Milestone::Requested(mode) => (Step::Requested, request(mode).into()),
            Milestone::Paused { heir } => {
                (Step::Requested, format!("This node pauses writes for {}", address(heir)))
            }
            Milestone::Stood(epoch) => {
                self.counts.elections += 1;
                (Step::Stood, format!("This node asks for votes in epoch {epoch}"))
            }
            Milestone::Voted { candidate, epoch, .. } => {
                self.counts.votes += 1;
                (
                    Step::Voted,
                    format!("This node votes for {} in epoch {epoch}", address(candidate)),
                )
            }
            Milestone::Won { votes } => {
                self.counts.elections_won += 1;
                let voters = bus.coverage().voters;
                (Step::Elected, format!("It has the votes of {votes} of {voters} masters"))
            }
            Milestone::Recovered => {
                return timeline.call_off(now, shard, "The master answers again");
            }
            Milestone::Replaced(heir) => {
                let (epoch, heir) = (bus.node(heir).map(|it| it.config_epoch.0), address(heir));
                let detail = format!("{heir} has taken over the slots");
                let failover = timeline.complete(now, shard, heir, epoch, detail);
                let own = failover.filter(|_| master.shard == bus.myself().shard);
                return own.into_iter().for_each(|failover| self.counts.failovers.add(failover));
            }
        };
        timeline.note(now, shard, step, detail);
    }

    /// Closes the unfinished failovers whose master works again, was forgotten or has no slots.
    pub(super) fn review(&mut self, bus: &Bus, now: Instant) {
        let is_due = self.reviewed.is_none_or(|at| now >= at + REVIEW_PERIOD);
        if !is_due || self.timeline.troubled().next().is_none() {
            return;
        }
        self.reviewed = Some(now);
        let is_ailing = |node: &&Node| node.is_voter() && node.health != Health::Reachable;
        let ailing: HashSet<_> =
            bus.nodes().iter().filter(is_ailing).map(|node| node.shard.as_str()).collect();
        let calm = self.timeline.troubled().filter(|shard| !ailing.contains(shard));
        for shard in calm.map(str::to_owned).collect::<Vec<_>>() {
            self.timeline.note_calm(now, &shard);
        }
    }
}

/// What a milestone says of the cause, if it may be the first that is seen of a failover.
fn cause(milestone: Milestone) -> Option<Cause> {
    Some(match milestone {
        Milestone::Crashed => Cause::Crash,
        Milestone::Resigned => Cause::Unfit,
        Milestone::Suspected { .. } | Milestone::Failed { timed_out: true, .. } => Cause::Timeout,
        Milestone::Requested(_) | Milestone::Paused { .. } => Cause::Planned,
        Milestone::Voted { manual: true, .. } => Cause::Planned,
        Milestone::Failed { .. } | Milestone::Voted { .. } | Milestone::Replaced(_) => {
            Cause::Unknown
        }
        Milestone::Stood(_) | Milestone::Won { .. } | Milestone::Recovered => return None,
    })
}

fn request(mode: FailoverMode) -> &'static str {
    match mode {
        FailoverMode::Coordinated => "This node is to take over, once it has all writes",
        FailoverMode::Force => "This node is to take over, without the master's help",
        FailoverMode::Takeover => "This node is to take over, without an election",
    }
}

fn address_of(node: &Node) -> String {
    node.endpoint.client_address().to_string()
}
