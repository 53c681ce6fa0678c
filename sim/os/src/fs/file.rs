//! Open files, as `std::fs` offers them.

#![allow(missing_docs, reason = "each item is as its namesake")]

use std::fs::{Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::disk::{Change, Ino};
use super::paths::{Metadata, absolute, create_entry, own_disk};
use crate::task::current_process;
use crate::world::world;
use crate::{Host, rt};

/// What a file and its clones share.
#[derive(Debug)]
pub(super) struct Description {
    host: Host,
    ino: Ino,
    position: AtomicU64,
    options: OpenOptions,
}

#[derive(Clone, Debug, Default)]
pub struct OpenOptions {
    read: bool,
    write: bool,
    append: bool,
    truncate: bool,
    create: bool,
    create_new: bool,
}

macro_rules! setters {
    ($($option:ident)*) => {
        $(pub fn $option(&mut self, is_on: bool) -> &mut Self {
            self.$option = is_on;
            self
        })*
    };
}

impl OpenOptions {
    pub fn new() -> Self {
        Self::default()
    }

    setters!(read write append truncate create create_new);

    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        let found = own_disk().find(&absolute(&path));
        let ino = match found {
            Ok(_) if self.create_new => return Err(ErrorKind::AlreadyExists.into()),
            Err(_) if self.create || self.create_new => create_entry(path, false)?,
            found => found?,
        };
        let file = self.open_inode(ino);
        if self.truncate {
            file.set_len(0)?;
        }
        Ok(file)
    }

    fn open_inode(&self, ino: Ino) -> File {
        let (host, options) = (current_process().host(), self.clone());
        File(Arc::new(Description { host, ino, position: 0.into(), options }))
    }
}

pub fn unnamed_file_in(_directory: impl AsRef<Path>) -> io::Result<File> {
    own_disk().check_room()?;
    let ino = own_disk().allocate(false);
    Ok(OpenOptions::new().read(true).write(true).open_inode(ino))
}

/// Owners and permissions are not simulated.
pub fn fchown(_: &File, _user: Option<u32>, _group: Option<u32>) -> io::Result<()> {
    Ok(())
}

#[derive(Debug)]
pub struct File(Arc<Description>);

impl File {
    pub fn options() -> OpenOptions {
        OpenOptions::new()
    }

    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        OpenOptions::new().read(true).open(path)
    }

    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        OpenOptions::new().write(true).create(true).truncate(true).open(path)
    }

    pub fn create_new(path: impl AsRef<Path>) -> io::Result<Self> {
        OpenOptions::new().read(true).write(true).create_new(true).open(path)
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self(Arc::clone(&self.0)))
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        Ok(Metadata::of(&self.0.host.disk(), self.0.ino))
    }

    pub fn set_permissions(&self, _: Permissions) -> io::Result<()> {
        Ok(())
    }

    pub fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.host.disk().check_health()?;
        self.change(Change::Resize(len as usize))
    }

    pub fn sync_all(&self) -> io::Result<()> {
        let (changes, time) = {
            let disk = self.0.host.disk();
            (disk.changes, disk.flush_time())
        };
        world().flush_begun.notify_waiters();
        rt::sleep_blocking(time);
        self.0.host.disk().end_flush(self.0.ino, changes)
    }

    pub fn sync_data(&self) -> io::Result<()> {
        self.sync_all()
    }

    pub fn try_lock(&self) -> Result<(), TryLockError> {
        let lock = &mut self.0.host.disk().inodes[self.0.ino].lock;
        let holder = lock.as_ref().and_then(|(_, file)| file.upgrade());
        if holder.is_some_and(|holder| !Arc::ptr_eq(&holder, &self.0)) {
            return Err(TryLockError::WouldBlock);
        }
        *lock = Some((current_process().0.id, Arc::downgrade(&self.0)));
        Ok(())
    }

    fn change(&self, change: Change) -> io::Result<()> {
        if !self.0.options.write && !self.0.options.append {
            return Err(io::Error::from_raw_os_error(libc::EBADF));
        }
        let mut disk = self.0.host.disk();
        disk.change(self.0.ino, change);
        disk.inodes[self.0.ino].modified = Some(self.0.host.wall_clock());
        Ok(())
    }

    fn advance(&self, transfer: impl FnOnce(u64) -> io::Result<usize>) -> io::Result<usize> {
        let position = &self.0.position;
        transfer(position.load(Relaxed)).inspect(|&len| _ = position.fetch_add(len as u64, Relaxed))
    }
}

impl FileExt for File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let disk = self.0.host.disk();
        disk.check_health()?;
        disk.inodes[self.0.ino].cached.bytes.get(offset as usize..).unwrap_or(&[]).read(buffer)
    }

    /// A write that fails may first have written some of its bytes.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let room = self.0.host.disk().check_room();
        let len = match room {
            Ok(()) => bytes.len(),
            Err(_) if bytes.len() > 1 && fastrand::bool() => bytes.len() / 2,
            Err(error) => return Err(error),
        };
        self.change(Change::Write(offset as usize, bytes[..len].to_vec())).map(|()| len)
    }
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.advance(|position| self.read_at(buffer, position))
    }
}

impl Write for &File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.options.append {
            self.seek(SeekFrom::End(0))?;
        }
        self.advance(|position| self.write_at(bytes, position))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        let position = match target {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.metadata()?.len().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.0.position.load(Relaxed).checked_add_signed(offset),
        };
        let position = position.ok_or(ErrorKind::InvalidInput)?;
        self.0.position.store(position, Relaxed);
        Ok(position)
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        (&*self).seek(target)
    }
}

pub struct AsyncFile(File);

impl AsyncFile {
    pub fn from_std(file: File) -> Self {
        Self(file)
    }
}

impl AsyncRead for AsyncFile {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(self.0.read(buffer.initialize_unfilled()).map(|len| buffer.advance(len)))
    }
}

impl AsyncWrite for AsyncFile {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(self.0.write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}

impl AsyncSeek for AsyncFile {
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        self.0.seek(target).map(drop)
    }

    fn poll_complete(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(self.0.stream_position())
    }
}
