//! Starts snapshots, one at a time, each at a known offset of the log.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use standfast_store::rdb::{Dump, Metadata};
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{Mutex, OwnedMutexGuard, mpsc};

use super::{Engine, Exclusive};

/// With this much set aside for a snapshot, writers wait for the disk to take it.
const MAX_BACKLOG: usize = 16 << 20;

#[derive(Default)]
pub(crate) struct Snapshots {
    turn: Arc<Mutex<()>>,
    /// Whether the running snapshot goes to disk, and not to another node.
    pub(crate) is_to_disk: AtomicBool,
}

/// The right to take the next snapshot.
pub(crate) struct Turn {
    _held: OwnedMutexGuard<()>,
}

impl Snapshots {
    pub(crate) fn try_turn(&self) -> Option<Turn> {
        Arc::clone(&self.turn).try_lock_owned().ok().map(|held| Turn { _held: held })
    }

    pub(crate) async fn turn(&self) -> Turn {
        Turn { _held: Arc::clone(&self.turn).lock_owned().await }
    }
}

/// The chunks of an RDB file. Read it, and drop it, on a thread that may block.
pub(crate) struct Capture {
    dump: Dump,
    /// Declared last, so that the next snapshot starts only once this one is gone.
    _turn: Turn,
}

impl Iterator for Capture {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        self.dump.next()
    }
}

impl Engine {
    /// Starts a snapshot. No key may be locked.
    pub(crate) fn capture(&self, _: &Exclusive, turn: Turn, metadata: Metadata) -> Capture {
        let snapshot = self.keyspace.snapshot().expect("the turn rules out another snapshot");
        Capture { dump: Dump::new(snapshot, metadata, &self.settings()), _turn: turn }
    }

    /// Whether writes must wait, because they change keys faster than the disk takes a snapshot.
    #[inline]
    pub(crate) fn is_congested(&self) -> bool {
        self.snapshots.is_to_disk.load(Relaxed) && self.keyspace.snapshot_backlog() > MAX_BACKLOG
    }

    /// How many bytes a replica, or the target of a slot's move, may fall behind.
    pub(crate) fn replica_limit(&self) -> u64 {
        let limit = self.settings().client_output_buffer_limit.replica.hard;
        if limit == 0 { u64::MAX } else { limit }
    }

    /// Waits for another node to take a chunk of a snapshot. Meanwhile writers set old values aside
    /// for the snapshot, and the wait times out once those pass [`Engine::replica_limit`].
    pub(crate) async fn send_chunk<T>(
        &self,
        sink: &mpsc::Sender<T>,
        mut chunk: T,
    ) -> Result<(), SendTimeoutError<T>> {
        let has_room = || self.keyspace.snapshot_backlog() as u64 <= self.replica_limit();
        loop {
            match sink.send_timeout(chunk, Duration::from_millis(20)).await {
                Err(SendTimeoutError::Timeout(unsent)) if has_room() => chunk = unsent,
                outcome => return outcome,
            }
        }
    }
}
