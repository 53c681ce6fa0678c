//! `standfast-PORT.copy`, by which a node that has lost nothing stays the same copy over a restart.
//!
//! The file may exist only while the disk holds all that the node has confirmed: after a clean
//! shutdown, or throughout under `appendfsync always`.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde::{Deserialize, Serialize};
use standfast_core::durable;
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::quorum::{CopyId, Memory};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::{AppendFsync, Settings};
use standfast_store::rdb::ReplicationMark;

use super::Seat;
use crate::Node;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    /// How far the data must reach. `None` if it is whatever the append-only file holds.
    stream: Option<(Id, ReplicationOffset)>,
    memory: Memory,
}

pub(super) struct Keepsake {
    path: PathBuf,
    /// What the file says, if there is one. It is locked while that changes.
    written: Mutex<Option<Summary>>,
    /// Whether everything is flushed before it is confirmed. Once off, it stays off.
    is_durable: AtomicBool,
    /// The node is shutting down, and confirms nothing more.
    is_sealed: AtomicBool,
}

fn flushes_every_write(settings: &Settings) -> bool {
    settings.appendonly
        && settings.appendfsync == AppendFsync::Always
        && !settings.no_appendfsync_on_rewrite
}

/// The part of a memory that must not be out of date: the copy, the epoch, and whether it is in sync.
type Summary = (CopyId, Option<(Epoch, bool)>);

fn summary(Memory { copy, record }: &Memory) -> Summary {
    (*copy, record.as_ref().map(|record| (record.epoch(), record.members().contains(copy))))
}

impl Keepsake {
    /// Reads the file, and gives its memory if the data that was loaded is what it tells of.
    pub(super) fn open(
        settings: &Settings,
        mark: Option<ReplicationMark>,
        from_aof: bool,
    ) -> io::Result<(Self, Option<Memory>)> {
        let path = settings.dir.join(format!("standfast-{}.copy", settings.main_port()));
        let bytes = match rt::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other?),
        };
        let file = bytes.as_ref().and_then(|bytes| serde_json::from_slice::<File>(bytes).ok());
        let is_true = |file: &File| match file.stream {
            Some((id, offset)) => mark.is_some_and(|mark| mark.id == id && mark.offset >= offset),
            None => from_aof,
        };
        let memory =
            file.filter(|file| file.format == FORMAT && is_true(file)).map(|file| file.memory);
        let is_durable = settings.sync_replication && flushes_every_write(settings);
        let keepsake = Self {
            path,
            written: None.into(),
            is_durable: is_durable.into(),
            is_sealed: false.into(),
        };
        match &memory {
            Some(memory) if is_durable && from_aof => keepsake.write(memory.clone(), None)?,
            _ if bytes.is_some() => keepsake.remove()?,
            _ => {}
        }
        if bytes.is_some() && memory.is_none() {
            tracing::warn!(
                "the data is not what {} tells of, so this is a new copy",
                keepsake.path.display()
            );
        }
        Ok((keepsake, memory))
    }

    fn write(&self, memory: Memory, stream: Option<(Id, ReplicationOffset)>) -> io::Result<()> {
        let mut written = self.written.lock();
        if stream.is_some() || self.is_durable.load(SeqCst) {
            let summary = summary(&memory);
            durable::write(
                &self.path,
                &serde_json::to_vec(&File { format: FORMAT, stream, memory })?,
            )?;
            *written = Some(summary);
        }
        Ok(())
    }

    fn remove(&self) -> io::Result<()> {
        let mut written = self.written.lock();
        match rt::fs::remove_file(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removal => removal.and_then(|()| durable::sync_parent(&self.path))?,
        }
        *written = None;
        Ok(())
    }

    /// Removes the file if it names another copy than `memory`, before the data is replaced.
    pub(super) fn disown(&self, memory: &Memory) -> io::Result<()> {
        let is_other = self.written.lock().is_some_and(|(copy, _)| copy != memory.copy);
        if is_other { self.remove() } else { Ok(()) }
    }

    /// Stops keeping the file while the node runs.
    pub(super) fn give_up(&self) -> io::Result<()> {
        if self.is_durable.swap(false, SeqCst) { self.remove() } else { Ok(()) }
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.is_sealed.load(SeqCst)
    }
}

impl Node {
    /// Waits until a restart would bring back all that the node has now, if it promises that.
    pub(super) async fn secure_copy(&self, seat: &Seat) -> io::Result<()> {
        let keepsake = &seat.keepsake;
        let (aof, end) = (&self.aof, self.log.end());
        // The promise may be given up meanwhile, and then the file may never be flushed.
        while keepsake.is_durable.load(SeqCst) && aof.synced() < Some(end) {
            _ = tokio::time::timeout(std::time::Duration::from_millis(100), aof.until_synced(end))
                .await;
        }
        if keepsake.is_durable.load(SeqCst) {
            let written = *keepsake.written.lock();
            let memory = Some(seat.member.lock())
                .filter(|m| Some(summary(m.memory())) != written)
                .map(|m| m.memory().clone());
            if let Some(memory) = memory {
                rt::block_in_place(|| keepsake.write(memory, None))?;
            }
        }
        Ok(())
    }

    /// Takes note of new settings before they hold.
    pub(crate) fn reconsider_copy(&self, settings: &Settings) -> io::Result<()> {
        self.seat()
            .filter(|_| !flushes_every_write(settings))
            .map_or(Ok(()), |seat| seat.keepsake.give_up())
    }

    /// Runs a shutdown's `save`, which says whether the node may exit. Nothing is confirmed from its
    /// start on, so if the data is saved, the node comes back as the same copy.
    pub(crate) async fn keeping_copy(&self, save: impl Future<Output = bool>) -> bool {
        let Some(seat) = self.seat() else { return save.await };
        let keepsake = &seat.keepsake;
        keepsake.is_sealed.store(true, SeqCst);
        let history = self.log.history();
        if !save.await {
            keepsake.is_sealed.store(false, SeqCst);
            return false;
        }
        if self.log.is_active() {
            let memory = seat.member.lock().memory().clone();
            let stream = (!keepsake.is_durable.load(SeqCst)).then_some((history.id, history.end));
            if let Err(error) = keepsake.write(memory, stream) {
                tracing::warn!(
                    "cannot write {}, so the node will return as a new copy: {error}",
                    keepsake.path.display()
                );
            }
        }
        true
    }
}
