//! The tables behind one lock. Every change goes through here, so that none escapes a snapshot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use standfast_core::time::UnixMillis;

use super::interest::Interests;
use super::snapshot::{Capture, Walk};
use crate::rdb::has_expiring_fields;
use crate::table::{Entry, Handle, KeyHash, Table};

/// A table, and how far a snapshot has come in it.
#[derive(Default)]
pub(super) struct Shelf {
    pub(super) table: Table,
    /// Entries that carry this mark are of no concern to the snapshot: it has them already, or
    /// they are newer than it. Between snapshots, that is all of them.
    pub(super) mark: bool,
    pub(super) walk: Option<Walk>,
    /// If not, a snapshot need not search the table to choose its version.
    pub(super) had_expiring_fields: bool,
}

pub(crate) struct Partition {
    /// One for each database, or for each slot. They are added on first use.
    pub(super) shelves: Vec<Shelf>,
    pub(super) capture: Option<Box<Capture>>,
    pub(crate) interests: Interests,
    /// Whether any table may hold a deadline.
    pub(super) has_deadlines: bool,
    /// The same for the whole keyspace. The sweeper clears it before each round.
    any_has_deadlines: Arc<AtomicBool>,
    /// A bit for each table whose keys are in transit, and not this node's to show or to delete.
    pub(super) hidden: u64,
}

impl Partition {
    pub(super) fn new(any_has_deadlines: Arc<AtomicBool>) -> Self {
        let (shelves, capture, interests) = Default::default();
        Self { shelves, capture, interests, has_deadlines: false, any_has_deadlines, hidden: 0 }
    }

    #[inline]
    fn note_deadlines(&mut self, has_any: bool) {
        if has_any && !std::mem::replace(&mut self.has_deadlines, true) {
            self.any_has_deadlines.store(true, Ordering::Release);
        }
    }

    #[inline]
    pub(crate) fn table(&self, index: usize) -> Option<&Table> {
        self.shelves.get(index).map(|shelf| &shelf.table)
    }

    pub(crate) fn is_hidden(&self, index: usize) -> bool {
        index < u64::BITS as usize && self.hidden >> index & 1 == 1
    }

    /// A table, unless it is hidden.
    pub(crate) fn shown(&self, index: usize) -> Option<&Table> {
        self.table(index).filter(|_| !self.is_hidden(index))
    }

    /// The tables that are not hidden.
    pub(crate) fn tables(&self) -> impl Iterator<Item = (usize, &Table)> {
        let all = self.shelves.iter().map(|shelf| &shelf.table).enumerate();
        all.filter(|&(index, _)| !self.is_hidden(index))
    }

    fn shelf(&mut self, index: usize) -> &mut Shelf {
        if index >= self.shelves.len() {
            self.shelves.reserve_exact(index + 1 - self.shelves.len());
            self.shelves.resize_with(index + 1, Shelf::default);
        }
        &mut self.shelves[index]
    }

    #[inline]
    pub(crate) fn entry(&self, table: usize, handle: Handle) -> &Entry {
        &self.shelves[table].table[handle]
    }

    /// The table in which an entry is about to change, after a running snapshot has had its old
    /// value.
    #[inline(always)]
    fn prepare(&mut self, table: usize, handle: Handle) -> &mut Table {
        let Shelf { table, mark, walk, .. } = &mut self.shelves[table];
        if let (Some(walk), Some(capture)) = (walk, &mut self.capture)
            && table[handle].mark() != *mark
        {
            capture.set_aside(walk, &table[handle]);
            table[handle].set_mark(*mark);
        }
        table
    }

    #[inline(always)]
    pub(crate) fn entry_mut(&mut self, table: usize, handle: Handle) -> &mut Entry {
        &mut self.prepare(table, handle)[handle]
    }

    pub(crate) fn insert_new(&mut self, table: usize, hash: KeyHash, mut entry: Entry) -> Handle {
        self.note_deadlines(entry.deadline() != UnixMillis::NEVER);
        let shelf = self.shelf(table);
        shelf.had_expiring_fields |= has_expiring_fields(entry.value());
        entry.set_mark(shelf.mark);
        shelf.table.insert_new(hash, entry)
    }

    pub(crate) fn reserve(&mut self, table: usize, len: usize) {
        self.shelf(table).table.reserve(len);
    }

    pub(crate) fn replace(&mut self, table: usize, handle: Handle, mut entry: Entry) -> Entry {
        self.note_deadlines(entry.deadline() != UnixMillis::NEVER);
        self.shelves[table].had_expiring_fields |= has_expiring_fields(entry.value());
        entry.set_mark(self.shelves[table].mark);
        self.prepare(table, handle).replace(handle, entry)
    }

    pub(crate) fn remove(&mut self, table: usize, handle: Handle) -> Entry {
        self.prepare(table, handle).remove_at(handle)
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, table: usize, handle: Handle, expiry: Option<UnixMillis>) {
        self.note_deadlines(expiry.is_some());
        self.prepare(table, handle).set_expiry(handle, expiry);
    }

    /// Takes note that a part of an entry's value has a new deadline.
    pub(crate) fn note_deadline(&mut self, table: usize, handle: Handle) {
        self.note_deadlines(true);
        let shelf = &mut self.shelves[table];
        shelf.had_expiring_fields |= has_expiring_fields(shelf.table[handle].value());
        shelf.table.note_deadline(handle);
    }

    /// Empties a table. Its entries are returned for freeing, unless a snapshot still needs them.
    pub(crate) fn clear(&mut self, table: usize) -> Option<Table> {
        let shelf = std::mem::take(self.shelves.get_mut(table)?);
        match &mut self.capture {
            Some(capture) if shelf.walk.is_some() => {
                capture.orphans.push(shelf);
                None
            }
            _ => Some(shelf.table),
        }
    }

    pub(crate) fn swap(&mut self, a: usize, b: usize) {
        self.shelf(a.max(b));
        self.shelves.swap(a, b);
    }

    /// Takes the tables of another partition, and returns its own for freeing.
    pub(super) fn adopt(&mut self, other: Self) -> Vec<Table> {
        let old = (0..self.shelves.len()).filter_map(|table| self.clear(table)).collect();
        self.shelves = other.shelves;
        self.note_deadlines(other.has_deadlines);
        old
    }
}
