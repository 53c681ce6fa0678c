//! The change of owner that ends an atomic migration. The data servers decide it, and the bus
//! only spreads it, as a claim like any other.

use std::time::Instant;

use standfast_core::id::{Epoch, Id};

use super::Bus;
use crate::SlotSet;

/// What the ledger of this shard's atomic moves says, besides [`Bus::pin`] and [`Bus::offer`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Moves {
    /// The slots that their target has taken for good.
    pub released: SlotSet,
    /// Whether an import is open or committed, so that its source may be waiting for an answer.
    pub importing: bool,
    /// Whether any move has yet to be settled.
    pub any: bool,
}

impl Bus {
    /// Takes the state of this shard's moves.
    pub fn set_moves(&mut self, now: Instant, moves: Moves) {
        self.step(now, |bus| {
            if bus.is_recorded_master() {
                bus.note_dropped(&moves.released);
            }
            bus.moves = moves;
            bus.slots_need_review = true;
        });
    }

    /// Claims imported slots, under a config epoch above their source's, and returns that epoch.
    /// A master that may have been replaced must not take one, and returns `None`.
    pub fn claim_imported(&mut self, now: Instant, slots: &SlotSet, rival: Epoch) -> Option<Epoch> {
        self.step(now, |bus| {
            if !bus.myself().is_master() || bus.is_isolated() {
                return None;
            }
            bus.note_imported(&slots.shared_with(&bus.pinned));
            // A late question about a closed move must not bring back slots that have moved on.
            let allowed = bus.allowed_slots().map(|allowed| allowed.without(&bus.offered));
            let slots = &allowed.map_or_else(|| slots.clone(), |it| slots.shared_with(&it));
            let myself = bus.myself();
            if myself.config_epoch <= rival || !slots.without(&myself.slots).is_empty() {
                slots.ranges().for_each(|range| bus.members.assign(range, Some(bus.me)));
                bus.current_epoch = bus.current_epoch.max(rival.min(bus.current_epoch.limit()));
                bus.take_new_epoch();
                bus.announcement.request_at(bus.now);
            }
            Some(bus.myself().config_epoch)
        })
    }

    /// Takes in a claim that has come by another way than the bus.
    pub fn learn_owner(&mut self, now: Instant, owner: Id, epoch: Epoch, slots: &SlotSet) {
        self.step(now, |bus| bus.on_update(owner, epoch, slots));
    }

    /// Says which slots this shard has sealed or released. Whoever wins them has all their keys.
    pub fn offer(&mut self, slots: SlotSet) {
        self.offered = slots;
        self.note_given_away();
    }

    pub(super) fn note_given_away(&mut self) {
        let gone = self.offered.without(&self.my_head().slots).without(&self.given_away);
        if self.myself().is_master() && !gone.is_empty() {
            gone.ranges().for_each(|range| self.given_away.insert(range));
            self.durability.save_soon();
        }
    }

    /// Keeps these slots in this shard, whoever else claims them. A failover of their source gives
    /// its old claim a higher epoch, which must not undo a migration that has been committed.
    pub fn pin(&mut self, slots: SlotSet) {
        self.pinned = slots;
    }

    pub(super) fn withhold_pinned(&self, claimant: Id, won: &mut SlotSet) {
        let head = self.my_head();
        if !self.pinned.is_empty() && self.members[claimant].shard != head.shard {
            *won = won.without(&self.pinned.shared_with(&head.slots));
        }
    }
}
