//! Reads and replaces `nodes.conf`, and keeps other processes away from it.

use std::fs::TryLockError;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use standfast_bus::{DamagedConf, NodesConf};
use standfast_core::durable::Replacement;
use standfast_core::id::Id;
use standfast_core::rt::fs::{self, File, MetadataExt, OpenOptions};

/// Why a node cannot start from its `nodes.conf`.
#[derive(Debug, thiserror::Error)]
pub(super) enum ConfError {
    /// Two nodes with one identity would undo each other's votes.
    #[error(
        "{0} is in use by another cluster node; give each node its own dir or cluster-config-file"
    )]
    Locked(PathBuf),
    /// The file is left as it is, for the operator to mend.
    #[error(
        "{0} is damaged at {1}. Mend it or restore it; removing it would start a new node that \
         has no slots and knows no cluster"
    )]
    Damaged(PathBuf, DamagedConf),
    /// The system refused.
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
}

/// The file, under the same `flock` that Redis takes.
#[derive(Debug)]
pub(super) struct ConfFile {
    path: PathBuf,
    locked: File,
}

impl ConfFile {
    /// Locks the file and reads it. If it is missing or empty, a new node is written to it.
    pub(super) fn open(path: &Path, tls: bool) -> Result<(Self, NodesConf), ConfError> {
        let failed = |error| ConfError::Io(path.to_owned(), error);
        let locked = lock(path).map_err(|error| match error {
            TryLockError::WouldBlock => ConfError::Locked(path.to_owned()),
            TryLockError::Error(error) => failed(error),
        })?;
        let (mut file, mut text) = (Self { path: path.to_owned(), locked }, Vec::new());
        file.locked.read_to_end(&mut text).map_err(failed)?;
        let conf = match text.is_empty() {
            true => NodesConf::fresh(Id::random(), Id::random()),
            false => {
                NodesConf::parse(&text, tls).map_err(|e| ConfError::Damaged(path.to_owned(), e))?
            }
        };
        // A node that cannot save cannot vote, so find that out now and not during a failover.
        file.save(&conf).map_err(failed)?;
        Ok((file, conf))
    }

    /// Replaces the file. The new one is locked before it takes the name, so there is no gap.
    pub(super) fn save(&mut self, conf: &NodesConf) -> io::Result<()> {
        let mut replacement = Replacement::create(&self.path)?;
        replacement.write_all(conf.to_string().as_bytes())?;
        let next = replacement.file().try_clone()?;
        next.try_lock()?;
        let outcome = replacement.commit();
        if is_at(&next, &self.path)? {
            self.locked = next;
        }
        outcome
    }
}

fn lock(path: &Path) -> Result<File, TryLockError> {
    loop {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false);
        let file = options.open(path).map_err(TryLockError::Error)?;
        file.try_lock()?;
        // Its owner may have replaced it meanwhile, and so let go of this one.
        if is_at(&file, path).map_err(TryLockError::Error)? {
            return Ok(file);
        }
    }
}

fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    Ok(file.metadata()?.ino() == fs::metadata(path)?.ino())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_outlasts_saves_and_ends_with_its_owner() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("nodes.conf");
        let (mut file, conf) = ConfFile::open(&path, false).unwrap();
        file.save(&conf).unwrap();
        assert!(matches!(ConfFile::open(&path, false), Err(ConfError::Locked(_))));
        drop(file);
        assert_eq!(ConfFile::open(&path, false).unwrap().1, conf);
    }
}
