//! The partition locks that one thread holds.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use smallvec::SmallVec;
use standfast_core::rt::sync::MutexGuard;

use crate::keyspace::{Keyspace, Partition};

/// More would spare the log little, and would be in other threads' way.
const MAX_KEPT: usize = 7;

/// Held locks, in order of partition. Taking them in that order rules out deadlock.
pub(super) struct Locks<'a> {
    keyspace: &'a Keyspace,
    held: SmallVec<[(usize, MutexGuard<'a, Partition>); 4]>,
    /// Those of earlier commands, whose effects have yet to be logged. They are in no order, so no
    /// lock is waited for while there are any.
    kept: SmallVec<[MutexGuard<'a, Partition>; MAX_KEPT]>,
    /// Whether all other commands are excluded. Then any order is safe: the only other threads
    /// that take these locks hold one at a time.
    pub(super) exclusive: bool,
}

/// One of the held locks, until another is taken.
#[derive(Clone, Copy)]
pub(super) struct Held(NonZeroU32);

impl Held {
    #[inline]
    fn at(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline]
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

impl<'a> Locks<'a> {
    pub(super) fn new(keyspace: &'a Keyspace) -> Self {
        Self { keyspace, held: SmallVec::new(), kept: SmallVec::new(), exclusive: false }
    }

    fn search(&self, partition: usize) -> Result<usize, usize> {
        self.held.binary_search_by_key(&partition, |(index, _)| *index)
    }

    /// Takes a lock that comes after all those that are held.
    #[inline]
    pub(super) fn push(&mut self, partition: usize) {
        debug_assert!(self.held.last().is_none_or(|(last, _)| *last < partition));
        debug_assert!(self.kept.is_empty());
        self.held.push((partition, self.keyspace.lock(partition)));
    }

    /// Whether this is the one lock that is held.
    #[inline]
    pub(super) fn is_only(&self, partition: usize) -> bool {
        matches!(self.held[..], [(only, _)] if only == partition)
    }

    /// Goes on from the one lock that is held to another, and keeps the first, unless that would
    /// mean waiting.
    #[inline]
    pub(super) fn try_step(&mut self, partition: usize) -> bool {
        let ([current], ..MAX_KEPT) = (&mut self.held[..], self.kept.len()) else { return false };
        let Some(guard) = self.keyspace.try_lock(partition) else { return false };
        self.kept.push(std::mem::replace(current, (partition, guard)).1);
        true
    }

    /// Locks a partition, unless it is locked already.
    #[inline]
    pub(super) fn hold(&mut self, partition: usize) -> Held {
        match self.held.first() {
            Some((first, _)) if *first == partition => Held::at(0),
            _ => self.hold_another(partition),
        }
    }

    #[inline(never)]
    fn hold_another(&mut self, partition: usize) -> Held {
        Held::at(self.search(partition).unwrap_or_else(|at| {
            debug_assert!(self.exclusive || self.held.is_empty(), "a key was not declared");
            self.held.insert(at, (partition, self.keyspace.lock(partition)));
            at
        }))
    }

    /// A partition, if it is locked.
    pub(super) fn get(&self, partition: usize) -> Option<&Partition> {
        self.search(partition).ok().map(|at| &self[Held::at(at)])
    }

    /// A partition, which is locked now if it was not.
    #[inline]
    pub(super) fn get_mut(&mut self, partition: usize) -> &mut Partition {
        let held = self.hold(partition);
        &mut self[held]
    }

    /// Visits a partition without keeping its lock, unless that was held before.
    pub(super) fn visit<T>(
        &mut self,
        partition: usize,
        visit: impl FnOnce(&mut Partition) -> T,
    ) -> T {
        match self.search(partition) {
            Ok(at) => visit(&mut self.held[at].1),
            Err(_) => {
                debug_assert!(self.exclusive || self.held.is_empty(), "a lock out of order");
                visit(&mut self.keyspace.lock(partition))
            }
        }
    }

    #[inline]
    pub(super) fn release(&mut self) {
        while self.held.pop().is_some() {}
        while self.kept.pop().is_some() {}
    }
}

impl Index<Held> for Locks<'_> {
    type Output = Partition;

    #[inline]
    fn index(&self, held: Held) -> &Partition {
        &self.held[held.index()].1
    }
}

impl IndexMut<Held> for Locks<'_> {
    #[inline]
    fn index_mut(&mut self, held: Held) -> &mut Partition {
        &mut self.held[held.index()].1
    }
}
