//! Starts snapshots, one at a time, each at a known offset of the log.

use std::sync::Arc;

use standfast_store::rdb::{Dump, Metadata};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::Node;

#[derive(Default)]
pub(crate) struct Snapshots(Arc<Mutex<()>>);

/// The right to take the next snapshot.
pub(crate) struct Turn {
    _held: OwnedMutexGuard<()>,
}

impl Snapshots {
    pub(crate) fn try_turn(&self) -> Option<Turn> {
        Arc::clone(&self.0).try_lock_owned().ok().map(|held| Turn { _held: held })
    }

    pub(crate) async fn turn(&self) -> Turn {
        Turn { _held: Arc::clone(&self.0).lock_owned().await }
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

impl Node {
    /// What a snapshot taken now holds besides keys. The caller excludes all commands.
    pub(crate) fn metadata(&self) -> Metadata {
        Metadata {
            replication: self.log.mark(),
            functions: self.scripting.sources(),
            transit: self.cluster.as_ref().map(|it| it.transit().into()).unwrap_or_default(),
            ..Metadata::default()
        }
    }

    /// Starts a snapshot. The caller excludes all commands, and holds no locks on keys.
    pub(crate) fn capture(&self, turn: Turn, metadata: Metadata) -> Capture {
        let snapshot = self.keyspace.snapshot().expect("the turn rules out another snapshot");
        Capture { dump: Dump::new(snapshot, metadata, &self.settings()), _turn: turn }
    }
}
