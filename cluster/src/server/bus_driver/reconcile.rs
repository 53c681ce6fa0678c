//! Brings the data node in line with what the bus has decided.
//!
//! All of it happens at once, with no command running. So a client never meets a node whose role
//! and routes disagree, and a write that waited out a handover wakes to a redirection.

use std::sync::Arc;

use standfast_bus::{Bus, Event, SlotSet};
use standfast_core::id::Id;
use standfast_core::rt;
use standfast_core::slot::Slot;
use standfast_node::{Pause, Paused};
use standfast_store::Db;

use super::{BusDriver, State};
use crate::server::routes::Routes;

/// What the bus has asked of the data node, and what is in force there.
#[derive(Default)]
pub(crate) struct Reconciler {
    /// Slots that another master has won, whose keys are still here.
    lost: SlotSet,
    /// The slots of atomic migrations, which delete their own keys when that is safe.
    pub(crate) migrating: SlotSet,
    pause_wanted: bool,
    pause: Option<Paused>,
    /// The master that the data node follows.
    master: Option<Id>,
}

impl Reconciler {
    pub(super) fn note(&mut self, event: Event) {
        match event {
            Event::SlotsLost(slots) => slots.ranges().for_each(|range| self.lost.insert(range)),
            Event::PauseWrites => self.pause_wanted = true,
            Event::ResumeWrites => self.pause_wanted = false,
            Event::Reconfigured
            | Event::Elected(_)
            | Event::Milestone(..)
            | Event::Published { .. } => {}
        }
    }

    pub(super) fn follows(&self, master: Option<Id>) -> bool {
        self.master == master
    }
}

impl BusDriver {
    /// Gives the node its role while it has no clients yet, and keeps it in line from then on.
    pub(crate) fn start_reconciling(self: &Arc<Self>) {
        self.with_state(|state, _| self.apply_role(state));
        let driver = Arc::clone(self);
        self.node.runtime().spawn(rt::supervised("reconciler", async move {
            loop {
                driver.reconcile_needed.notified().await;
                driver.node.exclusively(|db| driver.reconcile(db)).await;
            }
        }));
    }

    /// Makes the node match the bus. `db` comes from `Node::exclusively`.
    pub(crate) fn reconcile(self: &Arc<Self>, db: &mut Db<'_>) {
        let (routes, stale) = self.with_state(|state, now| {
            self.apply_role(state);
            let State { bus, reconciler, .. } = state;
            if reconciler.pause_wanted {
                reconciler.pause.get_or_insert_with(|| self.node.pause(Pause::Writes));
                bus.writes_paused(now, self.node.replication_offset());
            } else {
                reconciler.pause = None;
            }
            let lost = std::mem::take(&mut reconciler.lost).without(&reconciler.migrating);
            (Arc::new(Routes::of(bus)), stale_slots(bus, lost))
        });
        self.router.install(Arc::clone(&routes));
        let settings = self.config.load();
        self.node.release_blocked(|key, writes, client| {
            routes.redirect_blocked(key, writes, client.encrypted, &settings)
        });
        let pubsub = &self.node.server().pubsub;
        pubsub.close_shard_channels(|channel| !routes.is_in_shard(Slot::of(channel)));
        stale.into_iter().for_each(|slot| self.drop_keys(db, slot));
    }

    fn apply_role(&self, State { bus, reconciler, .. }: &mut State) {
        // First, so that a node that has left its shard does not claim it on becoming a master.
        self.node.set_electorate(bus.electorate(), self.config.load().cluster_node_timeout);
        let master = bus.myself().master().and_then(|id| bus.node(id));
        let address = match master {
            // A master that has lost its address is tried at the old one, until it is replaced.
            Some(master) if !master.endpoint.host.is_known() && reconciler.master.is_some() => {
                return;
            }
            Some(master) => Some(master.endpoint.client_address()),
            None => None,
        };
        reconciler.master = master.map(|master| master.id);
        self.node.set_master(address);
    }

    /// Deletes the keys of a slot, on the replicas too.
    fn drop_keys(&self, db: &mut Db<'_>, slot: Slot) {
        for key in self.node.keyspace().keys_in_slot(slot, usize::MAX) {
            db.drop_key(&key);
        }
        db.unlock();
    }
}

/// The lost slots whose keys must be deleted: those that have not come back and are not being
/// imported. A replica deletes nothing, because its master sends the deletions.
fn stale_slots(bus: &Bus, lost: SlotSet) -> Vec<Slot> {
    let wanted =
        |slot: &Slot| bus.myself().slots.contains(*slot) || bus.transfers().contains_key(slot);
    lost.slots().filter(|slot| bus.myself().is_master() && !wanted(slot)).collect()
}
