//! Gives the machine its connections, its clock, the data and the log.
//!
//! `export` streams slots to `import`, up to the commit. From there on `settle` carries out the
//! machine's settlements, and `answers` serves the questions of the other side's.

mod answers;
mod export;
mod import;
mod settle;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use standfast_bus::{Bus, Health, SlotSet};
use standfast_core::address::Address;
use standfast_core::command::{Error, Result};
use standfast_core::id::{Epoch, Id};
use standfast_core::link::{Credentials, Dialer, Link, LinkError, Purpose};
use standfast_core::resp::Frame;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::Config;
use standfast_node::Node;
use tokio::sync::Notify;

use super::jobs::Jobs;
use super::ledger::{Move, format_slots};
use super::machine::{Effects, Machine, NOT_MASTER, UNSURE, replicas};
use super::wire::{VERSION, failure};
use crate::server::bus_driver::BusDriver;

/// How often a move looks at the cluster while it waits.
const POLL: Duration = Duration::from_millis(10);

pub(crate) struct MigrationDriver {
    node: Arc<Node>,
    config: Arc<Config>,
    bus_driver: Arc<BusDriver>,
    /// Whoever needs both locks the bus first, as [`Self::read`] does.
    machine: Mutex<Machine>,
    pub(crate) jobs: Jobs,
    /// The moves for which a task holds a [`MoveLock`].
    locked: Mutex<HashSet<Id>>,
    /// Notified when the ledger may have a move that no task is working on.
    changed: Notify,
}

/// The sole right to work on a move.
struct MoveLock {
    driver: Arc<MigrationDriver>,
    name: Id,
}

impl Drop for MoveLock {
    fn drop(&mut self) {
        self.driver.locked.lock().remove(&self.name);
        self.driver.changed.notify_one();
    }
}

impl MigrationDriver {
    pub(crate) fn new(bus_driver: Arc<BusDriver>) -> Self {
        Self {
            node: Arc::clone(&bus_driver.node),
            config: Arc::clone(&bus_driver.config),
            bus_driver,
            machine: Mutex::default(),
            jobs: Jobs::default(),
            locked: Mutex::default(),
            changed: Notify::new(),
        }
    }

    /// The slots of all moves in the ledger.
    pub(crate) fn slots(&self) -> SlotSet {
        self.machine.lock().slots()
    }

    /// The slots whose commands are waiting.
    pub(crate) fn sealed(&self) -> SlotSet {
        self.machine.lock().sealed()
    }

    /// The ledger, as it goes into the log and into snapshots.
    pub(crate) fn note(&self) -> String {
        self.machine.lock().ledger().to_string()
    }

    /// Takes over the ledger of a master, or of a file.
    pub(crate) fn restore(&self, note: &[u8]) -> Result {
        let effects = self.machine.lock().restore(note)?;
        self.apply(effects);
        Ok(())
    }

    /// Looks at the machine and the bus at one moment. Heartbeats wait meanwhile.
    fn read<T>(&self, look: impl FnOnce(&Machine, &Bus) -> T) -> T {
        let state = self.bus_driver.state();
        look(&self.machine.lock(), &state.bus)
    }

    fn find(&self, name: Id) -> Option<Move> {
        self.machine.lock().ledger().find(name).cloned()
    }

    fn me(&self) -> Id {
        self.read(|_, bus| bus.myself().id)
    }

    fn is_master(&self) -> bool {
        self.read(|_, bus| bus.myself().is_master())
    }

    fn lock_move(self: &Arc<Self>, name: Id) -> Option<MoveLock> {
        let is_free = self.locked.lock().insert(name);
        is_free.then(|| MoveLock { driver: Arc::clone(self), name })
    }

    /// Replaces or removes a move, in the log too. Call it within `Node::as_master`.
    fn record(&self, name: Id, next: Option<Move>) {
        let effects = self.machine.lock().record(name, next);
        self.node.log_transit(&self.note());
        self.apply(effects);
    }

    /// As [`Self::record`], unless the move has changed since it was `seen`.
    async fn advance(&self, seen: &Move, next: Option<Move>) -> Result {
        let change = self.node.as_master(|db| {
            if self.find(seen.name).as_ref() == Some(seen) {
                // Commands that have waited for the seal must wake to the new routes.
                self.bus_driver.reconcile(db);
                if !self.is_master() {
                    return Err(NOT_MASTER);
                }
                self.record(seen.name, next);
            }
            Ok(())
        });
        change.await
    }

    fn apply(&self, effects: Effects) {
        let Effects { pinned, offered, new_owners, hidden, migrating, needs_snapshot } = effects;
        let moves = self.machine.lock().moves();
        self.bus_driver.with_state(|state, now| {
            state.reconciler.migrating = migrating;
            state.bus.pin(pinned);
            state.bus.offer(offered);
            for (owner, epoch, slots) in new_owners {
                state.bus.learn_owner(now, owner, epoch, &slots);
            }
            state.bus.set_moves(now, moves);
        });
        self.node.keyspace().hide_slots(hidden.slots());
        if needs_snapshot && !self.config.load().appendonly {
            _ = self.node.save_soon();
        }
        self.update_seals();
        self.changed.notify_one();
    }

    /// Has commands wait for the moves that are being decided.
    fn update_seals(&self) {
        let (sealed, is_unclaimed) =
            self.read(|machine, bus| (machine.sealed(), machine.has_unclaimed_import(bus)));
        self.node.seal_slots(sealed.slots().collect(), is_unclaimed);
    }

    /// Takes slots whose keys are here, and returns once a crash can no longer undo that.
    async fn claim(&self, slots: &SlotSet, source_epoch: Epoch) -> Result<Epoch> {
        let claim = self.node.as_master(|db| {
            let epoch =
                self.bus_driver.operate(|bus, now| bus.claim_imported(now, slots, source_epoch));
            self.bus_driver.reconcile(db);
            self.update_seals();
            epoch.ok_or(UNSURE)
        });
        let epoch = claim.await?;
        self.bus_driver.save_conf().await?;
        self.await_record(|recorded| slots.without(recorded).is_empty()).await.map(|()| epoch)
    }

    /// Waits until the slots in this shard's record pass a test, if the shard has a record.
    async fn await_record(&self, test: impl Fn(&SlotSet) -> bool) -> Result {
        let look = |_: &Machine, bus: &Bus| match bus.slot_record() {
            None => Some(Ok(())),
            _ if !bus.myself().is_master() => Some(Err(NOT_MASTER)),
            Some(record) => {
                (record.is_master && record.slots.as_ref().is_some_and(&test)).then_some(Ok(()))
            }
        };
        let late = Error::fixed("TRYAGAIN The voters have yet to record the shard's slots");
        let recorded = tokio::time::timeout(self.sealed_timeout(), until(|| self.read(look)));
        recorded.await.unwrap_or(Err(late))
    }

    /// Waits until this shard would keep what the log has now, whichever node leads it.
    async fn secure(&self) -> Result {
        let reachable = |_: &Machine, bus: &Bus| {
            replicas(bus, bus.myself()).filter(|node| node.health == Health::Reachable).count()
        };
        self.node.secure_log(|| self.read(reachable)).await
    }

    /// As [`Self::secure`], with a limit.
    async fn secure_within(&self, limit: Duration) -> Result {
        let late = Error::fixed("ERR A replica, or the disk, did not keep up");
        tokio::time::timeout(limit, self.secure()).await.unwrap_or(Err(late))
    }

    /// Waits until a successor would answer the same. Without `sync-replication`, a replica that is
    /// far behind is not waited for without end, as a failover to it loses writes anyway.
    async fn secure_answer(&self) -> Result {
        let secured = self.secure_within(self.sealed_timeout()).await;
        if self.config.load().sync_replication { secured } else { Ok(()) }
    }

    /// Waits until earlier moves of these slots have left the ledger.
    async fn await_earlier_moves(&self, slots: &SlotSet) -> Result {
        let cleared = until(|| self.slots().shared_with(slots).is_empty().then_some(()));
        let busy = Error::fixed("ERR An earlier migration of these slots has yet to be settled");
        tokio::time::timeout(self.step_timeout(), cleared).await.or(Err(busy))
    }

    /// Makes a request about a move, and returns the answer and the link.
    async fn request(
        &self,
        address: &Address,
        step: &str,
        about: &Move,
        number: u64,
    ) -> Result<(Frame, Link)> {
        let (settings, me) = (self.config.snapshot(), self.me());
        let dialer = Dialer::new(&self.config, Purpose::Cluster).map_err(Error::err)?;
        let link = Link::connect(address, &dialer, self.sealed_timeout()).await;
        let mut link = link.map_err(|e| Error::err(format_args!("Cannot reach {address}: {e}")))?;
        link.set_max_reply(64 * 1024);
        // The other side's own waits end first, so that it can say what it waited for.
        link.set_timeout(self.step_timeout().max(self.sealed_timeout()) * 2);
        if let Some(password) = settings.masterauth.clone() {
            let credentials = Credentials { user: settings.masteruser.clone(), password };
            match link.call(&credentials.request()).await {
                Err(LinkError::Refused(text)) if text.contains("without any password") => {}
                other => drop(other.map_err(failure)?),
            }
        }
        let (name, slots, number) =
            (about.name, format_slots(&about.slots, ","), number.to_string());
        let request =
            ["CLUSTER", "IMPORTSLOTS", VERSION, step, name.as_str(), me.as_str(), &slots, &number];
        Ok((link.call(&request).await.map_err(failure)?, link))
    }

    /// How long a step may take while the slots are being served.
    fn step_timeout(&self) -> Duration {
        self.config.load().repl_timeout.clamp(Duration::from_secs(5), Duration::from_secs(86_400))
    }

    /// How long a step may take while commands on the slots wait.
    fn sealed_timeout(&self) -> Duration {
        let timeout = self.config.load().cluster_node_timeout;
        timeout.clamp(Duration::from_secs(1), Duration::from_secs(60))
    }
}

async fn until<T>(probe: impl Fn() -> Option<T>) -> T {
    loop {
        match probe() {
            Some(found) => return found,
            None => tokio::time::sleep(POLL).await,
        }
    }
}
