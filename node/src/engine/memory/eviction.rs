//! Keeps the node within `maxmemory`.

use std::time::Duration;

use standfast_core::command::Error;
use standfast_core::rt;
use standfast_core::settings::Settings;
use standfast_store::Db;

use super::allocator::allocated;
use crate::engine::{Engine, Mode, abort_on_panic};

pub(crate) const OUT_OF_MEMORY: Error =
    Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

/// How long eviction keeps a worker before clients get it back.
const SLICE: Duration = Duration::from_micros(500);

/// How an attempt to get within the limit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Enough,
    /// The time ran out, with more to evict.
    BeingMade,
    /// Large values are being freed in the background, and may make enough.
    BeingFreed,
    /// Nothing may be evicted.
    Exhausted,
}

impl Engine {
    /// The bytes that evicting keys would only add to: the deletions that replicas and the
    /// append-only file have yet to take, and the old values that a snapshot has yet to.
    pub(crate) fn uncounted_memory(&self, settings: &Settings) -> u64 {
        let excess = self.log.memory().saturating_sub(settings.repl_backlog_size);
        excess + self.keyspace.snapshot_backlog() as u64
    }

    #[inline]
    pub(crate) fn is_over_limit(&self, settings: &Settings) -> bool {
        let used = allocated();
        used > settings.maxmemory
            && used.saturating_sub(self.uncounted_memory(settings)) > settings.maxmemory
    }

    /// Evicts keys until the node is within its limit, which must be set. No locks may be held.
    #[inline]
    pub(crate) fn make_room(&self, db: &mut Db<'_>, mode: &Mode) -> Room {
        let settings = db.settings();
        // A replica that may be promoted as an exact copy drops nothing of its own accord.
        let obeys_master = settings.replica_ignore_maxmemory || mode.standing.is_some();
        let is_exempt = mode.loading || (!mode.is_master() && obeys_master);
        if is_exempt || !self.is_over_limit(settings) {
            Room::Enough
        } else if mode.pause().is_some() {
            Room::Exhausted
        } else if mode.standing.is_some() && !mode.is_writable() {
            // The write is refused for a better reason, and this node's data must stay as it is.
            Room::Enough
        } else {
            abort_on_panic("an eviction", || self.evict(db, mode))
        }
    }

    fn evict(&self, db: &mut Db<'_>, mode: &Mode) -> Room {
        let (start, evicted) = (rt::now(), db.journal.tally.evicted);
        let mut evictor = self.memory.evictor.lock();
        let room = loop {
            let is_freeing = self.keyspace.reclaimed().0 > 0;
            if !self.is_over_limit(db.settings()) {
                break Room::Enough;
            } else if is_freeing {
                break Room::BeingFreed;
            } else if !evictor.step(db) {
                break Room::Exhausted;
            }
            mode.panic_if_asked("eviction");
            self.commit(db, None);
            if rt::since(start) > SLICE {
                break Room::BeingMade;
            }
        };
        drop(evictor);
        if db.journal.tally.evicted != evicted {
            self.log.wake_readers();
            self.delays.record("eviction-cycle", rt::since(start), db.settings());
        }
        room
    }
}
