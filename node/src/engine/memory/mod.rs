//! How much memory the node uses, and what it does about too much.

pub(crate) mod allocator;
mod eviction;
pub(crate) mod prefault;

use std::cmp::Reverse;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub(crate) use eviction::{OUT_OF_MEMORY, Room};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::{ClientFlags, ClientKind, Counter};
use standfast_store::Evictor;

use super::Engine;

/// A fall in use is worth a purge once it is this large, and a quarter of what was used.
const WORTH_PURGING: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct Memory {
    /// Whoever holds this evicts. If several threads did, each would free the same excess.
    evictor: Mutex<Evictor>,
    /// The bytes in use before any data or client came.
    pub(crate) at_start: AtomicU64,
    /// The most bytes seen in use since the last purge.
    high_water: AtomicU64,
    pub(crate) evicted_clients: Counter,
}

impl Engine {
    /// Returns free memory to the system, if much has been freed and the freeing has ended.
    pub(crate) fn purge_if_shrunk(&self) {
        let used = allocator::allocated();
        let high = self.memory.high_water.fetch_max(used, Relaxed);
        let fall = high.saturating_sub(used);
        if fall > WORTH_PURGING.max(high / 4) && self.keyspace.reclaimed().0 == 0 {
            self.purge();
        }
    }

    pub(crate) fn purge(&self) {
        self.memory.high_water.store(allocator::allocated(), Relaxed);
        allocator::request_purge();
        // Each task keeps its worker for a moment, so that the next one wakes another. A worker
        // that is missed does its part when it next runs out of work.
        for _ in 0..self.runtime.metrics().num_workers() {
            self.runtime.spawn(async {
                allocator::purge_if_requested();
                rt::sleep_blocking(Duration::from_micros(200));
            });
        }
    }

    /// Closes the clients with the largest buffers, until the rest are within `maxmemory-clients`.
    pub(crate) fn evict_clients(&self) {
        /// The least limit that is obeyed. A lower one would close the client that comes to raise it.
        const LEAST: u64 = 128 * 1024;
        let settings = self.settings();
        let limit = settings.maxmemory_clients.of(settings.maxmemory);
        if limit == 0 {
            return;
        }
        let mut clients: Vec<_> = (self.server.clients.all().into_iter())
            .filter(|client| matches!(client.kind(), ClientKind::Normal | ClientKind::PubSub))
            .map(|client| (client.memory() as u64, client))
            .collect();
        let mut total: u64 = clients.iter().map(|(bytes, _)| bytes).sum();
        clients.retain(|(_, client)| !client.details().flags.contains(ClientFlags::NO_EVICT));
        clients.sort_unstable_by_key(|(bytes, _)| Reverse(*bytes));
        for (bytes, client) in clients {
            if total <= limit.max(LEAST) {
                break;
            }
            tracing::warn!("closed a client at maxmemory-clients: {}", client.describe());
            self.memory.evicted_clients.add(1);
            client.kill();
            total -= bytes;
        }
    }
}
