//! All the data of a node, in partitions that are locked one by one.

mod interest;
mod own_deadlines;
mod partition;
mod prefetch;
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
pub(crate) use partition::Partition;
pub use prefetch::Hint;
pub(crate) use prefetch::{PREFETCHED, fetch};
use reclaim::Reclaimer;
pub use snapshot::Snapshot;
use standfast_core::lock;
use standfast_core::rt::sync::{Mutex, MutexGuard};
use standfast_core::slot::Slot;
use standfast_core::time::UnixMillis;
pub use sweep::Sweeper;

use crate::table::{KeyHash, Table};

/// How many partitions there are for one thread, and for more. With few, the way to a key stays in
/// the cache. With many, threads seldom meet. Visiting them all must take only microseconds.
const MIN_PARTITIONS: usize = 256;
pub(crate) const MAX_PARTITIONS: usize = 1024;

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
}

/// Where a key belongs, whichever database it is in. Worked out once for each command.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub(crate) hash: KeyHash,
    /// Its partition and, in a cluster, its slot and that slot's table, in 16 bits each. As two
    /// words, a place travels in registers.
    home: usize,
}

impl Place {
    #[inline]
    pub(crate) fn partition(self) -> usize {
        self.home & 0xffff
    }

    /// One of the two terms is always zero: a cluster has one database, and only it has slots.
    #[inline]
    pub(crate) fn table(self, db: DbIndex) -> usize {
        (self.home >> 32) + db.0
    }

    /// Whether both are very likely the place of one key.
    #[inline]
    pub fn resembles(self, other: Self) -> bool {
        self.hash.0 == other.hash.0
    }

    /// The key's slot. Meaningful only under [`Layout::Slots`].
    #[inline]
    pub fn slot(self) -> Slot {
        Slot::new((self.home >> 16) as u16).expect("it was made of a slot")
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
fn partition_of(hash: KeyHash, partitions: usize) -> usize {
    let even = u64::from(hash.0 as u32);
    let skewed = even + ((even * (even ^ u64::from(u32::MAX))) >> 32) / 3;
    (skewed as usize * partitions) >> 32
}

/// Keeps each lock on cache lines of its own.
#[repr(align(128))]
struct Padded(Mutex<Partition>);

/// All the data of a node.
///
/// The methods here lock one partition at a time. A thread must not call them while its
/// [`Db`](crate::Db) holds locks.
pub struct Keyspace {
    partitions: Box<[Padded]>,
    layout: Layout,
    /// Whether any partition may have a deadline. An idle node need not search them all.
    has_deadlines: Arc<AtomicBool>,
    snapshot_running: AtomicBool,
    snapshot_backlog: Arc<AtomicUsize>,
    reclaimer: Reclaimer,
    /// Whoever holds this takes no other lock.
    pub(crate) own_deadlines: Mutex<OwnDeadlines>,
    wipes: AtomicU64,
}

impl Keyspace {
    /// An empty keyspace that suits one thread.
    pub fn new(layout: Layout) -> Self {
        Self::for_threads(layout, 1)
    }

    /// An empty keyspace that suits so many threads.
    pub fn for_threads(layout: Layout, threads: usize) -> Self {
        Self::with_partitions(layout, if threads > 1 { MAX_PARTITIONS } else { MIN_PARTITIONS })
    }

    /// An empty keyspace that this one can [adopt](Self::adopt).
    pub fn empty_twin(&self) -> Self {
        Self::with_partitions(self.layout, self.partition_count())
    }

    fn with_partitions(layout: Layout, count: usize) -> Self {
        let has_deadlines = Arc::<AtomicBool>::default();
        let partition = |_| Padded(Mutex::new(Partition::new(Arc::clone(&has_deadlines))));
        Self {
            partitions: (0..count).map(partition).collect(),
            has_deadlines,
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
    #[inline(always)]
    pub fn place(&self, key: &[u8]) -> Place {
        let hash = KeyHash::of(key);
        let (slot, (partition, table)) = match self.layout {
            Layout::Databases(_) => (0, (partition_of(hash, self.partition_count()), 0)),
            Layout::Slots => {
                let slot = Slot::of(key);
                (slot.index(), self.home_of(slot))
            }
        };
        Place { hash, home: partition | slot << 16 | table << 32 }
    }

    /// It is a power of two.
    #[inline]
    pub(crate) fn partition_count(&self) -> usize {
        self.partitions.len()
    }

    /// A slot's partition, and its table there.
    #[inline]
    pub(crate) fn home_of(&self, slot: Slot) -> (usize, usize) {
        let count = self.partition_count();
        (slot.index() & (count - 1), slot.index() >> count.trailing_zeros())
    }

    /// The tables of each partition that make up a database.
    pub(crate) fn tables_of(&self, db: DbIndex) -> std::ops::Range<usize> {
        match self.layout {
            Layout::Databases(_) => db.0..db.0 + 1,
            Layout::Slots => 0..Slot::COUNT / self.partition_count(),
        }
    }

    #[inline]
    pub(crate) fn lock(&self, partition: usize) -> MutexGuard<'_, Partition> {
        lock::briefly(&self.partitions[partition].0)
    }

    #[inline]
    pub(crate) fn try_lock(&self, partition: usize) -> Option<MutexGuard<'_, Partition>> {
        self.partitions[partition].0.try_lock()
    }

    /// The size of each database that has keys.
    pub fn sizes(&self, now: UnixMillis) -> Vec<(DbIndex, DbSize)> {
        let mut sizes = std::collections::BTreeMap::<_, (DbSize, i64)>::new();
        for partition in 0..self.partition_count() {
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
        let (partition, table) = self.home_of(slot);
        self.lock(partition).shown(table).map(read).unwrap_or_default()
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
        assert_eq!(
            (self.layout, self.partition_count()),
            (loaded.layout, loaded.partition_count())
        );
        self.note_wipe();
        let replace = |(index, Padded(theirs)): (usize, Padded)| {
            let mut ours = self.lock(index);
            ours.interests.touch_all();
            ours.adopt(theirs.into_inner())
        };
        self.discard(loaded.partitions.into_iter().enumerate().map(replace).collect::<Vec<_>>());
    }

    /// Whether anything may expire. While a [`Sweeper`] is on its round, it knows better.
    pub fn has_deadlines(&self) -> bool {
        self.has_deadlines.load(Ordering::Relaxed) || self.own_expiries() > 0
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
