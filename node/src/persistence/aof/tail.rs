//! The increment that is being written, and its place in the log.

use std::collections::VecDeque;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Buf, Bytes};
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::resp::encode_request;
use standfast_core::rt;
use standfast_core::rt::fs::{File, OpenOptions};
use standfast_store::DbIndex;
use standfast_store::rdb::ReplicationMark;
use tokio::task::JoinHandle;

use super::annotation::{Header, mark_line};
use crate::log::{CutOff, Log, Reader};

/// How many of the log's chunks are taken at once.
const GATHER: usize = 64;
/// Up to this many bytes are copied behind their header, to save a system call.
const COPY_LIMIT: usize = 128 * 1024;

/// Why the file has fallen behind the log.
#[derive(Debug, thiserror::Error)]
pub(super) enum Trouble {
    /// The file is whole, and the write can be tried again.
    #[error("{0}")]
    Write(#[from] io::Error),
    /// The system may have dropped what it could not flush, so only a rewrite is sure to help.
    #[error("{0}")]
    Sync(io::Error),
    #[error(transparent)]
    CutOff(#[from] CutOff),
}

/// What it takes to write frames, which give the file checksums and a position in the stream.
pub(super) struct Framing {
    pub(super) log: Arc<Log>,
    /// The stream's ID, as the file last gave it.
    pub(super) id: Id,
    /// Whether the files so far end at another offset than the one at which the tail starts.
    pub(super) is_after_gap: bool,
}

pub(super) struct Tail {
    file: Arc<File>,
    framing: Option<Framing>,
    pub(super) reader: Reader,
    /// What has been read from the log, and not yet written.
    pending: VecDeque<Bytes>,
    pub(super) size: u64,
    pub(super) written: ReplicationOffset,
    pub(super) synced: ReplicationOffset,
    /// When the last flush began.
    pub(super) last_sync: Instant,
    syncing: Option<JoinHandle<io::Result<ReplicationOffset>>>,
}

impl Tail {
    /// Goes on at the end of a file, which is made if need be. The log has `db` selected.
    pub(super) fn open(
        path: &Path,
        reader: Reader,
        db: DbIndex,
        framing: Option<Framing>,
    ) -> io::Result<Self> {
        let file = OpenOptions::new().write(true).create(true).truncate(false).open(path)?;
        let (size, offset) = (file.metadata()?.len(), reader.offset());
        let mut tail = Self {
            file: Arc::new(file),
            framing,
            reader,
            pending: VecDeque::new(),
            size,
            written: offset,
            synced: offset,
            last_sync: rt::now(),
            syncing: None,
        };
        let mut select = Vec::new();
        encode_request(&mut select, &["SELECT", &db.to_string()]);
        match tail.framing {
            Some(Framing { id, is_after_gap, .. }) => {
                // A command outside any frame tells a reader not to expect the offset to go on.
                if is_after_gap {
                    tail.put(&select)?;
                }
                tail.put_frame(Header::line(offset, Some(id), &select), &select)?;
            }
            None => tail.put(&select)?,
        }
        tail.file.sync_data().map(|()| tail)
    }

    /// Waits until there is more to write, or a flush has ended. Safe to cancel.
    pub(super) async fn event(&mut self) -> Result<(), Trouble> {
        tokio::select! {
            biased;
            Some(outcome) = async { Some(self.syncing.as_mut()?.await) } => {
                self.syncing = None;
                let offset = outcome.map_err(io::Error::other).flatten().map_err(Trouble::Sync)?;
                self.synced = self.synced.max(offset);
            }
            bytes = self.reader.read(), if self.pending.is_empty() => {
                self.pending.push_back(bytes?);
            }
            else => std::future::pending().await,
        }
        Ok(())
    }

    /// Takes from the log what has come meanwhile, so that one flush serves all of it.
    pub(super) fn gather(&mut self) -> Result<(), CutOff> {
        while self.pending.len() < GATHER {
            match self.reader.try_read()? {
                bytes if bytes.is_empty() => break,
                bytes => self.pending.push_back(bytes),
            }
        }
        self.reader.lag().map(drop)
    }

    /// Writes what has been gathered.
    pub(super) fn write(&mut self) -> Result<(), Trouble> {
        self.write_until(self.reader.offset())
    }

    /// Writes up to an offset that the log has reached, and at which a command ends.
    pub(super) fn write_until(&mut self, end: ReplicationOffset) -> Result<(), Trouble> {
        // If the log has started over, `end` is an offset of another stream.
        self.reader.lag()?;
        while self.written < end {
            let mut bytes = self.pending.pop_front().map_or_else(|| self.reader.try_read(), Ok)?;
            let len = bytes.len().min(end.since(self.written) as usize);
            let outcome = if len == 0 { Err(CutOff)? } else { self.put_commands(&bytes[..len]) };
            if outcome.is_ok() {
                self.written = self.written.advanced(len);
                bytes.advance(len);
            }
            if !bytes.is_empty() {
                self.pending.push_front(bytes);
            }
            outcome?;
        }
        Ok(())
    }

    /// Adds the next part of the log.
    fn put_commands(&mut self, commands: &[u8]) -> Result<(), Trouble> {
        let Some(framing) = &self.framing else { return Ok(self.put(commands)?) };
        let id = framing.log.history().id;
        // The ID is that of our stream only if the log has not started over by now.
        self.reader.lag()?;
        self.put_id(id)?;
        let header = Header::line(self.written.advanced(commands.len()), None, commands);
        Ok(self.put_frame(header, commands)?)
    }

    /// Adds an empty frame if the stream has been renamed.
    fn put_id(&mut self, id: Id) -> io::Result<()> {
        if self.framing.as_ref().is_some_and(|framing| framing.id != id) {
            self.put(Header::line(self.written, Some(id), &[]).as_bytes())?;
            self.framing.iter_mut().for_each(|framing| framing.id = id);
        }
        Ok(())
    }

    /// Adds the mark of a shutdown, up to which the log has been written.
    pub(super) fn put_mark(&mut self, mark: ReplicationMark) -> io::Result<()> {
        self.put_id(mark.id)?;
        self.put(mark_line(mark).as_bytes())
    }

    fn put_frame(&mut self, header: String, commands: &[u8]) -> io::Result<()> {
        if commands.len() <= COPY_LIMIT {
            self.put(&[header.as_bytes(), commands].concat())
        } else {
            self.put_all(&[header.as_bytes(), commands])
        }
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.put_all(&[bytes])
    }

    /// Adds all of `pieces` to the file, or nothing.
    fn put_all(&mut self, pieces: &[&[u8]]) -> io::Result<()> {
        let mut end = self.size;
        for piece in pieces {
            self.file.write_all_at(piece, end).inspect_err(|_| _ = self.file.set_len(self.size))?;
            end += piece.len() as u64;
        }
        self.size = end;
        Ok(())
    }

    /// Flushes the file to disk.
    pub(super) fn sync(&mut self) -> Result<(), Trouble> {
        self.last_sync = rt::now();
        self.file.sync_data().map_err(Trouble::Sync)?;
        self.synced = self.written;
        Ok(())
    }

    /// Begins a flush on another thread, unless one is under way, while writing goes on.
    pub(super) fn start_sync(&mut self) {
        if self.syncing.is_none() {
            let (file, offset) = (Arc::clone(&self.file), self.written);
            self.last_sync = rt::now();
            self.syncing = Some(rt::spawn_blocking(move || file.sync_data().map(|()| offset)));
        }
    }

    pub(super) fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }
}
