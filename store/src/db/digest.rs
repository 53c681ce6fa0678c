//! Fingerprints of data. They depend on what commands can see, never on how it is stored.

use std::fmt;

use sha2::{Digest as _, Sha256};

use super::Db;
use crate::DbIndex;
use crate::table::Entry;
use crate::value::{Stream, ValueRef};

/// A fingerprint, shown as 40 hexadecimal digits. That of nothing is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl Digest {
    /// The digest of a sequence that has `part` after what this one covers.
    fn then(self, part: impl AsRef<[u8]>) -> Self {
        let hash = Sha256::new_with_prefix(self.0).chain_update(part).finalize();
        Self(std::array::from_fn(|i| hash[i]))
    }

    /// The digest of a set that has `member` beside what this one covers.
    fn with(self, member: Self) -> Self {
        Self(std::array::from_fn(|i| self.0[i] ^ member.0[i]))
    }

    fn then_number(self, number: Option<i64>) -> Self {
        number.map_or(self, |number| self.then(number.to_be_bytes()))
    }

    fn of(entry: &Entry) -> Self {
        let start = Self::default().then(entry.value().type_name());
        let value = match entry.value() {
            ValueRef::String(bytes) => start.then(bytes),
            ValueRef::List(list) => list.iter().fold(start, Self::then),
            ValueRef::Set(set) => {
                set.iter().map(|member| start.then(member)).fold(start, Self::with)
            }
            ValueRef::Hash(hash) => (hash.iter())
                .map(|f| start.then(f.name).then(f.value).then_number(f.expiry.map(|at| at.0)))
                .fold(start, Self::with),
            // Adding zero makes the two zeros one, since a file may store either as an integer.
            ValueRef::SortedSet(set) => set.iter().fold(start, |digest, (member, score)| {
                digest.then(member).then((score + 0.0).to_be_bytes())
            }),
            ValueRef::Stream(stream) => start.then_stream(stream),
        };
        Self::default().then(value.0).then_number(entry.expiry().map(|at| at.0))
    }

    /// Times of delivery are left out: a replica has its own.
    fn then_stream(mut self, stream: &Stream) -> Self {
        for entry in stream.log().entries() {
            let start = self.then(entry.id.to_bytes());
            self =
                entry.fields().fold(start, |digest, (name, value)| digest.then(name).then(value));
        }
        self = self.then(stream.log().history().last_id.to_bytes());
        for (name, group) in stream.groups() {
            self = self.then(name).then(group.cursor.last_id.to_bytes());
            for (id, pending) in group.pending() {
                self = self.then(id.to_bytes()).then(&pending.consumer);
            }
        }
        self
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl Db<'_> {
    /// The digest of a key's value and expiry.
    pub fn digest_of(&mut self, key: &[u8]) -> Digest {
        self.peek(key).map(Digest::of).unwrap_or_default()
    }

    /// The digest of all databases. The caller excludes all commands.
    pub fn digest(&mut self) -> Digest {
        let mut all = Digest::default();
        for index in 0..self.layout().databases() {
            let add = |entry: &Entry| {
                all = all.with(Digest::of(entry).then(entry.key()).then_number(Some(index as i64)));
            };
            self.within(DbIndex(index), |db| db.scan(0, usize::MAX, add));
        }
        all
    }
}
