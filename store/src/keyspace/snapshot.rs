//! The keyspace at one moment, read while writes go on, and without a fork.
//!
//! Starting a snapshot flips the mark of each table, which leaves every entry with a stale one. A
//! background walk encodes each stale entry and marks it. A writer that gets to a stale entry first
//! does the same before it changes anything, and new entries are born marked. So each entry of that
//! moment is encoded exactly once, with the value that it had then.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use standfast_core::slot::Slot;

use super::partition::{Partition, Shelf};
use super::{DbIndex, Keyspace};
use crate::rdb::{Records, has_expiring_fields};
use crate::table::Entry;

/// How many entries the walk takes for each hold of a lock.
const STEP: usize = 128;
/// The size at which a chunk is handed over.
const CHUNK: usize = 128 * 1024;
/// The backlog at which the walk stops to collect it from all partitions.
const COLLECT_AT: usize = 2 * 1024 * 1024;

/// How far the walk has come in one table.
pub(super) struct Walk {
    /// The table's database when the snapshot started. `SWAPDB` may have moved it since.
    db: DbIndex,
    cursor: u64,
}

/// A partition's share of a running snapshot.
pub(super) struct Capture {
    /// Old values that writers have encoded. `None` once the snapshot is abandoned.
    set_aside: Option<Records>,
    backlog: Arc<AtomicUsize>,
    /// Tables that were flushed before the walk had finished them.
    pub(super) orphans: Vec<Shelf>,
}

impl Capture {
    #[cold]
    pub(super) fn set_aside(&mut self, walk: &Walk, entry: &Entry) {
        if let Some(records) = &mut self.set_aside {
            let before = records.len();
            records.push(walk.db, entry);
            self.backlog.fetch_add(records.len() - before, Ordering::Relaxed);
        }
    }

    fn collect(&mut self, out: &mut Vec<u8>) {
        if let Some(records) = &mut self.set_aside {
            self.backlog.fetch_sub(records.len(), Ordering::Relaxed);
            records.drain_into(out);
        }
    }
}

/// A snapshot that is being read. Dropping one unfinished walks the remaining entries to mark them,
/// so do that on a thread that may block.
pub struct Snapshot {
    keyspace: Arc<Keyspace>,
    /// The partitions before this one are done.
    partition: usize,
    compress: bool,
}

impl Keyspace {
    /// Starts a snapshot, unless one is running. The caller excludes all commands meanwhile.
    pub fn snapshot(self: &Arc<Self>) -> Option<Snapshot> {
        self.snapshot_tables(|_, _| true)
    }

    /// As [`Keyspace::snapshot`], of some slots only.
    pub fn snapshot_slots(self: &Arc<Self>, wanted: impl Fn(Slot) -> bool) -> Option<Snapshot> {
        self.snapshot_tables(|partition, table| {
            Slot::new(table * self.partition_count() + partition).is_some_and(&wanted)
        })
    }

    fn snapshot_tables(
        self: &Arc<Self>,
        wanted: impl Fn(usize, usize) -> bool,
    ) -> Option<Snapshot> {
        if self.snapshot_running.swap(true, Ordering::Acquire) {
            return None;
        }
        for index in 0..self.partition_count() {
            let mut partition = self.lock(index);
            for (table, shelf) in partition.shelves.iter_mut().enumerate() {
                if !shelf.table.is_empty() && wanted(index, table) {
                    shelf.mark = !shelf.mark;
                    shelf.walk = Some(Walk { db: self.layout.database_of(table), cursor: 0 });
                }
            }
            partition.capture = Some(Box::new(Capture {
                set_aside: Some(Records::default()),
                backlog: Arc::clone(&self.snapshot_backlog),
                orphans: Vec::new(),
            }));
        }
        Some(Snapshot { keyspace: Arc::clone(self), partition: 0, compress: false })
    }
}

impl Snapshot {
    /// Appends the next RDB records to `out`, and says whether more may follow.
    pub fn read(&mut self, out: &mut Vec<u8>) -> bool {
        if self.keyspace.snapshot_backlog() > COLLECT_AT {
            self.each_capture(|capture| capture.collect(out));
        }
        let mut walked = Records::default();
        walked.set_compression(self.compress);
        while walked.len() < CHUNK && self.step(out, |db, entry| walked.push(db, entry)) {}
        walked.drain_into(out);
        self.partition < self.keyspace.partition_count()
    }

    /// Says whether long strings are compressed from now on.
    pub(crate) fn set_compression(&mut self, compress: bool) {
        self.compress = compress;
        self.each_capture(|capture| {
            capture.set_aside.iter_mut().for_each(|records| records.set_compression(compress));
        });
    }

    /// Whether any hash of the snapshot has fields that expire. Ask before reading.
    pub(crate) fn has_expiring_fields(&self) -> bool {
        let holds = |Shelf { table, mark, had_expiring_fields, .. }: &Shelf| {
            *had_expiring_fields
                && table.iter().any(|e| e.mark() != *mark && has_expiring_fields(e.value()))
        };
        (0..self.keyspace.partition_count()).any(|index| {
            let partition = self.keyspace.lock(index);
            partition.capture.as_ref().is_some_and(|capture| {
                capture.set_aside.as_ref().is_some_and(Records::has_expiring_fields)
                    || capture.orphans.iter().chain(&partition.shelves).any(holds)
            })
        })
    }

    /// The keyspace that this is a snapshot of.
    pub fn keyspace(&self) -> &Arc<Keyspace> {
        &self.keyspace
    }

    /// About how much has been read, from 0 to 1.
    pub fn progress(&self) -> f64 {
        self.partition as f64 / self.keyspace.partition_count() as f64
    }

    fn each_capture(&self, mut visit: impl FnMut(&mut Capture)) {
        for index in self.partition..self.keyspace.partition_count() {
            self.keyspace.lock(index).capture.as_deref_mut().map(&mut visit);
        }
    }

    /// Walks a few entries, or closes a partition. Says whether there was anything to do.
    fn step(&mut self, out: &mut Vec<u8>, mut found: impl FnMut(DbIndex, &Entry)) -> bool {
        if self.partition == self.keyspace.partition_count() {
            return false;
        }
        let mut partition = self.keyspace.lock(self.partition);
        let Partition { shelves, capture, .. } = &mut *partition;
        let orphans = capture.iter_mut().flat_map(|capture| &mut capture.orphans);
        if let Some(Shelf { table, mark, walk, .. }) =
            orphans.chain(shelves).find(|shelf| shelf.walk.is_some())
        {
            walk.take_if(|walk| {
                walk.cursor = table.scan_mut(walk.cursor, STEP, |entry| {
                    if entry.mark() != *mark {
                        found(walk.db, entry);
                        entry.set_mark(*mark);
                    }
                });
                walk.cursor == 0
            });
        } else {
            let capture = capture.take();
            drop(partition);
            capture.into_iter().for_each(|mut capture| capture.collect(out));
            self.partition += 1;
        }
        true
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.each_capture(|capture| {
            let records = capture.set_aside.take().unwrap_or_default();
            capture.backlog.fetch_sub(records.len(), Ordering::Relaxed);
        });
        while self.step(&mut Vec::new(), |_, _| {}) {}
        self.keyspace.snapshot_running.store(false, Ordering::Release);
    }
}
