//! Consumer groups: who was given which entry, and has yet to acknowledge it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use standfast_core::time::UnixMillis;

use super::StreamId;

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cursor {
    /// The last entry that was delivered.
    pub(crate) last_id: StreamId,
    /// How many entries were ever added up to that one, if that is known.
    pub(crate) entries_read: Option<u64>,
}

/// When an entry was last delivered, and how often.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Delivery {
    pub(crate) time: UnixMillis,
    pub(crate) count: u64,
}

/// An entry that awaits acknowledgement.
#[derive(Clone, Debug)]
pub(crate) struct Pending {
    pub(crate) consumer: Arc<[u8]>,
    pub(crate) delivery: Delivery,
}

#[derive(Clone, Debug)]
pub(crate) struct Consumer {
    /// When it last tried to read or claim.
    pub(crate) seen: UnixMillis,
    /// When it last succeeded.
    pub(crate) active: Option<UnixMillis>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    /// The entries that it has yet to acknowledge.
    pub(crate) fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

/// A consumer group. Each pending entry is listed both here and with its one consumer.
#[derive(Clone, Debug)]
pub(crate) struct Group {
    pub(crate) cursor: Cursor,
    pending: BTreeMap<StreamId, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

impl Group {
    pub(crate) fn new(cursor: Cursor) -> Self {
        Self { cursor, pending: BTreeMap::new(), consumers: BTreeMap::new() }
    }

    pub(crate) fn pending(&self) -> &BTreeMap<StreamId, Pending> {
        &self.pending
    }

    pub(crate) fn consumers(&self) -> &BTreeMap<Arc<[u8]>, Consumer> {
        &self.consumers
    }

    pub(crate) fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Adds a consumer, and says whether the name was free.
    pub(crate) fn add_consumer(
        &mut self,
        name: &[u8],
        seen: UnixMillis,
        active: Option<UnixMillis>,
    ) -> bool {
        let free = !self.consumers.contains_key(name);
        if free {
            self.consumers.insert(name.into(), Consumer { seen, active, pending: BTreeSet::new() });
        }
        free
    }

    /// Removes a consumer with its pending entries, and says how many those were.
    pub(crate) fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|id| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// Makes an entry pending for a consumer, whoever had it. Does nothing if there is no such
    /// consumer.
    pub(crate) fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let Some((name, _)) = self.consumers.get_key_value(consumer) else { return };
        if let Some(old) = self.pending.insert(id, Pending { consumer: name.clone(), delivery }) {
            self.release(id, &old);
        }
        if let Some(consumer) = self.consumers.get_mut(consumer) {
            consumer.pending.insert(id);
        }
    }

    /// Forgets a pending entry, and says whether it was one.
    pub(crate) fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|old| self.release(id, &old)).is_some()
    }

    fn release(&mut self, id: StreamId, pending: &Pending) {
        if let Some(consumer) = self.consumers.get_mut(&pending.consumer) {
            consumer.pending.remove(&id);
        }
    }

    pub(super) fn heap_size(&self) -> usize {
        // A B-tree that is filled in order has half-empty nodes.
        2 * (self.pending.len() * size_of::<(StreamId, Pending, StreamId)>()
            + self.consumers.len() * size_of::<(Arc<[u8]>, Consumer)>())
    }
}
