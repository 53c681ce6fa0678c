//! Fills and empties hidden slots. Replicas get ordinary commands, so Redis can read the stream.

use standfast_core::settings::EventClasses;
use standfast_core::slot::Slot;

use super::Db;
use crate::rdb::{Cause, payload, read_records};

/// About how many keys one step deletes.
const DELETIONS: usize = 256;

impl Db<'_> {
    /// Whether a locked key is in a hidden slot.
    pub fn is_hidden(&mut self, key: &[u8]) -> bool {
        let place = self.place(key);
        self.locks.get_mut(place.partition()).is_hidden(place.table(self.index))
    }

    /// Adds the entries that [`Snapshot::read`](crate::Snapshot::read) gave on another node, to
    /// slots that are hidden and that nobody else writes. No locks may be held.
    pub fn add_records(&mut self, records: &[u8]) -> Result<(), Cause> {
        read_records(records, self.settings, |key, entry| {
            let place = self.keyspace.place(key);
            let (mut partition, table) =
                (self.keyspace.lock(place.partition()), place.table(self.index));
            let twin = partition.table(table).and_then(|table| table.find(place.hash, key));
            if !partition.is_hidden(table) || twin.is_some() {
                return Err(Cause::Damaged("a key comes twice, or is in another slot"));
            }
            if self.journal.wants_effects {
                let value = payload::dump(entry.value(), self.settings);
                let mut digits = itoa::Buffer::new();
                let expiry = digits.format(entry.expiry().map_or(0, |at| at.0.max(1))).as_bytes();
                self.emit(&[b"RESTORE", key, expiry, &value, b"REPLACE", b"ABSTTL"]);
            }
            entry.set_usage(self.fresh_usage());
            partition.insert_new(table, place.hash, entry);
            self.journal.tally.changes += 1;
            Ok(())
        })
    }

    /// Deletes some keys of a slot from `cursor` on, and returns the next cursor, or 0 at the end.
    ///
    /// No locks may be held. Afterwards one is, for the caller to log the deletions under.
    pub fn drop_from_slot(&mut self, slot: Slot, cursor: u64) -> u64 {
        let mut request: Vec<Box<[u8]>> = vec![b"UNLINK"[..].into()];
        let (partition, table) = self.keyspace.home_of(slot);
        let table = self.lock_partition(partition).table(table);
        let next = table.map_or(0, |table| {
            table.scan(cursor, DELETIONS, |entry| request.push(entry.key().into()))
        });
        for key in &request[1..] {
            self.delete(key);
            self.announce(key, EventClasses::GENERIC, "del");
            self.journal.tally.changes += 1;
        }
        if request.len() > 1 {
            self.emit(&request);
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use standfast_core::settings::MaxmemoryPolicy;

    use super::*;
    use crate::commands::testing::Store;
    use crate::{Evictor, Keyspace, Layout, Sweeper};

    fn cluster_store() -> Store {
        Store { keyspace: Arc::new(Keyspace::new(Layout::Slots)), ..Store::default() }
    }

    #[test]
    fn imported_keys_are_out_of_reach_until_their_slot_is_shown() {
        let (mut source, mut target, slot) = (cluster_store(), cluster_store(), Slot::of(b"a"));
        source.check("set a 1 px 5 => OK \n rpush {a}list x => 1 \n set b 2 => OK");
        let mut snapshot = source.keyspace.snapshot_slots(|it| it == slot).unwrap();
        let mut records = Vec::new();
        while snapshot.read(&mut records) {}
        assert!(target.db().add_records(&records).is_err());

        target.keyspace.hide_slots([slot].into_iter());
        target.db().add_records(&records).unwrap();
        target.now.0 += 10;
        target.settings.maxmemory_policy = MaxmemoryPolicy::AllKeysRandom;
        assert!(!Evictor::default().step(&mut target.db()));
        assert_eq!(Sweeper::default().step(&mut target.db()), None);
        target.check("dbsize => 0 \n keys * => [] \n scan 0 => [0 []]");
        assert_eq!(target.db().random_key(), None);

        target.keyspace.hide_slots([].into_iter());
        assert_eq!(Sweeper::default().step(&mut target.db()).map(|(_, due)| due), Some(1));
        target.check("keys * => [{a}list]");
    }

    #[test]
    fn a_large_slot_is_dropped_in_steps() {
        let mut store = cluster_store();
        (0..5000).for_each(|i| _ = store.run(&format!("set {{a}}{i} v")));
        store.check("set b 1 => OK");
        let mut cursor = store.db().drop_from_slot(Slot::of(b"a"), 0);
        assert_ne!(cursor, 0);
        while cursor != 0 {
            cursor = store.db().drop_from_slot(Slot::of(b"a"), cursor);
        }
        store.check("keys * => [b]");
    }
}
