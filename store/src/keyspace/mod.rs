//! All the data of a node, in partitions that are locked one by one.

mod interest;
mod own_deadlines;
mod partition;
mod reclaim;
mod snapshot;
mod sweep;
mod transit;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

pub(crate) use interest::Interest;
pub use interest::{WaiterId, Watch};
use own_deadlines::OwnDeadlines;
use parking_lot::{Mutex, MutexGuard};
pub(crate) use partition::Partition;
use reclaim::Reclaimer;
use smallvec::SmallVec;
pub use snapshot::Snapshot;
use standfast_core::slot::Slot;
use standfast_core::time::UnixMillis;
pub use sweep::Sweeper;

use crate::table::{self, KeyHash, Table};

/// Enough that threads seldom meet, and few enough that visiting them all takes microseconds.
pub(crate) const PARTITIONS: usize = 256;

/// The most keys that are prefetched together.
const PREFETCHED: usize = 64;

/// The number of a database, as `SELECT` takes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub usize);

impl fmt::Display for DbIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How keys are divided among partitions, and among the tables of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Standalone: a key's hash picks the partition, which has a table for each database.
    Databases(usize),
    /// Cluster: database 0 only, and each slot has a table to itself.
    Slots,
}

impl Layout {
    /// How many databases there are.
    pub fn databases(self) -> usize {
        match self {
            Self::Databases(count) => count,
            Self::Slots => 1,
        }
    }

    /// The database that a partition's table belongs to.
    pub(crate) fn database_of(self, table: usize) -> DbIndex {
        DbIndex(if self == Self::Slots { 0 } else { table })
    }

    /// The tables of each partition that make up a database.
    pub(crate) fn tables_of(self, db: DbIndex) -> std::ops::Range<usize> {
        if self == Self::Slots { 0..Slot::COUNT / PARTITIONS } else { db.0..db.0 + 1 }
    }
}

/// Where a key belongs, whichever database it is in. Worked out once for each command.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub(crate) hash: KeyHash,
    /// The key's slot, or else its partition.
    shard: usize,
}

impl Place {
    #[inline]
    pub(crate) fn partition(self) -> usize {
        self.shard % PARTITIONS
    }

    /// One of the two terms is always zero: a cluster has one database, and only it has slots.
    #[inline]
    pub(crate) fn table(self, db: DbIndex) -> usize {
        self.shard / PARTITIONS + db.0
    }

    /// The key's slot. Meaningful only under [`Layout::Slots`].
    #[inline]
    pub fn slot(self) -> Slot {
        Slot::new(self.shard).expect("there are fewer partitions than slots")
    }
}

/// The size of one database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DbSize {
    /// How many keys it has.
    pub keys: usize,
    /// How many of them will expire.
    pub expiring: usize,
    /// The mean time to live in a sample of those, in milliseconds.
    pub average_ttl: i64,
}

/// The partitions' shares of the keys differ by up to a factor of two. With equal shares all tables
/// would grow in step, and leave each size of block half used in the allocator as they moved on to
/// the next. That costs as much memory again as the tables do.
#[inline]
fn partition_of(hash: KeyHash) -> usize {
    let even = u64::from(hash.0 as u32);
    let skewed = even + ((even * (even ^ u64::from(u32::MAX))) >> 32) / 3;
    (skewed as usize * PARTITIONS) >> 32
}

/// Keeps each lock on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Partition>);

/// All the data of a node.
///
/// The methods here lock one partition at a time. A thread must not call them while its
/// [`Db`](crate::Db) holds locks.
pub struct Keyspace {
    partitions: Box<[Padded; PARTITIONS]>,
    layout: Layout,
    snapshot_running: AtomicBool,
    snapshot_backlog: Arc<AtomicUsize>,
    reclaimer: Reclaimer,
    /// Whoever holds this takes no other lock.
    pub(crate) own_deadlines: Mutex<OwnDeadlines>,
    wipes: AtomicU64,
}

impl Keyspace {
    /// An empty keyspace.
    pub fn new(layout: Layout) -> Self {
        Self {
            partitions: Box::new(std::array::from_fn(|_| Padded::default())),
            layout,
            snapshot_running: AtomicBool::new(false),
            snapshot_backlog: Arc::default(),
            reclaimer: Reclaimer::default(),
            own_deadlines: Mutex::default(),
            wipes: AtomicU64::new(0),
        }
    }

    /// How keys are divided.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Where a key belongs.
    #[inline]
    pub fn place(&self, key: &[u8]) -> Place {
        let hash = KeyHash::of(key);
        let shard = match self.layout {
            Layout::Databases(_) => partition_of(hash),
            Layout::Slots => Slot::of(key).index(),
        };
        Place { hash, shard }
    }

    #[inline]
    pub(crate) fn lock(&self, partition: usize) -> MutexGuard<'_, Partition> {
        self.partitions[partition].0.lock()
    }

    /// Brings the keys of a pipeline into the cache, so that their misses overlap instead of
    /// following one another. A partition that is busy is skipped: this is only a hint.
    ///
    /// Taking a lock waits for all the loads before it, so the locks are taken first and together.
    /// They are held for about a microsecond, and never waited for.
    pub fn prefetch(&self, db: DbIndex, places: impl Iterator<Item = Place> + Clone) {
        let lock_of = |place: Place| &self.partitions[place.partition()].0;
        places.clone().for_each(|place| table::prefetch(lock_of(place)));
        let mut guards = SmallVec::<[MutexGuard<'_, Partition>; PREFETCHED]>::new();
        let mut guard_of = [u8::MAX; PARTITIONS];
        let places = places.take(PREFETCHED);
        for place in places.clone() {
            if let Some(guard) = lock_of(place).try_lock() {
                guard_of[place.partition()] = guards.len() as u8;
                guards.push(guard);
            }
        }
        let mut tables = SmallVec::<[(&Table, KeyHash); PREFETCHED]>::new();
        tables.extend(places.filter_map(|place| {
            let partition = guards.get(usize::from(guard_of[place.partition()]))?;
            Some((partition.table(place.table(db))?, place.hash))
        }));
        tables.iter().for_each(|(table, hash)| table.prefetch_slots(*hash));
        tables.iter().for_each(|(table, hash)| table.prefetch_entry(*hash));
    }

    /// The size of each database that has keys.
    pub fn sizes(&self, now: UnixMillis) -> Vec<(DbIndex, DbSize)> {
        let mut sizes = std::collections::BTreeMap::<_, (DbSize, i64)>::new();
        for partition in 0..PARTITIONS {
            for (index, table) in self.lock(partition).tables().filter(|(_, t)| !t.is_empty()) {
                let (size, samples) = sizes.entry(self.layout.database_of(index)).or_default();
                size.keys += table.len();
                size.expiring += table.expiring();
                if table.expiring() > 0
                    && let Some(expiry) = table.random().and_then(|handle| table[handle].expiry())
                {
                    *samples += 1;
                    size.average_ttl += (expiry.since(now).max(0) - size.average_ttl) / *samples;
                }
            }
        }
        sizes.into_iter().map(|(db, (size, _))| (db, size)).collect()
    }

    fn with_slot<T: Default>(&self, slot: Slot, read: impl FnOnce(&Table) -> T) -> T {
        let partition = self.lock(slot.index() % PARTITIONS);
        partition.shown(slot.index() / PARTITIONS).map(read).unwrap_or_default()
    }

    /// How many keys a slot has, under [`Layout::Slots`].
    pub fn count_in_slot(&self, slot: Slot) -> usize {
        self.with_slot(slot, Table::len)
    }

    /// Up to `limit` keys of a slot, under [`Layout::Slots`].
    pub fn keys_in_slot(&self, slot: Slot, limit: usize) -> Vec<Vec<u8>> {
        self.with_slot(slot, |table| table.iter().take(limit).map(|e| e.key().to_vec()).collect())
    }

    /// Takes over the data of a keyspace that was loaded on the side, and drops its own. The caller
    /// excludes all commands meanwhile.
    pub fn adopt(&self, loaded: Self) {
        assert_eq!(self.layout, loaded.layout);
        self.note_wipe();
        let replace = |(index, Padded(theirs)): (usize, Padded)| {
            let mut ours = self.lock(index);
            ours.interests.touch_all();
            ours.adopt(theirs.into_inner())
        };
        let partitions: Box<[Padded]> = loaded.partitions;
        self.discard(partitions.into_iter().enumerate().map(replace).collect::<Vec<_>>());
    }

    /// How many keys await an expiry that a client gave them while this was a writable replica.
    pub fn own_expiries(&self) -> usize {
        self.own_deadlines.lock().len()
    }

    /// Frees something large on another thread.
    pub(crate) fn discard(&self, garbage: impl Send + 'static) {
        self.reclaimer.discard(Box::new(garbage));
    }

    /// How many large values are waiting to be freed, and how many have been.
    pub fn reclaimed(&self) -> (u64, u64) {
        self.reclaimer.progress()
    }

    /// How many bytes of old values writers have set aside for a snapshot, that it has yet to take.
    pub fn snapshot_backlog(&self) -> usize {
        self.snapshot_backlog.load(Ordering::Relaxed)
    }
}
