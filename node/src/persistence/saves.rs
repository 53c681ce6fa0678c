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

use super::Persistence;
use super::reading::Reading;
use super::writing::{self, Writing};
use crate::engine::{Exclusive, Occupancy, Turn};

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
    pub(super) saved_changes: u64,
    /// Whether [`Persistence::save_soon`] has been called since the last save began.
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
            is_wanted: false,
        }
    }
}

pub(super) fn path(settings: &Settings) -> PathBuf {
    settings.dir.join(&settings.dbfilename)
}

impl Persistence {
    pub(crate) fn unsaved_changes(&self) -> u64 {
        self.engine.changes().saturating_sub(self.saves.lock().saved_changes)
    }

    /// Starts a save: of this moment, if it can start `now`. The task says whether it succeeded.
    pub(super) fn start_save(
        self: &Arc<Self>,
        now: Option<(&Exclusive, Turn)>,
    ) -> Result<JoinHandle<bool>> {
        let call_off = match &mut *self.saves.lock() {
            Saves { running: Some(_), .. } => {
                return Err(Error::fixed("ERR Background save already in progress"));
            }
            saves => {
                (saves.running, saves.call_off) = (Some(rt::now()), Arc::default());
                Arc::clone(&saves.call_off)
            }
        };
        let (persistence, begun) =
            (Arc::clone(self), now.map(|(it, turn)| self.begin_save(it, turn)));
        Ok(self.engine.spawn("save", async move {
            let is_saved = tokio::select! {
                outcome = persistence.complete_save(begun) => {
                    persistence.engine.modes.update(|mode| mode.save_failed = outcome.is_err());
                    outcome.is_ok()
                }
                () = call_off.notified() => false,
            };
            let mut saves = persistence.saves.lock();
            saves.last_duration = saves.running.take().map(rt::since);
            saves.last_attempt = rt::now();
            is_saved
        }))
    }

    fn begin_save(&self, exclusive: &Exclusive, turn: Turn) -> (Writing, u64) {
        self.saves.lock().is_wanted = false;
        let capture = self.engine.capture(exclusive, turn, self.executor.metadata(exclusive));
        (
            Writing::start(&self.engine, capture, path(&self.engine.settings())),
            self.engine.changes(),
        )
    }

    async fn complete_save(&self, begun: Option<(Writing, u64)>) -> io::Result<()> {
        let (mut writing, changes) = match begun {
            Some(begun) => begun,
            None => {
                let turn = self.engine.snapshots.turn().await;
                self.engine.exclusively(|it| self.begin_save(it, turn)).await
            }
        };
        self.note_save(writing.ended().await, changes)
    }

    fn note_save(&self, outcome: io::Result<()>, changes: u64) -> io::Result<()> {
        let path = path(&self.engine.settings());
        outcome.inspect_err(|error| tracing::error!("cannot save {}: {error}", path.display()))?;
        tracing::info!("saved {}", path.display());
        let mut saves = self.saves.lock();
        saves.last_success = (UnixMillis::now(), rt::now());
        (saves.count, saves.saved_changes) = (saves.count + 1, changes);
        Ok(())
    }

    /// Saves soon if there are save points, after a change that a crash should not undo. The future
    /// waits for that for a while, and may be dropped.
    pub(crate) fn save_soon(self: &Arc<Self>) -> Option<impl Future<Output: Send> + use<>> {
        (!self.engine.modes.get().loading && !self.engine.settings().save.is_empty()).then(|| {
            self.saves.lock().is_wanted = true;
            tokio::time::timeout(FLUSH_PATIENCE, Arc::clone(self).until_saved())
        })
    }

    /// Returns once a save that began after the last [`Persistence::save_soon`] has ended.
    async fn until_saved(self: Arc<Self>) {
        loop {
            let is_wanted = match *self.saves.lock() {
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
    pub(crate) async fn save_finally(&self) -> io::Result<()> {
        self.saves.lock().call_off.notify_one();
        self.complete_save(None).await
    }

    /// Saves, and replaces the data with what the file then holds. All commands wait meanwhile.
    pub(crate) async fn reload(self: &Arc<Self>) -> Result {
        let (persistence, turn) = (Arc::clone(self), self.engine.snapshots.turn().await);
        let reloaded = rt::spawn_blocking(move || {
            rt::block_on(persistence.engine.exclusively(|it| persistence.reload_now(it, turn)))
        });
        reloaded.await.map_err(Error::err)?
    }

    fn reload_now(&self, exclusive: &Exclusive, turn: Turn) -> Result {
        let engine = &self.engine;
        engine.gate.occupy(Occupancy::Long);
        let (settings, keyspace) = (engine.settings(), engine.keyspace.empty_twin());
        let mut capture = engine.capture(exclusive, turn, self.executor.metadata(exclusive));
        let outcome = writing::write(&mut capture, &path(&settings), || true);
        self.note_save(outcome, engine.changes()).map_err(Error::err)?;
        let reading = Reading { keyspace: &keyspace, settings: &settings, progress: &|_| {} };
        reading.snapshot(&path(&settings), Expired::Keep).map_err(Error::err)?;
        engine.keyspace.adopt(keyspace);
        Ok(())
    }

    /// Saves if a save point has been reached, and again after a failure, so that `-MISCONF` clears.
    pub(crate) fn save_if_due(self: &Arc<Self>) {
        let (points, changes) = (&self.engine.settings().save, self.unsaved_changes());
        let saves = self.saves.lock();
        let is_due = if self.engine.modes.get().save_failed {
            !points.is_empty() && rt::since(saves.last_attempt) >= RETRY
        } else {
            let age = rt::since(saves.last_success.1);
            saves.is_wanted || points.iter().any(|it| changes >= it.changes && age >= it.after)
        };
        drop(saves);
        if is_due {
            _ = self.start_save(None);
        }
    }
}
