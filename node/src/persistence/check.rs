//! Verifies files without a running node, and cuts off a damaged tail.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use standfast_core::durable::{self, Replacement};
use standfast_core::rt::fs::{self, File, OpenOptions};
use standfast_core::settings::Settings;
use standfast_store::rdb::{self, Metadata, ReplicationMark};
use standfast_store::{Keyspace, Layout};

use super::aof::commands::{Located, Refusal};
use super::aof::manifest::Manifest;
use super::fault::{Fault, Remedy};
use super::reading::{Contents, Reading, is_increment};

/// The most databases that a node can be given.
const DATABASES: usize = 1 << 16;

/// What a sound file holds.
#[derive(Debug, Default)]
pub struct Inventory {
    /// The file.
    pub path: PathBuf,
    /// The snapshot that it is or starts with.
    pub snapshot: Option<Metadata>,
    /// How many commands it has, not counting `MULTI` and `EXEC`.
    pub commands: u64,
}

impl Contents for Inventory {
    fn snapshot(&mut self, metadata: Metadata) -> Result<(), String> {
        self.snapshot = Some(metadata);
        Ok(())
    }

    fn commands(&mut self, commands: &[Located<'_>]) -> Result<(), Refusal> {
        self.commands += commands.len() as u64;
        Ok(())
    }
}

/// Verifies an RDB file, an append-only file, or all the files of a manifest or of its directory.
/// The keys of a snapshot are loaded, so this takes as much memory as they do.
pub fn check(path: &Path) -> Result<Vec<Inventory>, Fault> {
    let files = match manifests_in(path)[..] {
        [ref manifest] => files_of(manifest)?,
        _ if fs::metadata(path).is_ok_and(|it| it.is_dir()) => {
            return Err(Fault::new(path, "expected exactly one manifest here"));
        }
        _ if is_manifest(path) => files_of(path)?,
        _ => vec![path.to_owned()],
    };
    let mut position = None;
    files.iter().map(|file| check_file(file, &mut position)).collect()
}

fn check_file(path: &Path, position: &mut Option<ReplicationMark>) -> Result<Inventory, Fault> {
    let (keyspace, settings) = (Keyspace::new(Layout::Databases(DATABASES)), Settings::default());
    let reading = Reading { keyspace: &keyspace, settings: &settings, progress: &|_| {} };
    let mut inventory = Inventory { path: path.to_owned(), ..Inventory::default() };
    let is_named_rdb = path.extension().is_some_and(|extension| extension == "rdb");
    let outcome = if is_named_rdb {
        let metadata = reading.snapshot(path, standfast_store::Expired::Keep);
        metadata.map(|it| (*position, inventory.snapshot) = (it.replication, Some(it)))
    } else {
        reading.any(path, position, &mut inventory)
    };
    match outcome {
        Ok(()) => Ok(inventory),
        // Offer no cut if nothing is sound, as this may be some other kind of file.
        Err(fault) if fault.remedy == Remedy::CutCommands(0) && !is_increment(path) => {
            Err(fault.without_remedy())
        }
        Err(fault) if is_built_upon(path) => Err(fault.without_remedy()),
        Err(fault) => Err(fault),
    }
}

fn is_manifest(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "manifest")
}

fn manifests_in(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| is_manifest(path)).collect()
}

fn files_of(manifest: &Path) -> Result<Vec<PathBuf>, Fault> {
    Ok(Manifest::read(manifest)?.parts().map(|part| manifest.with_file_name(&part.name)).collect())
}

/// Whether a manifest beside a file lists another after it.
fn is_built_upon(path: &Path) -> bool {
    let Ok(path) = fs::canonicalize(path) else { return false };
    let mut lists = manifests_in(&path.with_file_name(".")).into_iter().flat_map(|m| files_of(&m));
    lists.any(|files| files.split_last().is_some_and(|(_, earlier)| earlier.contains(&path)))
}

impl Fault {
    /// Copies the file, and then cuts off its damaged tail. Returns the copy's path, or `None` if
    /// no cut would mend the file.
    pub fn repair(&self) -> io::Result<Option<PathBuf>> {
        let Some(len) = self.sound_bytes() else { return Ok(None) };
        let backup = back_up(&self.path)?;
        let mut repaired = Replacement::create(&self.path)?;
        io::copy(&mut File::open(&self.path)?.take(len), &mut repaired)?;
        if matches!(self.remedy, Remedy::CutSnapshot(_)) {
            repaired.write_all(&rdb::makeshift_ending())?;
        }
        repaired.commit().map(|()| Some(backup))
    }
}

/// Copies a file to `NAME.bak`, or to `NAME.bak2` and so on if that is taken.
fn back_up(path: &Path) -> io::Result<PathBuf> {
    let mut backup = path.with_added_extension("bak");
    for serial in 2u64.. {
        match OpenOptions::new().write(true).create_new(true).open(&backup) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                backup = path.with_added_extension(format!("bak{serial}"));
            }
            opened => {
                let copy = opened?;
                let copied = fs::copy(path, &backup).and_then(|_| copy.sync_all());
                copied.inspect_err(|_| _ = fs::remove_file(&backup))?;
                break;
            }
        }
    }
    durable::sync_parent(&backup).map(|()| backup)
}
