//! Brings the data of a pipeline into the cache, so that its misses overlap instead of following
//! one another. Each step asks for one link of every chain, and reads what the step before fetched.

use smallvec::SmallVec;
use standfast_core::rt::sync::MutexGuard;

use super::{DbIndex, Keyspace, MAX_PARTITIONS, Partition, Place};
use crate::table::{KeyHash, Table, prefetch_for_writing};

/// The most keys that are prefetched together.
pub(crate) const PREFETCHED: usize = 64;

/// Keys of tables, to fetch.
pub(crate) type Lookups<'a> = SmallVec<[(&'a Table, KeyHash); PREFETCHED]>;

/// What a command is about to look at. A wrong hint costs only time.
#[derive(Clone, Copy)]
pub struct Hint<'a> {
    /// Where its key is.
    pub place: Place,
    /// The member or field that it names, if the key holds a collection.
    pub member: Option<&'a [u8]>,
}

pub(crate) fn fetch(lookups: &Lookups<'_>) {
    lookups.iter().for_each(|(table, hash)| table.prefetch_slots(*hash));
    lookups.iter().for_each(|(table, hash)| table.prefetch_entry(*hash));
}

impl Keyspace {
    /// Prefetches for up to 64 commands. A partition that is busy is skipped.
    ///
    /// Taking a lock waits for all the loads before it, so the locks are taken first and together.
    /// They are held for about a microsecond, and never waited for.
    pub fn prefetch(&self, db: DbIndex, hints: &[Hint<'_>]) {
        let hints = &hints[..hints.len().min(PREFETCHED)];
        let lock_of = |hint: &Hint<'_>| &self.partitions[hint.place.partition()].0;
        hints.iter().for_each(|hint| prefetch_for_writing(lock_of(hint)));
        let mut guards = SmallVec::<[MutexGuard<'_, Partition>; PREFETCHED]>::new();
        let mut guard_of = [u8::MAX; MAX_PARTITIONS];
        for hint in hints {
            let index = &mut guard_of[hint.place.partition()];
            if *index == u8::MAX
                && let Some(guard) = lock_of(hint).try_lock()
            {
                *index = guards.len() as u8;
                guards.push(guard);
            }
        }
        let lookup = |&Hint { place, .. }: &Hint<'_>| {
            let partition = guards.get(usize::from(guard_of[place.partition()]))?;
            Some((partition.table(place.table(db))?, place.hash))
        };
        let mut lookups = Lookups::new();
        lookups.extend(hints.iter().filter_map(lookup));
        fetch(&lookups);

        lookups.clear();
        lookups.extend(hints.iter().filter_map(|hint| {
            let (member, (keys, hash)) = (hint.member?, lookup(hint)?);
            Some((keys.likely(hash)?.value().prefetch_members()?, KeyHash::of(member)))
        }));
        fetch(&lookups);
    }
}
