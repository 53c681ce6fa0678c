//! Brings the data node in line with what the bus has decided.
//!
//! All of it happens at once, with no command running. So a client never meets a node whose role
//! and routes disagree, and a write that waited out a handover wakes to a redirection.

use std::sync::Arc;

use standfast_bus::{Event, SlotSet};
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
            Event::PauseWrites => self.pause_wanted = true,
            Event::ResumeWrites => self.pause_wanted = false,
            Event::Reconfigured
            | Event::SlotsLost(_)
            | Event::SlotsWanted(_)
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
        self.node.runtime().spawn(rt::supervised("lost keys", Arc::clone(self).clear_lost_keys()));
        let driver = Arc::clone(self);
        self.node.runtime().spawn(rt::supervised("reconciler", async move {
            loop {
                driver.reconcile_needed.notified().await;
                driver.node.exclusively(|db| driver.reconcile(db)).await;
            }
        }));
    }

    /// Makes the node match the bus. The `Db` comes from `Node::exclusively`.
    pub(crate) fn reconcile(self: &Arc<Self>, _: &mut Db<'_>) {
        let routes = self.with_state(|state, now| {
            self.review_lost_keys(state);
            self.apply_role(state);
            let State { bus, reconciler, .. } = state;
            if reconciler.pause_wanted {
                reconciler.pause.get_or_insert_with(|| self.node.pause(Pause::Writes));
                bus.writes_paused(now, self.node.replication_offset());
            } else {
                reconciler.pause = None;
            }
            Arc::new(Routes::of(bus))
        });
        self.router.install(Arc::clone(&routes));
        let settings = self.config.load();
        self.node.release_blocked(|key, writes, client| {
            routes.redirect_blocked(key, writes, client.encrypted, &settings)
        });
        let pubsub = &self.node.server().pubsub;
        pubsub.close_shard_channels(|channel| !routes.is_in_shard(Slot::of(channel)));
    }

    fn apply_role(&self, State { bus, reconciler, lost_keys, .. }: &mut State) {
        // A full sync would wipe the keys, which may be the only copies.
        if !bus.myself().is_master() && !lost_keys.to_save(bus).is_empty() {
            return;
        }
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
}
