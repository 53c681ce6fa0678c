//! What a node keeps on disk: snapshots, and the append-only file.

mod aof;
mod check;
mod commands;
mod fault;
mod loading;
mod reading;
mod replay;
mod report;
mod saves;
mod writing;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use check::{Inventory, check};
pub(crate) use commands::commands;
pub use fault::Fault;
use standfast_core::command::{Error, Result};
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::{Settings, ShutdownFlags};

use crate::Node;
use crate::engine::mode::Mode;

/// With this much set aside for a snapshot, writers wait for the disk to take it.
const MAX_BACKLOG: usize = 16 << 20;

const SAVES_FAIL: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is \
     configured to report errors during writes if RDB snapshotting fails \
     (stop-writes-on-bgsave-error option). Please check the Redis logs for details about the RDB \
     error.",
);

#[derive(Default)]
pub(crate) struct Persistence {
    pub(crate) aof: aof::Aof,
    saves: Mutex<saves::Saves>,
    loading: Mutex<loading::Loading>,
    /// Whether the running snapshot goes to disk, and not to a replica.
    writing_snapshot: AtomicBool,
}

impl Persistence {
    fn is_writing_snapshot(&self) -> bool {
        self.writing_snapshot.load(Relaxed)
    }

    /// Takes note that a full sync has replaced the data. The caller excludes all commands.
    pub(crate) fn note_replaced(&self, keys: u64) {
        self.saves.lock().other_changes += keys.max(1);
        self.aof.invalidate();
    }
}

impl Node {
    /// Whether writes must wait, because they change keys faster than the disk takes a snapshot.
    #[inline]
    pub(crate) fn is_congested(&self) -> bool {
        self.persistence.is_writing_snapshot() && self.keyspace.snapshot_backlog() > MAX_BACKLOG
    }

    /// Refuses writes while they cannot be kept.
    #[cold]
    pub(crate) fn check_disk(&self, mode: &Mode, settings: &Settings) -> Result {
        if mode.save_failed && settings.stop_writes_on_bgsave_error && !settings.save.is_empty() {
            return Err(SAVES_FAIL);
        }
        if mode.append_failed && settings.appendonly {
            let cause = &self.persistence.aof.status.lock().last_error;
            return Err(Error::new(format!("MISCONF Errors writing to the AOF file: {cause}")));
        }
        Ok(())
    }

    /// Puts on disk what a shutdown should, and says whether the process may exit. Writes are
    /// paused.
    pub(crate) async fn persist_for_exit(self: &Arc<Self>, flags: ShutdownFlags) -> bool {
        if self.modes.get().loading {
            // The files hold more than the node does.
            return true;
        }
        let is_forced = flags.contains(ShutdownFlags::FORCE);
        // Saving waits for any script, and `SHUTDOWN NOSAVE` is the way out of an endless one.
        let must_exit = tokio::select! {
            biased;
            () = self.shutdown.declined_to_save() => true,
            is_written = self.write_for_exit(flags) => match is_written {
                false if !is_forced => return false,
                _ => is_forced,
            },
        };
        let report =
            |error: &io::Error| tracing::error!("cannot finish the append-only file: {error}");
        self.seal_aof().await.inspect_err(report).is_ok() || must_exit
    }

    async fn write_for_exit(self: &Arc<Self>, flags: ShutdownFlags) -> bool {
        let settings = self.settings();
        if settings.appendonly && !flags.contains(ShutdownFlags::FORCE) {
            // If this fails, sealing says so.
            _ = self.persistence.aof.established().await;
        }
        let saves = flags.contains(ShutdownFlags::SAVE) || !settings.save.is_empty();
        !saves || self.save_finally().await.is_ok()
    }
}

#[cfg(test)]
mod tests;
