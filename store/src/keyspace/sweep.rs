//! Active expiry: finds the expired keys that no command comes across.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use standfast_core::time::UnixMillis;

use super::{DbIndex, Partition};
use crate::Db;
use crate::table::Swept;

/// A search for expired keys that goes round the keyspace, a segment at a time.
///
/// Each segment knows its earliest deadline, so only those with something due are read.
#[derive(Debug, Default)]
pub struct Sweeper {
    is_under_way: bool,
    partition: usize,
    table: usize,
    segment: usize,
}

impl Sweeper {
    /// Expires what is due in the next segment that has any, and returns how many keys it
    /// examined and how many were due. `None` means that a round has ended.
    ///
    /// `db` must hold no locks. Afterwards it holds one, for the caller to log the deletions under.
    pub fn step(&mut self, db: &mut Db<'_>) -> Option<(usize, usize)> {
        let (now, keyspace) = (db.now(), db.keyspace());
        self.is_under_way = self.is_under_way || keyspace.has_deadlines.swap(false, Acquire);
        while self.is_under_way && self.partition < keyspace.partition_count() {
            let partition = db.lock_partition(self.partition);
            if let Some(swept) = self.search(partition, now) {
                db.select(keyspace.layout.database_of(self.table));
                swept.due.iter().for_each(|key| db.sweep_key(key));
                db.select(DbIndex(0));
                return Some((swept.examined, swept.due.len()));
            }
            if partition.has_deadlines {
                keyspace.has_deadlines.store(true, Relaxed);
            }
            db.unlock();
            (self.partition, self.table, self.segment) = (self.partition + 1, 0, 0);
        }
        *self = Self::default();
        None
    }

    fn search(&mut self, partition: &mut Partition, now: UnixMillis) -> Option<Swept> {
        if !partition.has_deadlines {
            return None;
        }
        while self.table < partition.shelves.len() {
            if partition.shown(self.table).is_some_and(|table| table.earliest_deadline() < now)
                && let Some(swept) = partition.shelves[self.table].table.sweep(now, self.segment)
            {
                self.segment = swept.next;
                return Some(swept);
            }
            (self.table, self.segment) = (self.table + 1, 0);
        }
        let pending = partition.tables().any(|(_, t)| t.earliest_deadline() != UnixMillis::NEVER);
        partition.has_deadlines = pending || partition.hidden != 0;
        None
    }
}
