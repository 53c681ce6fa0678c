//! Snapshots to `dbfilename`: on request, on schedule and on shutdown.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_core::command::{Error, Result};
use standfast_core::rt;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_store::Expired;
use tokio::task::JoinHandle;

use super::reading::Reading;
use super::writing::{self, Writing};
use crate::Node;
use crate::engine::gate::Occupancy;
use crate::engine::snapshot::Turn;

const POLL: Duration = Duration::from_millis(10);
/// The wait after a save has failed.
const RETRY: Duration = Duration::from_secs(5);
/// How long `FLUSHALL` waits for its save, which may be in line behind a replica's snapshot.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Saves {
    /// When the save that is under way was asked for.
    pub(super) running: Option<Instant>,
    call_off: Arc<tokio::sync::Notify>,
    /// When the last save succeeded, or else the node started.
    pub(super) last_success: (UnixMillis, Instant),
    last_attempt: Instant,
    pub(super) last_duration: Option<Duration>,
    pub(super) count: u64,
    /// How many of the node's changes the file holds.
    saved_changes: u64,
    /// Changes that no command made: the keys of each full sync.
    pub(super) other_changes: u64,
    /// Whether [`Node::save_soon`] has been called since the last save began.
    is_wanted: bool,
}

impl Default for Saves {
    fn default() -> Self {
        Self {
            running: None,
            call_off: Arc::default(),
            last_success: (UnixMillis::now(), rt::now()),
            last_attempt: rt::now(),
            last_duration: None,
            count: 0,
            saved_changes: 0,
            other_changes: 0,
            is_wanted: false,
        }
    }
}

pub(super) fn path(settings: &Settings) -> PathBuf {
    settings.dir.join(&settings.dbfilename)
}

impl Node {
    fn changes(&self) -> u64 {
        self.total(|stats| &stats.changes) + self.persistence.saves.lock().other_changes
    }

    pub(super) fn unsaved_changes(&self) -> u64 {
        self.changes().saturating_sub(self.persistence.saves.lock().saved_changes)
    }

    /// Counts from here on, because what came before is on disk.
    pub(super) fn forget_changes(&self) {
        self.persistence.saves.lock().saved_changes = self.changes();
    }

    /// Starts a save. With a `turn`, the caller excludes all commands and the snapshot is of this
    /// moment. The task says whether it succeeded.
    pub(super) fn start_save(self: &Arc<Self>, turn: Option<Turn>) -> Result<JoinHandle<bool>> {
        let call_off = match &mut *self.persistence.saves.lock() {
            Saves { running: Some(_), .. } => {
                return Err(Error::fixed("ERR Background save already in progress"));
            }
            saves => {
                (saves.running, saves.call_off) = (Some(rt::now()), Arc::default());
                Arc::clone(&saves.call_off)
            }
        };
        let (node, begun) = (Arc::clone(self), turn.map(|turn| self.begin_save(turn)));
        Ok(self.runtime.spawn(async move {
            let is_saved = tokio::select! {
                outcome = node.complete_save(begun) => {
                    node.modes.update(|mode| mode.save_failed = outcome.is_err());
                    outcome.is_ok()
                }
                () = call_off.notified() => false,
            };
            let mut saves = node.persistence.saves.lock();
            saves.last_duration = saves.running.take().map(|start| rt::since(start));
            saves.last_attempt = rt::now();
            is_saved
        }))
    }

    /// The caller excludes all commands.
    fn begin_save(self: &Arc<Self>, turn: Turn) -> (Writing, u64) {
        self.persistence.saves.lock().is_wanted = false;
        let capture = self.capture(turn, self.metadata());
        (self.write_snapshot(capture, path(&self.settings())), self.changes())
    }

    async fn complete_save(self: &Arc<Self>, begun: Option<(Writing, u64)>) -> io::Result<()> {
        let (mut writing, changes) = match begun {
            Some(begun) => begun,
            None => {
                let turn = self.snapshots.turn().await;
                self.exclusively(|_| self.begin_save(turn)).await
            }
        };
        self.note_save(writing.ended().await, changes)
    }

    fn note_save(&self, outcome: io::Result<()>, changes: u64) -> io::Result<()> {
        let path = path(&self.settings());
        outcome.inspect_err(|error| tracing::error!("cannot save {}: {error}", path.display()))?;
        tracing::info!("saved {}", path.display());
        let mut saves = self.persistence.saves.lock();
        saves.last_success = (UnixMillis::now(), rt::now());
        (saves.count, saves.saved_changes) = (saves.count + 1, changes);
        Ok(())
    }

    /// Saves soon if there are save points, after a change that a crash should not undo. The future
    /// waits for that for a while, and may be dropped.
    pub fn save_soon(self: &Arc<Self>) -> Option<impl Future<Output: Send> + use<>> {
        (!self.modes.get().loading && !self.settings().save.is_empty()).then(|| {
            self.persistence.saves.lock().is_wanted = true;
            tokio::time::timeout(FLUSH_PATIENCE, Arc::clone(self).until_saved())
        })
    }

    /// Returns once a save that began after the last such call has ended.
    async fn until_saved(self: Arc<Self>) {
        loop {
            let is_wanted = match *self.persistence.saves.lock() {
                Saves { is_wanted: false, running: None, .. } => return,
                Saves { is_wanted, .. } => is_wanted,
            };
            if is_wanted && let Ok(saved) = self.start_save(None) {
                _ = saved.await;
                return;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Saves for a shutdown, in place of any save that is under way.
    pub(super) async fn save_finally(self: &Arc<Self>) -> io::Result<()> {
        self.persistence.saves.lock().call_off.notify_one();
        self.replication.replicas.disconnect_unsynchronised();
        self.complete_save(None).await
    }

    /// Saves, and replaces the data with what the file then holds, as `DEBUG RELOAD` does. All
    /// commands wait meanwhile.
    pub async fn reload(self: &Arc<Self>) -> Result {
        let (node, turn) = (Arc::clone(self), self.snapshots.turn().await);
        let reloaded = rt::spawn_blocking(move || {
            node.runtime.block_on(node.exclusively(|_| {
                node.gate.occupy(Occupancy::Long);
                let (settings, keyspace) = (node.settings(), node.keyspace.empty_twin());
                let (path, mut capture) = (path(&settings), node.capture(turn, node.metadata()));
                let outcome = writing::write(&mut capture, &path, || true);
                node.note_save(outcome, node.changes()).map_err(Error::err)?;
                let reading =
                    Reading { keyspace: &keyspace, settings: &settings, progress: &|_| {} };
                reading.snapshot(&path, Expired::Keep).map_err(Error::err)?;
                node.keyspace.adopt(keyspace);
                Ok(())
            }))
        });
        reloaded.await.map_err(Error::err)?
    }
}

/// Saves when a save point is reached, and again after a failure, so that `-MISCONF` clears.
pub(super) async fn save_on_schedule(node: Arc<Node>) {
    loop {
        node.rounds.next().await;
        let (settings, changes) = (node.settings(), node.unsaved_changes());
        let (since_success, since_attempt, is_wanted) = {
            let saves = node.persistence.saves.lock();
            (rt::since(saves.last_success.1), rt::since(saves.last_attempt), saves.is_wanted)
        };
        let is_due = if node.modes.get().save_failed {
            !settings.save.is_empty() && since_attempt >= RETRY
        } else {
            is_wanted
                || settings
                    .save
                    .iter()
                    .any(|point| changes >= point.changes && since_success >= point.after)
        };
        if is_due && !node.shutdown.is_under_way() {
            _ = node.start_save(None);
        }
    }
}
