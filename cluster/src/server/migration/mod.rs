//! Atomic slot migration. `docs/design/slot-migration.md` has the protocol, and why it is safe.
//!
//! `export` streams slots to `import`, up to the commit. All that follows the commit, or a failure,
//! is done by `settle` from the `ledger` alone, so it is the same after a restart or a failover.

mod answers;
pub(super) mod commands;
mod export;
mod import;
mod jobs;
mod ledger;
mod settle;
mod wire;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use standfast_bus::{Bus, Health, Node, SlotSet};
use standfast_core::command::{Error, Result};
use standfast_core::id::Id;
use standfast_core::rt::sync::Mutex;
use tokio::sync::Notify;

use self::jobs::Jobs;
use self::ledger::{Ledger, Move, Stage};
use super::driver::Driver;

/// How often a move looks at the cluster while it waits.
const POLL: Duration = Duration::from_millis(10);

const NOT_MASTER: Error = Error::fixed("ERR Slot migration can only be used on primary nodes.");

#[derive(Default)]
pub(super) struct Migrations {
    ledger: Mutex<Ledger>,
    pub(super) jobs: Jobs,
    /// The moves that some task is working on.
    locked: Mutex<HashSet<Id>>,
    /// The ledger may have a move that none is.
    changed: Notify,
}

impl Migrations {
    /// The slots whose keys are a move's to keep or to delete.
    pub(super) fn slots(&self) -> SlotSet {
        self.ledger.lock().slots(|_| true)
    }

    /// The slots whose commands are waiting.
    pub(super) fn sealed(&self) -> SlotSet {
        self.ledger.lock().slots(|stage| stage == Stage::Sealed)
    }

    pub(super) fn note(&self) -> String {
        self.ledger.lock().to_string()
    }

    fn find(&self, name: Id) -> Option<Move> {
        self.ledger.lock().find(name).cloned()
    }
}

/// The sole right to work on a move.
struct MoveLock {
    driver: Arc<Driver>,
    name: Id,
}

impl Drop for MoveLock {
    fn drop(&mut self) {
        self.driver.migrations.locked.lock().remove(&self.name);
        self.driver.migrations.changed.notify_one();
    }
}

impl Driver {
    fn lock_move(self: &Arc<Self>, name: Id) -> Option<MoveLock> {
        let is_free = self.migrations.locked.lock().insert(name);
        is_free.then(|| MoveLock { driver: Arc::clone(self), name })
    }

    /// Takes over the ledger of a master, or of a file.
    pub(super) fn restore_ledger(self: &Arc<Self>, note: &[u8]) -> Result {
        let unreadable = Error::fixed("ERR the note on slots in transit is of an unknown version");
        self.enforce(Ledger::parse(note).ok_or(unreadable)?);
        Ok(())
    }

    /// Replaces or removes a move, in the log too. Call it within `Node::as_master`.
    fn record(self: &Arc<Self>, name: Id, next: Option<Move>) {
        let mut ledger = self.migrations.ledger.lock().clone();
        ledger.set(name, next);
        self.node.log_transit(&ledger.to_string());
        self.enforce(ledger);
    }

    /// As [`Self::record`], unless the move has changed since it was `seen`.
    async fn advance(self: &Arc<Self>, seen: &Move, next: Option<Move>) -> Result {
        let change = self.node.as_master(|db| {
            if self.migrations.find(seen.name).as_ref() == Some(seen) {
                // Commands that have waited for the seal must wake to the new routes.
                self.reconcile(db);
                if !self.state().bus.myself().is_master() {
                    return Err(NOT_MASTER);
                }
                self.record(seen.name, next);
            }
            Ok(())
        });
        change.await
    }

    fn enforce(self: &Arc<Self>, ledger: Ledger) {
        self.operate(|bus, now| {
            bus.pin(ledger.slots(|stage| stage == Stage::Committed));
            bus.offer(ledger.slots(|stage| matches!(stage, Stage::Sealed | Stage::Released(_))));
            for moved in ledger.moves() {
                if let Stage::Released(epoch) = moved.stage {
                    bus.learn_owner(now, moved.peer, epoch, &moved.slots);
                }
            }
        });
        self.node.keyspace().hide_slots(ledger.slots(Stage::hides).slots());
        let kept = ledger.slots(|_| true);
        let former = std::mem::replace(&mut *self.migrations.ledger.lock(), ledger);
        // Keys have come or gone for good, which a crash of any node of the shard should not undo.
        let decided = former.slots(|stage| matches!(stage, Stage::Committed | Stage::Discarding));
        if !decided.without(&kept).is_empty() && !self.config.load().appendonly {
            _ = self.node.save_soon();
        }
        self.update_seals();
        self.migrations.changed.notify_one();
    }

    /// Has commands wait for the moves that are being decided.
    fn update_seals(&self) {
        let promised = self.migrations.ledger.lock().slots(|stage| stage == Stage::Committed);
        let unclaimed = promised.without(&self.state().bus.myself().slots);
        self.node.seal_slots(self.migrations.sealed().slots().collect(), !unclaimed.is_empty());
    }

    /// Waits until this shard would keep what the log has now, whichever node leads it.
    async fn secure(&self) -> Result {
        let healthy = || {
            let bus = &self.state().bus;
            replicas(bus, bus.myself()).filter(|node| node.health == Health::Reachable).count()
        };
        self.node.secure_log(healthy).await
    }

    /// As [`Self::secure`], with a limit.
    async fn secure_within(&self, limit: Duration) -> Result {
        let late = Error::fixed("ERR A replica, or the disk, did not keep up");
        tokio::time::timeout(limit, self.secure()).await.unwrap_or(Err(late))
    }

    /// Waits until earlier moves of these slots have been cleared away.
    async fn await_earlier_moves(&self, slots: &SlotSet) -> Result {
        let cleared = until(|| self.migrations.slots().shared_with(slots).is_empty().then_some(()));
        let busy = Error::fixed("ERR An earlier migration of these slots has yet to be settled");
        tokio::time::timeout(self.step_timeout(), cleared).await.or(Err(busy))
    }

    /// How long a step may take while clients are being served.
    fn step_timeout(&self) -> Duration {
        self.config.load().repl_timeout.clamp(Duration::from_secs(5), Duration::from_secs(86_400))
    }

    /// How long a step may take while they wait.
    fn sealed_timeout(&self) -> Duration {
        let timeout = self.config.load().cluster_node_timeout;
        timeout.clamp(Duration::from_secs(1), Duration::from_secs(60))
    }
}

fn replicas<'a>(bus: &'a Bus, master: &'a Node) -> impl Iterator<Item = &'a Node> {
    master.replicas.iter().filter_map(|&id| bus.node(id))
}

async fn until<T>(probe: impl Fn() -> Option<T>) -> T {
    loop {
        match probe() {
            Some(found) => return found,
            None => tokio::time::sleep(POLL).await,
        }
    }
}
