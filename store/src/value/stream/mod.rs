//! Streams: logs of entries with rising IDs, and the groups that consume them.

mod chunk;
mod group;
mod id;

use std::collections::{BTreeMap, VecDeque};

pub(crate) use chunk::{Chunk, ChunkLimits, StreamEntry};
pub(crate) use group::{Consumer, Cursor, Delivery, Group, Pending};
pub(crate) use id::StreamId;

/// Unlike other collections, a stream lives on when it is empty.
#[derive(Clone, Debug, Default)]
pub(crate) struct Stream(Box<Parts>);

#[derive(Clone, Debug, Default)]
struct Parts {
    log: Log,
    groups: Groups,
}

/// A stream's consumer groups, by name.
pub(crate) type Groups = BTreeMap<Box<[u8]>, Group>;

impl Stream {
    pub(crate) fn new(log: Log, groups: Groups) -> Self {
        Self(Box::new(Parts { log, groups }))
    }

    pub(crate) fn log(&self) -> &Log {
        &self.0.log
    }

    pub(crate) fn groups(&self) -> &Groups {
        &self.0.groups
    }

    pub(crate) fn parts_mut(&mut self) -> (&mut Log, &mut Groups) {
        (&mut self.0.log, &mut self.0.groups)
    }

    pub(crate) fn len(&self) -> usize {
        self.log().len
    }

    pub(crate) fn encoding(&self) -> &'static str {
        "stream"
    }

    pub(crate) fn heap_size(&self) -> usize {
        let chunks = &self.log().chunks;
        // The newest closed chunk stands for the others, which keeps this quick.
        let mut sizes = chunks.iter().rev().map(Chunk::heap_size);
        let (open, closed) = (sizes.next().unwrap_or(0), sizes.next().unwrap_or(0));
        size_of::<Parts>()
            + chunks.capacity() * size_of::<Chunk>()
            + open
            + closed * chunks.len().saturating_sub(1)
            + self.groups().values().map(Group::heap_size).sum::<usize>()
    }
}

/// What a stream remembers of its entries, even of those that are gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct History {
    /// The highest ID that was ever used.
    pub(crate) last_id: StreamId,
    /// The highest ID that `XDEL` removed.
    pub(crate) max_deleted_id: StreamId,
    pub(crate) entries_added: u64,
}

/// Which entries trimming keeps.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Keep {
    Newest(usize),
    From(StreamId),
}

/// The entries of a stream. No chunk is empty.
#[derive(Clone, Debug, Default)]
pub(crate) struct Log {
    chunks: VecDeque<Chunk>,
    len: usize,
    history: History,
}

impl Log {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn history(&self) -> History {
        self.history
    }

    /// Replaces the history, unless an entry lies beyond its last ID.
    #[must_use]
    pub(crate) fn set_history(&mut self, history: History) -> bool {
        let fits = self.last_entry().is_none_or(|entry| entry.id <= history.last_id);
        if fits {
            // The last ID may go back over deleted entries, whose records would be in the way.
            self.chunks.back_mut().into_iter().for_each(Chunk::drop_deleted_tail);
            self.history = history;
        }
        fits
    }

    pub(crate) fn chunks(&self) -> impl ExactSizeIterator<Item = &Chunk> {
        self.chunks.iter()
    }

    /// The ID of the first entry; `0-0` if there is none.
    pub(crate) fn first_id(&self) -> StreamId {
        self.entries().next().map_or(StreamId::MIN, |entry| entry.id)
    }

    pub(crate) fn last_entry(&self) -> Option<StreamEntry<'_>> {
        self.chunks.back()?.entries().last()
    }

    pub(crate) fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id, id).next()
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        self.chunks.iter().flat_map(Chunk::entries)
    }

    /// The entries from `start` to `end` inclusive.
    pub(crate) fn range(
        &self,
        start: StreamId,
        end: StreamId,
    ) -> impl Iterator<Item = StreamEntry<'_>> {
        let entries = self.chunks.range(self.chunk_for(start)..).flat_map(Chunk::entries);
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// The entries from `end` down to `start` inclusive.
    pub(crate) fn range_backwards(
        &self,
        start: StreamId,
        end: StreamId,
    ) -> impl Iterator<Item = StreamEntry<'_>> {
        let chunks = self.chunks.range(..self.chunks.partition_point(|chunk| chunk.first() <= end));
        let entries = chunks.rev().flat_map(move |chunk| {
            let entries = chunk.entries().take_while(|entry| entry.id <= end);
            entries.collect::<Vec<_>>().into_iter().rev()
        });
        entries.take_while(move |entry| entry.id >= start)
    }

    /// Adds an entry, unless its ID is not above the last. `fields` are names and values in turn.
    #[must_use]
    pub(crate) fn append(
        &mut self,
        id: StreamId,
        fields: &[impl AsRef<[u8]>],
        limits: ChunkLimits,
    ) -> bool {
        if id <= self.history.last_id || !fields.len().is_multiple_of(2) {
            return false;
        }
        match self.chunks.back_mut() {
            Some(chunk) if chunk.has_room(fields, limits) => chunk.push(id, fields),
            full => {
                let capacity = full.map_or(0, Chunk::close).min(limits.bytes);
                let names = fields.iter().step_by(2).map(AsRef::as_ref);
                self.chunks.push_back_mut(Chunk::new(id, names, capacity)).push(id, fields);
            }
        }
        self.note_added(1, id);
        true
    }

    /// Adds a chunk that is not empty, unless its first ID is not above the last.
    #[must_use]
    pub(crate) fn append_chunk(&mut self, chunk: Chunk) -> bool {
        if chunk.first() <= self.history.last_id {
            return false;
        }
        self.note_added(chunk.len(), chunk.last());
        self.chunks.push_back_mut(chunk).close();
        true
    }

    fn note_added(&mut self, count: usize, last_id: StreamId) {
        self.len += count;
        self.history.last_id = last_id;
        self.history.entries_added = self.history.entries_added.saturating_add(count as u64);
    }

    /// Deletes an entry, and says whether it was there.
    pub(crate) fn delete(&mut self, id: StreamId) -> bool {
        let deleted = self.remove(self.chunk_for(id), id);
        if deleted {
            self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        }
        deleted
    }

    /// Drops whole chunks from the front, up to `limit` entries, and says how many entries went.
    pub(crate) fn trim_chunks(&mut self, keep: Keep, limit: usize) -> usize {
        let before = self.len;
        while let Some(chunk) = self.chunks.front() {
            let left = self.len - chunk.len();
            let unwanted = match keep {
                Keep::Newest(count) => left >= count,
                Keep::From(id) => chunk.last() < id,
            };
            if !unwanted || before - left > limit {
                break;
            }
            self.len = left;
            self.chunks.pop_front();
        }
        before - self.len
    }

    /// Drops entries from the front, and says how many went.
    pub(crate) fn trim(&mut self, keep: Keep) -> usize {
        let before = self.len;
        self.trim_chunks(keep, usize::MAX);
        while self.len > 0 {
            let first = self.first_id();
            match keep {
                Keep::Newest(count) if self.len <= count => break,
                Keep::From(id) if first >= id => break,
                _ => self.remove(0, first),
            };
        }
        before - self.len
    }

    /// Like [`Log::trim`], but passes over the entries that `may_go` holds back.
    pub(crate) fn trim_if(
        &mut self,
        keep: Keep,
        mut may_go: impl FnMut(StreamId) -> bool,
    ) -> usize {
        let (end, excess) = match keep {
            Keep::Newest(count) => (StreamId::MAX, self.len.saturating_sub(count)),
            Keep::From(id) => (id.previous().unwrap_or_default(), self.len),
        };
        let ids = self.range(StreamId::MIN, end).map(|entry| entry.id).filter(|&id| may_go(id));
        let ids: Vec<_> = ids.take(excess).collect();
        ids.into_iter().filter(|&id| self.remove(self.chunk_for(id), id)).count()
    }

    /// Moves a group's cursor over the next entry.
    pub(crate) fn advance(&self, cursor: &mut Cursor, id: StreamId) {
        cursor.entries_read = match self.trusted_count(*cursor) {
            // Entries before the first may have been trimmed unread.
            Some(read) if cursor.last_id >= self.first_id() => Some(read.saturating_add(1)),
            _ => self.added_up_to(id),
        };
        cursor.last_id = id;
    }

    /// How many entries a group has yet to read, unless deletions make that unknown.
    pub(crate) fn lag(&self, cursor: Cursor) -> Option<i64> {
        if self.len == 0 || cursor.last_id.max(self.history.max_deleted_id) < self.first_id() {
            return Some(self.len as i64);
        }
        let read = self.trusted_count(cursor).or_else(|| self.added_up_to(cursor.last_id))?;
        Some(self.history.entries_added.wrapping_sub(read) as i64)
    }

    /// A cursor's count of entries, if no entry after it has been deleted.
    fn trusted_count(&self, cursor: Cursor) -> Option<u64> {
        let deleted = self.history.max_deleted_id;
        let has_gaps = deleted != StreamId::MIN
            && deleted >= cursor.last_id
            && self.len > 0
            && deleted >= self.first_id();
        cursor.entries_read.filter(|_| !has_gaps)
    }

    /// How many entries were ever added up to an ID. That is known only at the stream's ends.
    pub(crate) fn added_up_to(&self, id: StreamId) -> Option<u64> {
        let History { last_id, max_deleted_id, entries_added } = self.history;
        if entries_added == 0 || id == last_id || (self.len == 0 && id < last_id) {
            return Some(entries_added);
        }
        let first = self.first_id();
        let gone = entries_added.saturating_sub(self.len as u64);
        (id <= first && max_deleted_id < first).then(|| gone + u64::from(id == first))
    }

    /// The position of the first chunk that may hold `id` or a later entry.
    fn chunk_for(&self, id: StreamId) -> usize {
        self.chunks.partition_point(|chunk| chunk.last() < id)
    }

    fn remove(&mut self, position: usize, id: StreamId) -> bool {
        let removed = self.chunks.get_mut(position).is_some_and(|chunk| chunk.delete(id));
        if removed {
            self.len -= 1;
            if self.chunks[position].len() == 0 {
                self.chunks.remove(position);
            }
        }
        removed
    }
}
