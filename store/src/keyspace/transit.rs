//! Slots on their way between the nodes of a cluster.
//!
//! A hidden slot's keys are in snapshots, and a command that names one finds it. Whatever looks
//! for keys passes over them: counting, scanning, expiry and eviction.

use std::sync::atomic::Ordering::Relaxed;

use standfast_core::slot::Slot;

use super::Keyspace;
use crate::table::Table;

impl Keyspace {
    /// Hides these slots, and shows all others.
    pub fn hide_slots(&self, slots: impl Iterator<Item = Slot>) {
        let mut masks = vec![0; self.partition_count()];
        slots.map(|slot| self.home_of(slot)).for_each(|(index, table)| masks[index] |= 1 << table);
        masks.into_iter().enumerate().for_each(|(index, mask)| self.lock(index).hidden = mask);
    }

    /// About how many bytes a slot's keys and strings take, without the elements of collections.
    pub fn slot_size(&self, slot: Slot) -> usize {
        self.with_slot(slot, Table::estimated_size)
    }

    /// How often the data has been flushed or replaced, which spares no hidden slot.
    pub fn wipes(&self) -> u64 {
        self.wipes.load(Relaxed)
    }

    pub(crate) fn note_wipe(&self) {
        self.wipes.fetch_add(1, Relaxed);
    }
}
