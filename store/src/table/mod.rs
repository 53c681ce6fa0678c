//! The hash table behind the keyspace, and behind large hashes, sets and sorted sets.
//!
//! Every key has a 64-bit position, and the table is ordered by it. A directory maps the leading
//! bits to a segment of at most a thousand entries, and a full segment splits in two. So no insert
//! rehashes more than one segment, and a position makes a cursor that outlives any resizing.

mod cache;
mod entry;
mod segment;

use std::hash::{BuildHasher, Hasher};
use std::ops::{Index, IndexMut, Range};
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::SeedableRandomState;
use standfast_core::rt;

pub(crate) use cache::{prefetch, prefetch_for_writing};
pub(crate) use entry::Entry;
use segment::Segment;
use standfast_core::time::UnixMillis;

const SEGMENT_ENTRIES: usize = 1024;

/// A cursor is this many leading bits of a position: a segment's prefix, and a tag.
pub(crate) const CURSOR_BITS: u32 = 38;
const MAX_DEPTH: u32 = CURSOR_BITS - 16;

/// The hash of a key, seeded afresh in each process.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct KeyHash(pub(crate) u64);

impl KeyHash {
    #[inline]
    pub(crate) fn of(key: &[u8]) -> Self {
        static SHARED: LazyLock<SharedSeed> = LazyLock::new(|| SharedSeed::from_u64(secret()));
        static STATE: LazyLock<SeedableRandomState> =
            LazyLock::new(|| SeedableRandomState::with_seed(secret(), &SHARED));
        let mut hasher = STATE.build_hasher();
        hasher.write(key);
        Self(hasher.finish())
    }
}

fn secret() -> u64 {
    let mut bytes = [0; 8];
    rt::fill_random(&mut bytes).expect("the operating system provides random bytes");
    u64::from_ne_bytes(bytes)
}

/// Where an entry is, until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Handle {
    segment: u32,
    slot: u32,
}

impl Handle {
    #[inline]
    fn new(segment: usize, slot: usize) -> Self {
        Self { segment: segment as u32, slot: slot as u32 }
    }
}

/// A set of entries with distinct keys.
#[derive(Clone, Debug)]
pub(crate) struct Table {
    /// An index into `segments` for each prefix. Its length is a power of two, or zero.
    directory: Vec<u32>,
    segments: Vec<Segment>,
    /// An odd factor that turns a hash into a position. Each table has its own, or else copying
    /// one table into another would fill one segment at a time.
    salt: u64,
    len: usize,
    expiring: usize,
    earliest: UnixMillis,
}

impl Default for Table {
    fn default() -> Self {
        Self::salted(fastrand::u64(..) | 1)
    }
}

impl Table {
    fn salted(salt: u64) -> Self {
        let (directory, segments) = Default::default();
        Self { directory, segments, salt, len: 0, expiring: 0, earliest: UnixMillis::NEVER }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// About how many bytes the table and its strings take, judged by a sample.
    pub(crate) fn estimated_size(&self) -> usize {
        const SAMPLE: usize = 64;
        let sample: usize = self.iter().take(SAMPLE).map(Entry::footprint).sum();
        size_of::<Self>() + sample * self.len / self.len.clamp(1, SAMPLE)
    }

    /// How many entries have an expiry.
    pub(crate) fn expiring(&self) -> usize {
        self.expiring
    }

    /// No entry has a deadline before this. It may be earlier than the first one that does.
    pub(crate) fn earliest_deadline(&self) -> UnixMillis {
        self.earliest
    }

    #[inline]
    fn position(&self, hash: KeyHash) -> u64 {
        hash.0.wrapping_mul(self.salt)
    }

    #[inline]
    fn prefix(&self, position: u64) -> usize {
        ((position >> 32) as usize * self.directory.len()) >> 32
    }

    /// The segment for a position, its index, and the position's tag there.
    #[inline]
    fn segment_at(&self, position: u64) -> Option<(&Segment, usize, u16)> {
        let index = *self.directory.get(self.prefix(position))? as usize;
        let segment = &self.segments[index];
        Some((segment, index, segment.tag_of(position)))
    }

    #[inline(always)]
    pub(crate) fn locate(&self, hash: KeyHash, key: &[u8]) -> Option<(Handle, &Entry)> {
        let (segment, index, tag) = self.segment_at(self.position(hash))?;
        segment.find(tag, key).map(|(slot, entry)| (Handle::new(index, slot), entry))
    }

    #[inline]
    pub(crate) fn find(&self, hash: KeyHash, key: &[u8]) -> Option<Handle> {
        self.locate(hash, key).map(|(handle, _)| handle)
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.locate(KeyHash::of(key), key).map(|(_, entry)| entry)
    }

    /// The first of two steps that bring a key into the cache ahead of its lookup.
    #[inline]
    pub(crate) fn prefetch_slots(&self, hash: KeyHash) {
        if let Some((segment, _, tag)) = self.segment_at(self.position(hash)) {
            segment.prefetch_slots(tag);
        }
    }

    /// The second step, which reads what the first one fetched.
    #[inline]
    pub(crate) fn prefetch_entry(&self, hash: KeyHash) {
        self.likely(hash).inspect(|entry| entry.prefetch());
    }

    /// The entry that a key with this hash most likely has, found without reading any entry.
    #[inline]
    pub(crate) fn likely(&self, hash: KeyHash) -> Option<&Entry> {
        let (segment, _, tag) = self.segment_at(self.position(hash))?;
        segment.first_with(tag)
    }

    /// Adds an entry whose key, which has this hash, is known to be absent.
    pub(crate) fn insert_new(&mut self, hash: KeyHash, entry: Entry) -> Handle {
        let position = self.position(hash);
        let (index, tag) = loop {
            match self.segment_at(position) {
                None => (self.directory, self.segments) = (vec![0], vec![Segment::new(0)]),
                Some((full, ..)) if full.len() >= SEGMENT_ENTRIES && full.depth < MAX_DEPTH => {
                    self.split(position);
                }
                Some((_, index, tag)) => break (index, tag),
            }
        };
        self.len += 1;
        self.expiring += usize::from(entry.expiry().is_some());
        let handle = Handle::new(index, self.segments[index].insert(tag, entry));
        self.note_deadline(handle);
        handle
    }

    /// Puts an entry in the place of one with the same key.
    pub(crate) fn replace(&mut self, handle: Handle, mut entry: Entry) -> Entry {
        entry.set_tag(self[handle].tag());
        self.expiring += usize::from(entry.expiry().is_some());
        let old = std::mem::replace(&mut self[handle], entry);
        self.expiring -= usize::from(old.expiry().is_some());
        self.note_deadline(handle);
        old
    }

    /// Adds an entry, and returns the one that had its key.
    #[cfg(test)]
    pub(crate) fn insert(&mut self, entry: Entry) -> Option<Entry> {
        let hash = KeyHash::of(entry.key());
        if let Some(handle) = self.find(hash, entry.key()) {
            return Some(self.replace(handle, entry));
        }
        self.insert_new(hash, entry);
        None
    }

    pub(crate) fn remove_at(&mut self, handle: Handle) -> Entry {
        let entry = self.segments[handle.segment as usize].remove(handle.slot as usize);
        self.len -= 1;
        self.expiring -= usize::from(entry.expiry().is_some());
        if self.len < (self.segments.len() - 1) * 4 {
            self.gather();
        }
        entry
    }

    pub(crate) fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        self.find(KeyHash::of(key), key).map(|handle| self.remove_at(handle))
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, handle: Handle, expiry: Option<UnixMillis>) {
        let old = self[handle].expiry();
        if old != expiry {
            self.expiring += usize::from(expiry.is_some());
            self.expiring -= usize::from(old.is_some());
            self[handle].set_expiry(expiry);
            self.note_deadline(handle);
        }
    }

    /// Takes note of an entry's deadline, which may have come closer.
    pub(crate) fn note_deadline(&mut self, handle: Handle) {
        let deadline = self[handle].deadline();
        let segment = &mut self.segments[handle.segment as usize];
        segment.earliest = segment.earliest.min(deadline);
        self.earliest = self.earliest.min(deadline);
    }

    /// Divides the segment at `position` by the next bit of its entries' positions.
    fn split(&mut self, position: u64) {
        let index = self.directory[self.prefix(position)] as usize;
        let depth = self.segments[index].depth + 1;
        if self.directory.len() < 1 << depth {
            self.directory = self.directory.iter().flat_map(|&index| [index; 2]).collect();
        }
        let slots = std::mem::take(&mut self.segments[index].slots);
        slots.iter().flatten().for_each(Entry::prefetch);
        let mut halves = [(); 2].map(|()| Vec::with_capacity(SEGMENT_ENTRIES));
        for mut entry in slots.into_iter().flatten() {
            let half = usize::from(entry.tag() >> 15);
            entry.set_tag((self.position(KeyHash::of(entry.key())) << depth >> 48) as u16);
            halves[half].push(entry);
        }
        let [low, high] = halves.map(|mut entries| {
            entries.sort_by_key(Entry::tag);
            Segment::of_sorted(depth, entries)
        });
        let width = self.directory.len() >> depth;
        let start = self.prefix(position) & !(2 * width - 1);
        self.directory[start + width..start + 2 * width].fill(self.segments.len() as u32);
        self.segments[index] = low;
        self.segments.push(high);
    }

    /// Moves the few entries that are left in many segments into few. Cursors stay valid.
    fn gather(&mut self) {
        self.move_into(Self::salted(self.salt));
    }

    /// Splits in advance as often as `len` entries would need, which spares rehashing them. The
    /// segments get their slots only as they fill.
    pub(crate) fn reserve(&mut self, len: usize) {
        let count = len.div_ceil(SEGMENT_ENTRIES * 7 / 8).min(1 << MAX_DEPTH).next_power_of_two();
        if count > self.directory.len().max(1) {
            let (directory, segments) =
                ((0..count as u32).collect(), vec![Segment::new(count.ilog2()); count]);
            self.move_into(Self { directory, segments, ..Self::salted(self.salt) });
        }
    }

    fn move_into(&mut self, empty: Self) {
        for entry in std::mem::replace(self, empty)
            .segments
            .into_iter()
            .flat_map(|segment| segment.slots)
            .flatten()
        {
            self.insert_new(KeyHash::of(entry.key()), entry);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.segments.iter().flat_map(|segment| &segment.slots).flatten()
    }

    /// Any one entry, each with about the same chance.
    pub(crate) fn random(&self) -> Option<Handle> {
        while !self.is_empty() {
            let (segment, index, _) = self.segment_at(fastrand::u64(..))?;
            let slot = fastrand::usize(..segment.slots.len().max(1));
            if matches!(segment.slots.get(slot), Some(Some(_))) {
                return Some(Handle::new(index, slot));
            }
        }
        None
    }

    /// The slots of about `count` entries of one segment, and the cursor after them.
    fn span(&self, cursor: u64, count: usize) -> Option<(usize, Range<usize>, u64)> {
        let position = cursor << (64 - CURSOR_BITS);
        let (segment, index, tag) = self.segment_at(position)?;
        let (slots, next_tag) = segment.span(tag, count);
        let prefix = position & !(u64::MAX >> segment.depth);
        let step = next_tag.map_or(1 << 16, u128::from) << (48 - segment.depth);
        Some((index, slots, prefix.wrapping_add(step as u64) >> (64 - CURSOR_BITS)))
    }

    /// Visits about `count` entries from `cursor` on, and returns the next cursor. A scan starts
    /// at 0 and ends at 0, and visits every entry that is present throughout.
    pub(crate) fn scan<'a>(
        &'a self,
        mut cursor: u64,
        mut count: usize,
        mut visit: impl FnMut(&'a Entry),
    ) -> u64 {
        while let Some((index, slots, next)) = self.span(cursor, count) {
            for entry in self.segments[index].slots[slots].iter().flatten() {
                count = count.saturating_sub(1);
                visit(entry);
            }
            if next == 0 || count == 0 {
                return next;
            }
            cursor = next;
        }
        0
    }

    /// One step of a scan that may change the entries. It stays within one segment.
    pub(crate) fn scan_mut(
        &mut self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(&mut Entry),
    ) -> u64 {
        let Some((index, slots, next)) = self.span(cursor, count) else { return 0 };
        let slots = &mut self.segments[index].slots[slots];
        slots.iter().flatten().for_each(Entry::prefetch);
        slots.iter_mut().flatten().for_each(visit);
        next
    }

    /// One step of a search for entries whose deadline is before `now`: the keys of those in the
    /// first segment from `from` on that may have any. `None` ends the search.
    ///
    /// The caller must remove each such entry, or call [`Table::note_deadline`] for it.
    pub(crate) fn sweep(&mut self, now: UnixMillis, from: usize) -> Option<Swept> {
        let mut rest = self.segments.iter_mut().enumerate().skip(from);
        let Some((index, segment)) = rest.find(|(_, segment)| segment.earliest < now) else {
            let earliest = self.segments.iter().map(|segment| segment.earliest).min();
            self.earliest = earliest.unwrap_or(UnixMillis::NEVER);
            return None;
        };
        let entries = segment.slots.iter().flatten();
        entries.clone().for_each(Entry::prefetch);
        let pending = entries.clone().map(Entry::deadline).filter(|&deadline| deadline >= now);
        segment.earliest = pending.min().unwrap_or(UnixMillis::NEVER);
        let due = entries.filter(|entry| entry.deadline() < now).map(|entry| entry.key().into());
        Some(Swept { due: due.collect(), examined: segment.len(), next: index + 1 })
    }
}

/// What one step of [`Table::sweep`] found.
pub(crate) struct Swept {
    pub(crate) due: Vec<Box<[u8]>>,
    pub(crate) examined: usize,
    /// Where the next step starts.
    pub(crate) next: usize,
}

impl Index<Handle> for Table {
    type Output = Entry;

    #[inline]
    fn index(&self, Handle { segment, slot }: Handle) -> &Entry {
        self.segments[segment as usize].slots[slot as usize]
            .as_ref()
            .expect("a handle points at an entry")
    }
}

impl IndexMut<Handle> for Table {
    #[inline]
    fn index_mut(&mut self, Handle { segment, slot }: Handle) -> &mut Entry {
        self.segments[segment as usize].slots[slot as usize]
            .as_mut()
            .expect("a handle points at an entry")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::*;

    fn entry(key: u32, expiry: Option<i64>) -> Entry {
        Entry::string(&key.to_be_bytes(), b"", expiry.map(UnixMillis))
    }

    #[test]
    fn it_agrees_with_a_plain_map_while_growing_and_shrinking() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut table, mut model) = (Table::default(), HashMap::new());
        for insert_percent in [90, 0, 60] {
            for _ in 0..60_000 {
                let key = random.u32(..6_000);
                let (ours, theirs) = if random.u8(..100) < insert_percent {
                    let expiry = random.bool().then_some(7);
                    (table.insert(entry(key, expiry)), model.insert(key, expiry))
                } else {
                    (table.remove(&key.to_be_bytes()), model.remove(&key))
                };
                assert_eq!(ours.map(|old| old.expiry().map(|at| at.0)), theirs);
            }
            assert_eq!((table.len(), table.iter().count()), (model.len(), model.len()));
            assert_eq!(table.expiring(), model.values().flatten().count());
            assert_eq!(table.random().is_some(), !model.is_empty());
        }
    }

    #[test]
    fn a_scan_sees_every_lasting_key_while_the_table_resizes() {
        let mut table = Table::default();
        (0..20).for_each(|key| _ = table.insert(entry(key, None)));
        let (mut seen, mut cursor, mut grown) = (HashSet::new(), 0, false);
        loop {
            cursor =
                table.scan(cursor, table.len() / 20, |entry| _ = seen.insert(entry.key().to_vec()));
            if cursor == 0 {
                break;
            }
            for key in 100..8_000u32 {
                _ = if grown {
                    table.remove(&key.to_be_bytes())
                } else {
                    table.insert(entry(key, None))
                };
            }
            grown = !grown;
        }
        assert!((0..20u32).all(|key| seen.contains(&key.to_be_bytes()[..])));
    }

    #[test]
    fn reserving_keeps_the_entries_and_spares_the_splits() {
        let mut table = Table::default();
        (0..10).for_each(|key| _ = table.insert(entry(key, Some(7))));
        table.reserve(5_000);
        let mut seen = 0;
        assert_eq!((table.scan(0, usize::MAX, |_| seen += 1), seen, table.expiring()), (0, 10, 10));
        assert_eq!(table.segments.len(), 8);
        (0..5_000).for_each(|key| _ = table.insert(entry(key, None)));
        assert_eq!((table.len(), table.segments.len()), (5_000, 8));
    }

    #[test]
    fn a_sweep_finds_what_is_due_and_then_rests() {
        let mut table = Table::default();
        (0..5_000).for_each(|key| _ = table.insert(entry(key, Some(key.into()))));
        let mut from = 0;
        while let Some(swept) = table.sweep(UnixMillis(100), from) {
            swept.due.iter().for_each(|key| _ = table.remove(key));
            from = swept.next;
        }
        assert_eq!((table.len(), table.earliest_deadline()), (4_900, UnixMillis(100)));
    }
}
