//! The append-only file: a snapshot as its base, and then a copy of the log.
//!
//! One thread does all the writing, in `writer`. This is what the rest of the node sees of it.

mod annotation;
pub(super) mod commands;
mod directory;
mod end_file;
pub(super) mod manifest;
mod tail;
mod writer;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use directory::Directory;
pub(super) use end_file::End;
use standfast_core::id::ReplicationOffset;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::AppendFsync;
use standfast_store::rdb::Metadata;
use tokio::sync::{mpsc, oneshot, watch};
use writer::{Order, Start, Writer};

use super::Persistence;
use crate::engine::{Access, Occupancy};
use crate::log::AofOffsets;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Rewriting {
    #[default]
    No,
    /// The rewrite waits for another snapshot to end.
    Scheduled,
    Since(Instant),
}

/// Facts for `INFO`.
#[derive(Clone, Debug, Default)]
pub(super) struct Status {
    pub(super) rewriting: Rewriting,
    pub(super) rewrites: u64,
    pub(super) last_duration: Option<Duration>,
    /// How many rewrites in a row have failed.
    pub(super) failed_rewrites: u64,
    pub(super) size: u64,
    /// The size after the last rewrite, or at the start.
    pub(super) base_size: u64,
    pub(super) is_syncing: bool,
}

pub(super) struct Aof {
    /// The queue never holds more than one rewrite and one shutdown.
    orders: mpsc::UnboundedSender<Order>,
    inbox: Mutex<Option<mpsc::UnboundedReceiver<Order>>>,
    pub(super) status: Mutex<Status>,
    rewrite_ended: watch::Sender<()>,
}

impl Default for Aof {
    fn default() -> Self {
        let (orders, inbox) = mpsc::unbounded_channel();
        let (status, rewrite_ended) = Default::default();
        Self { orders, inbox: Some(inbox).into(), status, rewrite_ended }
    }
}

impl Persistence {
    /// Starts the writer, which goes on with files that have been `loaded`. If the file is on and
    /// there were none, this returns once they have been made.
    pub(crate) async fn start_aof(self: &Arc<Self>, loaded: Option<Directory>) -> io::Result<()> {
        let (engine, inbox) = (&self.engine, self.aof.inbox.lock().take());
        let mut writer = Writer::new(Arc::clone(self), inbox.expect("a node starts once"));
        if let Some(directory) = loaded {
            let start = engine.exclusively(|it| engine.log.read_from_here(it, u64::MAX));
            let (mark, reader) = start.await;
            writer.resume(directory, reader, mark)?;
        }
        let runtime = engine.runtime.clone();
        rt::thread("aof", move || runtime.block_on(writer.run()))?;
        self.aof_established().await
    }

    /// If the file is on, waits until it holds the node's data, or an attempt at that has failed.
    pub(crate) async fn aof_established(&self) -> io::Result<()> {
        let mut ended = self.aof.rewrite_ended.subscribe();
        let mut settings = self.engine.server.config.subscribe();
        while settings.borrow_and_update().appendonly && self.engine.aof.synced().is_none() {
            tokio::select! {
                biased;
                _ = ended.changed() => {}
                _ = settings.changed() => continue,
            }
            if self.aof.status.lock().failed_rewrites > 0 {
                return Err(io::Error::other(self.engine.aof.last_error.lock().clone()));
            }
        }
        Ok(())
    }

    /// Starts a rewrite as soon as no other snapshot runs, unless one is under way already.
    pub(super) fn schedule_rewrite(self: &Arc<Self>) -> bool {
        match &mut self.aof.status.lock().rewriting {
            state @ Rewriting::No => *state = Rewriting::Scheduled,
            _ => return false,
        }
        let persistence = Arc::clone(self);
        self.engine.spawn("rewrite", async move {
            let Self { engine, executor, aof, .. } = &*persistence;
            let turn = engine.snapshots.turn().await;
            let begin = engine.exclusively(|exclusive| {
                let is_on = engine.settings().appendonly;
                let follow = is_on.then(|| engine.log.read_from_here(exclusive, u64::MAX));
                let mut metadata = Metadata { is_aof_base: true, ..executor.metadata(exclusive) };
                metadata.replication.take_if(|_| !engine.settings().sync_replication);
                let start = Start { capture: engine.capture(exclusive, turn, metadata), follow };
                // Sent from in here, the order reaches the writer before any later write can.
                aof.orders.send(Order::Rewrite(Box::new(start)))
            });
            _ = begin.await;
        });
        true
    }

    /// What a client's replies must wait for, if anything. `written` is the offset after its
    /// writes, if these replies answer any.
    ///
    /// A write is always with the system before it is acknowledged, so that the death of the
    /// process alone loses nothing, and a slow disk slows the writers. Under `appendfsync always`
    /// it is on disk, and so is whatever a read may have seen.
    #[inline]
    pub(crate) fn until_written(
        &self,
        written: Option<ReplicationOffset>,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let settings = self.engine.server.config.load();
        let is_always = settings.appendfsync == AppendFsync::Always;
        if !settings.appendonly || (written.is_none() && !is_always) {
            return None;
        }
        let progress = &self.engine.aof.offsets;
        let era = progress.borrow().era;
        let (end, own) = (self.engine.log.end(), written.unwrap_or_default());
        let is_recorded = move |now: &AofOffsets| match now.synced {
            _ if now.era != era => true,
            Some(synced) if is_always && !now.is_suspended => {
                synced >= end || (now.is_failing && synced >= own)
            }
            _ => now.is_failing || now.written.is_none_or(|written| written >= own.min(end)),
        };
        let mut changes = (!is_recorded(&progress.borrow())).then(|| progress.subscribe())?;
        Some(async move { _ = changes.wait_for(is_recorded).await })
    }

    /// Brings the file up to date for a shutdown. If that succeeds, nothing more is written.
    pub(crate) async fn finish_aof(&self) -> io::Result<()> {
        let (done, outcome) = oneshot::channel();
        loop {
            match self.engine.gate.enter(Access::Exclusive) {
                Err(Occupancy::Slow) => {}
                // A script that never ends must not keep the node from stopping.
                pass => {
                    let mark = pass
                        .as_ref()
                        .ok()
                        .and_then(|_| self.engine.log.mark(self.engine.exclusive()));
                    _ = self.aof.orders.send(Order::Finish { mark, done });
                    break;
                }
            }
            self.engine.gate.changes_from(Occupancy::Slow).await;
        }
        outcome.await.map_err(io::Error::other)?
    }
}
