//! What a disk holds, what of that would survive a power cut, and how it fails.
//!
//! It promises no more than POSIX does. A file's contents last once the file is flushed, and its
//! name once its directory is. Of later changes, a power cut keeps the first few.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};
use std::sync::Weak;
use std::time::{Duration, SystemTime};

use super::file::Description;
use crate::world::{chance, up_to};

const FLUSH_TIME: Duration = Duration::from_millis(2);

/// Something that is wrong with a disk for a while.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DiskFault {
    /// Files cannot be made or grow.
    Full,
    /// This share of reads, writes and flushes fail with `EIO`.
    Failing(f64),
    /// A flush takes up to this long.
    Slow(Duration),
}

/// The files under a directory, by their paths.
pub type Image = BTreeMap<PathBuf, Vec<u8>>;

pub(super) type Ino = usize;

/// A file has only `bytes`, and a directory only `entries`.
#[derive(Clone, Default)]
pub(super) struct Contents {
    pub(super) bytes: Vec<u8>,
    pub(super) entries: BTreeMap<OsString, Ino>,
}

pub(super) enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
    /// Removes one name and adds another, at once.
    Link(Option<OsString>, Option<(OsString, Ino)>),
}

impl Contents {
    fn apply(&mut self, change: &Change) {
        match change {
            Change::Write(offset, bytes) => {
                self.bytes.resize(self.bytes.len().max(offset + bytes.len()), 0);
                self.bytes[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Change::Resize(len) => self.bytes.resize(*len, 0),
            Change::Link(old, new) => {
                old.iter().for_each(|name| _ = self.entries.remove(name));
                self.entries.extend(new.clone());
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Inode {
    pub(super) is_directory: bool,
    /// What a process reads.
    pub(super) cached: Contents,
    durable: Contents,
    /// What leads from `durable` to `cached`. Each has a number that grows over the disk's life.
    unflushed: VecDeque<(u64, Change)>,
    pub(super) modified: Option<SystemTime>,
    /// Who has its `flock`: a process, through a file that may since have been closed.
    pub(super) lock: Option<(u32, Weak<Description>)>,
}

/// A host's disk.
pub struct Disk {
    /// The first is the root.
    pub(super) inodes: Vec<Inode>,
    pub(super) changes: u64,
    fault: Option<DiskFault>,
}

impl Default for Disk {
    fn default() -> Self {
        let root = Inode { is_directory: true, ..Inode::default() };
        Self { inodes: vec![root], changes: 0, fault: None }
    }
}

/// What a test does to a disk. None of it can fail, and all of it is flushed at once.
impl Disk {
    /// Begins a fault, or ends it.
    pub fn set_fault(&mut self, fault: Option<DiskFault>) {
        self.fault = fault;
    }

    /// What is wrong with it now.
    pub fn fault(&self) -> Option<DiskFault> {
        self.fault
    }

    /// A file's contents, as a process would read them.
    pub fn read(&self, path: impl AsRef<Path>) -> Option<&[u8]> {
        Some(&self.inodes[self.find(path.as_ref()).ok()?].cached.bytes)
    }

    /// Replaces a file, and makes its directories if need be.
    pub fn write(&mut self, path: impl AsRef<Path>, bytes: &[u8]) {
        let path = path.as_ref();
        let parent = self.make_directory(path.parent().expect("a file is in a directory"));
        let file = self.allocate(false);
        self.change(file, Change::Write(0, bytes.to_vec()));
        self.flush(file, u64::MAX);
        self.link_durably(parent, path, file);
    }

    /// Copies the files under a directory.
    pub fn image(&self, directory: impl AsRef<Path>) -> Image {
        let directory = directory.as_ref();
        let Ok(ino) = self.find(directory) else { return Image::new() };
        let mut image = Image::new();
        for (name, &ino) in &self.inodes[ino].cached.entries {
            match &self.inodes[ino] {
                Inode { is_directory: true, .. } => image.extend(self.image(directory.join(name))),
                file => _ = image.insert(directory.join(name), file.cached.bytes.clone()),
            }
        }
        image
    }

    /// Replaces a directory with one that has just these files.
    pub fn restore(&mut self, directory: impl AsRef<Path>, image: &Image) {
        let directory = directory.as_ref();
        let parent = self.make_directory(directory.parent().expect("it is not the root"));
        let empty = self.allocate(true);
        self.link_durably(parent, directory, empty);
        image.iter().for_each(|(path, bytes)| self.write(path, bytes));
    }

    fn make_directory(&mut self, path: &Path) -> Ino {
        self.find(path).unwrap_or_else(|_| {
            self.restore(path, &Image::new());
            self.make_directory(path)
        })
    }

    fn link_durably(&mut self, parent: Ino, path: &Path, ino: Ino) {
        let name = path.file_name().expect("it is not the root").to_owned();
        self.change(parent, Change::Link(None, Some((name, ino))));
        self.flush(parent, u64::MAX);
    }
}

impl Disk {
    /// Follows an absolute path that has no `..`.
    pub(super) fn find(&self, path: &Path) -> io::Result<Ino> {
        path.components().try_fold(0, |ino, component| match component {
            Component::Normal(name) => {
                self.inodes[ino].cached.entries.get(name).copied().ok_or(ErrorKind::NotFound.into())
            }
            _ => Ok(ino),
        })
    }

    pub(super) fn allocate(&mut self, is_directory: bool) -> Ino {
        self.inodes.push(Inode { is_directory, ..Inode::default() });
        self.inodes.len() - 1
    }

    pub(super) fn change(&mut self, ino: Ino, change: Change) {
        self.changes += 1;
        self.inodes[ino].cached.apply(&change);
        self.inodes[ino].unflushed.push_back((self.changes, change));
    }

    pub(super) fn check_health(&self) -> io::Result<()> {
        match self.fault {
            Some(DiskFault::Failing(share)) if chance(share) => {
                Err(io::Error::from_raw_os_error(libc::EIO))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn check_room(&self) -> io::Result<()> {
        match self.fault {
            Some(DiskFault::Full) => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
            _ => self.check_health(),
        }
    }

    pub(super) fn flush_time(&self) -> Duration {
        up_to(if let Some(DiskFault::Slow(limit)) = self.fault { limit } else { FLUSH_TIME })
    }

    /// Ends a flush that began after `changes`. As on Linux, a file's changes that could not be
    /// written stay readable, but no later flush writes them.
    pub(super) fn end_flush(&mut self, ino: Ino, changes: u64) -> io::Result<()> {
        let outcome = self.check_health();
        match &mut self.inodes[ino] {
            _ if outcome.is_ok() => self.flush(ino, changes),
            Inode { is_directory: true, .. } => {}
            file => file.unflushed.retain(|(number, _)| *number > changes),
        }
        outcome
    }

    fn flush(&mut self, ino: Ino, changes: u64) {
        let inode = &mut self.inodes[ino];
        while let Some((_, change)) = inode.unflushed.pop_front_if(|it| it.0 <= changes) {
            inode.durable.apply(&change);
        }
    }

    pub(crate) fn cut_power(&mut self) {
        for inode in &mut self.inodes {
            let mut unflushed = std::mem::take(&mut inode.unflushed).into_iter();
            if unflushed.len() > 0 {
                let kept = if fastrand::bool() { 0 } else { fastrand::usize(..=unflushed.len()) };
                unflushed.by_ref().take(kept).for_each(|(_, change)| inode.durable.apply(&change));
            }
            if let Some((_, Change::Write(offset, bytes))) = unflushed.next() {
                inode.durable.apply(&Change::Write(offset, tear(bytes)));
            }
            inode.cached = inode.durable.clone();
        }
    }

    pub(crate) fn release_locks_of(&mut self, process: u32) {
        for inode in &mut self.inodes {
            inode.lock.take_if(|(owner, _)| *owner == process);
        }
    }
}

/// What is left of a write that the power cut met: nothing, its start, or its start and zeroes.
fn tear(mut bytes: Vec<u8>) -> Vec<u8> {
    let written = fastrand::usize(..=bytes.len());
    match fastrand::u8(..4) {
        0 => bytes[written..].fill(0),
        1 => bytes.truncate(written),
        _ => bytes.clear(),
    }
    bytes
}
