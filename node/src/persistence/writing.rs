//! Writes a snapshot to a file.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::durable::Replacement;
use standfast_core::rt;
use standfast_core::rt::fs::{self, File};
use tokio::sync::oneshot;

use crate::engine::{Capture, Engine};

/// Flushing this often keeps the last flush short, and those of the append-only file too.
const SYNC_EVERY: usize = 32 << 20;
/// A temporary file that has not been written to for this long was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

/// A file that is being written on another thread. Dropping this gives that up.
pub(super) struct Writing(oneshot::Receiver<io::Result<()>>);

impl Writing {
    /// Safe to cancel.
    pub(super) async fn ended(&mut self) -> io::Result<()> {
        (&mut self.0).await.map_err(io::Error::other)?
    }

    /// Replaces the file at `path`, or leaves it as it is.
    pub(super) fn start(engine: &Arc<Engine>, mut capture: Capture, path: PathBuf) -> Self {
        let (shared, (done, outcome)) = (Arc::clone(engine), oneshot::channel());
        engine.snapshots.is_to_disk.store(true, Relaxed);
        engine.spawn_blocking("a snapshot's file", move || {
            shared.modes.get().panic_if_asked("snapshot");
            let outcome = write(&mut capture, &path, || !done.is_closed());
            shared.snapshots.is_to_disk.store(false, Relaxed);
            // Only now may the next snapshot start, so an older file never replaces a newer one.
            drop(capture);
            _ = done.send(outcome);
        });
        Self(outcome)
    }
}

pub(super) fn write(
    capture: &mut Capture,
    path: &Path,
    is_wanted: impl Fn() -> bool,
) -> io::Result<()> {
    remove_abandoned(path);
    let (mut file, mut unsynced) = (Replacement::create(path)?, 0);
    _ = file.file().try_lock();
    for chunk in capture {
        if !is_wanted() {
            return Err(io::Error::other("it was called off"));
        }
        file.write_all(&chunk)?;
        unsynced += chunk.len();
        if unsynced >= SYNC_EVERY {
            file.file().sync_data()?;
            unsynced = 0;
        }
    }
    file.commit()
}

/// Deletes the half-written files that crashes have left beside `path`. Other nodes may share the
/// directory, so the files that are still being written are locked.
fn remove_abandoned(path: &Path) {
    let is_number = |text: &str| text.parse::<u64>().is_ok();
    for entry in fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let numbers = name.to_str().and_then(|name| name.strip_prefix("temp-")?.split_once('-'));
        let age = || {
            let modified = entry.metadata().ok().filter(|m| m.is_file())?.modified().ok()?;
            rt::wall_clock().duration_since(modified).ok()
        };
        if numbers.is_some_and(|(pid, serial)| is_number(pid) && is_number(serial))
            && age().is_some_and(|age| age > ABANDONED_AFTER)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            _ = fs::remove_file(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn only_old_unlocked_files_with_our_kind_of_name_are_removed() {
        let directory = tempfile::tempdir().unwrap();
        let names = ["temp-1-0", "temp-2-0", "temp-3-0", "temp-4.rdb", "temp-my-notes"];
        let files = names.map(|name| File::create(directory.path().join(name)).unwrap());
        [0, 1, 3, 4].iter().for_each(|&i| files[i].set_modified(SystemTime::UNIX_EPOCH).unwrap());
        files[1].lock().unwrap();
        remove_abandoned(&directory.path().join("dump.rdb"));
        let kept = names.map(|name| directory.path().join(name).exists());
        assert_eq!(kept, [false, true, true, true, true]);
    }
}
