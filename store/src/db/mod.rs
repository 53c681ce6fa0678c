//! One thread's access to the keyspace: what the server locks, and what commands work on.

mod changes;
mod digest;
mod evict;
mod journal;
mod keys;
mod locks;
mod transit;
mod usage;
mod whole;

pub use digest::Digest;
pub use evict::Evictor;
pub use journal::{Block, Effects, Event, Journal, Tally};
use locks::Locks;
use smallvec::SmallVec;
use standfast_core::command::{Args, Result};
use standfast_core::resp::Reply;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

use crate::Handler;
use crate::keyspace::{
    DbIndex, Keyspace, Layout, MAX_PARTITIONS, PREFETCHED, Partition, Place, fetch,
};

/// What a command makes of a key whose time is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expired {
    /// On a master: delete it, and tell the replicas.
    Delete,
    /// For a replica's clients, and while writes are paused: act as if it were gone.
    Hide,
    /// For a master's stream, or a file: it lives until they say otherwise, whatever our clock says.
    Keep,
}

/// A view of the keyspace for a batch of commands, which all see the same time and settings.
///
/// For each command the server locks its keys, calls [`Db::run`], logs the journal's effects and
/// unlocks. Holding the locks until then makes the log's order the order of execution.
pub struct Db<'a> {
    keyspace: &'a Keyspace,
    settings: &'a Settings,
    /// What the commands did.
    pub journal: &'a mut Journal,
    locks: Locks<'a>,
    index: DbIndex,
    now: UnixMillis,
    /// The low bits of the same in seconds, which each use of a key records.
    second: u32,
    expired: Expired,
    /// The address and the length of the key given to [`Db::lock_key`], while it is locked. Its
    /// place need not be worked out again.
    placed: Option<((usize, usize), Place)>,
    /// Whether lookups count as uses of a key, for eviction.
    touching: bool,
    replication: Replication,
}

/// How the running command goes to replicas.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Replication {
    Nothing,
    Verbatim,
    Rewritten,
}

impl<'a> Db<'a> {
    /// Opens database 0, with no locks.
    pub fn new(
        keyspace: &'a Keyspace,
        settings: &'a Settings,
        journal: &'a mut Journal,
        now: UnixMillis,
        expired: Expired,
    ) -> Self {
        Self {
            keyspace,
            settings,
            journal,
            locks: Locks::new(keyspace),
            index: DbIndex(0),
            now,
            second: now.seconds() as u32,
            expired,
            placed: None,
            touching: true,
            replication: Replication::Nothing,
        }
    }

    /// Runs a command whose keys are locked. If it fails, it leaves nothing in `reply`.
    #[inline]
    pub fn run(&mut self, handler: Handler, args: Args<'_>, reply: &mut Reply) -> Result {
        let mark = reply.mark();
        self.replication = Replication::Nothing;
        let outcome = handler(self, args, reply);
        if self.replication == Replication::Verbatim {
            self.emit(args);
        }
        outcome.inspect_err(|_| reply.truncate(mark))
    }

    /// Locks one key, which must stay where it is until it is unlocked. No locks may be held, but
    /// for those of [`Db::try_go_on_to`].
    #[inline(always)]
    pub fn lock_key(&mut self, key: &[u8], place: Place) {
        self.placed = Some(((key.as_ptr().addr(), key.len()), place));
        if !self.locks.is_only(place.partition()) {
            self.locks.push(place.partition());
        }
    }

    /// Between two commands on one key each: takes the second one's lock, so that the effects of
    /// both can be logged together. If that would gain nothing or mean waiting, it says no, and the
    /// caller logs and unlocks as usual.
    #[inline]
    pub fn try_go_on_to(&mut self, next: Place) -> bool {
        let (effects, partition) = (&mut self.journal.effects, next.partition());
        effects.try_leave_open()
            && (self.locks.is_only(partition)
                || !effects.is_empty() && self.locks.try_step(partition))
    }

    /// Locks any number of keys. No locks may be held.
    pub fn lock_keys<'k>(&mut self, keys: impl IntoIterator<Item = &'k [u8]>) {
        let mut wanted = [0u64; MAX_PARTITIONS / 64];
        let mut first = SmallVec::<[Place; PREFETCHED]>::new();
        for place in keys.into_iter().map(|key| self.keyspace.place(key)) {
            wanted[place.partition() / 64] |= 1 << (place.partition() % 64);
            if first.len() < PREFETCHED {
                first.push(place);
            }
        }
        for (word, mut bits) in wanted.into_iter().enumerate() {
            while bits != 0 {
                self.locks.push(word * 64 + bits.trailing_zeros() as usize);
                bits &= bits - 1;
            }
        }
        if first.len() > 1 {
            let table_of =
                |place: &Place| self.locks.get(place.partition())?.table(place.table(self.index));
            fetch(&first.iter().filter_map(|place| Some((table_of(place)?, place.hash))).collect());
        }
    }

    /// Declares that the caller has excluded all other commands. Keys are then locked as they are
    /// used, so they need not be known beforehand.
    pub fn assume_exclusive(&mut self) {
        self.locks.exclusive = true;
    }

    pub(crate) fn lock_partition(&mut self, partition: usize) -> &mut Partition {
        self.locks.get_mut(partition)
    }

    /// Releases every lock.
    #[inline]
    pub fn unlock(&mut self) {
        self.placed = None;
        self.locks.release();
    }

    /// The selected database.
    #[inline]
    pub fn index(&self) -> DbIndex {
        self.index
    }

    /// Selects a database, which must exist. A key's lock covers it in all of them.
    #[inline]
    pub fn select(&mut self, index: DbIndex) {
        debug_assert!(index.0 < self.layout().databases());
        self.index = index;
    }

    /// Does something in another database.
    pub fn within<T>(&mut self, index: DbIndex, act: impl FnOnce(&mut Self) -> T) -> T {
        let own = std::mem::replace(&mut self.index, index);
        let outcome = act(self);
        self.index = own;
        outcome
    }

    /// Says whether lookups count as uses of a key. `CLIENT NO-TOUCH` turns that off.
    pub fn set_touching(&mut self, touching: bool) {
        self.touching = touching;
    }

    /// The time, which stands still for the batch.
    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.now
    }

    /// The settings, which stand still for the batch.
    #[inline]
    pub fn settings(&self) -> &'a Settings {
        self.settings
    }

    pub(crate) fn keyspace(&self) -> &'a Keyspace {
        self.keyspace
    }

    pub(crate) fn layout(&self) -> Layout {
        self.keyspace.layout()
    }

    /// What becomes of keys whose time is up.
    pub(crate) fn expired(&self) -> Expired {
        self.expired
    }

    /// Whether the commands come from a master or a file, which have checked them already.
    pub(crate) fn obeys_master(&self) -> bool {
        self.expired == Expired::Keep
    }

    #[inline]
    fn place(&self, key: &[u8]) -> Place {
        match self.placed {
            Some((known, place)) if known == (key.as_ptr().addr(), key.len()) => place,
            _ => self.place_afresh(key),
        }
    }

    #[inline(never)]
    fn place_afresh(&self, key: &[u8]) -> Place {
        self.keyspace.place(key)
    }
}
