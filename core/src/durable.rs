//! Replacing a file so that a crash leaves the old contents or the new, and never a mixture.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::rt;
use crate::rt::fs::{self, File, MetadataExt, OpenOptions, fchown};

/// Replaces the file at `path`. When this returns, the contents survive a power cut.
pub fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut replacement = Replacement::create(path)?;
    replacement.write_all(contents)?;
    replacement.commit()
}

/// Makes the creation, renaming or removal of the file at `path` survive a power cut.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// A file's next contents, written beside it, unbuffered. Dropping it discards them.
#[derive(Debug)]
pub struct Replacement {
    file: File,
    temporary: PathBuf,
    target: PathBuf,
}

impl Replacement {
    /// Begins to replace `path`, or what it links to, keeping its owner and permissions.
    pub fn create(path: &Path) -> io::Result<Self> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let (file, temporary) = loop {
            let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
            let temporary = target.with_file_name(format!("temp-{}-{serial}", rt::process::id()));
            match OpenOptions::new().read(true).write(true).create_new(true).open(&temporary) {
                // Containers reuse process ids, so a crash may have left this name behind.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                opened => break (opened?, temporary),
            }
        };
        let replacement = Self { file, temporary, target };
        if let Ok(old) = fs::metadata(&replacement.target) {
            // Only root may give a file away; anyone else keeps it.
            _ = fchown(&replacement.file, Some(old.uid()), Some(old.gid()));
            replacement.file.set_permissions(old.permissions())?;
        }
        Ok(replacement)
    }

    /// The new file, for locking it, syncing it early or reading it back.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Puts the new contents in the old ones' place, durably.
    pub fn commit(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.target)?;
        sync_parent(&self.target)
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        // After a commit there is nothing left under this name.
        _ = fs::remove_file(&self.temporary);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn an_abandoned_replacement_leaves_only_the_old_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        write(&path, b"old").unwrap();
        Replacement::create(&path).unwrap().write_all(b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
    }

    #[test]
    fn links_and_permissions_survive() {
        let dir = tempfile::tempdir().unwrap();
        let (path, link) = (dir.path().join("file"), dir.path().join("link"));
        write(&path, b"old").unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        symlink(&path, &link).unwrap();
        write(&link, b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
    }
}
