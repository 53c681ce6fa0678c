//! The source's end of a move: a snapshot of some slots, and then the log's writes to them.

use std::sync::Arc;

use standfast_core::command::{Args, Error, Flags, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::resp::encode_request;
use standfast_core::rt;
use standfast_core::server::Input;
use standfast_core::slot::Slot;
use standfast_store::Snapshot;
use tokio::sync::mpsc;

use super::SlotTransfer;
use crate::engine::{Access, Engine};
use crate::exec::{Executor, STREAM_LIMITS, TOO_FEW};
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
    executor: Arc<Executor>,
    is_wanted: Box<dyn Fn(Slot) -> bool + Send + Sync>,
    /// `None` marks the end. If the channel closes without it, the snapshot was given up.
    records: mpsc::Receiver<Option<Records>>,
    reader: Reader,
    wipes: u64,
}

impl Export {
    pub(crate) async fn new(
        transfer: &SlotTransfer,
        is_wanted: Box<dyn Fn(Slot) -> bool + Send + Sync>,
    ) -> Result<Self> {
        let engine = &transfer.engine;
        let turn = engine.snapshots.turn().await;
        let start = transfer.when_writable(Access::Exclusive, |_| {
            let (_, reader) = engine.log.read_from_here(engine.exclusive(), engine.replica_limit());
            let snapshot = engine.keyspace.snapshot_slots(&is_wanted);
            let snapshot = snapshot.expect("the turn rules out another snapshot");
            Ok((snapshot, reader, engine.keyspace.wipes()))
        });
        // A stalled master needs the turn for the replica that is to end the stall.
        let (snapshot, reader, wipes) = tokio::select! {
            started = start => started?,
            () = engine.modes.until(|mode| mode.is_stalled) => return Err(TOO_FEW),
        };
        let ((sink, records), shared) = (mpsc::channel(WINDOW), Arc::clone(engine));
        engine.spawn_blocking("a snapshot of slots", move || {
            walk(&shared, snapshot, &sink);
            drop(turn);
        });
        Ok(Self { executor: Arc::clone(&transfer.executor), is_wanted, records, reader, wipes })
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
            let sifted = input.run(STREAM_LIMITS, |pipeline, _| {
                (pipeline.len(), pipeline.iter().try_for_each(|args| self.sift(args, &mut writes)))
            });
            sifted.map_err(Error::err)??;
        }
        Ok(Some(writes))
    }

    /// How many bytes of the log have yet to be looked through.
    pub fn lag(&self) -> u64 {
        self.executor.engine.log.end().since(self.reader.offset())
    }

    fn check(&self) -> Result {
        if self.executor.engine.keyspace.wipes() != self.wipes {
            return Err(FLUSHED);
        }
        self.reader.lag().map(drop).map_err(|CutOff| TOO_SLOW)
    }

    /// All keys of a command are in one slot. `MULTI` and `EXEC` are left out, as nobody can see a
    /// hidden slot half way through a transaction.
    fn sift(&self, args: Args<'_>, writes: &mut Vec<u8>) -> Result {
        let command = self.executor.commands.find(args);
        let spec = &command.or_else(|error| self.executor.find_renamed(args).ok_or(error))?.spec;
        let slot = spec.keys_of(args).next().map(|(key, _)| Slot::of(key));
        if spec.flags.contains(Flags::WRITE) && slot.is_some_and(&self.is_wanted) {
            encode_request(writes, args);
        }
        Ok(())
    }
}

fn walk(engine: &Engine, mut snapshot: Snapshot, sink: &mpsc::Sender<Option<Records>>) {
    let deliver = |chunk| rt::block_on(engine.send_chunk(sink, chunk)).is_ok();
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
