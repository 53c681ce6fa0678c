//! Takes snapshots for replicas. All that are waiting when one starts share it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_store::rdb::ReplicationMark;
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{mpsc, oneshot};

use crate::Node;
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
pub(super) struct Queue(Mutex<Vec<oneshot::Sender<Transfer>>>);

impl Node {
    /// Asks for a snapshot that starts after this call.
    pub(super) fn request_transfer(self: &Arc<Self>) -> oneshot::Receiver<Transfer> {
        let (sender, transfer) = oneshot::channel();
        let mut queue = self.replication.awaiting_snapshot.0.lock();
        if queue.is_empty() {
            rt::spawn(serve_queue(Arc::clone(self)));
        }
        queue.retain(|waiting| !waiting.is_closed());
        queue.push(sender);
        transfer
    }
}

async fn serve_queue(node: Arc<Node>) {
    let turn = node.snapshots.turn().await;
    let started = node.exclusively(|_| {
        let waiting = std::mem::take(&mut *node.replication.awaiting_snapshot.0.lock());
        if node.modes.get().is_master() {
            node.log.activate(&crate::log::Exclusive::FOR_THE_GATE);
        }
        let metadata = node.executor.metadata(node.exclusive());
        let mark = metadata.replication?;
        let start = |replica: oneshot::Sender<Transfer>| {
            let (sink, chunks) = mpsc::channel(WINDOW);
            let reader = node.log.reader(mark.id, mark.offset, node.replica_limit())?;
            replica.send(Transfer { mark, chunks, reader }).ok().map(|()| sink)
        };
        let sinks: Vec<_> = waiting.into_iter().filter_map(start).collect();
        (!sinks.is_empty()).then(|| (node.capture(node.exclusive(), turn, metadata), sinks))
    });
    if let Some((capture, sinks)) = started.await {
        rt::spawn_blocking(move || distribute(&node, capture, sinks));
    }
}

fn distribute(node: &Node, capture: Capture, mut sinks: Vec<mpsc::Sender<Option<Bytes>>>) {
    for chunk in capture.map(|chunk| Some(Bytes::from(chunk))).chain([None]) {
        sinks.retain(|sink| node.runtime.block_on(deliver(node, sink, chunk.clone())));
        if sinks.is_empty() {
            return;
        }
    }
}

/// Waits for a replica to take a chunk. Meanwhile writers set old values aside for the snapshot,
/// and those count against the replica's limit.
async fn deliver(
    node: &Node,
    sink: &mpsc::Sender<Option<Bytes>>,
    mut chunk: Option<Bytes>,
) -> bool {
    loop {
        match sink.send_timeout(chunk, Duration::from_millis(20)).await {
            Ok(()) => return true,
            Err(SendTimeoutError::Timeout(unsent))
                if node.keyspace.snapshot_backlog() as u64 <= node.replica_limit() =>
            {
                chunk = unsent
            }
            Err(SendTimeoutError::Timeout(_)) => {
                node.replication.spools_snapshots.store(true, Relaxed);
                return false;
            }
            Err(SendTimeoutError::Closed(_)) => return false,
        }
    }
}
