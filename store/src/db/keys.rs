//! Reading and writing single keys. After a write, a command reports it: see `changes.rs`.

use standfast_core::command::{Error, Result};
use standfast_core::settings::EventClasses;
use standfast_core::time::UnixMillis;

use super::locks::Held;
use super::{Db, Expired};
use crate::keyspace::{Partition, Place};
use crate::table::{Entry, Handle};
use crate::value::{Collection, Hash, Value, ValueRef};

/// A value with more elements than this is freed in the background.
const COSTLY_TO_FREE: usize = 256;

/// How many expired fields one `HDEL` names to replicas.
const FIELDS_PER_DELETION: usize = 1024;

/// Where an entry is, until the next key is added, removed or locked.
#[derive(Clone, Copy)]
pub(super) struct Found {
    held: Held,
    table: u32,
    handle: Handle,
}

impl Found {
    #[inline]
    fn table(self) -> usize {
        self.table as usize
    }
}

/// What a first look at a key shows.
enum Sighting {
    Alive(Found),
    Absent,
    /// All or a part of it may have to expire first.
    Due,
}

impl Db<'_> {
    /// Finds a key, expired or not.
    #[inline(always)]
    fn locate(&mut self, place: Place, key: &[u8]) -> Option<(Found, &Entry)> {
        let (held, table) = (self.locks.hold(place.partition()), place.table(self.index));
        let (handle, entry) = self.locks[held].table(table)?.locate(place.hash, key)?;
        Some((Found { held, table: table as u32, handle }, entry))
    }

    fn find_raw(&mut self, place: Place, key: &[u8]) -> Option<Found> {
        self.locate(place, key).map(|(found, _)| found)
    }

    /// Finds a key that is alive.
    fn find(&mut self, key: &[u8]) -> Option<Found> {
        let now = self.now;
        let (found, entry) = self.locate(self.place(key), key)?;
        if entry.deadline() < now { self.expire(found, key) } else { Some(found) }
    }

    /// Deals with an entry whose deadline has passed, and returns it if anything of it is alive.
    #[cold]
    fn expire(&mut self, found: Found, key: &[u8]) -> Option<Found> {
        let whole = self.at(found).expiry().is_some_and(|expiry| expiry < self.now);
        match self.expired {
            Expired::Keep => Some(found),
            Expired::Hide => (!whole).then_some(found),
            Expired::Delete if !whole => self.expire_fields(found, key),
            Expired::Delete => {
                self.delete_at(found);
                self.journal.tally.expired += 1;
                self.emit(&[b"DEL", key]);
                self.announce(key, EventClasses::EXPIRED, "expired");
                None
            }
        }
    }

    /// Deletes the fields of a hash whose time is up, and the key if no other is left.
    fn expire_fields(&mut self, found: Found, key: &[u8]) -> Option<Found> {
        let now = self.now;
        let hash = self.collection_at::<Hash>(found).expect("only a hash has parts that expire");
        let (due, left) = (hash.remove_expired(now), hash.len());
        for names in due.chunks(FIELDS_PER_DELETION) {
            let names = names.iter().map(|name| &name[..]);
            self.emit(&[b"HDEL", key].into_iter().chain(names).collect::<Vec<_>>());
        }
        if !due.is_empty() {
            self.announce(key, EventClasses::HASH, "hexpired");
        }
        if left == 0 {
            self.delete_at(found);
            self.notify(key, EventClasses::GENERIC, "del");
        }
        (left > 0).then_some(found)
    }

    /// Commands must pass over the fields of a hash that expire before this. A master has deleted
    /// them by the time it finds the key, and its stream must still see them.
    #[inline]
    pub(crate) fn field_horizon(&self) -> UnixMillis {
        if self.expired == Expired::Hide { self.now } else { UnixMillis(i64::MIN) }
    }

    /// Deals with a key that a sweep found due.
    pub(crate) fn sweep_key(&mut self, key: &[u8]) {
        self.find(key);
        self.note_deadline(key);
    }

    fn deadline_of(&mut self, key: &[u8]) -> UnixMillis {
        let found = self.find_raw(self.place(key), key);
        found.map_or(UnixMillis::NEVER, |found| self.at(found).deadline())
    }

    /// Notes the deadline of a key that a replica's own client has written.
    #[cold]
    pub(super) fn own_deadline(&mut self, key: &[u8]) {
        let deadline = self.deadline_of(key);
        self.keyspace.own_deadlines.lock().set((self.index, key.into()), deadline);
    }

    /// Expires a key that a replica's own client has written, and says whether any was due.
    ///
    /// No locks may be held. Afterwards one may be, for the caller to announce the deletion under.
    pub fn expire_own(&mut self) -> bool {
        let due = self.keyspace.own_deadlines.lock().pop_due(self.now);
        let Some((deadline, (index, key))) = due else { return false };
        self.lock_keys([&key[..]]);
        self.within(index, |db| {
            // Another deadline is the master's, and so is the key then.
            if db.deadline_of(&key) == deadline {
                let usual = std::mem::replace(&mut db.expired, Expired::Delete);
                db.sweep_key(&key);
                db.expired = usual;
                if db.deadline_of(&key) >= db.now {
                    db.own_deadline(&key);
                }
            }
        });
        true
    }

    /// Inlined, so that its caller's way to an entry that is alive is the one just taken.
    #[inline(always)]
    fn sight(&mut self, key: &[u8]) -> Sighting {
        let now = self.now;
        match self.locate(self.place(key), key) {
            Some((found, entry)) if entry.deadline() >= now => Sighting::Alive(found),
            Some(_) => Sighting::Due,
            None => Sighting::Absent,
        }
    }

    /// Records a use, which is no change as far as a snapshot goes.
    #[inline(always)]
    fn touch(&self, entry: &Entry) {
        if self.touching {
            entry.set_usage(self.used_again(entry.usage()));
        }
    }

    /// Finds a key that is alive, and records the use.
    fn find_used(&mut self, key: &[u8]) -> Option<Found> {
        self.find(key).inspect(|&found| self.touch(self.at(found)))
    }

    /// Finds a key for a read, which counts as a hit or a miss.
    fn find_read(&mut self, key: &[u8]) -> Option<Found> {
        let found = self.find_used(key);
        match found {
            Some(_) => self.journal.tally.hits += 1,
            None => self.note_miss(key),
        }
        found
    }

    fn note_miss(&mut self, key: &[u8]) {
        self.journal.tally.misses += 1;
        self.notify(key, EventClasses::KEY_MISS, "keymiss");
    }

    #[inline]
    fn holder(&mut self, found: Found) -> &mut Partition {
        &mut self.locks[found.held]
    }

    #[inline(always)]
    fn at(&self, found: Found) -> &Entry {
        self.locks[found.held].entry(found.table(), found.handle)
    }

    #[inline(always)]
    fn at_mut(&mut self, found: Found) -> &mut Entry {
        self.holder(found).entry_mut(found.table(), found.handle)
    }

    /// Whether a key exists. That is neither a use of it nor a hit.
    pub fn contains(&mut self, key: &[u8]) -> bool {
        self.find(key).is_some()
    }

    /// Whether the time of a key, or of one of its fields, may be up while it is still there.
    pub fn is_due(&mut self, key: &[u8]) -> bool {
        let now = self.now;
        self.locate(self.place(key), key).is_some_and(|(_, entry)| entry.deadline() < now)
    }

    /// The type of a key's value, as `TYPE` names it. That is neither a use of it nor a hit.
    pub fn type_of(&mut self, key: &[u8]) -> Option<&'static str> {
        self.peek(key).map(|entry| entry.value().type_name())
    }

    /// A key's entry. That is neither a use of it nor a hit.
    #[inline]
    pub(crate) fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        self.find(key).map(|found| self.at(found))
    }

    /// A key's entry, as a hit or a miss, but without counting as a use.
    pub(crate) fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let touching = std::mem::replace(&mut self.touching, false);
        let found = self.find_read(key);
        self.touching = touching;
        found.map(|found| self.at(found))
    }

    /// Reads a value of any type.
    pub(crate) fn value(&mut self, key: &[u8]) -> Option<ValueRef<'_>> {
        match self.sight(key) {
            Sighting::Alive(found) => {
                let entry = self.locks[found.held].entry(found.table(), found.handle);
                self.touch(entry);
                self.journal.tally.hits += 1;
                Some(entry.value())
            }
            Sighting::Absent => {
                self.note_miss(key);
                None
            }
            Sighting::Due => self.find_read(key).map(|found| self.at(found).value()),
        }
    }

    /// Reads several values at once.
    pub(crate) fn values(&mut self, keys: &[&[u8]]) -> Vec<Option<ValueRef<'_>>> {
        // Expiring one key may move another, so all expire before any is held on to.
        keys.iter().for_each(|key| _ = self.find(key));
        let found: Vec<_> = keys.iter().map(|key| self.find_read(key)).collect();
        found.into_iter().map(|found| Some(self.at(found?).value())).collect()
    }

    /// Reads a string.
    #[inline]
    pub(crate) fn string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.value(key).map(ValueRef::as_string).transpose()
    }

    /// Reads a collection.
    #[inline]
    pub(crate) fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>> {
        self.value(key).map(ValueRef::as_collection).transpose()
    }

    /// A collection, to change.
    #[inline]
    pub(crate) fn write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>> {
        self.find_used(key).map(|found| self.collection_at(found)).transpose()
    }

    /// A collection to change, made if need be. The command must not leave a new one empty.
    pub(crate) fn write_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T> {
        if let Sighting::Alive(found) = self.sight(key) {
            self.touch(self.at(found));
            return self.collection_at(found);
        }
        let found = self.find_or_create(key, || T::default().into());
        self.collection_at(found)
    }

    #[inline(always)]
    fn collection_at<T: Collection>(&mut self, found: Found) -> Result<&mut T> {
        let entry = Some(self.at_mut(found)).filter(|entry| !entry.is_inline());
        entry.and_then(|entry| T::of_mut(entry.value_mut())).ok_or(Error::WRONG_TYPE)
    }

    /// A string to change in place, made if need be.
    pub(crate) fn string_buffer(&mut self, key: &[u8]) -> Result<&mut Vec<u8>> {
        let found = self.find_or_create(key, || Value::String(Vec::new()));
        match self.at_mut(found).value_mut() {
            Value::String(buffer) => Ok(buffer),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    #[inline]
    fn find_or_create(&mut self, key: &[u8], empty: impl FnOnce() -> Value) -> Found {
        self.find_used(key).unwrap_or_else(|| self.put(key, Entry::object(key, empty(), None)))
    }

    /// Gives a key a string value, whatever it held. `expiry` maps its old expiry to the new one.
    #[inline]
    pub(crate) fn set_string(
        &mut self,
        key: &[u8],
        string: &[u8],
        expiry: impl FnOnce(Option<UnixMillis>) -> Option<UnixMillis>,
    ) {
        let found = match self.sight(key) {
            Sighting::Alive(found) => found,
            Sighting::Due if let Some(found) = self.find(key) => found,
            Sighting::Due | Sighting::Absent => {
                self.put(key, Entry::string(key, string, expiry(None)));
                return;
            }
        };
        self.touch(self.at(found));
        let entry = self.at_mut(found);
        let (old, new) = (entry.expiry(), expiry(entry.expiry()));
        if entry.is_inline() && old.is_some() == new.is_some() {
            entry.set_string(string);
            if old != new {
                self.holder(found).set_expiry(found.table(), found.handle, new);
            }
        } else {
            self.put(key, Entry::string(key, string, new));
        }
    }

    /// Gives a key a value without expiry, whatever it held.
    pub(crate) fn store(&mut self, key: &[u8], value: impl Into<Value>) {
        self.find(key);
        self.put(key, Entry::object(key, value.into(), None));
    }

    /// Puts an entry under its key, whatever that held. To subscribers the key is a new one.
    pub(crate) fn insert(&mut self, key: &[u8], entry: Entry) {
        self.delete(key);
        self.put(key, entry);
    }

    /// Adds an entry, or replaces one, which may be an expired one that is only hidden.
    fn put(&mut self, key: &[u8], entry: Entry) -> Found {
        debug_assert_eq!(key, entry.key());
        entry.set_usage(self.fresh_usage());
        let place = self.place(key);
        if let Some(found) = self.find_raw(place, key) {
            if self.counts_uses() {
                entry.set_usage(self.at(found).usage());
            }
            let old = self.holder(found).replace(found.table(), found.handle, entry);
            self.free(old);
            return found;
        }
        self.notify(key, EventClasses::NEW, "new");
        let (held, table) = (self.locks.hold(place.partition()), place.table(self.index));
        let handle = self.locks[held].insert_new(table, place.hash, entry);
        Found { held, table: table as u32, handle }
    }

    /// Removes a key, and hands over its entry.
    pub(crate) fn take(&mut self, key: &[u8]) -> Option<Entry> {
        self.find(key).map(|found| self.holder(found).remove(found.table(), found.handle))
    }

    /// Removes a key, and says whether it existed.
    pub(crate) fn delete(&mut self, key: &[u8]) -> bool {
        self.find(key).map(|found| self.delete_at(found)).is_some()
    }

    fn delete_at(&mut self, found: Found) {
        let entry = self.holder(found).remove(found.table(), found.handle);
        self.free(entry);
    }

    fn free(&self, entry: Entry) {
        if entry.value().elements() > COSTLY_TO_FREE {
            self.keyspace.discard(entry);
        }
    }

    /// Sets or clears the expiry of a key, if it exists.
    pub(crate) fn set_expiry(&mut self, key: &[u8], expiry: Option<UnixMillis>) {
        if let Some(found) = self.find_used(key) {
            self.holder(found).set_expiry(found.table(), found.handle, expiry);
        }
    }

    /// Sets the usage of a key, if it exists.
    pub(crate) fn set_usage(&mut self, key: &[u8], usage: u32) {
        if let Some(found) = self.find(key) {
            self.at(found).set_usage(usage);
        }
    }

    /// Tells active expiry that a part of a key's value has a new deadline.
    pub(crate) fn note_deadline(&mut self, key: &[u8]) {
        if let Some(found) = self.find_raw(self.place(key), key) {
            self.holder(found).note_deadline(found.table(), found.handle);
        }
    }

    /// Whether giving a key this expiry amounts to deleting it. Only a master decides that.
    pub(crate) fn is_past(&self, expiry: UnixMillis) -> bool {
        self.expired == Expired::Delete && expiry <= self.now
    }
}
