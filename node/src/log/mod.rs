//! The one log of writes, in Redis's replication stream format.
//!
//! The backlog, the replicas and the append-only file all read it, and share its chunks. It keeps
//! the last `repl-backlog-size` bytes, and beyond those whatever a reader within its limit still
//! needs. Until something reads it, it is inactive and writes cost nothing.

mod aof_progress;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

pub(crate) use aof_progress::{AofOffsets, AofProgress};
use bytes::Bytes;
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::lock;
use standfast_core::quorum::Position;
use standfast_core::resp::encode_request;
use standfast_core::rt::sync::Mutex;
use standfast_store::rdb::ReplicationMark;
use standfast_store::{DbIndex, Effects};
use tokio::sync::Notify;

/// What an `ECHO` in the log starts with, if the rest is the epoch of the master that logs it.
pub(crate) const EPOCH_PREFIX: &str = "standfast-epoch:";
/// A chunk is full once it has this many bytes. It always ends with a whole command.
const CHUNK: usize = 56 * 1024;
/// Room for a chunk and for the command that fills it.
const CHUNK_CAPACITY: usize = 64 * 1024;

/// Proof that no command is running, on any thread. The gate makes it, and lends it to whoever holds
/// all of its lanes. It is defined here because the log is the first to need it.
pub(crate) struct Exclusive(());

impl Exclusive {
    /// For the gate alone.
    pub(crate) const FOR_THE_GATE: Self = Self(());
}

/// Which stream the log holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct History {
    pub(crate) id: Id,
    /// The ID that the stream had up to an offset, where a promotion gave it a new one.
    pub(crate) previous: Option<(Id, ReplicationOffset)>,
    /// The bytes between these two offsets are at hand.
    pub(crate) start: ReplicationOffset,
    pub(crate) end: ReplicationOffset,
}

impl History {
    /// Whether a replica that has stream `id` up to `offset` can go on from there.
    pub(crate) fn continues(&self, id: Id, offset: ReplicationOffset) -> bool {
        let shared =
            id == self.id || self.previous.is_some_and(|(old, fork)| id == old && offset <= fork);
        shared && (self.start..=self.end).contains(&offset)
    }
}

struct State {
    history: History,
    /// Full chunks, each with the offset at which it ends.
    full: VecDeque<(ReplicationOffset, Bytes)>,
    tail: Vec<u8>,
    /// The end and the length of the largest full chunk. Limits leave it out, so that one value
    /// larger than a reader's limit does not cut that reader off.
    largest: (ReplicationOffset, u64),
    /// The database that the stream has selected, if known.
    selected: Option<DbIndex>,
    /// Whether the stream is a master's, to which nothing of our own may be added.
    following: bool,
    /// With `sync-replication`, the epoch that the stream has named last.
    epoch: Epoch,
    /// Whether the node does not serve, and so must not move its position.
    is_muted: bool,
    backlog_size: u64,
    readers: Vec<Weak<Cursor>>,
}

struct Cursor {
    offset: AtomicU64,
    /// How far it may fall behind.
    limit: AtomicU64,
    cut: AtomicBool,
}

impl Cursor {
    fn offset(&self) -> ReplicationOffset {
        ReplicationOffset(self.offset.load(Ordering::Relaxed))
    }
}

pub(crate) struct Log {
    state: Mutex<State>,
    active: CachePadded<AtomicBool>,
    grown: CachePadded<Notify>,
}

/// Keeps a field off the cache lines of the lock, which every write takes from the other cores.
#[derive(Default)]
#[repr(align(128))]
struct CachePadded<T>(T);

impl Log {
    pub(crate) fn new(backlog_size: u64) -> Self {
        let (start, end) = Default::default();
        let state = State {
            history: History { id: Id::random(), previous: None, start, end },
            full: VecDeque::new(),
            tail: Vec::new(),
            largest: Default::default(),
            selected: None,
            following: false,
            epoch: Epoch(0),
            is_muted: false,
            backlog_size,
            readers: Vec::new(),
        };
        Self {
            state: Mutex::new(state),
            active: CachePadded::default(),
            grown: CachePadded::default(),
        }
    }

    /// Whether writes are logged. It changes only while commands are excluded.
    #[inline]
    pub(crate) fn is_active(&self) -> bool {
        self.active.0.load(Ordering::Relaxed)
    }

    pub(crate) fn history(&self) -> History {
        lock::briefly(&self.state).history
    }

    pub(crate) fn end(&self) -> ReplicationOffset {
        self.history().end
    }

    pub(crate) fn position(&self) -> Position {
        let state = self.state.lock();
        Position { epoch: state.epoch, offset: state.history.end }
    }

    /// Takes the epoch that a stream or a file names.
    pub(crate) fn set_epoch(&self, epoch: Epoch) {
        self.state.lock().epoch = epoch;
    }

    /// Logs the epoch in which this master begins to serve.
    pub(crate) fn begin_epoch(&self, _: &Exclusive, epoch: Epoch) {
        let mut state = self.state.lock();
        assert!(self.is_active() && !state.following, "only a master begins an epoch");
        state.write(|tail, _| encode_request(tail, &["ECHO", &format!("{EPOCH_PREFIX}{epoch}")]));
        state.epoch = epoch;
        drop(state);
        self.wake_readers();
    }

    /// Logs the epoch again, for a replica that has the stream from a file which did not keep it.
    pub(crate) fn repeat_epoch(&self) {
        self.append_control(&["ECHO", &format!("{EPOCH_PREFIX}{}", self.position().epoch)]);
    }

    /// Makes [`Self::append_control`] do nothing, until [`Self::unmute`].
    pub(crate) fn mute(&self) {
        self.state.lock().is_muted = true;
    }

    pub(crate) fn unmute(&self) {
        self.state.lock().is_muted = false;
    }

    /// About how many bytes its chunks take.
    pub(crate) fn memory(&self) -> u64 {
        let state = self.state.lock();
        let unused = state.full.len() * (CHUNK_CAPACITY - CHUNK);
        state.history.end.since(state.history.start) + unused as u64
    }

    /// Gives the stream a new ID and forgets the old ones, so that no replica can continue.
    pub(crate) fn disown(&self) {
        let history = &mut self.state.lock().history;
        (history.id, history.previous) = (Id::random(), None);
    }

    pub(crate) fn set_backlog_size(&self, bytes: u64) {
        let mut state = self.state.lock();
        state.backlog_size = bytes;
        state.trim();
    }

    /// Adds the effects of a command, and returns the offset after them.
    #[inline]
    pub(crate) fn append(&self, effects: &mut Effects) -> ReplicationOffset {
        let mut state = lock::briefly(&self.state);
        if state.following {
            effects.clear();
        }
        state.write(|tail, selected| effects.drain_into(tail, selected))
    }

    /// Adds a command that is about the stream and not about data, such as `PING`.
    pub(crate) fn append_control(&self, words: &[&str]) {
        let mut state = self.state.lock();
        if self.is_active() && !state.following && !state.is_muted {
            state.write(|tail, _| encode_request(tail, words));
        }
        drop(state);
        self.wake_readers();
    }

    /// Adds a master's commands as they came, after which `db` is selected.
    pub(crate) fn relay(&self, parts: &[&[u8]], db: DbIndex) {
        let mut state = self.state.lock();
        assert!(state.following, "only a replica logs a master's stream");
        state.write(|tail, selected| {
            parts.iter().for_each(|part| tail.extend_from_slice(part));
            *selected = Some(db);
        });
    }

    /// Tells waiting readers that there is more. A batch does so once, not for each command.
    #[inline]
    pub(crate) fn wake_readers(&self) {
        self.grown.0.notify_waiters();
    }

    /// The end of the log, if it is active.
    pub(crate) fn mark(&self, _: &Exclusive) -> Option<ReplicationMark> {
        let mut state = self.state.lock();
        let (History { id, end, .. }, db) = (state.history, state.selected.unwrap_or_default());
        if !state.following {
            // A reader that starts here may know nothing of the selection, so it is repeated.
            state.selected = None;
        }
        self.is_active().then_some(ReplicationMark { id, offset: end, db })
    }

    /// Starts logging, if that had not begun.
    pub(crate) fn activate(&self, _: &Exclusive) {
        self.active.0.store(true, Ordering::Relaxed);
    }

    /// Stops logging, unless something reads the log. Writes then go unrecorded, so the stream
    /// gets a new ID that no replica can ask to continue.
    pub(crate) fn deactivate_if_unread(&self, _: &Exclusive) {
        let mut state = self.state.lock();
        if !state.following && state.readers.iter().all(|reader| reader.strong_count() == 0) {
            let end = state.history.end;
            state.start_over(Id::random(), end);
            self.active.0.store(false, Ordering::Relaxed);
        }
    }

    /// Starts again at the point where a snapshot that has been loaded was taken. Every reader is
    /// cut off.
    pub(crate) fn restart_at(&self, exclusive: &Exclusive, mark: ReplicationMark) {
        self.restart_in(exclusive, mark, self.position().epoch);
    }

    /// [`Self::restart_at`], with data of another epoch.
    pub(crate) fn restart_in(&self, exclusive: &Exclusive, mark: ReplicationMark, epoch: Epoch) {
        let mut state = self.state.lock();
        state.start_over(mark.id, mark.offset);
        state.epoch = epoch;
        state.selected = state.following.then_some(mark.db);
        drop(state);
        self.activate(exclusive);
        self.wake_readers();
    }

    /// Gives the stream a new ID from here on, and remembers the old one.
    pub(crate) fn rename(&self, id: Id) {
        let history = &mut self.state.lock().history;
        assert!(history.start <= history.end, "a stream forks at an offset that it has reached");
        history.previous = self.is_active().then_some((history.id, history.end));
        history.id = id;
    }

    /// Says whether the stream is a master's or our own.
    pub(crate) fn set_following(&self, _: &Exclusive, following: bool) {
        let mut state = self.state.lock();
        state.following = following;
        if !following {
            state.selected = None;
        }
    }

    /// Starts logging if need be, and a reader at the end of the log.
    pub(crate) fn read_from_here(
        self: &Arc<Self>,
        exclusive: &Exclusive,
        limit: u64,
    ) -> (ReplicationMark, Reader) {
        self.activate(exclusive);
        let mark = self.mark(exclusive).expect("the log is active");
        (mark, self.reader(mark.id, mark.offset, limit).expect("the log holds its own end"))
    }

    /// A reader of stream `id` from `offset` on, if the log can supply that. It is cut off if it
    /// falls more than `limit` bytes behind.
    pub(crate) fn reader(
        self: &Arc<Self>,
        id: Id,
        offset: ReplicationOffset,
        limit: u64,
    ) -> Option<Reader> {
        let mut state = self.state.lock();
        (self.is_active() && state.history.continues(id, offset)).then(|| {
            let cursor = Arc::new(Cursor {
                offset: offset.0.into(),
                limit: limit.into(),
                cut: false.into(),
            });
            state.readers.retain(|reader| reader.strong_count() > 0);
            state.readers.push(Arc::downgrade(&cursor));
            Reader { log: Arc::clone(self), cursor }
        })
    }
}

impl State {
    #[inline]
    fn write(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>, &mut Option<DbIndex>),
    ) -> ReplicationOffset {
        let before = self.tail.len();
        write(&mut self.tail, &mut self.selected);
        self.history.end = self.history.end.advanced(self.tail.len() - before);
        if self.tail.len() >= CHUNK {
            self.start_next_chunk();
        }
        self.history.end
    }

    fn start_next_chunk(&mut self) {
        let mut chunk = std::mem::replace(&mut self.tail, Vec::with_capacity(CHUNK_CAPACITY));
        chunk.shrink_to(CHUNK_CAPACITY);
        if chunk.len() as u64 >= self.largest.1 {
            self.largest = (self.history.end, chunk.len() as u64);
        }
        self.full.push_back((self.history.end, chunk.into()));
        self.trim();
    }

    /// How far behind `offset` is, as limits count it.
    fn lag(&self, offset: ReplicationOffset) -> u64 {
        let (end, len) = self.largest;
        self.history.end.since(offset) - end.since(offset).min(len)
    }

    fn trim(&mut self) {
        let mut keep_from = ReplicationOffset(self.history.end.0.saturating_sub(self.backlog_size));
        for cursor in self.readers.iter().filter_map(Weak::upgrade) {
            if self.lag(cursor.offset())
                > cursor.limit.load(Ordering::Relaxed).max(self.backlog_size)
            {
                cursor.cut.store(true, Ordering::Relaxed);
            } else if !cursor.cut.load(Ordering::Relaxed) {
                keep_from = keep_from.min(cursor.offset());
            }
        }
        let start = self.history.start;
        while let Some((end, _)) = self.full.pop_front_if(|(end, _)| *end <= keep_from) {
            self.history.start = end;
        }
        assert!(
            self.history.start <= keep_from.max(start),
            "the log dropped bytes that are needed"
        );
        if self.largest.0 <= self.history.start {
            self.largest = Default::default();
        }
    }

    fn start_over(&mut self, id: Id, offset: ReplicationOffset) {
        for cursor in self.readers.drain(..).filter_map(|reader| reader.upgrade()) {
            cursor.cut.store(true, Ordering::Relaxed);
        }
        self.history = History { id, previous: None, start: offset, end: offset };
        (self.full, self.tail, self.largest, self.selected) = Default::default();
    }

    /// The rest of the chunk at `offset`, which must be at hand.
    fn read(&self, offset: ReplicationOffset) -> Bytes {
        match self.full.get(self.full.partition_point(|(end, _)| *end <= offset)) {
            Some((end, chunk)) => chunk.slice(chunk.len() - end.since(offset) as usize..),
            None => {
                let unread = self.history.end.since(offset) as usize;
                Bytes::copy_from_slice(&self.tail[self.tail.len() - unread..])
            }
        }
    }
}

/// The log no longer has what a reader needs: it fell too far behind, or the stream was replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it fell further behind than its buffer limit allows, or the data was replaced")]
pub(crate) struct CutOff;

/// A position in the log, which keeps what follows it from being dropped.
pub(crate) struct Reader {
    log: Arc<Log>,
    cursor: Arc<Cursor>,
}

impl Reader {
    /// The offset after the bytes read so far.
    pub(crate) fn offset(&self) -> ReplicationOffset {
        self.cursor.offset()
    }

    pub(crate) fn set_limit(&self, limit: u64) {
        self.cursor.limit.store(limit, Ordering::Relaxed);
    }

    /// How far behind it is, as limits count it.
    pub(crate) fn lag(&self) -> Result<u64, CutOff> {
        let state = self.log.state.lock();
        self.check().map(|()| state.lag(self.offset()))
    }

    fn check(&self) -> Result<(), CutOff> {
        if self.cursor.cut.load(Ordering::Relaxed) { Err(CutOff) } else { Ok(()) }
    }

    /// The next whole commands; none if the reader is at the end.
    pub(crate) fn try_read(&self) -> Result<Bytes, CutOff> {
        let state = lock::briefly(&self.log.state);
        self.check()?;
        let bytes = state.read(self.offset());
        self.cursor.offset.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(bytes)
    }

    /// Waits until there may be more to read.
    pub(crate) async fn readable(&self) {
        let grown = self.log.grown.0.notified();
        if self.offset() >= self.log.end() && self.check().is_ok() {
            grown.await;
        }
    }

    /// Waits for the next whole commands. Safe to cancel.
    pub(crate) async fn read(&self) -> Result<Bytes, CutOff> {
        loop {
            let bytes = self.try_read()?;
            if !bytes.is_empty() {
                return Ok(bytes);
            }
            self.readable().await;
            // Other connections that are ready go first, so that one write carries all of theirs.
            tokio::task::yield_now().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log(backlog_size: u64) -> Arc<Log> {
        let log = Arc::new(Log::new(backlog_size));
        log.activate(&Exclusive::FOR_THE_GATE);
        log.set_following(&Exclusive::FOR_THE_GATE, true);
        log
    }

    fn reader_at_end(log: &Arc<Log>, limit: u64) -> Reader {
        log.reader(log.history().id, log.end(), limit).unwrap()
    }

    fn drain(reader: &Reader) -> Result<Vec<u8>, CutOff> {
        let mut all = Vec::new();
        loop {
            match reader.try_read()? {
                bytes if bytes.is_empty() => return Ok(all),
                bytes => all.extend(bytes),
            }
        }
    }

    #[test]
    fn a_reader_keeps_what_the_backlog_alone_would_drop() {
        let log = log(1000);
        let reader = reader_at_end(&log, u64::MAX);
        let written: Vec<u8> = (0..500_000).map(|i| (i % 251) as u8).collect();
        written.chunks(777).for_each(|piece| log.relay(&[piece], DbIndex(0)));
        assert_eq!(drain(&reader), Ok(written));
        log.relay(&[&[0; CHUNK]], DbIndex(0));
        assert!(log.reader(log.history().id, ReplicationOffset(0), 0).is_none());
    }

    #[test]
    fn a_reader_beyond_its_limit_is_cut_off_but_not_by_one_large_value() {
        let log = log(1000);
        let reader = reader_at_end(&log, 200_000);
        log.relay(&[&vec![0; 1_000_000]], DbIndex(0));
        assert_eq!(drain(&reader).map(|bytes| bytes.len()), Ok(1_000_000));
        (0..10).for_each(|_| log.relay(&[&[0; CHUNK]], DbIndex(0)));
        assert_eq!(drain(&reader), Err(CutOff));
    }

    #[test]
    fn the_old_id_is_good_only_up_to_the_promotion() {
        let log = log(1000);
        let old = log.history().id;
        log.relay(&[b"shared"], DbIndex(0));
        log.rename(Id::random());
        log.relay(&[b"ours"], DbIndex(0));
        assert_eq!(drain(&log.reader(old, ReplicationOffset(6), 0).unwrap()).unwrap(), b"ours");
        assert!(log.reader(old, ReplicationOffset(7), 0).is_none());
    }
}
