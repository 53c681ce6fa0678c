//! Brings the data back when a node starts.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_core::id::Id;
use standfast_core::rt;
use standfast_core::rt::fs::{self, OpenOptions};
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_store::Expired;
use standfast_store::rdb::ReplicationMark;

use super::aof::{Directory, End};
use super::fault::{Fault, Remedy};
use super::reading::Reading;
use super::replay::Replay;
use super::{Persistence, saves};
use crate::engine::Exclusive;

const REPORT_EVERY: Duration = Duration::from_secs(2);

/// How far loading has come, or came.
#[derive(Clone, Copy, Debug)]
pub(super) struct Loading {
    pub(super) started: (UnixMillis, Instant),
    last_report: Instant,
    pub(super) total_bytes: u64,
    pub(super) loaded_bytes: u64,
    pub(super) keys: u64,
    pub(super) expired_keys: u64,
}

impl Default for Loading {
    fn default() -> Self {
        let (started, last_report) = ((UnixMillis::now(), rt::now()), rt::now());
        Self { started, last_report, total_bytes: 0, loaded_bytes: 0, keys: 0, expired_keys: 0 }
    }
}

impl Loading {
    pub(super) fn percent(&self) -> f64 {
        (100.0 * self.loaded_bytes as f64 / self.total_bytes.max(1) as f64).min(100.0)
    }

    fn advance(&mut self, bytes: u64) {
        self.loaded_bytes += bytes;
        if rt::since(self.last_report) >= REPORT_EVERY {
            self.last_report = rt::now();
            tracing::info!("loading: {:.0}% of {} bytes", self.percent(), self.total_bytes);
        }
    }
}

/// What a node found in its directory.
pub(crate) struct Loaded {
    /// Where in the replication stream the data ends, if the files say.
    pub(crate) mark: Option<ReplicationMark>,
    /// The append-only file, if the data came from there.
    pub(crate) aof: Option<Directory>,
    /// Whether the append-only file ends before a point that it had reached. The evidence is
    /// discarded by [`Persistence::start_aof`].
    pub(crate) is_short: bool,
}

impl Persistence {
    /// Loads the node's files, and has the log go on from where they end.
    pub(crate) async fn load(self: &Arc<Self>) -> Result<Loaded, String> {
        let (engine, persistence) = (&self.engine, Arc::clone(self));
        let loaded = rt::spawn_blocking(move || persistence.read_files()).await;
        let loaded = loaded.map_err(|error| error.to_string())?.map_err(|fault| advice(&fault))?;
        if let Some(mark) = loaded.mark.filter(|it| it.db.0 < engine.keyspace.layout().databases())
        {
            let resume = |exclusive: &Exclusive| {
                engine.log.restart_at(exclusive, mark);
                if self.starts_own_stream() {
                    // The old stream may have gone on beyond the file. Under a new ID, only
                    // replicas that are not past the mark can continue.
                    engine.log.rename(Id::random());
                }
            };
            engine.exclusively(resume).await;
        }
        self.saves.lock().saved_changes = engine.changes();
        Ok(loaded)
    }

    /// Whether there is a snapshot in the node's directory.
    pub(crate) fn has_snapshot(&self) -> bool {
        fs::metadata(saves::path(&self.engine.settings())).is_ok()
    }

    /// Whether the node goes on as a master at once. With `sync-replication` it may yet have to
    /// follow another, so its data must stay just what the stream made it.
    fn starts_own_stream(&self) -> bool {
        self.engine.modes.get().is_master() && !self.engine.settings().sync_replication
    }

    fn read_files(&self) -> Result<Loaded, Fault> {
        let settings = &self.engine.settings();
        let progress = &|bytes| self.loading.lock().advance(bytes);
        let reading = Reading { keyspace: &self.engine.keyspace, settings, progress };
        let directory =
            settings.appendonly.then(|| Directory::open(settings)?.ensure_listed()).transpose()?;
        if let Some(mut directory) = directory.filter(|directory| !directory.files().is_empty()) {
            let files = directory.files();
            let mark = self.timed(&files, || self.read_aof(&reading, &files))?;
            directory.loaded_offset = mark.map(|mark| mark.offset);
            let is_short = is_short(directory.end(), settings);
            return Ok(Loaded { mark, aof: Some(directory), is_short });
        }
        let (path, mut mark) = (saves::path(settings), None);
        if fs::exists(&path).map_err(Fault::io(&path))? {
            if settings.appendonly {
                tracing::warn!("there is no append-only file yet, so it starts from the snapshot");
            }
            mark = self.timed(std::slice::from_ref(&path), || self.read_rdb(&reading, &path))?;
        }
        Ok(Loaded { mark, aof: None, is_short: is_short(End::default(), settings) })
    }

    fn timed<T>(
        &self,
        files: &[PathBuf],
        read: impl FnOnce() -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let total_bytes = files.iter().flat_map(fs::metadata).map(|metadata| metadata.len()).sum();
        *self.loading.lock() = Loading { total_bytes, ..Loading::default() };
        files.iter().for_each(|file| tracing::info!("loading {}", file.display()));
        let (start, outcome) = (rt::now(), read()?);
        let keys = self.engine.key_count();
        tracing::info!("loaded {keys} keys in {:.3} seconds", rt::since(start).as_secs_f64());
        Ok(outcome)
    }

    fn read_rdb(&self, reading: &Reading, path: &Path) -> Result<Option<ReplicationMark>, Fault> {
        let expired = if self.starts_own_stream() { Expired::Delete } else { Expired::Keep };
        let metadata = reading.snapshot(path, expired)?;
        self.executor.restore(&metadata).map_err(|problem| Fault::new(path, problem))?;
        let mut loading = self.loading.lock();
        (loading.keys, loading.expired_keys) = (metadata.summary.keys, metadata.summary.expired);
        Ok(metadata.replication)
    }

    fn read_aof(
        &self,
        reading: &Reading<'_>,
        files: &[PathBuf],
    ) -> Result<Option<ReplicationMark>, Fault> {
        let mut position = None;
        for path in files {
            // Each file starts in database 0.
            let mut replay = Replay::new(&self.executor);
            match reading.any(path, &mut position, &mut replay) {
                Ok(()) => {}
                Err(fault) if Some(path) != files.last() => return Err(fault.without_remedy()),
                Err(fault) => drop_unfinished(fault, reading.settings)?,
            }
            self.loading.lock().keys += replay.keys;
        }
        Ok(position)
    }
}

/// Whether the append-only file has been longer than it is, which is then logged.
fn is_short(end: End, settings: &Settings) -> bool {
    let is_noted = settings.sync_replication && settings.appendonly;
    let Some(noted) = End::noted(settings).filter(|noted| is_noted && end < *noted) else {
        return false;
    };
    tracing::warn!(
        "the append-only file is shorter than it was: it had reached {noted}, and now ends at \
         {end}, so this node may lack writes that it confirmed"
    );
    true
}

/// Cuts off a last record that a crash left unfinished. Any other fault stands.
fn drop_unfinished(fault: Fault, settings: &Settings) -> Result<(), Fault> {
    let (Remedy::DropUnfinished(len), true) = (fault.remedy, settings.aof_load_truncated) else {
        return Err(fault);
    };
    tracing::warn!("{fault}, so it is dropped");
    let file = OpenOptions::new().write(true).open(&fault.path);
    file.and_then(|file| file.set_len(len).and_then(|()| file.sync_all()))
        .map_err(Fault::io(&fault.path))
}

fn advice(fault: &Fault) -> String {
    let remedy = match fault.sound_bytes() {
        Some(_) => "; `standfast check --fix` can cut off what follows, after making a backup",
        None => "",
    };
    format!("cannot load {fault}{remedy}")
}
