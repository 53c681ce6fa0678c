//! The target's end of a move: records and writes go into hidden slots, and into the log.

use std::sync::Arc;

use standfast_core::command::{Error, Result};
use standfast_core::server::Input;
use standfast_store::{Db, Expired};

use super::SlotTransfer;
use crate::engine::Access;
use crate::engine::memory::allocator::allocated;
use crate::exec::{Applier, Origin, STREAM_LIMITS};

/// A value is in memory this many times for a moment: as it came, decoded, and for the log.
const COPIES: u64 = 3;

const NO_ROOM: Error = Error::fixed("OOM The slots do not fit within the target's maxmemory");
const FLUSHED: Error = Error::fixed("ERR The data was flushed on the target");

/// Takes in what an [`Export`](super::Export) gives. The slots must be hidden and empty.
pub struct Import {
    transfer: Arc<SlotTransfer>,
    wipes: u64,
}

impl Import {
    pub(crate) fn new(transfer: &Arc<SlotTransfer>, size: u64) -> Result<Self> {
        let import =
            Self { transfer: Arc::clone(transfer), wipes: transfer.engine.keyspace.wipes() };
        import.require_room(size).map(|()| import)
    }

    /// Fails unless a message of this length can be taken in without evicting anything.
    pub fn admit(&self, len: u64) -> Result {
        self.require_room(len * COPIES)
    }

    fn require_room(&self, size: u64) -> Result {
        let settings = self.transfer.engine.settings();
        let used = allocated().saturating_sub(self.transfer.engine.uncounted_memory(&settings));
        let fits = settings.maxmemory == 0 || used.saturating_add(size) <= settings.maxmemory;
        if fits { Ok(()) } else { Err(NO_ROOM) }
    }

    /// Fails if what has been imported is no longer all here, or takes too much room.
    pub fn check(&self) -> Result {
        if self.transfer.engine.keyspace.wipes() == self.wipes {
            self.require_room(0)
        } else {
            Err(FLUSHED)
        }
    }

    /// Adds RDB records.
    pub async fn add_records(&self, records: &[u8]) -> Result {
        let added = self.transfer.when_writable(Access::Shared, |db| {
            self.check()?;
            // The source says when a key expires, until the slots are ours.
            let (keyspace, settings, now) =
                (&self.transfer.engine.keyspace, db.settings(), db.now());
            let mut db = Db::new(keyspace, settings, db.journal, now, Expired::Keep);
            db.add_records(records).map_err(Error::err)
        });
        added.await?;
        self.transfer.pace().await;
        Ok(())
    }

    /// Runs writes from the source's log.
    pub async fn apply_writes(&self, writes: Vec<u8>) -> Result {
        let (executor, mut input) = (&self.transfer.executor, Input::starting_with(writes));
        let mut applier = Applier::new(executor, executor.own_session(), Origin::Import);
        while input.has_requests() {
            self.check()?;
            let applied =
                input.run(STREAM_LIMITS, |pipeline, _| applier.apply(pipeline.iter(), |_, _| {}));
            applied.map_err(Error::err)?.map_or(Ok(()), Err)?;
            applier.yield_turn().await;
        }
        if input.pending() > 0 {
            return Err(Error::err("A write is cut short"));
        }
        self.transfer.pace().await;
        Ok(())
    }
}
