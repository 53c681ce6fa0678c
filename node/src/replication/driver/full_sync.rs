//! Takes snapshots for replicas. All that are waiting when one starts share it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use standfast_core::rt::sync::Mutex;
use standfast_store::rdb::ReplicationMark;
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{mpsc, oneshot};

use super::Replication;
use crate::engine::Capture;
use crate::log::Reader;

/// How many chunks may await a replica before the walk waits for it.
const WINDOW: usize = 16;

/// `None` marks the end. If the channel closes without it, the snapshot was given up.
pub(super) type Chunks = mpsc::Receiver<Option<Bytes>>;

/// A snapshot on its way to one replica, and the stream that follows it.
pub(super) struct Transfer {
    pub(super) mark: ReplicationMark,
    pub(super) chunks: Chunks,
    pub(super) reader: Reader,
}

#[derive(Default)]
pub(super) struct Queue {
    waiting: Mutex<Vec<oneshot::Sender<Transfer>>>,
    /// Whether a replica has taken a snapshot too slowly, so that the next goes through a file.
    pub(super) through_file: AtomicBool,
}

impl Replication {
    /// Asks for a snapshot that starts after this call.
    pub(super) fn request_transfer(self: &Arc<Self>) -> oneshot::Receiver<Transfer> {
        let (sender, transfer) = oneshot::channel();
        let mut queue = self.full_syncs.waiting.lock();
        if queue.is_empty() {
            self.engine.spawn("full sync", Arc::clone(self).serve_queue());
        }
        queue.retain(|waiting| !waiting.is_closed());
        queue.push(sender);
        transfer
    }

    async fn serve_queue(self: Arc<Self>) {
        let engine = &Arc::clone(&self.engine);
        let turn = engine.snapshots.turn().await;
        let started = engine.exclusively(|exclusive| {
            let waiting = std::mem::take(&mut *self.full_syncs.waiting.lock());
            if engine.modes.get().is_master() {
                engine.log.activate(exclusive);
            }
            let metadata = self.executor.metadata(exclusive);
            let mark = metadata.replication?;
            let start = |replica: oneshot::Sender<Transfer>| {
                let (sink, chunks) = mpsc::channel(WINDOW);
                let reader = engine.log.reader(mark.id, mark.offset, engine.replica_limit())?;
                replica.send(Transfer { mark, chunks, reader }).ok().map(|()| sink)
            };
            let sinks: Vec<_> = waiting.into_iter().filter_map(start).collect();
            (!sinks.is_empty()).then(|| (engine.capture(exclusive, turn, metadata), sinks))
        });
        if let Some((capture, sinks)) = started.await {
            engine.spawn_blocking("full sync", move || self.distribute(capture, sinks));
        }
    }

    fn distribute(&self, capture: Capture, mut sinks: Vec<mpsc::Sender<Option<Bytes>>>) {
        for chunk in capture.map(|chunk| Some(Bytes::from(chunk))).chain([None]) {
            sinks.retain(|sink| {
                let sent =
                    self.engine.runtime.block_on(self.engine.send_chunk(sink, chunk.clone()));
                if let Err(SendTimeoutError::Timeout(_)) = sent {
                    self.full_syncs.through_file.store(true, Relaxed);
                }
                sent.is_ok()
            });
            if sinks.is_empty() {
                return;
            }
        }
    }
}
