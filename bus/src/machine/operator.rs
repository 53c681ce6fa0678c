//! The changes that an operator makes with `CLUSTER` commands. The errors are Redis's.

use std::time::Instant;

use standfast_core::command::{Error, Result};
use standfast_core::id::{Epoch, Id};
use standfast_core::slot::Slot;

use super::membership::BAN;
use super::voting::Votes;
use super::{Bus, Event};
use crate::{Endpoint, Node, SlotSet, Transfer};

/// The forms of `CLUSTER SETSLOT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotChange {
    /// Starts to move the slot's keys.
    Open(Transfer),
    /// Stops moving them.
    Stable,
    /// Gives the slot to a master.
    Owner {
        /// The master.
        id: Id,
        /// Whether this node has keys in the slot.
        has_keys: bool,
    },
}

impl Bus {
    /// Joins the node that listens at `endpoint`, and so its cluster.
    pub fn meet(&mut self, now: Instant, endpoint: Endpoint) {
        self.step(now, |bus| bus.begin_handshake(endpoint));
    }

    /// Removes a node, and asks the others to do the same.
    pub fn forget(&mut self, now: Instant, id: Id) -> Result {
        self.step(now, |bus| {
            if id == bus.me {
                return Err(Error::err("I tried hard but I can't forget myself..."));
            } else if bus.myself().master() == Some(id) {
                return Err(Error::err("Can't forget my master!"));
            } else if bus.members.contains(id) {
                bus.ban(id, BAN);
            } else if !bus.banned.contains_key(&id) {
                return Err(Error::err(format_args!("Unknown node {id}")));
            }
            Ok(())
        })
    }

    /// Becomes a replica of a master. `has_keys` says whether this node holds any data.
    pub fn replicate(&mut self, now: Instant, id: Id, has_keys: bool) -> Result {
        self.step(now, |bus| {
            let myself = bus.myself();
            if id == bus.me {
                return Err(Error::err("Can't replicate myself"));
            } else if !bus.trusts(id) {
                return Err(Error::err(format_args!("Unknown node {id}")));
            } else if !bus.members[id].is_master() {
                return Err(Error::err("I can only replicate a master, not a replica."));
            } else if myself.is_master() && (myself.is_voter() || has_keys) {
                let rule = "To set a master the node must be empty and without assigned slots.";
                return Err(Error::err(rule));
            } else if myself.master() != Some(id) {
                bus.follow(id);
            }
            Ok(())
        })
    }

    /// Claims slots that have no owner.
    pub fn add_slots(&mut self, now: Instant, slots: &SlotSet) -> Result {
        self.step(now, |bus| {
            if let Some(slot) = slots.slots().find(|&slot| bus.owners().get(slot).is_some()) {
                return Err(Error::err(format_args!("Slot {slot} is already busy")));
            } else if !bus.myself().is_master() {
                return Err(Error::err("Please use ADDSLOTS only with masters."));
            }
            bus.reassign(slots, Some(bus.me));
            Ok(())
        })
    }

    /// Forgets who owns some slots.
    pub fn delete_slots(&mut self, now: Instant, slots: &SlotSet) -> Result {
        self.step(now, |bus| {
            if let Some(slot) = slots.slots().find(|&slot| bus.owners().get(slot).is_none()) {
                return Err(Error::err(format_args!("Slot {slot} is already unassigned")));
            }
            bus.reassign(slots, None);
            Ok(())
        })
    }

    fn reassign(&mut self, slots: &SlotSet, owner: Option<Id>) {
        self.note_assigned(slots, owner);
        slots.ranges().for_each(|range| self.members.assign(range, owner));
        self.transfers.retain(|&slot, _| !slots.contains(slot));
        self.claim_changed();
        self.announcement.request();
    }

    /// Makes sure that keys which a master found on disk in these slots are not overlooked. It
    /// claims the slots that have no owner, and opens those of others for an operator to settle,
    /// unless it has given them away itself. Then the keys are out of date, and are dropped.
    pub fn account_for_keys(&mut self, now: Instant, occupied: &SlotSet) {
        self.step(now, |bus| {
            let foreign = occupied.without(&bus.myself().slots);
            if foreign.is_empty() || !bus.myself().is_master() {
                return;
            }
            tracing::warn!(
                "There are keys in {} slots that this node does not own",
                foreign.count()
            );
            let (mut unowned, mut stale) = (SlotSet::default(), SlotSet::default());
            for slot in foreign.slots() {
                match bus.owners().get(slot) {
                    Some(_) if bus.given_away.contains(slot) => stale.insert(slot.into()),
                    Some(owner) => {
                        _ = bus.transfers.entry(slot).or_insert(Transfer::ImportingFrom(owner))
                    }
                    None => unowned.insert(slot.into()),
                }
            }
            bus.reassign(&unowned, Some(bus.me));
            if !stale.is_empty() {
                tracing::warn!("Dropping the keys of {} that it has given away", stale.count());
                bus.events.push_back(Event::SlotsLost(stale));
            }
        });
    }

    /// Takes one step in moving a slot.
    pub fn set_slot(&mut self, now: Instant, slot: Slot, change: SlotChange) -> Result {
        self.step(now, |bus| {
            if !bus.myself().is_master() {
                return Err(Error::err("Please use SETSLOT only with masters."));
            }
            match change {
                SlotChange::Open(transfer) => bus.open_transfer(slot, transfer)?,
                SlotChange::Stable => drop(bus.transfers.remove(&slot)),
                SlotChange::Owner { id, has_keys } => bus.give_slot(slot, id, has_keys)?,
            }
            bus.topology_changed();
            Ok(())
        })
    }

    fn open_transfer(&mut self, slot: Slot, transfer: Transfer) -> Result {
        let peer = match (transfer, self.myself().slots.contains(slot)) {
            (Transfer::MigratingTo(_), false) => {
                return Err(Error::err(format_args!("I'm not the owner of hash slot {slot}")));
            }
            (Transfer::ImportingFrom(_), true) => {
                return Err(Error::err(format_args!("I'm already the owner of hash slot {slot}")));
            }
            (Transfer::MigratingTo(peer) | Transfer::ImportingFrom(peer), _) => peer,
        };
        self.require_master(peer, "I don't know about node")?;
        self.transfers.insert(slot, transfer);
        Ok(())
    }

    fn give_slot(&mut self, slot: Slot, owner: Id, has_keys: bool) -> Result {
        self.require_master(owner, "Unknown node")?;
        let leaving = self.myself().slots.contains(slot) && owner != self.me;
        if leaving && has_keys {
            return Err(Error::err(format_args!(
                "Can't assign hashslot {slot} to a different node while I still hold keys for \
                 this hash slot."
            )));
        }
        self.note_assigned(&SlotSet::from_iter([slot.into()]), Some(owner));
        self.members.assign(slot.into(), Some(owner));
        match self.transfers.get(&slot) {
            Some(Transfer::ImportingFrom(_)) if owner == self.me => {
                self.transfers.remove(&slot);
                // The new claim has to beat that of the former owner.
                self.raise_epoch();
                self.claim_changed();
                self.announcement.request();
            }
            Some(Transfer::MigratingTo(_)) if !has_keys => drop(self.transfers.remove(&slot)),
            _ => {}
        }
        if leaving && !self.myself().is_voter() && self.settings.allow_replica_migration {
            match self.record {
                Some(_) => self.destination = Some(owner),
                None => self.follow(owner),
            }
        }
        Ok(())
    }

    fn require_master(&self, id: Id, unknown: &str) -> Result {
        match self.node(id).filter(|node| !node.in_handshake()) {
            None => Err(Error::err(format_args!("{unknown} {id}"))),
            Some(node) if !node.is_master() => Err(Error::err("Target node is not a master")),
            Some(_) => Ok(()),
        }
    }

    /// Makes this node's config epoch the highest, and says whether it had to change for that.
    pub fn bump_epoch(&mut self, now: Instant) -> bool {
        self.step(now, Self::raise_epoch)
    }

    fn raise_epoch(&mut self) -> bool {
        let mine = self.myself().config_epoch;
        let rivalled = |node: &Node| node.is_master() && node.config_epoch >= mine;
        let needed =
            mine == Epoch(0) || mine < self.current_epoch || !self.others(rivalled).is_empty();
        if needed {
            self.take_new_epoch();
        }
        needed
    }

    /// Gives a new node its first config epoch.
    pub fn set_config_epoch(&mut self, now: Instant, epoch: Epoch) -> Result {
        self.step(now, |bus| {
            if bus.nodes().len() > 1 {
                return Err(Error::err(
                    "The user can assign a config epoch only when the node does not know any \
                     other node.",
                ));
            } else if bus.myself().config_epoch != Epoch(0) {
                return Err(Error::err("Node config epoch is already non-zero"));
            } else if epoch > bus.current_epoch.limit() {
                return Err(Error::err(format_args!("Invalid config epoch specified: {epoch}")));
            }
            bus.myself_mut().config_epoch = epoch;
            bus.current_epoch = bus.current_epoch.max(epoch);
            bus.claim_changed();
            Ok(())
        })
    }

    /// Leaves the cluster, as a master without slots. A hard reset also takes a new identity.
    pub fn reset(&mut self, now: Instant, hard: bool) {
        self.step(now, |bus| {
            let ids: Vec<_> = bus.nodes().iter().map(|node| node.id).collect();
            let me = bus.me;
            ids.into_iter().filter(|&id| id != me).for_each(|id| bus.remove_node(id));
            let former = bus.members.remove(me);
            let mut myself = Node::new(me, former.endpoint);
            if hard {
                myself.id = bus.random_id();
                bus.current_epoch = Epoch(0);
                bus.votes = Votes::after(Epoch(0));
            } else {
                myself.config_epoch = former.config_epoch;
            }
            (bus.me, myself.shard) = (myself.id, bus.random_id());
            bus.members.insert(myself);
            bus.describe_myself();
            bus.transfers.clear();
            bus.banned.clear();
            bus.role_changed();
            bus.disown_record();
        });
    }
}
