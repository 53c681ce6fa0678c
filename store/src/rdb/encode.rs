//! Writes entries and their values.

use standfast_core::time::UnixMillis;

use super::format::{LATEST_FIELD_EXPIRY, kind, opcode};
use super::output::Output;
use super::stream;
use crate::DbIndex;
use crate::table::Entry;
use crate::value::{Hash, ValueRef};

/// A run of encoded entries. It starts by selecting its database, so runs join in any order.
#[derive(Debug, Default)]
pub(crate) struct Records {
    out: Output,
    selected: Option<DbIndex>,
    has_expiring_fields: bool,
}

impl Records {
    pub(crate) fn len(&self) -> usize {
        self.out.bytes.len()
    }

    pub(crate) fn set_compression(&mut self, compress: bool) {
        self.out.compress = compress;
    }

    /// Whether any hash so far had fields that expire.
    pub(crate) fn has_expiring_fields(&self) -> bool {
        self.has_expiring_fields
    }

    pub(crate) fn push(&mut self, db: DbIndex, entry: &Entry) {
        let out = &mut self.out;
        if self.selected.replace(db) != Some(db) {
            out.byte(opcode::SELECT);
            out.count(db.0);
        }
        if let Some(expiry) = entry.expiry() {
            out.byte(opcode::EXPIRY_MILLIS);
            out.millis(expiry.0);
        }
        self.has_expiring_fields |= has_expiring_fields(entry.value());
        out.byte(kind_of(entry.value()));
        out.string(entry.key());
        value(out, entry.value());
    }

    /// Appends the run to `out`, and starts a new one.
    pub(crate) fn drain_into(&mut self, out: &mut Vec<u8>) {
        self.selected = None;
        let mut bytes = std::mem::take(&mut self.out.bytes);
        if out.is_empty() { *out = bytes } else { out.append(&mut bytes) }
    }
}

/// Whether a value is a hash with fields that expire, which only newer versions can hold.
#[inline]
pub(crate) fn has_expiring_fields(value: ValueRef<'_>) -> bool {
    matches!(value, ValueRef::Hash(hash) if hash.deadline() != UnixMillis::NEVER)
}

#[inline]
pub(super) fn kind_of(value: ValueRef<'_>) -> u8 {
    match value {
        ValueRef::String(_) => kind::STRING,
        ValueRef::Hash(_) if has_expiring_fields(value) => kind::HASH_EXPIRING,
        ValueRef::Hash(_) => kind::HASH,
        ValueRef::List(_) => kind::LIST,
        ValueRef::Set(_) => kind::SET,
        ValueRef::SortedSet(_) => kind::ZSET,
        ValueRef::Stream(_) => kind::STREAM_2,
    }
}

#[inline]
pub(super) fn value(out: &mut Output, value: ValueRef<'_>) {
    match value {
        ValueRef::String(string) => out.string(string),
        ValueRef::Hash(fields) => hash(out, fields, has_expiring_fields(value)),
        ValueRef::List(list) => {
            out.count(list.len());
            list.iter().for_each(|element| out.string(element));
        }
        ValueRef::Set(set) => {
            out.count(set.len());
            set.iter().for_each(|member| out.string(member.as_ref()));
        }
        ValueRef::SortedSet(set) => {
            out.count(set.len());
            for (member, score) in set.iter() {
                out.string(member);
                out.raw(&score.to_le_bytes());
            }
        }
        ValueRef::Stream(entries) => stream::write(out, entries),
    }
}

/// With expiry, the earliest time comes first. Each field's counts from 1 there, and 0 is none.
fn hash(out: &mut Output, hash: &Hash, with_expiry: bool) {
    let millis = |expiry: UnixMillis| expiry.0.clamp(1, LATEST_FIELD_EXPIRY);
    let earliest = with_expiry.then(|| hash.iter().filter_map(|field| field.expiry).min());
    let earliest = earliest.map(|expiry| millis(expiry.unwrap_or_default()));
    earliest.into_iter().for_each(|earliest| out.millis(earliest));
    out.count(hash.len());
    for field in hash.iter() {
        if let Some(earliest) = earliest {
            out.length(field.expiry.map_or(0, |expiry| millis(expiry).abs_diff(earliest) + 1));
        }
        out.string(field.name);
        out.string(field.value);
    }
}
