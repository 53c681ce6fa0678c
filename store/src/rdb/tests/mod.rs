//! Tests of whole files and payloads.

mod damage;
mod encodings;
mod files;
mod point_in_time;

use std::collections::BTreeMap;

use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

use super::format::Version;
use super::{Dump, LoadError, Metadata, load, payload};
use crate::commands::testing::Store;
use crate::table::Entry;
use crate::value::list::End;
use crate::value::stream::{ChunkLimits, Cursor, Delivery, Group, Groups, Log, StreamId};
use crate::value::{Hash, List, Set, SortedSet, Stream, ValueRef};
use crate::{Expired, Keyspace, Layout};

/// From `db key` to the value and expiry, spelled out.
type Contents = BTreeMap<String, String>;

fn contents(keyspace: &Keyspace) -> Contents {
    let mut contents = Contents::new();
    for partition in 0..keyspace.partition_count() {
        for (index, table) in keyspace.lock(partition).tables() {
            let db = keyspace.layout().database_of(index);
            contents.extend(table.iter().map(|e| (format!("{db} {}", text(e.key())), describe(e))));
        }
    }
    contents
}

fn text(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string()
}

fn at(expiry: Option<UnixMillis>) -> String {
    expiry.map(|expiry| format!("@{}", expiry.0)).unwrap_or_default()
}

fn describe(entry: &Entry) -> String {
    let mut words: Vec<String> = match entry.value() {
        ValueRef::String(string) => vec![text(string)],
        ValueRef::List(list) => list.iter().map(text).collect(),
        ValueRef::Set(set) => set.iter().map(|member| text(member.as_ref())).collect(),
        ValueRef::SortedSet(set) => set.iter().map(|(m, s)| format!("{}={s}", text(m))).collect(),
        ValueRef::Hash(hash) => (hash.iter())
            .map(|field| format!("{}={}{}", text(field.name), text(field.value), at(field.expiry)))
            .collect(),
        ValueRef::Stream(stream) => describe_stream(stream),
    };
    if matches!(entry.value(), ValueRef::Set(_) | ValueRef::Hash(_)) {
        words.sort();
    }
    format!("{} {}{}", entry.value().type_name(), words.join(" "), at(entry.expiry()))
}

fn describe_stream(stream: &Stream) -> Vec<String> {
    let history = stream.log().history();
    let mut words =
        vec![format!("{}/{}/{}", history.last_id, history.max_deleted_id, history.entries_added)];
    for entry in stream.log().entries() {
        words.push(entry.id.to_string());
        words.extend(entry.fields().map(|(name, value)| format!("{}={}", text(name), text(value))));
    }
    for (name, group) in stream.groups() {
        let Cursor { last_id, entries_read } = group.cursor;
        words.push(format!("{}:{last_id}:{entries_read:?}", text(name)));
        words.extend(group.consumers().iter().map(|(name, c)| text(name) + &at(Some(c.seen))));
        words.extend(group.pending().iter().map(|(id, pending)| {
            let Delivery { time, count } = pending.delivery;
            format!("{id}>{}*{count}@{}", text(&pending.consumer), time.0)
        }));
    }
    words
}

fn start_dump(store: &Store) -> Dump {
    Dump::new(store.keyspace.snapshot().unwrap(), Metadata::default(), &store.settings)
}

fn save(store: &Store) -> Vec<u8> {
    start_dump(store).flatten().collect()
}

fn reload(mut file: &[u8]) -> Result<Contents, LoadError> {
    let keyspace = Keyspace::new(Layout::Databases(16));
    load(&mut file, &keyspace, &Settings::default(), Expired::Keep).map(|_| contents(&keyspace))
}

/// What a type and a value decode to, or the error.
fn decode(version: u16, body: &[u8]) -> String {
    let whole = payload::with_footer(body.to_vec(), Version(version));
    let entry = payload::Payload::verify(&whole).unwrap().entry(b"k", None, &Settings::default());
    entry.map_or_else(|cause| cause.to_string(), |entry| describe(&entry))
}

/// Strings that take each of the encodings.
fn element(index: usize) -> Vec<u8> {
    match index % 5 {
        0 => (index as i64).pow(index as u32 % 7 + 1).to_string().into_bytes(),
        1 => format!("-{index}").into_bytes(),
        2 => format!("0{index}").into_bytes(),
        3 => format!("{index} ").repeat(index % 40).into_bytes(),
        _ => [b"\0\xff\r\n", &index.to_le_bytes()[..]].concat(),
    }
}

/// Adds a key of each type, with `size` elements.
fn fill(store: &mut Store, size: usize) {
    let settings = &Settings::default();
    let (mut hash, mut list) = (Hash::default(), List::default());
    let (mut set, mut sorted, mut log) = (Set::default(), SortedSet::default(), Log::default());
    let id = |index: usize| StreamId { ms: 1 + index as u64 / 3, seq: 5 + index as u64 % 3 };
    for (index, element) in (0..size).map(|index| (index, element(index))) {
        hash.insert(&element, &self::element(index + 1), settings);
        list.push(End::Back, &element, settings);
        set.insert(&element, settings);
        let score = [f64::INFINITY, -0.1, 3.0, 1e300][index % 4];
        sorted.insert(&element, score, settings);
        let name = if index % 4 == 3 { &b"rare"[..] } else { b"usual" };
        assert!(log.append(id(index), &[name, &element], ChunkLimits::default()));
    }
    log.delete(id(1));
    let mut group = Group::new(Cursor { last_id: id(2), entries_read: None });
    group.add_consumer(b"idle", UnixMillis(5), None);
    group.add_consumer(b"busy", UnixMillis(6), Some(UnixMillis(6)));
    group.assign(id(1), b"busy", Delivery { time: UnixMillis(7), count: 2 });
    let mut db = store.db();
    db.assume_exclusive();
    let key = |name: &str| format!("{name}{size}").into_bytes();
    db.store(&key("hash"), hash);
    db.store(&key("list"), list);
    db.store(&key("set"), set);
    db.store(&key("zset"), sorted);
    db.store(&key("stream"), Stream::new(log, Groups::from([(b"group"[..].into(), group)])));
    db.store(b"empty stream", Stream::default());
    db.set_string(&key("string"), &b"abcdefg".repeat(size * size / 4), |_| {
        Some(UnixMillis(1 << 50))
    });
}

fn add_expiring_hash(store: &mut Store, key: &[u8]) {
    let mut hash = Hash::default();
    for (name, expiry) in [(b"a", Some(1 << 45)), (b"b", None), (b"c", Some(1 << 44))] {
        hash.insert(name, b"1", &store.settings);
        hash.set_expiry(name, expiry.map(UnixMillis));
    }
    store.db().store(key, hash);
}
