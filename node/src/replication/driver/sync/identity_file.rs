//! `standfast-PORT.copy`, by which a node that has lost nothing stays the same copy over a restart.
//!
//! The file may exist only while the disk holds all that the node has confirmed: after a clean
//! shutdown, or throughout under `appendfsync always`.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use standfast_core::durable;
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::quorum::{CopyId, PersistentState};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::{AppendFsync, Settings};
use standfast_store::rdb::ReplicationMark;

use super::Membership;
use crate::replication::Replication;

const FORMAT: u32 = 1;

type StreamEnd = (Id, ReplicationOffset);

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    /// How far the data must reach. `None` if it is whatever the append-only file holds.
    stream: Option<StreamEnd>,
    #[serde(rename = "memory")]
    state: PersistentState,
}

pub(super) struct IdentityFile {
    path: PathBuf,
    /// What the file says, if there is one. It is locked while that changes.
    written: Mutex<Option<Identity>>,
    /// Whether everything is flushed before it is confirmed. Once off, it stays off.
    is_durable: AtomicBool,
    /// The node is shutting down, and confirms nothing more.
    is_exiting: AtomicBool,
}

fn flushes_every_write(settings: &Settings) -> bool {
    settings.appendonly
        && settings.appendfsync == AppendFsync::Always
        && !settings.no_appendfsync_on_rewrite
}

/// What the file must not be out of date about: the copy, the epoch, and whether it is in sync.
type Identity = (CopyId, Option<(Epoch, bool)>);

fn identity_of(PersistentState { copy, record }: &PersistentState) -> Identity {
    (*copy, record.as_ref().map(|record| (record.epoch(), record.members().contains(copy))))
}

impl IdentityFile {
    /// Reads the file, and gives its state if the data that was loaded is what it tells of.
    pub(super) fn open(
        settings: &Settings,
        mark: Option<ReplicationMark>,
        from_aof: bool,
    ) -> io::Result<(Self, Option<PersistentState>)> {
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
        let state =
            file.filter(|file| file.format == FORMAT && is_true(file)).map(|file| file.state);
        let is_durable = settings.sync_replication && flushes_every_write(settings);
        let (written, is_exiting) = Default::default();
        let identity = Self { path, written, is_durable: is_durable.into(), is_exiting };
        match &state {
            Some(state) if is_durable && from_aof => identity.write(state.clone(), None)?,
            _ if bytes.is_some() => identity.remove()?,
            _ => {}
        }
        if bytes.is_some() && state.is_none() {
            let path = identity.path.display();
            tracing::warn!("the data is not what {path} tells of, so this is a new copy");
        }
        Ok((identity, state))
    }

    fn write(&self, state: PersistentState, stream: Option<StreamEnd>) -> io::Result<()> {
        let mut written = self.written.lock();
        if stream.is_some() || self.is_durable.load(SeqCst) {
            let file = File { format: FORMAT, stream, state };
            durable::write(&self.path, &serde_json::to_vec(&file)?)?;
            *written = Some(identity_of(&file.state));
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

    /// Removes the file if it names another copy than this, before the data is replaced.
    pub(super) fn remove_unless(&self, copy: CopyId) -> io::Result<()> {
        let is_other = self.written.lock().is_some_and(|(written, _)| written != copy);
        if is_other { self.remove() } else { Ok(()) }
    }

    pub(super) fn is_exiting(&self) -> bool {
        self.is_exiting.load(SeqCst)
    }
}

impl Membership {
    /// Waits until a restart would bring back all that the node has now, if it promises that.
    pub(super) async fn make_durable(&self) -> io::Result<()> {
        let (identity, aof, end) = (&self.identity, &self.engine.aof, self.engine.log.end());
        // `CONFIG SET` may end the promise meanwhile, and then no flush may ever come.
        while identity.is_durable.load(SeqCst) && aof.synced() < Some(end) {
            _ = tokio::time::timeout(Duration::from_millis(100), aof.until_synced(end)).await;
        }
        if identity.is_durable.load(SeqCst) {
            let written = *identity.written.lock();
            let state = Some(self.member.lock())
                .filter(|member| Some(identity_of(member.persistent_state())) != written)
                .map(|member| member.persistent_state().clone());
            if let Some(state) = state {
                rt::block_in_place(|| identity.write(state, None))?;
            }
        }
        Ok(())
    }
}

impl Replication {
    /// Removes the file before settings take effect under which a crash could make it untrue.
    pub(crate) fn prepare_identity_for(&self, settings: &Settings) -> io::Result<()> {
        let Some(Membership { identity, .. }) = self.membership() else { return Ok(()) };
        let ends = !flushes_every_write(settings) && identity.is_durable.swap(false, SeqCst);
        if ends { identity.remove() } else { Ok(()) }
    }

    /// Runs a shutdown's `save`, which says whether the node may exit. Nothing is confirmed from
    /// its start on, so if the data is saved, the node comes back as the same copy.
    pub(crate) async fn keeping_identity(&self, save: impl Future<Output = bool>) -> bool {
        let Some(Membership { identity, member, .. }) = self.membership() else {
            return save.await;
        };
        identity.is_exiting.store(true, SeqCst);
        let history = self.engine.log.history();
        if !save.await {
            identity.is_exiting.store(false, SeqCst);
            return false;
        }
        if self.engine.log.is_active() {
            let state = member.lock().persistent_state().clone();
            let stream = (!identity.is_durable.load(SeqCst)).then_some((history.id, history.end));
            if let Err(error) = identity.write(state, stream) {
                let path = identity.path.display();
                tracing::warn!(
                    "cannot write {path}, so the node will return as a new copy: {error}"
                );
            }
        }
        true
    }
}
