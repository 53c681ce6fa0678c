//! The append-only file: a snapshot as its base, and then a copy of the log.
//!
//! One thread, the keeper, does all the writing. This is what the rest of the node sees of it.

pub(super) mod commands;
mod directory;
mod keeper;
pub(super) mod manifest;
mod tail;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(super) use directory::Directory;
use keeper::{Keeper, Order, Start};
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::AppendFsync;
use standfast_store::DbIndex;
use standfast_store::rdb::{Metadata, ReplicationMark};
use tokio::sync::{mpsc, oneshot, watch};

use crate::Node;
use crate::engine::gate::{Access, Occupancy};
use crate::log::Reader;

/// How far a replica applies its master's stream ahead of its file.
const STREAM_LEAD: u64 = 16 << 20;
/// Starts the line that a shutdown adds, with the replication mark. Redis skips it as a comment.
const MARK_V1: &str = "#standfast-mark-1";

/// How much of the log is in the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Progress {
    /// Counts the times that the log has started over, after which offsets do not compare.
    era: u64,
    /// What the system has been given. `None` while nothing is being written.
    pub(super) written: Option<ReplicationOffset>,
    /// What is on disk. `None` while the files do not hold the node's data.
    pub(super) synced: Option<ReplicationOffset>,
    pub(super) is_failing: bool,
    /// Whether `no-appendfsync-on-rewrite` is in effect now.
    is_suspended: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Rewriting {
    #[default]
    No,
    /// It waits for another snapshot to end.
    Scheduled,
    Since(Instant),
}

/// Facts for `INFO` and for errors.
#[derive(Clone, Debug, Default)]
pub(super) struct Status {
    pub(super) rewriting: Rewriting,
    pub(super) rewrites: u64,
    pub(super) last_duration: Option<Duration>,
    /// How many rewrites in a row have failed.
    pub(super) failed_rewrites: u64,
    pub(super) last_error: String,
    pub(super) size: u64,
    /// The size after the last rewrite, or at the start.
    pub(super) base_size: u64,
    pub(super) is_syncing: bool,
}

pub(crate) struct Aof {
    /// It never holds more than one rewrite and one shutdown.
    orders: mpsc::UnboundedSender<Order>,
    inbox: Mutex<Option<mpsc::UnboundedReceiver<Order>>>,
    sync_wanted: tokio::sync::Notify,
    pub(super) progress: watch::Sender<Progress>,
    pub(super) status: Mutex<Status>,
    rewrite_ended: watch::Sender<()>,
}

impl Default for Aof {
    fn default() -> Self {
        let (orders, inbox) = mpsc::unbounded_channel();
        let (sync_wanted, progress, status, rewrite_ended) = Default::default();
        Self { orders, inbox: Some(inbox).into(), sync_wanted, progress, status, rewrite_ended }
    }
}

impl Aof {
    /// How much of the log would survive a power cut, if the file is in use.
    pub(crate) fn synced(&self) -> Option<ReplicationOffset> {
        self.progress.borrow().synced
    }

    /// Waits until the log is on disk up to `offset`, which may be never.
    pub(crate) async fn until_synced(&self, offset: ReplicationOffset) {
        _ = self.progress.subscribe().wait_for(|now| now.synced >= Some(offset)).await;
    }

    /// Asks for a flush soon, whatever `appendfsync` says.
    pub(crate) fn hasten(&self) {
        self.sync_wanted.notify_one();
    }

    /// Waits until the file is not far behind `end`, unless it cannot be written at all.
    pub(crate) async fn keep_up_with(&self, end: ReplicationOffset) {
        let is_near = |now: &Progress| {
            now.is_failing || now.written.is_none_or(|written| end.since(written) <= STREAM_LEAD)
        };
        if !is_near(&self.progress.borrow()) {
            _ = self.progress.subscribe().wait_for(is_near).await;
        }
    }

    /// Takes note that the log has started over, with other data. The caller excludes all commands.
    pub(super) fn invalidate(&self) {
        self.progress
            .send_modify(|now| *now = Progress { era: now.era + 1, ..Progress::default() });
    }

    /// Waits until the files hold the node's data, or an attempt at that has failed.
    pub(super) async fn established(&self) -> io::Result<()> {
        let mut ended = self.rewrite_ended.subscribe();
        while self.synced().is_none() {
            _ = ended.changed().await;
            let status = self.status.lock();
            if status.failed_rewrites > 0 {
                return Err(io::Error::other(status.last_error.clone()));
            }
        }
        Ok(())
    }
}

impl Node {
    /// Starts the keeper, which goes on with files that have been `loaded`. If the file is on and
    /// there were none, this returns once they have been made.
    pub(super) async fn start_aof(self: &Arc<Self>, loaded: Option<Directory>) -> io::Result<()> {
        let aof = &self.persistence.aof;
        let inbox = aof.inbox.lock().take().expect("a node starts once");
        let mut keeper = Keeper::new(Arc::clone(self), inbox);
        if let Some(directory) = loaded {
            let (mark, reader) = self.exclusively(|_| self.read_log_from_here()).await;
            keeper.resume(directory, reader, mark.db)?;
        }
        let runtime = self.runtime.clone();
        rt::thread("aof", move || runtime.block_on(keeper.run()))?;
        if self.settings().appendonly { aof.established().await } else { Ok(()) }
    }

    /// The caller excludes all commands.
    fn read_log_from_here(&self) -> (ReplicationMark, Reader) {
        self.log.activate();
        let mark = self.log.mark().expect("the log is active");
        (mark, self.log.reader(mark.id, mark.offset, u64::MAX).expect("the log holds its own end"))
    }

    /// Starts a rewrite as soon as no other snapshot runs, unless one is under way already.
    pub(super) fn schedule_rewrite(self: &Arc<Self>) -> bool {
        match &mut self.persistence.aof.status.lock().rewriting {
            state @ Rewriting::No => *state = Rewriting::Scheduled,
            _ => return false,
        }
        let node = Arc::clone(self);
        self.runtime.spawn(async move {
            let turn = node.snapshots.turn().await;
            let begin = node.exclusively(|_| {
                let follow = node.settings().appendonly.then(|| node.read_log_from_here());
                let metadata = Metadata { replication: None, is_aof_base: true, ..node.metadata() };
                let start = Start { capture: node.capture(turn, metadata), follow };
                // Sent from in here, it reaches the keeper before any later write can.
                node.persistence.aof.orders.send(Order::Rewrite(Box::new(start)))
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
    pub(crate) fn recording(
        &self,
        written: Option<ReplicationOffset>,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let settings = self.server.config.load();
        let is_always = settings.appendfsync == AppendFsync::Always;
        if !settings.appendonly || (written.is_none() && !is_always) {
            return None;
        }
        let progress = &self.persistence.aof.progress;
        let era = progress.borrow().era;
        let (end, own) = (self.log.end(), written.unwrap_or_default());
        let is_recorded = move |now: &Progress| match now.synced {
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
    pub(super) async fn seal_aof(&self) -> io::Result<()> {
        let aof = &self.persistence.aof;

        let (done, outcome) = oneshot::channel();
        loop {
            match self.gate.enter(Access::Exclusive) {
                Err(Occupancy::Slow) => {}
                // A script that never ends must not keep the node from stopping.
                pass => {
                    let mark = pass.as_ref().ok().and_then(|_| self.log.mark());
                    _ = aof.orders.send(Order::Seal { mark, done });
                    break;
                }
            }
            self.gate.changes_from(Occupancy::Slow).await;
        }
        outcome.await.map_err(io::Error::other)?
    }
}

fn annotation(mark: ReplicationMark) -> String {
    format!("{MARK_V1} {} {} {}\r\n", mark.id, mark.offset, mark.db)
}

/// The mark in an annotation, if it is ours.
pub(super) fn annotated_mark(line: &[u8]) -> Option<ReplicationMark> {
    let words: Vec<_> = str::from_utf8(line).ok()?.split_whitespace().collect();
    let [MARK_V1, id, offset, db] = words[..] else { return None };
    let (id, db) = (Id::parse(id.as_bytes())?, DbIndex(db.parse().ok()?));
    Some(ReplicationMark { id, offset: offset.parse().ok()?, db })
}
