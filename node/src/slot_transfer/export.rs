//! The source's end of a move: a snapshot of some slots, and then the log's writes to them.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::command::{Args, Error, Flags, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::resp::encode_request;
use standfast_core::rt;
use standfast_core::server::Input;
use standfast_core::slot::Slot;
use standfast_store::Snapshot;
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::SendTimeoutError;

use super::LIMITS;
use crate::Node;
use crate::log::{CutOff, Reader};

/// How many chunks may await the target before the walk waits for it.
const WINDOW: usize = 16;

const TOO_SLOW: Error = Error::fixed(
    "ERR Writes came faster than the target took them, beyond the replicas' \
     client-output-buffer-limit",
);
const FLUSHED: Error = Error::fixed("ERR The data was flushed on the source");

/// RDB records, and about how much of the snapshot has been read with them, from 0 to 1.
type Records = (Vec<u8>, f64);

/// The data of some slots. First take all of its records, and then its writes.
pub struct Export {
    node: Arc<Node>,
    is_wanted: Box<dyn Fn(Slot) -> bool + Send + Sync>,
    /// `None` marks the end. If the channel closes without it, the snapshot was given up.
    records: mpsc::Receiver<Option<Records>>,
    reader: Reader,
    wipes: u64,
}

impl Export {
    /// Starts, as soon as no other snapshot runs.
    pub async fn start(
        node: &Arc<Node>,
        is_wanted: impl Fn(Slot) -> bool + Send + Sync + 'static,
    ) -> Result<Self> {
        let turn = node.snapshots.turn().await;
        let start = node.as_master(|_| {
            node.log.activate();
            let mark = node.log.mark().expect("the log is active");
            let reader = node.log.reader(mark.id, mark.offset, node.replica_limit());
            let snapshot = node.keyspace.snapshot_slots(&is_wanted);
            Ok((
                snapshot.expect("the turn rules out another snapshot"),
                reader.expect("the log holds its own end"),
                node.keyspace.wipes(),
            ))
        });
        let (snapshot, reader, wipes) = start.await?;
        let ((sink, records), walker) = (mpsc::channel(WINDOW), Arc::clone(node));
        rt::spawn_blocking(move || {
            walk(&walker, snapshot, &sink);
            drop(turn);
        });
        Ok(Self { node: Arc::clone(node), is_wanted: Box::new(is_wanted), records, reader, wipes })
    }

    /// The next RDB records and the progress that they make, or `None` after the last.
    pub async fn records(&mut self) -> Result<Option<Records>> {
        self.check()?;
        self.records.recv().await.ok_or(TOO_SLOW)
    }

    /// The next writes to the slots, which may be none, or `None` once the log is read up to `end`.
    pub fn writes(&mut self, end: ReplicationOffset) -> Result<Option<Vec<u8>>> {
        self.check()?;
        if self.reader.offset() >= end {
            return Ok(None);
        }
        let chunk = self.reader.try_read().map_err(|CutOff| TOO_SLOW)?;
        let (mut input, mut writes) = (Input::starting_with(chunk.into()), Vec::new());
        while input.has_requests() {
            let sifted = input.run(LIMITS, |pipeline, _| {
                (pipeline.len(), pipeline.iter().try_for_each(|args| self.sift(args, &mut writes)))
            });
            sifted.map_err(Error::err)??;
        }
        Ok(Some(writes))
    }

    /// How many bytes of the log have yet to be looked through.
    pub fn lag(&self) -> u64 {
        self.node.log.end().since(self.reader.offset())
    }

    fn check(&self) -> Result {
        if self.node.keyspace.wipes() != self.wipes {
            return Err(FLUSHED);
        }
        self.reader.lag().map(drop).map_err(|CutOff| TOO_SLOW)
    }

    /// All keys of a command are in one slot. `MULTI` and `EXEC` are left out, as nobody can see a
    /// hidden slot half way through a transaction.
    fn sift(&self, args: Args<'_>, writes: &mut Vec<u8>) -> Result {
        let spec = &self.node.logged_command(args)?.spec;
        let slot = spec.keys_of(args).next().map(|(key, _)| Slot::of(key));
        if spec.flags.contains(Flags::WRITE) && slot.is_some_and(&self.is_wanted) {
            encode_request(writes, args);
        }
        Ok(())
    }
}

fn walk(node: &Node, mut snapshot: Snapshot, sink: &mpsc::Sender<Option<Records>>) {
    // While the target keeps the walk waiting, the old values that writers set aside are limited.
    let deliver = |mut chunk| loop {
        match node.runtime.block_on(sink.send_timeout(chunk, Duration::from_millis(20))) {
            Ok(()) => return true,
            Err(SendTimeoutError::Timeout(unsent))
                if node.keyspace.snapshot_backlog() as u64 <= node.replica_limit() =>
            {
                chunk = unsent;
            }
            Err(_) => return false,
        }
    };
    loop {
        let mut chunk = Vec::new();
        let is_last = !snapshot.read(&mut chunk);
        if !deliver(Some((chunk, snapshot.progress()))) {
            return;
        } else if is_last {
            deliver(None);
            return;
        }
    }
}
