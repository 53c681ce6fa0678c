//! The decisions of atomic migration, without I/O or a clock.
//!
//! [`Machine`] holds the ledger. It says which changes to it are allowed, what each means for the
//! rest of the node, and how to answer the other side. A [`Settlement`] takes a move to its end.

mod settlement;
#[cfg(test)]
mod tests;

use standfast_bus::{Bus, Moves, Node, SlotSet};
use standfast_core::command::{Error, Result};
use standfast_core::id::{Epoch, Id};

pub(super) use self::settlement::{Action, Answer, CHANGED, Question, Settlement, counterpart};
use super::ledger::{Ledger, Move, Stage};

pub(super) const NOT_MASTER: Error =
    Error::fixed("ERR Slot migration can only be used on primary nodes.");
pub(crate) const NOT_STANDFAST: Error = Error::fixed(
    "ERR Atomic migration needs Standfast on both masters and on their replicas. Move the slots \
     key by key, as standfast cluster reshard does.",
);
pub(super) const UNSURE: Error = Error::fixed("TRYAGAIN This master may have been replaced");

/// What one side of a move says to the other.
pub(crate) struct Request {
    pub(crate) name: Id,
    pub(crate) sender: Id,
    pub(crate) slots: SlotSet,
    /// With `BEGIN` the size of the slots, and otherwise the sender's config epoch.
    pub(crate) number: u64,
}

#[derive(Default)]
pub(super) struct Machine {
    ledger: Ledger,
}

/// What the rest of the node must be told after a change to the ledger.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Effects {
    /// For [`Bus::pin`].
    pub(super) pinned: SlotSet,
    /// For [`Bus::offer`].
    pub(super) offered: SlotSet,
    /// For [`Bus::learn_owner`]. This is how a replica of the source learns of a release.
    pub(super) new_owners: Vec<(Id, Epoch, SlotSet)>,
    /// The slots whose keys clients must not see.
    pub(super) hidden: SlotSet,
    /// The slots whose keys only their move may delete.
    pub(super) migrating: SlotSet,
    /// Keys have come or gone for good, which a restart from the last snapshot would undo.
    pub(super) needs_snapshot: bool,
}

/// The target's decision when the source asks what has become of a move.
#[derive(Debug, PartialEq)]
pub(super) struct Outcome {
    pub(super) is_committed: bool,
    /// What to record before answering, so that an open import can never commit afterwards.
    pub(super) aborted: Option<Move>,
}

impl Machine {
    pub(super) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// On a master: adds, replaces or removes a move.
    pub(super) fn record(&mut self, name: Id, next: Option<Move>) -> Effects {
        if let Some((old, new)) = self.ledger.find(name).zip(next.as_ref()) {
            debug_assert!(old.stage.may_become(new.stage), "{old} becomes {new}");
        }
        let mut ledger = self.ledger.clone();
        ledger.set(name, next);
        self.replace(ledger)
    }

    /// Takes over the ledger of a master, or of a file.
    pub(super) fn restore(&mut self, note: &[u8]) -> Result<Effects> {
        let unreadable = Error::fixed("ERR the note on slots in transit is of an unknown version");
        Ok(self.replace(Ledger::parse(note).ok_or(unreadable)?))
    }

    fn replace(&mut self, ledger: Ledger) -> Effects {
        let former = std::mem::replace(&mut self.ledger, ledger);
        let decided = former.slots(|stage| matches!(stage, Stage::Committed | Stage::Discarding));
        let new_owner = |it: &Move| match it.stage {
            Stage::Released(epoch) => Some((it.peer, epoch, it.slots.clone())),
            _ => None,
        };
        Effects {
            pinned: self.ledger.slots(|stage| stage == Stage::Committed),
            offered: self.ledger.slots(Stage::awaits_target),
            new_owners: self.ledger.moves().iter().filter_map(new_owner).collect(),
            hidden: self.ledger.slots(Stage::hides),
            migrating: self.slots(),
            needs_snapshot: !decided.without(&self.slots()).is_empty(),
        }
    }

    /// The slots of all moves.
    pub(super) fn slots(&self) -> SlotSet {
        self.ledger.slots(|_| true)
    }

    /// For [`Bus::set_moves`].
    pub(super) fn moves(&self) -> Moves {
        let is_import = |stage| matches!(stage, Stage::Receiving | Stage::Committed);
        Moves {
            released: self.ledger.slots(|stage| matches!(stage, Stage::Released(_))),
            importing: !self.ledger.slots(is_import).is_empty(),
            any: !self.ledger.moves().is_empty(),
        }
    }

    /// The slots whose commands must wait.
    pub(super) fn sealed(&self) -> SlotSet {
        self.ledger.slots(|stage| stage == Stage::Sealed)
    }

    /// Whether an import is committed, and its slots not claimed yet. A flush must wait for that.
    pub(super) fn has_unclaimed_import(&self, bus: &Bus) -> bool {
        !self
            .ledger
            .slots(|stage| stage == Stage::Committed)
            .without(&bus.myself().slots)
            .is_empty()
    }

    /// On the target: the imports of any of these slots that have not been committed.
    pub(super) fn open_imports(&self, slots: &SlotSet) -> Vec<Id> {
        let open = self.ledger.moves().iter().filter(|it| it.stage == Stage::Receiving);
        open.filter(|it| !it.slots.shared_with(slots).is_empty()).map(|it| it.name).collect()
    }

    /// On the target: what to record for a `BEGIN`. `has_keys` says whether the slots hold any here.
    pub(super) fn accept(&self, bus: &Bus, request: &Request, has_keys: bool) -> Result<Move> {
        let Request { name, sender: peer, ref slots, .. } = *request;
        check_shard(bus, bus.myself())?;
        let peer_shard = bus.node(peer).ok_or(Error::err("It does not know the source"))?.shard;
        let is_open = bus.transfers().keys().any(|&slot| slots.contains(slot));
        if is_open || !held_slots(bus).shared_with(slots).is_empty() {
            Err(Error::err("It serves some of the slots, or is importing them"))
        } else if !self.slots().shared_with(slots).is_empty() || self.ledger.find(name).is_some() {
            Err(Error::err("Another migration of these slots is going on"))
        } else if has_keys {
            Err(Error::err("It has stray keys in the slots; run standfast cluster fix"))
        } else {
            Ok(Move { name, slots: slots.clone(), peer, peer_shard, stage: Stage::Receiving })
        }
    }

    /// On the target: what to record for a `COMMIT`.
    pub(super) fn commit(&self, receiving: &Move) -> Result<Move> {
        match self.ledger.contains(receiving) {
            true => Ok(receiving.at(Stage::Committed)),
            false => Err(Error::err("The import has been given up")),
        }
    }

    /// On the target: decides the answer to `OUTCOME` or `CLOSE`.
    pub(super) fn outcome(&self, bus: &Bus, request: &Request) -> Result<Outcome> {
        let found = self.find_unless_rejoining(bus, request.name)?;
        let in_stage = |stage| found.filter(|it| it.stage == stage);
        // The target has forgotten a move that was closed, and may be asked about it again.
        let owned = recorded_slots(bus).unwrap_or(&bus.myself().slots);
        let owns = request.slots.without(owned).is_empty();
        let is_recorded = in_stage(Stage::Committed).is_some_and(|it| it.slots == request.slots);
        let aborted = in_stage(Stage::Receiving).map(|it| it.at(Stage::Discarding));
        Ok(Outcome { is_committed: owns || is_recorded, aborted })
    }

    /// On the source: the answer to `PENDING`, which is whether it has yet to close the move.
    pub(super) fn is_pending(&self, bus: &Bus, name: Id) -> Result<bool> {
        Ok(self.find_unless_rejoining(bus, name)?.is_some_and(|it| it.stage.awaits_target()))
    }

    /// A master that may have been replaced must not answer: its successor might answer otherwise.
    fn find_unless_rejoining(&self, bus: &Bus, name: Id) -> Result<Option<&Move>> {
        if bus.is_rejoining() { Err(UNSURE) } else { Ok(self.ledger.find(name)) }
    }
}

/// On the source: fails if the cluster has changed in a way that rules out a move.
pub(super) fn check_export(bus: &Bus, planned: &Move) -> Result {
    if !bus.myself().is_master() {
        Err(NOT_MASTER)
    } else if !owns_all(bus.myself(), &planned.slots) {
        Err(Error::err("Slots are no longer served by this node"))
    } else if !bus.node(planned.peer).is_some_and(|it| it.is_master() && !it.has_failed()) {
        Err(Error::err("The target has failed, or is no longer a master"))
    } else {
        Ok(())
    }
}

/// Fails unless a master's shard can take part in a move. A Redis replica keeps no ledger, so once
/// promoted it would serve sealed slots.
pub(crate) fn check_shard(bus: &Bus, master: &Node) -> Result {
    if !master.is_master() {
        return Err(NOT_MASTER);
    }
    if replicas(bus, master).any(Node::is_foreign) { Err(NOT_STANDFAST) } else { Ok(()) }
}

pub(super) fn replicas<'a>(bus: &'a Bus, master: &'a Node) -> impl Iterator<Item = &'a Node> {
    master.replicas.iter().filter_map(|&id| bus.node(id))
}

/// The slots that this shard's record lists, if it lists any.
pub(super) fn recorded_slots(bus: &Bus) -> Option<&SlotSet> {
    bus.slot_record()?.slots.as_ref()
}

/// The slots that are this node's by gossip, or by its record.
fn held_slots(bus: &Bus) -> SlotSet {
    recorded_slots(bus).cloned().unwrap_or_default().with(&bus.myself().slots)
}

pub(super) fn owns_all(node: &Node, slots: &SlotSet) -> bool {
    slots.without(&node.slots).is_empty()
}
