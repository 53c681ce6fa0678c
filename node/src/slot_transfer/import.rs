//! The target's end of a move: records and writes go into hidden slots, and into the log.

use std::sync::Arc;

use standfast_core::command::{Args, Error, Result};
use standfast_core::resp::Reply;
use standfast_core::server::Input;
use standfast_store::{Db, Expired};

use super::LIMITS;
use crate::Node;
use crate::commands::Handler;
use crate::engine::gate::Access;
use crate::engine::memory::allocator::allocated;

/// A value is in memory this many times for a moment: as it came, decoded, and for the log.
const COPIES: u64 = 3;

const NO_ROOM: Error = Error::fixed("OOM The slots do not fit within the target's maxmemory");
const FLUSHED: Error = Error::fixed("ERR The data was flushed on the target");

/// Takes in what an [`Export`](super::Export) gives. The slots must be hidden and empty.
pub struct Import {
    node: Arc<Node>,
    wipes: u64,
}

impl Import {
    /// Starts, unless `size` more bytes would not fit. No key is evicted to make room.
    pub fn start(node: &Arc<Node>, size: u64) -> Result<Self> {
        let import = Self { node: Arc::clone(node), wipes: node.keyspace.wipes() };
        import.require_room(size).map(|()| import)
    }

    /// Fails unless a message of this length can be taken in without evicting anything.
    pub fn admit(&self, len: u64) -> Result {
        self.require_room(len * COPIES)
    }

    fn require_room(&self, size: u64) -> Result {
        let settings = self.node.settings();
        let used = allocated().saturating_sub(self.node.uncounted_memory(&settings));
        let fits = settings.maxmemory == 0 || used.saturating_add(size) <= settings.maxmemory;
        if fits { Ok(()) } else { Err(NO_ROOM) }
    }

    /// Fails if what has been imported is no longer all here, or takes too much room.
    pub fn check(&self) -> Result {
        if self.node.keyspace.wipes() == self.wipes { self.require_room(0) } else { Err(FLUSHED) }
    }

    /// Adds RDB records.
    pub async fn add_records(&self, records: &[u8]) -> Result {
        self.change(|db| db.add_records(records).map_err(Error::err)).await
    }

    /// Runs writes from the source's log.
    pub async fn apply_writes(&self, writes: Vec<u8>) -> Result {
        let mut input = Input::starting_with(writes);
        let apply_all = |db: &mut Db<'_>| {
            while input.has_requests() {
                let applied = input.run(LIMITS, |pipeline, _| {
                    (pipeline.len(), pipeline.iter().try_for_each(|args| self.apply(db, args)))
                });
                applied.map_err(Error::err)??;
            }
            if input.pending() == 0 { Ok(()) } else { Err(Error::err("A write is cut short")) }
        };
        self.change(apply_all).await
    }

    fn apply(&self, db: &mut Db<'_>, args: Args<'_>) -> Result {
        let command = self.node.logged_command(args)?;
        let stray = || Error::err(format_args!("'{}' is no write to the slots", command.spec.name));
        let (Some(Handler::Data(handler)), true) =
            (&command.handler, command.spec.accepts(args.len()))
        else {
            return Err(stray());
        };
        let keys = || command.spec.keys_of(args).map(|(key, _)| key);
        db.lock_keys(keys());
        if keys().next().is_none() || !keys().all(|key| db.is_hidden(key)) {
            return Err(stray());
        }
        let outcome = db.run(*handler, args, &mut Reply::default());
        self.node.commit(db);
        outcome
    }

    async fn change(&self, work: impl FnOnce(&mut Db<'_>) -> Result) -> Result {
        let node = &self.node;
        let changed = node.when_writable(Access::Shared, |db| {
            self.check()?;
            // The source says when a key expires, until the slots are ours.
            let (settings, now) = (db.settings(), db.now());
            db.journal.may_block = false;
            work(&mut Db::new(&node.keyspace, settings, db.journal, now, Expired::Keep))
        });
        changed.await?;
        node.persistence.aof.keep_up_with(node.log.end()).await;
        // The socket seldom makes this task wait, and the worker has clients too.
        tokio::task::yield_now().await;
        Ok(())
    }
}
