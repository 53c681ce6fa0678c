//! Moves keys to other nodes: with `MIGRATE`, or whole slots at once for a cluster.
//! `docs/design/slot-migration.md` has the protocol.
//!
//! The cluster keeps a *note* of how far each move has come. The node makes the note a part of its
//! data: it goes into the log as an `ECHO`, which means nothing to Redis, and into snapshots.

mod export;
mod import;
mod lost_keys;
pub(crate) mod migrate;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use export::Export;
pub use import::Import;
use standfast_core::command::Result;
use standfast_core::settings::EventClasses;
use standfast_core::slot::Slot;
use standfast_store::Db;

use crate::engine::{Access, Engine};
use crate::exec::{Executor, NOT_MASTER};

/// What an `ECHO` in the log starts with, if the rest is a note.
pub(crate) const NOTE_PREFIX: &str = "standfast-transit:";
/// How many steps of deletion a worker takes before clients get it back.
const DROP_STEPS: usize = 16;

pub(crate) struct SlotTransfer {
    engine: Arc<Engine>,
    executor: Arc<Executor>,
    /// The connections that `MIGRATE` keeps.
    pub(crate) links: migrate::IdleLinks,
}

impl SlotTransfer {
    pub(crate) fn new(executor: &Arc<Executor>) -> Arc<Self> {
        let (engine, executor) = (Arc::clone(&executor.engine), Arc::clone(executor));
        Arc::new(Self { engine, executor, links: Default::default() })
    }

    pub(crate) fn seal(&self, slots: BTreeSet<Slot>, has_promised: bool) {
        self.engine.modes.update(|mode| mode.sealed = has_promised || !slots.is_empty());
        self.executor.moving.sealed.send_replace(slots);
    }

    /// Works on the data once no pause forbids writing. Fails on a replica.
    pub(crate) async fn when_writable<T>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Db<'_>) -> Result<T>,
    ) -> Result<T> {
        let (modes, mut work) = (&self.engine.modes, Some(work));
        loop {
            modes.until(|mode| mode.is_writable() || !mode.is_master()).await;
            let attempt = self.executor.with_db(access, |db| match modes.get() {
                mode if !mode.is_master() => Some(Err(NOT_MASTER)),
                mode => work.take_if(|_| mode.is_writable()).map(|work| {
                    // To subscribers, keys that change nodes have not changed.
                    db.journal.wanted_events = EventClasses::empty();
                    work(db)
                }),
            });
            if let Some(outcome) = attempt.await {
                return outcome;
            }
        }
    }

    pub(crate) async fn drop_slots(&self, slots: &[Slot], check: impl Fn() -> Result) -> Result {
        let (mut rest, mut cursor) = (slots, 0);
        while !rest.is_empty() {
            let steps = self.when_writable(Access::Shared, |db| {
                check()?;
                for _ in 0..DROP_STEPS {
                    let Some(&slot) = rest.first() else { break };
                    cursor = db.drop_from_slot(slot, cursor);
                    self.engine.commit(db, None);
                    rest = &rest[usize::from(cursor == 0)..];
                }
                Ok(())
            });
            steps.await?;
            self.pace().await;
        }
        Ok(())
    }

    /// Lets the append-only file catch up with a bulk change, and gives the worker's clients a turn.
    async fn pace(&self) {
        self.engine.aof.keep_up_with(self.engine.log.end()).await;
        tokio::task::yield_now().await;
    }
}
