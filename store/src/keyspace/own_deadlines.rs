//! The expiries that clients of a writable replica have set.
//!
//! A replica leaves expiry to its master, but the master has never heard of these keys.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use standfast_core::time::UnixMillis;

use super::DbIndex;

type Name = (DbIndex, Box<[u8]>);

#[derive(Default)]
pub(crate) struct OwnDeadlines {
    by_key: HashMap<Name, UnixMillis>,
    by_time: BTreeSet<(UnixMillis, Name)>,
}

impl OwnDeadlines {
    pub(super) fn len(&self) -> usize {
        self.by_key.len()
    }

    /// Notes a key's deadline in place of its last. [`UnixMillis::NEVER`] forgets the key.
    pub(crate) fn set(&mut self, name: Name, deadline: UnixMillis) {
        if let Some((name, old)) = self.by_key.remove_entry(&name) {
            self.by_time.remove(&(old, name));
        }
        if deadline != UnixMillis::NEVER {
            self.by_key.insert(name.clone(), deadline);
            self.by_time.insert((deadline, name));
        }
    }

    pub(crate) fn pop_due(&mut self, now: UnixMillis) -> Option<(UnixMillis, Name)> {
        self.by_time.first().filter(|(deadline, _)| *deadline < now)?;
        self.by_time.pop_first().inspect(|(_, name)| _ = self.by_key.remove(name))
    }
}
