//! The functions of `std::fs` that take a path. There are no links.

#![allow(missing_docs, reason = "each item is as its namesake")]

use std::cell::RefMut;
use std::ffi::OsString;
use std::fs::Permissions;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

pub use metadata as symlink_metadata;

use super::disk::{Change, Disk, Ino};
use super::file::File;
use crate::task::current_process;

pub(super) fn own_disk() -> RefMut<'static, Disk> {
    current_process().host().disk()
}

pub(super) fn absolute(path: impl AsRef<Path>) -> PathBuf {
    let mut absolute = current_process().0.directory.borrow().clone();
    for component in path.as_ref().components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = absolute.pop(),
            _ => absolute.push(component),
        }
    }
    absolute
}

/// The directory that a path is in, and its name there.
fn locate(path: impl AsRef<Path>) -> io::Result<(Ino, OsString)> {
    let path = absolute(path);
    let (parent, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
    Ok((own_disk().find(parent)?, name.to_owned()))
}

pub(super) fn create_entry(path: impl AsRef<Path>, is_directory: bool) -> io::Result<Ino> {
    let ((parent, name), mut disk) = (locate(path)?, own_disk());
    if disk.inodes[parent].cached.entries.contains_key(&name) {
        return Err(ErrorKind::AlreadyExists.into());
    }
    disk.check_room()?;
    let ino = disk.allocate(is_directory);
    disk.change(parent, Change::Link(None, Some((name, ino))));
    Ok(ino)
}

pub fn create_dir(path: impl AsRef<Path>) -> io::Result<()> {
    create_entry(path, true).map(drop)
}

pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    let ((parent, name), _) = (locate(&path)?, metadata(&path)?);
    own_disk().check_health()?;
    own_disk().change(parent, Change::Link(Some(name), None));
    Ok(())
}

pub fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    let ((source, old), (target, new)) = (locate(&from)?, locate(to)?);
    let (entry, mut disk) = (Some((new, metadata(from)?.ino)), own_disk());
    disk.check_health()?;
    if source == target {
        disk.change(target, Change::Link(Some(old), entry));
    } else {
        disk.change(target, Change::Link(None, entry));
        disk.change(source, Change::Link(Some(old), None));
    }
    Ok(())
}

pub fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    metadata(&path).map(|_| absolute(path))
}

pub fn exists(path: impl AsRef<Path>) -> io::Result<bool> {
    Ok(metadata(path).is_ok())
}

pub fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    let disk = own_disk();
    disk.find(&absolute(path)).map(|ino| Metadata::of(&disk, ino))
}

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes).map(|_| bytes)
}

pub fn read_to_string(path: impl AsRef<Path>) -> io::Result<String> {
    io::read_to_string(File::open(path)?)
}

pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> io::Result<()> {
    File::create(path)?.write_all(bytes.as_ref())
}

pub fn copy(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<u64> {
    io::copy(&mut File::open(from)?, &mut File::create(to)?)
}

pub fn read_dir(path: impl AsRef<Path>) -> io::Result<std::vec::IntoIter<io::Result<DirEntry>>> {
    let (ino, disk) = (metadata(&path)?.ino, own_disk());
    let names = disk.inodes[ino].cached.entries.keys();
    Ok(names.map(|name| Ok(DirEntry(path.as_ref().join(name)))).collect::<Vec<_>>().into_iter())
}

pub struct DirEntry(PathBuf);

impl DirEntry {
    pub fn path(&self) -> PathBuf {
        self.0.clone()
    }

    pub fn file_name(&self) -> OsString {
        self.0.file_name().unwrap_or_default().to_owned()
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        metadata(&self.0)
    }
}

pub struct Metadata {
    ino: Ino,
    len: usize,
    is_directory: bool,
    modified: Option<SystemTime>,
}

impl Metadata {
    pub(super) fn of(disk: &Disk, ino: Ino) -> Self {
        let inode = &disk.inodes[ino];
        let (is_directory, modified) = (inode.is_directory, inode.modified);
        Self { ino, len: inode.cached.bytes.len(), is_directory, modified }
    }

    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> u64 {
        self.len as u64
    }

    pub fn is_dir(&self) -> bool {
        self.is_directory
    }

    pub fn is_file(&self) -> bool {
        !self.is_directory
    }

    pub fn modified(&self) -> io::Result<SystemTime> {
        Ok(self.modified.unwrap_or(SystemTime::UNIX_EPOCH))
    }

    /// Differs between hosts, as the times of birth of two files with one number would.
    pub fn created(&self) -> io::Result<SystemTime> {
        let host = crate::Host::all().position(|host| Some(host) == crate::Host::current());
        Ok(SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(host.unwrap_or(0) as u64))
    }

    pub fn permissions(&self) -> Permissions {
        Permissions::from_mode(self.mode())
    }
}

/// Every file is root's, is on one device, and has no time of change.
pub trait MetadataExt {
    fn ino(&self) -> u64;

    fn ctime(&self) -> i64 {
        0
    }

    fn ctime_nsec(&self) -> i64 {
        0
    }

    fn dev(&self) -> u64 {
        0
    }

    fn uid(&self) -> u32 {
        0
    }

    fn gid(&self) -> u32 {
        0
    }

    fn mode(&self) -> u32 {
        0o644
    }
}

impl MetadataExt for Metadata {
    fn ino(&self) -> u64 {
        self.ino as u64
    }
}
