//! Operations on a whole database. They visit one partition at a time, so those that must be
//! atomic are run with all other commands excluded.

use super::{Db, Expired};
use crate::keyspace::{DbIndex, Layout, Partition};
use crate::table::{CURSOR_BITS, Entry, Table};

impl Db<'_> {
    /// Calls `visit` with the selected database's table at a stop on the way through it.
    fn with_table<T>(&mut self, stop: usize, visit: impl FnOnce(&Table) -> T) -> Option<T> {
        let tables = self.keyspace.tables_of(self.index);
        let (partition, table) = (stop / tables.len(), tables.start + stop % tables.len());
        self.locks.visit(partition, |partition| partition.shown(table).map(visit))
    }

    /// How many tables a database has, over all partitions.
    fn stops(&self) -> usize {
        self.keyspace.partition_count() * self.keyspace.tables_of(self.index).len()
    }

    /// A test for whether a command should see an entry.
    fn visibility(&self) -> impl Fn(&Entry) -> bool + use<> {
        let (keep, now) = (self.expired == Expired::Keep, self.now);
        move |entry| keep || entry.expiry().is_none_or(|expiry| expiry >= now)
    }

    /// The number of keys in each partition, expired ones included.
    fn partition_sizes(&mut self) -> Vec<usize> {
        let tables = self.keyspace.tables_of(self.index);
        let size = |partition: &mut Partition| {
            tables.clone().filter_map(|table| partition.shown(table)).map(Table::len).sum()
        };
        (0..self.keyspace.partition_count())
            .map(|partition| self.locks.visit(partition, size))
            .collect()
    }

    pub(crate) fn key_count(&mut self) -> usize {
        self.partition_sizes().iter().sum()
    }

    /// Visits about `count` keys from `cursor` on, and returns the next cursor, or 0 at the end.
    ///
    /// A cursor is a table's number and a cursor within it. It stays below 2^53, so that clients
    /// can hold it in a float.
    pub(crate) fn scan(
        &mut self,
        cursor: u64,
        mut count: usize,
        mut visit: impl FnMut(&Entry),
    ) -> u64 {
        let is_visible = self.visibility();
        let mut within = cursor & ((1 << CURSOR_BITS) - 1);
        for stop in (cursor >> CURSOR_BITS) as usize..self.stops() {
            let scan = |table: &Table| match count {
                // Looking on for a table that has keys spares the client a last, empty round.
                0 => (!table.is_empty()).then_some(0),
                _ => Some(table.scan(within, count, |entry| {
                    count = count.saturating_sub(1);
                    if is_visible(entry) {
                        visit(entry);
                    }
                }))
                .filter(|&next| next != 0),
            };
            if let Some(next) = self.with_table(stop, scan).flatten() {
                return (stop as u64) << CURSOR_BITS | next;
            }
            within = 0;
        }
        0
    }

    /// Any one key, each with about the same chance.
    pub(crate) fn random_key(&mut self) -> Option<Vec<u8>> {
        const DRAWS: usize = 100;
        let (sizes, is_visible) = (self.partition_sizes(), self.visibility());
        let total = Some(sizes.iter().sum::<usize>()).filter(|&total| total > 0)?;
        let tables = self.keyspace.tables_of(self.index);
        let drawn = (0..DRAWS).find_map(|_| {
            let mut rank = fastrand::usize(..total);
            let mut passes = |size: usize| rank.checked_sub(size).map(|rest| rank = rest).is_some();
            let partition = sizes.iter().position(|&size| !passes(size))?;
            self.locks.visit(partition, |partition| {
                let mut tables = tables.clone().filter_map(|table| partition.shown(table));
                let table = tables.find(|table| !passes(table.len()))?;
                Some(&table[table.random()?]).filter(|e| is_visible(e)).map(|e| e.key().to_vec())
            })
        });
        // Nearly all keys have expired, so take the first that has not.
        drawn.or_else(|| {
            let first =
                |table: &Table| table.iter().find(|e| is_visible(e)).map(|e| e.key().to_vec());
            (0..self.stops()).find_map(|stop| self.with_table(stop, first).flatten())
        })
    }

    /// Empties a database. The memory is freed in the background.
    pub(crate) fn flush(&mut self, db: DbIndex) {
        let keys = self.within(db, Self::key_count);
        self.changed_quietly(keys);
        self.journal.flushed = true;
        self.keyspace.note_wipe();
        // A cluster node may have hidden keys.
        if keys == 0 && self.layout() != Layout::Slots {
            return;
        }
        self.touch_keys_of(db, [db; 2]);
        let (tables, mut garbage) = (self.keyspace.tables_of(db), Vec::new());
        for partition in 0..self.keyspace.partition_count() {
            self.locks.visit(partition, |partition| {
                garbage.extend(tables.clone().filter_map(|table| partition.clear(table)));
            });
        }
        self.keyspace.discard(garbage);
    }

    /// Exchanges two databases.
    pub(crate) fn swap(&mut self, a: DbIndex, b: DbIndex) {
        self.changed_quietly(1);
        self.journal.flushed = true;
        self.touch_keys_of(a, [a, b]);
        self.touch_keys_of(b, [a, b]);
        for partition in 0..self.keyspace.partition_count() {
            self.locks.visit(partition, |partition| partition.swap(a.0, b.0));
        }
    }

    /// Tells those with an interest in a key of `db` that it changes, if either of `holders` has it.
    fn touch_keys_of(&mut self, db: DbIndex, holders: [DbIndex; 2]) {
        for partition in 0..self.keyspace.partition_count() {
            self.locks.visit(partition, |partition| {
                for key in partition.interests.keys(db) {
                    let place = self.keyspace.place(&key);
                    let holds = |db| partition.table(place.table(db))?.find(place.hash, &key);
                    if holders.into_iter().any(|db| holds(db).is_some())
                        && partition.interests.get_mut(db, &key).is_some_and(|i| i.touch())
                    {
                        self.journal.ready.push((db, key));
                    }
                }
            });
        }
    }
}
