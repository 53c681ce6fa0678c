//! What commands did, noted for the server to pass on.

use std::time::Duration;

use standfast_core::resp::encode_request;
use standfast_core::settings::EventClasses;

use crate::DbIndex;

/// The deterministic effects of a command or a transaction, in the replication stream's format.
#[derive(Debug, Default)]
pub struct Effects {
    bytes: Vec<u8>,
    /// The bytes before this are of earlier commands, each of which had one effect.
    start: usize,
    /// How many effects there are from `start` on.
    commands: usize,
    /// The databases of the first and of the last command that needs one.
    databases: Option<(DbIndex, DbIndex)>,
}

impl Effects {
    /// Adds a command that runs in `db`.
    #[inline]
    pub fn push(&mut self, db: DbIndex, words: &[impl AsRef<[u8]>]) {
        let (_, last) = self.databases.get_or_insert((db, db));
        if std::mem::replace(last, db) != db {
            select(&mut self.bytes, db);
        }
        encode_request(&mut self.bytes, words);
        self.commands += 1;
    }

    /// Whether there are none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Lets those of another command follow, if these are small and need no transaction.
    #[inline]
    pub(super) fn try_leave_open(&mut self) -> bool {
        let may = self.commands <= 1 && self.bytes.len() < 2048;
        if may {
            (self.start, self.commands) = (self.bytes.len(), 0);
        }
        may
    }

    /// Moves the effects to the end of a stream that has `selected` selected. Several effects are
    /// wrapped in a transaction, so that a replica never shows a part of them.
    #[inline]
    pub fn drain_into(&mut self, stream: &mut Vec<u8>, selected: &mut Option<DbIndex>) {
        let Some((first, last)) = self.databases else { return };
        if selected.replace(last) != Some(first) {
            select(stream, first);
        }
        if self.commands > 1 {
            let (earlier, own) = self.bytes.split_at(self.start);
            stream.extend_from_slice(earlier);
            encode_request(stream, &["MULTI"]);
            stream.extend_from_slice(own);
            encode_request(stream, &["EXEC"]);
        } else {
            stream.extend_from_slice(&self.bytes);
        }
        self.clear();
    }

    /// Forgets the effects.
    #[inline]
    pub fn clear(&mut self) {
        (self.start, self.commands, self.databases) = (0, 0, None);
        self.bytes.clear();
        self.bytes.shrink_to(64 * 1024);
    }
}

fn select(stream: &mut Vec<u8>, db: DbIndex) {
    encode_request(stream, &["SELECT", itoa::Buffer::new().format(db.0)]);
}

/// Something that happened to a key, for keyspace notifications.
#[derive(Debug, PartialEq, Eq)]
pub struct Event {
    /// The class by which `notify-keyspace-events` selects it.
    pub class: EventClasses,
    /// Its name, such as `lpush` or `expired`.
    pub name: &'static str,
    /// The key's database.
    pub db: DbIndex,
    /// The key.
    pub key: Box<[u8]>,
}

/// A command's wish to run again when one of some keys has changed. The reply that it wrote is the
/// one to send if the wait times out, or is not allowed.
#[derive(Debug, PartialEq, Eq)]
pub struct Block {
    /// The keys to wait on.
    pub keys: Vec<Box<[u8]>>,
    /// How long to wait; `None` is for ever.
    pub timeout: Option<Duration>,
    /// The request to run then, if it is not the same: `XREAD` pins down what `$` meant.
    pub retry: Option<Vec<Vec<u8>>>,
}

/// Counts for `INFO`, which the server collects from time to time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Changes to the data.
    pub changes: u64,
    /// Reads that found their key.
    pub hits: u64,
    /// Reads that did not.
    pub misses: u64,
    /// Keys that were deleted because they had expired.
    pub expired: u64,
    /// Keys that were deleted to make room.
    pub evicted: u64,
}

/// What commands did. Each worker keeps one, so that noting things down needs no allocation.
#[derive(Debug, Default)]
pub struct Journal {
    /// Whether anyone reads the effects. If not, they are not even encoded.
    pub wants_effects: bool,
    /// What replicas must run. The server logs these before it unlocks the keys.
    pub effects: Effects,
    /// The classes of event to note.
    pub wanted_events: EventClasses,
    /// The events of those classes.
    pub events: Vec<Event>,
    /// Whether any client caches values, and so needs `changed`.
    pub wants_changed: bool,
    /// The keys that changed, each with the class of the change.
    pub changed: Vec<(Box<[u8]>, EventClasses)>,
    /// Whether a whole database was emptied or swapped, which has no events.
    pub flushed: bool,
    /// Keys that changed while clients were blocked on them.
    pub ready: Vec<(DbIndex, Box<[u8]>)>,
    /// Whether the next command may read only the keys that it names.
    pub confined: bool,
    /// Whether the next command is called by a script.
    pub scripted: bool,
    /// Whether the next command may block. Inside a transaction or a script it may not.
    pub may_block: bool,
    /// Set if the last command wants to wait.
    pub block: Option<Block>,
    /// Counts.
    pub tally: Tally,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_commands_that_are_logged_together_only_one_with_several_effects_is_a_transaction() {
        let (mut effects, mut stream, db) = (Effects::default(), Vec::new(), DbIndex(0));
        for word in ["a", "b"] {
            effects.push(db, &[word]);
            assert!(effects.try_leave_open());
        }
        effects.push(db, &["c"]);
        effects.push(db, &["d"]);
        assert!(!effects.try_leave_open());
        effects.drain_into(&mut stream, &mut Some(db));
        let mut expected = Vec::new();
        for word in ["a", "b", "MULTI", "c", "d", "EXEC"] {
            encode_request(&mut expected, &[word]);
        }
        assert_eq!(stream, expected);
        assert!(effects.is_empty());
    }
}
