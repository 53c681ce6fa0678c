//! Who wants to know when a key changes: transactions that watch it, and clients blocked on it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::{Equivalent, HashMap};

use super::{DbIndex, Keyspace};

/// A client's `WATCH`: it breaks when any of its keys changes.
#[derive(Clone, Debug, Default)]
pub struct Watch(Arc<AtomicBool>);

impl Watch {
    /// Whether a key has changed. Final only while the watched keys are locked.
    pub fn is_broken(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

impl PartialEq for Watch {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// The server's name for a blocked client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WaiterId(pub u64);

#[derive(Debug, Default)]
pub(crate) struct Interest {
    pub(crate) watches: Vec<Watch>,
    /// In order of arrival.
    pub(crate) waiters: VecDeque<WaiterId>,
}

impl Interest {
    /// Breaks the watches, and says whether any client is blocked on the key.
    pub(crate) fn touch(&mut self) -> bool {
        self.watches.drain(..).for_each(|watch| watch.0.store(true, Ordering::Relaxed));
        !self.waiters.is_empty()
    }
}

/// The interests in the keys of one partition.
#[derive(Debug, Default)]
pub(crate) struct Interests(HashMap<(DbIndex, Box<[u8]>), Interest>);

#[derive(Hash)]
struct Borrowed<'a>(DbIndex, &'a [u8]);

impl Equivalent<(DbIndex, Box<[u8]>)> for Borrowed<'_> {
    fn equivalent(&self, (db, key): &(DbIndex, Box<[u8]>)) -> bool {
        self.0 == *db && *self.1 == **key
    }
}

impl Interests {
    #[inline]
    pub(crate) fn get_mut(&mut self, db: DbIndex, key: &[u8]) -> Option<&mut Interest> {
        if self.0.is_empty() { None } else { self.0.get_mut(&Borrowed(db, key)) }
    }

    /// Changes the interest in a key, which exists only while someone has it.
    pub(crate) fn edit(&mut self, db: DbIndex, key: &[u8], edit: impl FnOnce(&mut Interest)) {
        let interest = self.0.entry((db, key.into())).or_default();
        edit(interest);
        if interest.watches.is_empty() && interest.waiters.is_empty() {
            self.0.remove(&Borrowed(db, key));
        }
    }

    /// The keys of a database in which anyone has an interest.
    pub(crate) fn keys(&self, db: DbIndex) -> Vec<Box<[u8]>> {
        self.0.keys().filter(|(of, _)| *of == db).map(|(_, key)| key.clone()).collect()
    }

    pub(super) fn touch_all(&mut self) {
        self.0.values_mut().for_each(|interest| _ = interest.touch());
    }
}

impl Keyspace {
    /// Undoes [`Db::watch`](crate::Db::watch).
    pub fn unwatch(&self, db: DbIndex, key: &[u8], watch: &Watch) {
        let interests = &mut self.lock(self.place(key).partition()).interests;
        interests.edit(db, key, |interest| interest.watches.retain(|other| other != watch));
    }

    /// Undoes [`Db::add_waiter`](crate::Db::add_waiter).
    pub fn remove_waiter(&self, db: DbIndex, key: &[u8], waiter: WaiterId) {
        let interests = &mut self.lock(self.place(key).partition()).interests;
        interests.edit(db, key, |interest| interest.waiters.retain(|&other| other != waiter));
    }
}
