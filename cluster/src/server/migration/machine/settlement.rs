//! Takes a move that has no stream, because that has ended or was lost, to its next stage.

use std::collections::VecDeque;

use standfast_bus::{Bus, Node, SlotSet};
use standfast_core::command::{Error, Result};
use standfast_core::id::{Epoch, Id};

use super::{held_slots, owns_all};
use crate::server::migration::jobs::{JobState, Operation};
use crate::server::migration::ledger::{Ledger, Move, Stage};

/// Ends an attempt whose premises no longer hold. The next attempt starts from the new ones.
pub(crate) const CHANGED: Error = Error::fixed("ERR The cluster has changed");

/// One attempt to take a move out of the stage in which the ledger has it.
///
/// The driver carries out each action before it polls for the next. If one fails, it drops the
/// attempt and starts another from the ledger. So every action must be safe to repeat.
pub(crate) struct Settlement {
    /// The move, as the ledger had it when the attempt began.
    seen: Move,
    actions: VecDeque<Action>,
    /// What to decide once those are done.
    next: Option<Decision>,
    answer: Option<Answer>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Action {
    /// Show the move to operators, as this node may have inherited it.
    ListJob(Operation),
    SetJobState(JobState),
    FailJob(&'static str),
    /// Wait while `DEBUG HOLD-MIGRATION` names this state.
    DebugHold(JobState),
    /// Give the source a moment to close the move, unless it has left the cluster.
    AwaitClose,
    /// Ask the other side's master, and then call [`Settlement::handle_answer`].
    Ask(Question),
    /// Wait until a successor of this master would have the same ledger.
    SecureLog,
    /// Save `nodes.conf`.
    SaveConf,
    /// The same, but go on if that fails.
    TrySaveConf,
    /// Become the owner of these slots.
    Claim(SlotSet),
    /// Tell the bus that this node has claimed the move's slots, under this epoch.
    LearnOwner(Id, Epoch),
    /// Wait until this shard's record, if it has one, no longer lists the move's slots.
    AwaitRecord,
    /// Write the keys of these slots to a file, because only gossip says that they are elsewhere.
    SaveKeys(SlotSet),
    /// Delete the keys of the move's slots, for as long as [`Settlement::check_deletion`] allows.
    DeleteKeys,
    /// Replace or remove the move in the ledger, unless it has changed there.
    Record(Option<Move>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Question {
    /// To the source: will you still close this move? The answer is 1 or 0.
    Pending,
    /// To the target: have you committed? The answer is the epoch of its claim, or 0.
    Outcome,
    /// The same, and the target may forget the move.
    Close,
}

#[derive(Clone, Copy)]
pub(crate) struct Answer {
    pub(crate) from: Id,
    pub(crate) number: u64,
}

#[derive(Clone, Copy)]
enum Decision {
    Start,
    // On a target that has committed.
    AskSource,
    KeepSlots,
    // On a source that has sealed.
    AskTarget,
    ReadOutcome,
    Release,
    // On a source that has released.
    Discard,
}

impl Settlement {
    pub(crate) fn new(seen: Move) -> Self {
        Self { seen, actions: VecDeque::new(), next: Some(Decision::Start), answer: None }
    }

    /// The next thing to do, or `None` when the attempt is over.
    pub(crate) fn poll_action(&mut self, ledger: &Ledger, bus: &Bus) -> Result<Option<Action>> {
        while self.actions.is_empty()
            && let Some(decision) = self.next.take()
        {
            self.next = self.decide(decision, ledger, bus)?;
        }
        Ok(self.actions.pop_front())
    }

    /// Takes the answer to [`Action::Ask`], which is `None` if that shard has left the cluster.
    pub(crate) fn handle_answer(&mut self, answer: Option<Answer>) {
        self.answer = answer;
    }

    /// Fails if the move has changed, or if any of its slots have come to this node.
    pub(crate) fn check_deletion(&self, ledger: &Ledger, bus: &Bus) -> Result {
        let is_unwanted = self.seen.slots.shared_with(&held_slots(bus)).is_empty();
        if ledger.contains(&self.seen) && is_unwanted { Ok(()) } else { Err(CHANGED) }
    }

    /// Queues the actions that follow from a decision, and returns the decision after those.
    fn decide(&mut self, what: Decision, ledger: &Ledger, bus: &Bus) -> Result<Option<Decision>> {
        use Action::*;
        use JobState::{Releasing, Success};
        let seen = &self.seen;
        let yes = self.answer.take().filter(|answer| answer.number != 0);
        let learn_owner = yes.map(|answer| LearnOwner(answer.from, Epoch(answer.number)));
        let discard_all = || Record(Some(seen.at(Stage::Discarding)));
        let (actions, next) = match what {
            Decision::Start => return Ok(self.start(bus)),

            Decision::AskSource if ledger.find(seen.name).is_none() => (vec![], None),
            Decision::AskSource => (vec![Ask(Question::Pending)], Some(Decision::KeepSlots)),
            // The source ends the move itself, unless it has gone or has lost its ledger.
            Decision::KeepSlots if yes.is_some() => (vec![], None),
            Decision::KeepSlots => {
                let taken = owned_elsewhere(bus, &seen.slots);
                let mut actions = match seen.slots.without(&taken) {
                    kept if kept.is_empty() => vec![FailJob("The source has kept the slots")],
                    kept => vec![SecureLog, Claim(kept), SetJobState(Success)],
                };
                actions.extend([SaveKeys(taken.clone()), Record(seen.discarding(taken))]);
                (actions, None)
            }

            // With a record, gossip is no evidence: the claim may be a stale replica's.
            Decision::AskTarget
                if bus.slot_record().is_none() && new_owner(bus, seen).is_some() =>
            {
                (vec![], Some(Decision::Release))
            }
            Decision::AskTarget => (vec![Ask(Question::Outcome)], Some(Decision::ReadOutcome)),
            Decision::ReadOutcome => match learn_owner {
                Some(learn_owner) => (vec![learn_owner], Some(Decision::Release)),
                None => {
                    let taken = owned_elsewhere(bus, &seen.slots);
                    let fail = FailJob("The target did not commit; its log says why");
                    (vec![SaveKeys(taken.clone()), Record(seen.discarding(taken)), fail], None)
                }
            },
            Decision::Release => {
                // If this node has taken a higher epoch than the target's meanwhile, it still owns
                // the slots. The next attempt asks again, and the target outbids that epoch too.
                let owner = new_owner(bus, seen).ok_or(CHANGED)?;
                let released =
                    Move { peer: owner.id, ..seen.at(Stage::Released(owner.config_epoch)) };
                let actions = vec![
                    SetJobState(Releasing),
                    DebugHold(Releasing),
                    Record(Some(released)),
                    // The file lists the slots as given away, so that a restart from an older
                    // snapshot drops their keys. The next stage insists on this save.
                    TrySaveConf,
                    SetJobState(Success),
                ];
                (actions, None)
            }

            Decision::Discard => (learn_owner.into_iter().chain([discard_all()]).collect(), None),
        };
        self.actions.extend(actions);
        Ok(next)
    }

    fn start(&mut self, bus: &Bus) -> Option<Decision> {
        use Action::*;
        use JobState::{Committing, Success};
        let seen = &self.seen;
        let (actions, next) = match seen.stage {
            Stage::Receiving => {
                let fail = FailJob("The target restarted, or was replaced");
                let discard = Record(Some(seen.at(Stage::Discarding)));
                (vec![ListJob(Operation::Import), fail, discard], None)
            }
            Stage::Committed => (
                vec![ListJob(Operation::Import), SetJobState(Committing), AwaitClose],
                Some(Decision::AskSource),
            ),
            Stage::Sealed => (
                vec![ListJob(Operation::Export), SetJobState(Committing), DebugHold(Committing)],
                Some(Decision::AskTarget),
            ),
            // `CLOSE` promises that no node of this shard claims the slots again, even after a
            // crash or a failover.
            Stage::Released(_) => (
                vec![DebugHold(Success), SaveConf, SecureLog, AwaitRecord, Ask(Question::Close)],
                Some(Decision::Discard),
            ),
            // A ledger from an old snapshot may name slots that have come to this node since.
            Stage::Discarding => match seen.slots.without(&held_slots(bus)) {
                unwanted if unwanted == seen.slots => (vec![DeleteKeys, Record(None)], None),
                unwanted => (vec![Record(seen.discarding(unwanted))], None),
            },
        };
        self.actions.extend(actions);
        next
    }
}

/// The master of the other side's shard, or its best replica if no master is known. `None` if that
/// shard has left the cluster, or has become this node's own.
pub(crate) fn counterpart<'a>(bus: &'a Bus, seen: &Move) -> Option<&'a Node> {
    let leader = |shard: Id| {
        let members = bus.nodes().iter().filter(|node| node.shard == shard);
        members.max_by_key(|node| (node.is_master(), node.config_epoch))
    };
    // After a restart, the shards of other nodes are unknown until they have been heard.
    let by_peer = || {
        let peer = bus.node(seen.peer)?;
        leader(peer.master().and_then(|id| bus.node(id)).unwrap_or(peer).shard)
    };
    leader(seen.peer_shard).or_else(by_peer).filter(|node| node.shard != bus.myself().shard)
}

/// The master of the target's shard, once this node knows it to own the slots.
fn new_owner<'a>(bus: &'a Bus, seen: &Move) -> Option<&'a Node> {
    counterpart(bus, seen).filter(|target| owns_all(target, &seen.slots))
}

/// Those of `slots` that another shard owns, and that this shard's record does not list.
fn owned_elsewhere(bus: &Bus, slots: &SlotSet) -> SlotSet {
    let others = bus.nodes().iter().filter(|node| node.shard != bus.myself().shard);
    slots
        .shared_with(&others.flat_map(|node| node.slots.ranges()).collect())
        .without(&held_slots(bus))
}
