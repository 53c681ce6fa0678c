//! Sets and maps of slots, kept as ranges: a node's slots are nearly always a few long runs.

use std::fmt;

use standfast_core::slot::Slot;

/// Consecutive slots; never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotRange {
    start: u16,
    /// One past the last slot.
    end: u16,
}

impl SlotRange {
    /// Every slot.
    pub const ALL: Self = Self { start: 0, end: Slot::COUNT as u16 };

    /// The slots from `first` to `last`, both included, unless those are in the wrong order.
    pub fn new(first: Slot, last: Slot) -> Option<Self> {
        Self::between(first.index() as u16, last.index() as u16 + 1)
    }

    /// Reads `first-last`, or the number of one slot.
    pub fn parse(text: &str) -> Option<Self> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Self::new(Slot::parse(first)?, Slot::parse(last)?)
    }

    fn between(start: u16, end: u16) -> Option<Self> {
        (start < end).then_some(Self { start, end })
    }

    /// The number of the first slot.
    pub fn first(self) -> usize {
        self.start.into()
    }

    /// The number of the last slot.
    pub fn last(self) -> usize {
        usize::from(self.end) - 1
    }

    /// How many slots there are.
    pub fn count(self) -> usize {
        (self.end - self.start).into()
    }

    /// The slots, in order.
    pub fn slots(self) -> impl Iterator<Item = Slot> {
        (self.start..self.end).filter_map(Slot::new)
    }
}

impl From<Slot> for SlotRange {
    fn from(slot: Slot) -> Self {
        let start = slot.index() as u16;
        Self { start, end: start + 1 }
    }
}

impl fmt::Display for SlotRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count() {
            1 => write!(f, "{}", self.first()),
            _ => write!(f, "{}-{}", self.first(), self.last()),
        }
    }
}

/// A value for some of the slots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotMap<V> {
    /// Sorted and disjoint. Runs that touch have different values, so equal maps are equal here.
    runs: Vec<(SlotRange, V)>,
}

/// Some of the slots.
pub type SlotSet = SlotMap<()>;

impl<V> Default for SlotMap<V> {
    fn default() -> Self {
        Self { runs: Vec::new() }
    }
}

impl<V: Copy + Eq> SlotMap<V> {
    /// Whether no slot has a value.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// How many slots have a value.
    pub fn count(&self) -> usize {
        self.ranges().map(SlotRange::count).sum()
    }

    /// The value of a slot.
    pub fn get(&self, slot: Slot) -> Option<V> {
        self.within(slot.into()).next().map(|(_, value)| value)
    }

    /// The longest runs of slots with one value, in order.
    pub fn runs(&self) -> impl ExactSizeIterator<Item = (SlotRange, V)> {
        self.runs.iter().copied()
    }

    /// The runs without their values.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = SlotRange> {
        self.runs().map(|(range, _)| range)
    }

    /// The slots that have a value, in order.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flat_map(SlotRange::slots)
    }

    /// The runs, cut down to what lies in `range`.
    pub(crate) fn within(&self, range: SlotRange) -> impl Iterator<Item = (SlotRange, V)> {
        let from = self.runs.partition_point(|(run, _)| run.end <= range.start);
        self.runs[from..].iter().map_while(move |&(run, value)| {
            Some((SlotRange::between(run.start.max(range.start), run.end.min(range.end))?, value))
        })
    }

    /// Gives every slot in `range` this value, or none.
    pub(crate) fn set(&mut self, range: SlotRange, value: Option<V>) {
        // The runs that overlap the range or touch it are replaced by at most three.
        let from = self.runs.partition_point(|(run, _)| run.end < range.start);
        let to = self.runs.partition_point(|(run, _)| run.start <= range.end);
        let affected = &self.runs[from..to];
        let before = affected
            .first()
            .and_then(|&(run, old)| Some((SlotRange::between(run.start, range.start)?, old)));
        let after = affected
            .last()
            .and_then(|&(run, old)| Some((SlotRange::between(range.end, run.end)?, old)));
        let mut pieces: Vec<_> =
            [before, value.map(|value| (range, value)), after].into_iter().flatten().collect();
        pieces.dedup_by(|(next, next_value), (run, value)| {
            let joins = run.end == next.start && value == next_value;
            if joins {
                run.end = next.end;
            }
            joins
        });
        self.runs.splice(from..to, pieces);
    }
}

impl SlotSet {
    /// The size of a set on the wire.
    pub const BITMAP_LEN: usize = Slot::COUNT / 8;

    /// Whether the slot is in the set.
    pub fn contains(&self, slot: Slot) -> bool {
        self.get(slot).is_some()
    }

    /// Adds slots.
    pub fn insert(&mut self, range: SlotRange) {
        self.set(range, Some(()));
    }

    /// The slots of this set that are not in `other`.
    pub fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        other.ranges().for_each(|range| rest.set(range, None));
        rest
    }

    /// The slots that are in either set.
    pub fn with(&self, other: &Self) -> Self {
        let mut all = self.clone();
        other.ranges().for_each(|range| all.insert(range));
        all
    }

    /// The slots that are in both sets.
    pub fn shared_with(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }

    pub(crate) fn from_bitmap(bitmap: &[u8; Self::BITMAP_LEN]) -> Self {
        let mut set = Self::default();
        let mut open = None;
        for (word, base) in bitmap.as_chunks().0.iter().zip((0..).step_by(64)) {
            let word = u64::from_le_bytes(*word);
            // A bit is set here wherever a run starts or has just ended.
            let mut edges = word ^ (word << 1 | u64::from(open.is_some()));
            while edges != 0 {
                let edge = base + edges.trailing_zeros() as u16;
                match open.take() {
                    Some(start) => set.runs.push((SlotRange { start, end: edge }, ())),
                    None => open = Some(edge),
                }
                edges &= edges - 1;
            }
        }
        set.runs.extend(open.map(|start| (SlotRange { start, ..SlotRange::ALL }, ())));
        set
    }

    /// A bit for each slot, the lowest first.
    pub fn to_bitmap(&self) -> [u8; Self::BITMAP_LEN] {
        let mut bitmap = [0; Self::BITMAP_LEN];
        for range in self.ranges() {
            let (first, last) = (range.first() / 8, range.last() / 8);
            let (head, tail) = (0xff << (range.first() % 8), 0xff >> (7 - range.last() % 8));
            if first == last {
                bitmap[first] |= head & tail;
            } else {
                bitmap[first] |= head;
                bitmap[first + 1..last].fill(0xff);
                bitmap[last] |= tail;
            }
        }
        bitmap
    }
}

impl FromIterator<SlotRange> for SlotSet {
    fn from_iter<I: IntoIterator<Item = SlotRange>>(ranges: I) -> Self {
        let mut set = Self::default();
        ranges.into_iter().for_each(|range| set.insert(range));
        set
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Ranges at both ends of the slots, short enough to touch and overlap often.
    fn range() -> impl Strategy<Value = SlotRange> {
        (prop_oneof![0..150u16, 16_250..16_384u16], 1..80u16)
            .prop_map(|(start, len)| SlotRange { start, end: (start + len).min(16_384) })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn a_map_behaves_like_an_array(
            changes in prop::collection::vec((range(), prop::option::of(0..2u8)), 0..30),
        ) {
            let (mut map, mut array) = (SlotMap::default(), vec![None; Slot::COUNT]);
            for (range, value) in changes {
                map.set(range, value);
                array[range.first()..=range.last()].fill(value);
            }
            prop_assert!(Slot::all().all(|slot| map.get(slot) == array[slot.index()]));
            let runs = array.chunk_by(|a, b| a == b).filter(|run| run[0].is_some());
            prop_assert_eq!(map.runs().len(), runs.count());
        }

        #[test]
        fn a_set_survives_the_wire(ranges in prop::collection::vec(range(), 0..8)) {
            let set = SlotSet::from_iter(ranges);
            let bitmap = set.to_bitmap();
            let marked = |slot: Slot| bitmap[slot.index() / 8] >> (slot.index() % 8) & 1 == 1;
            prop_assert!(Slot::all().filter(|&slot| marked(slot)).eq(set.slots()));
            prop_assert_eq!(SlotSet::from_bitmap(&bitmap), set);
        }
    }
}
