//! One piece of a table: a small open-addressed array, kept in order of tag.
//!
//! An entry's home is its tag scaled to the array's size. It sits at its home or after it, with no
//! gap in between, and tags never decrease along the array. So a search stops at the first greater
//! tag, and resizing needs only the tags, not the keys.

use std::ops::Range;

use standfast_core::time::UnixMillis;

use super::{Entry, prefetch};

/// How many slots a search looks at together.
const WINDOW: usize = 6;

/// The slots of a full segment. Larger blocks come from larger pages of the allocator, which each
/// thread would leave partly used.
const MAX_SLOTS: usize = 1280;

#[derive(Clone, Debug)]
pub(super) struct Segment {
    /// At least `homes` long. The rest takes what overflows the last home.
    pub(super) slots: Vec<Option<Entry>>,
    homes: u32,
    len: u32,
    /// How many leading bits of their position all entries share. The next 16 are the tag.
    pub(super) depth: u32,
    /// No entry has a deadline before this.
    pub(super) earliest: UnixMillis,
}

impl Segment {
    pub(super) fn new(depth: u32) -> Self {
        Self { slots: Vec::new(), homes: 0, len: 0, depth, earliest: UnixMillis::NEVER }
    }

    /// A segment of entries that are in order of tag already.
    pub(super) fn of_sorted(depth: u32, entries: Vec<Entry>) -> Self {
        let earliest = entries.iter().map(Entry::deadline).min().unwrap_or(UnixMillis::NEVER);
        let mut segment = Self { len: entries.len() as u32, earliest, ..Self::new(depth) };
        segment.lay_out(entries.into_iter());
        segment
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(super) fn tag_of(&self, position: u64) -> u16 {
        (position << self.depth >> 48) as u16
    }

    #[inline]
    fn home(&self, tag: u16) -> usize {
        (usize::from(tag) * self.homes as usize) >> 16
    }

    /// The first slot that may hold `tag`.
    #[inline(always)]
    fn seek(&self, tag: u16) -> usize {
        let precedes = |slot: &Option<Entry>| Entry::precedes(slot.as_ref(), tag);
        let mut slot = self.home(tag);
        // How far it is cannot be predicted, so counting beats a branch for each slot.
        while let Some(window) = self.slots.get(slot..).and_then(<[_]>::first_chunk::<WINDOW>) {
            let count = window.iter().filter(|slot| precedes(slot)).count();
            slot += count;
            if count < WINDOW {
                return slot;
            }
        }
        slot + self.slots.iter().skip(slot).take_while(|slot| precedes(slot)).count()
    }

    #[inline(always)]
    pub(super) fn find(&self, tag: u16, key: &[u8]) -> Option<(usize, &Entry)> {
        let mut slot = self.seek(tag);
        loop {
            let entry = self.slots.get(slot)?.as_ref().filter(|entry| entry.tag() == tag)?;
            if is_same(entry.key(), key) {
                return Some((slot, entry));
            }
            slot += 1;
        }
    }

    #[inline]
    pub(super) fn prefetch_slots(&self, tag: u16) {
        let home = self.slots.as_ptr().wrapping_add(self.home(tag));
        prefetch(home);
        prefetch(home.wrapping_add(WINDOW));
    }

    #[inline]
    pub(super) fn first_with(&self, tag: u16) -> Option<&Entry> {
        self.slots.get(self.seek(tag))?.as_ref().filter(|entry| entry.tag() == tag)
    }

    /// Adds an entry whose key is absent, and returns its slot.
    pub(super) fn insert(&mut self, tag: u16, mut entry: Entry) -> usize {
        self.len += 1;
        if self.len * 8 > self.homes * 7 {
            self.resize();
        }
        entry.set_tag(tag);
        let slot = self.seek(tag);
        let mut carried = Some(entry);
        for next in &mut self.slots[slot..] {
            carried = std::mem::replace(next, carried);
            if carried.is_none() {
                return slot;
            }
        }
        self.slots.reserve_exact(1);
        self.slots.push(carried);
        slot
    }

    pub(super) fn remove(&mut self, mut slot: usize) -> Entry {
        let removed = self.slots[slot].take().expect("a handle points at an entry");
        while matches!(self.slots.get(slot + 1), Some(Some(next)) if self.home(next.tag()) <= slot)
        {
            self.slots.swap(slot, slot + 1);
            slot += 1;
        }
        self.len -= 1;
        if self.homes > 8 && self.len * 4 < self.homes {
            self.resize();
        }
        removed
    }

    fn resize(&mut self) {
        let entries = std::mem::take(&mut self.slots);
        self.lay_out(entries.into_iter().flatten());
    }

    /// Spreads sorted entries over a new array, which they fill to about 70%.
    fn lay_out(&mut self, entries: impl Iterator<Item = Entry>) {
        let (len, spare) = (self.len(), (self.len() / 8).min(12));
        // The allocator has four sizes for each power of two, and a block may as well be used.
        let roomy = len * 4 / 3 + 2 + spare;
        let size = roomy.next_multiple_of((roomy.next_power_of_two() / 8).max(1));
        let size = if len <= super::SEGMENT_ENTRIES { size.min(MAX_SLOTS) } else { size };
        self.homes = (size - spare) as u32;
        self.slots = Vec::with_capacity(size);
        for entry in entries {
            let slot = self.home(entry.tag()).max(self.slots.len());
            self.slots.reserve_exact(slot + 1 - self.slots.len());
            self.slots.resize_with(slot, || None);
            self.slots.push(Some(entry));
        }
        self.slots.resize_with(self.slots.capacity(), || None);
    }

    /// The slots of about `count` entries from tag `first` on, and the tag that follows them.
    /// Entries that share a tag are never parted, since a cursor could not tell them apart.
    pub(super) fn span(&self, first: u16, count: usize) -> (Range<usize>, Option<u16>) {
        let start = self.seek(first);
        let (mut taken, mut last) = (0, None);
        for (slot, entry) in self.slots.iter().enumerate().skip(start) {
            let Some(entry) = entry else { continue };
            if taken >= count.max(1) && last != Some(entry.tag()) {
                return (start..slot, Some(entry.tag()));
            }
            (taken, last) = (taken + 1, Some(entry.tag()));
        }
        (start..self.slots.len(), None)
    }
}

/// Most keys are so short that a call to compare them would cost more than the comparison.
#[inline(always)]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    fn ends<const N: usize>(bytes: &[u8]) -> (Option<&[u8; N]>, Option<&[u8; N]>) {
        (bytes.first_chunk(), bytes.last_chunk())
    }
    match a.len() {
        len if len != b.len() => false,
        8..16 => ends::<8>(a) == ends::<8>(b),
        16..=32 => ends::<16>(a) == ends::<16>(b),
        _ => a == b,
    }
}
