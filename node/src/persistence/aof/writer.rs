//! The thread that writes the append-only file.
//!
//! A rewrite starts a snapshot and a new increment at one offset of the log. If the old files are
//! up to date, the increment is listed after them at once, so no write ever depends on the rewrite.
//! If not, it is listed only with its base.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use standfast_core::rt;
use standfast_core::settings::{AppendFsync, Settings};
use standfast_store::rdb::ReplicationMark;
use tokio::sync::{mpsc, oneshot};

use super::Rewriting;
use super::directory::Directory;
use super::end_file::EndFile;
use super::manifest::Part;
use super::tail::{Framing, Tail, Trouble};
use crate::engine::{Capture, Engine};
use crate::log::{AofOffsets, Reader};
use crate::persistence::Persistence;
use crate::persistence::writing::Writing;

const TICK: Duration = Duration::from_millis(100);
const SECOND: Duration = Duration::from_secs(1);
/// The wait after a failed rewrite: if there is no usable file without it, and otherwise.
const RETRY: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(60));
/// A master refuses writes while its disk fails, but a replica cannot. This far behind, it gives up
/// on the file until a rewrite succeeds.
const REPLICA_LIMIT: u64 = 128 << 20;

pub(super) enum Order {
    Rewrite(Box<Start>),
    Finish { mark: Option<ReplicationMark>, done: oneshot::Sender<io::Result<()>> },
}

/// A new base, and the log from there on unless the file is off.
pub(super) struct Start {
    pub(super) capture: Capture,
    pub(super) follow: Option<(ReplicationMark, Reader)>,
}

struct Rewrite {
    base: Part,
    increment: Option<Part>,
    writing: Writing,
}

/// What the files in the manifest amount to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Files {
    /// The data, up to the tail.
    Current,
    /// Something older.
    Stale,
    /// A flush failed, so writes may be missing. New ones are refused until a rewrite succeeds.
    Broken,
}

pub(super) struct Writer {
    engine: Arc<Engine>,
    persistence: Arc<Persistence>,
    orders: mpsc::UnboundedReceiver<Order>,
    directory: Directory,
    files: Files,
    tail: Option<Tail>,
    end_file: EndFile,
    /// The size of the listed files, apart from the tail.
    settled_size: u64,
    rewrite: Option<Rewrite>,
    last_failed_rewrite: Option<Instant>,
    is_write_failing: bool,
    is_sync_wanted: bool,
}

impl Writer {
    pub(super) fn new(
        persistence: Arc<Persistence>,
        orders: mpsc::UnboundedReceiver<Order>,
    ) -> Self {
        Self {
            directory: Directory::open_to_replace(&persistence.engine.settings()),
            end_file: EndFile::replacing_old(&persistence.engine.settings()),
            engine: Arc::clone(&persistence.engine),
            persistence,
            orders,
            files: Files::Stale,
            tail: None,
            settled_size: 0,
            rewrite: None,
            last_failed_rewrite: None,
            is_write_failing: false,
            is_sync_wanted: false,
        }
    }

    /// Goes on with files that hold the data as it is now.
    pub(super) fn resume(
        &mut self,
        mut directory: Directory,
        reader: Reader,
        mark: ReplicationMark,
    ) -> io::Result<()> {
        let last = directory.resume()?;
        let is_after_gap = directory.loaded_offset.is_some_and(|offset| offset != mark.offset);
        let framing = self.framing(mark).map(|framing| Framing { is_after_gap, ..framing });
        self.tail = Some(Tail::open(&directory.path_of(&last), reader, mark.db, framing)?);
        (self.directory, self.files) = (directory, Files::Current);
        self.persistence.aof.status.lock().base_size = self.directory.size();
        self.measure();
        self.publish(&self.engine.settings());
        Ok(())
    }

    fn framing(&self, mark: ReplicationMark) -> Option<Framing> {
        let framing =
            Framing { log: Arc::clone(&self.engine.log), id: mark.id, is_after_gap: false };
        self.engine.settings().sync_replication.then_some(framing)
    }

    pub(super) async fn run(mut self) {
        let engine = Arc::clone(&self.engine);
        let (mut settings, mut ticks) =
            (engine.server.config.subscribe(), tokio::time::interval(TICK));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let (mut order, is_on) = (None, engine.server.config.load().appendonly);
            tokio::select! {
                biased;
                _ = settings.changed() => self.is_sync_wanted = true,
                () = engine.aof.sync_wanted.notified() => self.is_sync_wanted = true,
                _ = ticks.tick(), if is_on || self.tail.is_some() => {}
                received = self.orders.recv() => order = received,
                Some(outcome) = async { Some(self.rewrite.as_mut()?.writing.ended().await) } => {
                    self.end_rewrite(outcome);
                }
                Some(outcome) = async { Some(self.tail.as_mut()?.event().await) } => {
                    _ = outcome.map_err(|trouble| self.note_trouble(&trouble));
                }
            }
            // An order comes before the part of the log that follows it. So all that is gathered
            // before the orders are looked at belongs where they say.
            _ = self.with_tail(|tail| Ok(tail.gather()?));
            while let Some(order) = order.take().or_else(|| self.orders.try_recv().ok()) {
                if self.obey(order).is_break() {
                    return;
                }
            }
            self.advance(&engine.settings());
        }
    }

    fn obey(&mut self, order: Order) -> ControlFlow<()> {
        match order {
            Order::Rewrite(start) => self.begin_rewrite(*start),
            Order::Finish { mark, done } => {
                let outcome = self.finish(mark);
                let is_finished = outcome.is_ok();
                _ = done.send(outcome);
                if is_finished {
                    return ControlFlow::Break(());
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn advance(&mut self, settings: &Settings) {
        // The file may have been switched off, moved and switched on again since the last look.
        if settings.appendonly && self.directory.is_where(settings) {
            self.append(settings);
        } else {
            self.close();
        }
        self.publish(settings);
        if settings.appendonly && self.is_rewrite_due(settings) {
            self.persistence.schedule_rewrite();
        }
    }

    fn append(&mut self, settings: &Settings) {
        let mode = self.engine.modes.get();
        mode.panic_if_asked("aof");
        let limit = if mode.is_master() { u64::MAX } else { REPLICA_LIMIT };
        let is_written = self.with_tail(|tail| {
            tail.reader.set_limit(limit);
            tail.write()
        });
        if is_written.is_ok() && self.tail.is_some() && std::mem::take(&mut self.is_write_failing) {
            tracing::warn!("the append-only file can be written again");
        }
        let policy =
            if self.is_suspended(settings) { AppendFsync::No } else { settings.appendfsync };
        let is_busy = self.tail.as_ref().is_some_and(Tail::is_syncing);
        let is_wanted = !is_busy && std::mem::take(&mut self.is_sync_wanted);
        _ = self.with_tail(|tail| {
            let is_due = policy == AppendFsync::EverySec && rt::since(tail.last_sync) >= SECOND;
            match policy {
                _ if tail.synced == tail.written => {}
                AppendFsync::Always => tail.sync()?,
                _ if is_due || is_wanted => tail.start_sync(),
                _ => {}
            }
            Ok(())
        });
    }

    fn is_suspended(&self, settings: &Settings) -> bool {
        settings.no_appendfsync_on_rewrite && self.engine.snapshots.is_to_disk.load(Relaxed)
    }

    /// Works on the tail if there is one, and deals with what goes wrong.
    fn with_tail(&mut self, work: impl FnOnce(&mut Tail) -> Result<(), Trouble>) -> io::Result<()> {
        let outcome = self.tail.as_mut().map_or(Ok(()), work);
        outcome.inspect_err(|trouble| self.note_trouble(trouble)).map_err(io::Error::other)
    }

    fn note_trouble(&mut self, trouble: &Trouble) {
        match trouble {
            Trouble::CutOff(_) => self.files = Files::Stale,
            Trouble::Write(_) if self.is_write_failing => {}
            Trouble::Write(error) | Trouble::Sync(error) => {
                tracing::error!("cannot write to {}: {error}", self.directory.path().display());
                *self.engine.aof.last_error.lock() = error.to_string();
            }
        }
        match trouble {
            Trouble::Write(_) => return self.is_write_failing = true,
            Trouble::Sync(_) => self.files = Files::Broken,
            Trouble::CutOff(_) => {}
        }
        self.tail = None;
        if let Some(rewrite) = self.rewrite.take() {
            self.discard([rewrite.base].into_iter().chain(rewrite.increment));
            match trouble {
                Trouble::Sync(error) => self.conclude(Err(io::Error::other(error.to_string()))),
                _ => self.persistence.aof.status.lock().rewriting = Rewriting::No,
            }
        }
    }

    /// Stops following the log, after writing what it holds.
    fn close(&mut self) {
        let end = self.engine.log.end();
        _ = self.with_tail(|tail| tail.write_until(end).and_then(|()| tail.sync()));
        (self.tail, self.files, self.is_write_failing) = (None, Files::Stale, false);
        self.end_file.remove();
    }

    fn finish(&mut self, mark: Option<ReplicationMark>) -> io::Result<()> {
        if self.files != Files::Current && self.engine.settings().appendonly {
            return Err(io::Error::other("it does not hold the data until it has been rewritten"));
        }
        let end = mark.map_or_else(|| self.engine.log.end(), |mark| mark.offset);
        self.with_tail(|tail| {
            tail.write_until(end)?;
            // Do not fail the shutdown over the mark: without it, the next start just needs a full sync.
            _ = mark.map(|mark| tail.put_mark(mark));
            tail.sync()
        })?;
        self.note_end(&self.engine.settings());
        Ok(())
    }

    fn is_rewrite_due(&self, settings: &Settings) -> bool {
        let has_rested = |rest| self.last_failed_rewrite.is_none_or(|time| rt::since(time) >= rest);
        if self.tail.is_none() {
            return has_rested(RETRY.0);
        }
        let (status, percent) =
            (self.persistence.aof.status.lock(), settings.auto_aof_rewrite_percentage);
        percent > 0
            && status.size > settings.auto_aof_rewrite_min_size
            && status.size.saturating_mul(100) / status.base_size.max(1) >= 100 + percent
            && has_rested(RETRY.1)
    }

    fn begin_rewrite(&mut self, Start { capture, follow }: Start) {
        self.persistence.aof.status.lock().rewriting = Rewriting::Since(rt::now());
        let parts = self.rotate(follow).and_then(|increment| {
            let base = self.directory.next_base();
            self.directory.announce(&base).map(|()| (base, increment.clone())).inspect_err(|_| {
                self.tail.take_if(|_| self.files != Files::Current);
                self.discard(increment);
            })
        });
        match parts {
            Ok((base, increment)) => {
                let writing = Writing::start(&self.engine, capture, self.directory.path_of(&base));
                self.rewrite = Some(Rewrite { base, increment, writing });
            }
            Err(error) => {
                self.engine.spawn_blocking("the end of a snapshot", || drop(capture));
                self.conclude(Err(error));
            }
        }
    }

    /// Ends the tail where a snapshot was taken, and starts the next there.
    fn rotate(&mut self, follow: Option<(ReplicationMark, Reader)>) -> io::Result<Option<Part>> {
        match &follow {
            Some((mark, _)) => {
                let outcome =
                    self.with_tail(|t| t.write_until(mark.offset).and_then(|()| t.sync()));
                // If the old files have been given up, this rewrite is just what they need.
                outcome.or_else(|error| if self.tail.is_some() { Err(error) } else { Ok(()) })?;
            }
            None => self.close(),
        }
        if self.files != Files::Current {
            self.directory = Directory::open_to_replace(&self.engine.settings());
        }
        self.directory.create()?;
        let Some((mark, reader)) = follow else { return Ok(None) };
        let increment = self.directory.next_increment();
        let path = self.directory.path_of(&increment);
        let tail = Tail::open(&path, reader, mark.db, self.framing(mark)).and_then(|tail| {
            let is_listed = self.files == Files::Current;
            if is_listed { self.directory.add(increment.clone()) } else { Ok(()) }.map(|()| tail)
        });
        self.tail = Some(tail.inspect_err(|_| self.discard([increment.clone()]))?);
        self.measure();
        Ok(Some(increment))
    }

    fn end_rewrite(&mut self, outcome: io::Result<()>) {
        // Flush the new increment first: the old files may have writes on disk that it does not.
        let outcome = outcome.and_then(|()| self.with_tail(Tail::sync));
        let Some(Rewrite { base, increment, .. }) = self.rewrite.take() else { return };
        match outcome.and_then(|()| self.directory.replace(base.clone(), increment.clone())) {
            Ok(old) => {
                self.discard(old);
                self.files = if self.tail.is_some() { Files::Current } else { Files::Stale };
                self.persistence.aof.status.lock().base_size = self.directory.size();
                self.measure();
                self.conclude(Ok(()));
            }
            Err(error) => {
                self.tail.take_if(|_| self.files != Files::Current);
                self.discard([base].into_iter().chain(increment));
                self.conclude(Err(error));
            }
        }
    }

    fn conclude(&mut self, outcome: io::Result<()>) {
        self.last_failed_rewrite = outcome.is_err().then(rt::now);
        self.publish(&self.engine.settings());
        let mut status = self.persistence.aof.status.lock();
        if let Rewriting::Since(start) = std::mem::take(&mut status.rewriting) {
            status.last_duration = Some(rt::since(start));
        }
        let path = self.directory.path().display();
        match outcome {
            Ok(()) => {
                tracing::info!("rewrote the append-only file in {path}");
                (status.rewrites, status.failed_rewrites) = (status.rewrites + 1, 0);
            }
            Err(error) => {
                tracing::error!("cannot rewrite the append-only file in {path}: {error}");
                status.failed_rewrites += 1;
                *self.engine.aof.last_error.lock() = error.to_string();
            }
        }
        self.persistence.aof.rewrite_ended.send_replace(());
    }

    /// Deletes files that are not listed. Freeing a large one's blocks is slow, and happens when
    /// the last handle closes, so that is left to another thread.
    fn discard(&self, parts: impl IntoIterator<Item = Part>) {
        for path in self.directory.unlisted(parts) {
            let handle = rt::fs::File::open(&path);
            _ = rt::fs::remove_file(&path);
            rt::spawn_blocking(|| drop(handle));
        }
    }

    fn measure(&mut self) {
        let tail = self.tail.as_ref().filter(|_| self.files == Files::Current);
        self.settled_size = self.directory.size().saturating_sub(tail.map_or(0, |tail| tail.size));
    }

    fn note_end(&mut self, settings: &Settings) {
        if let (true, Files::Current, Some(tail)) =
            (settings.sync_replication, self.files, &self.tail)
        {
            self.end_file.note(settings, self.directory.end_at(tail.size));
        }
    }

    /// Tells the node how far the file has come.
    fn publish(&mut self, settings: &Settings) {
        // The end is noted first, so that it covers whatever the node goes on to confirm.
        self.note_end(settings);
        let tail = self.tail.as_ref();
        let is_failing = self.is_write_failing || self.files == Files::Broken;
        if self.engine.modes.get().append_failed != is_failing {
            self.engine.modes.update(|mode| mode.append_failed = is_failing);
        }
        let mut status = self.persistence.aof.status.lock();
        status.size = self.settled_size + tail.map_or(0, |tail| tail.size);
        status.is_syncing = tail.is_some_and(Tail::is_syncing);
        drop(status);
        self.engine.aof.offsets.send_if_modified(|progress| {
            // Checked in here, so that no offset of an old stream is published after its end.
            let tail = tail.filter(|tail| tail.reader.lag().is_ok());
            let synced = match self.files {
                Files::Current => tail.map(|tail| tail.synced),
                Files::Stale => None,
                Files::Broken => progress.synced,
            };
            let (written, is_suspended) = (tail.map(|t| t.written), self.is_suspended(settings));
            let new = AofOffsets { era: progress.era, written, synced, is_failing, is_suspended };
            std::mem::replace(progress, new) != new
        });
    }
}
