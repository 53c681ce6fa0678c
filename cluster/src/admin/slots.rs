//! Sets of slots as operators read them.

use std::fmt;

use serde::{Serialize, Serializer};
use standfast_bus::{SlotRange, SlotSet};
use standfast_core::slot::Slot;

/// A set of slots, displayed as `0-99,105`, and in JSON as `[[0, 99], [105, 105]]`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Slots(pub(super) SlotSet);

impl Slots {
    /// The slots in order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.0.slots()
    }

    /// How many slots there are.
    pub fn len(&self) -> usize {
        self.0.count()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `slot` is one of them.
    pub fn contains(&self, slot: Slot) -> bool {
        self.0.contains(slot)
    }

    /// For a sentence: `slot 7`, or `100 slots (0-99)`, with a long list of ranges cut short.
    pub fn describe(&self) -> String {
        const MAX_RANGES: usize = 6;
        let shown = Self(self.0.ranges().take(MAX_RANGES).collect());
        match self.len() {
            1 => format!("slot {self}"),
            len if shown == *self => format!("{len} slots ({self})"),
            len => format!("{len} slots ({shown},...)"),
        }
    }
}

impl FromIterator<Slot> for Slots {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        Self(slots.into_iter().map(SlotRange::from).collect())
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.ranges().map(|range| range.to_string()).collect::<Vec<_>>().join(","))
    }
}

impl Serialize for Slots {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.ranges().map(|range| [range.first(), range.last()]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_description_stays_short() {
        let few: Slots = [9, 2, 16383, 1, 3].into_iter().filter_map(Slot::new).collect();
        assert_eq!(few.describe(), "5 slots (1-3,9,16383)");
        let scattered: Slots = Slot::all().step_by(2).collect();
        assert_eq!(scattered.describe(), "8192 slots (0,2,4,6,8,10,...)");
    }
}
