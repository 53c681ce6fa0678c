//! What is written is read back.

use std::io::{BufReader, Read};

use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::resp::Frame;

use super::*;
use crate::DbIndex;
use crate::rdb::ReplicationMark;

#[test]
fn every_type_survives_a_file_with_any_settings() {
    let mut store = Store::default();
    for (db, size) in [(0, 1), (0, 4), (3, 300), (15, 30)] {
        store.index = DbIndex(db);
        fill(&mut store, size);
    }
    add_expiring_hash(&mut store, b"expiring");
    let compact = save(&store);
    (store.settings.rdbcompression, store.settings.rdbchecksum) = (false, false);
    let plain = save(&store);
    assert!(compact.len() < plain.len() / 2 && plain.ends_with(&[0; 8]));
    assert_eq!(reload(&compact).unwrap(), contents(&store.keyspace));
    assert_eq!(reload(&plain).unwrap(), contents(&store.keyspace));
}

#[test]
fn loading_returns_the_metadata_and_leaves_what_follows() {
    let mut store = Store::default();
    fill(&mut store, 9);
    let mark =
        ReplicationMark { id: Id::random(), offset: ReplicationOffset(1 << 40), db: DbIndex(2) };
    let functions = vec![b"#!lua name=one".to_vec(), b"#!lua name=two".to_vec()];
    let given =
        Metadata { replication: Some(mark), functions, is_aof_base: true, ..Metadata::default() };
    let dump = Dump::new(store.keyspace.snapshot().unwrap(), given.clone(), &store.settings);
    let stream: Vec<u8> = dump.flatten().chain(*b"next").collect();
    for capacity in [1, 7, 1 << 20] {
        let (mut input, other) =
            (BufReader::with_capacity(capacity, &stream[..]), Store::default());
        let found = load(&mut input, &other.keyspace, &other.settings, Expired::Keep).unwrap();
        assert!(found.summary.verified && found.summary.keys == 7);
        assert_eq!(found, Metadata { summary: found.summary.clone(), ..given.clone() });
        assert_eq!(input.bytes().flatten().collect::<Vec<_>>(), b"next");
    }
}

#[test]
fn only_a_master_without_replicas_leaves_out_expired_keys() {
    let mut store = Store::default();
    store.check("set old v ex 1 => OK \n set lasting v => OK");
    let mark = ReplicationMark { id: Id::ZERO, offset: ReplicationOffset(1), db: DbIndex(0) };
    for (expired, replication, keys) in
        [(Expired::Delete, None, 1), (Expired::Keep, None, 2), (Expired::Delete, Some(mark), 2)]
    {
        let (metadata, other) = (Metadata { replication, ..Metadata::default() }, Store::default());
        let dump = Dump::new(store.keyspace.snapshot().unwrap(), metadata, &store.settings);
        let file: Vec<u8> = dump.flatten().collect();
        load(&mut &file[..], &other.keyspace, &other.settings, expired).unwrap();
        assert_eq!(contents(&other.keyspace).len(), keys);
    }
}

#[test]
fn the_version_is_the_oldest_that_holds_the_data_of_that_moment() {
    let version = |dump: Dump| text(&dump.flatten().collect::<Vec<_>>()[..9]);
    let mut store = Store::default();
    fill(&mut store, 3);
    let before = start_dump(&store);
    add_expiring_hash(&mut store, b"h");
    assert_eq!(version(before), "REDIS0010");
    for removal in ["ttl h", "del h", "flushall"] {
        add_expiring_hash(&mut store, b"h");
        let before = start_dump(&store);
        store.run(removal);
        assert_eq!(version(before), "REDIS0012", "{removal}");
    }
    add_expiring_hash(&mut store, b"h");
    store.run("del h");
    assert_eq!(version(start_dump(&store)), "REDIS0010");
}

#[test]
fn a_cluster_loads_database_zero_and_refuses_others() {
    let mut store = Store::default();
    fill(&mut store, 3);
    let into_cluster = |store: &Store| {
        let keyspace = Keyspace::new(Layout::Slots);
        let loaded = load(&mut &save(store)[..], &keyspace, &store.settings, Expired::Keep);
        loaded.map(|_| contents(&keyspace)).map_err(|error| error.to_string())
    };
    assert_eq!(into_cluster(&store), Ok(contents(&store.keyspace)));
    store.run("move set3 4");
    assert!(into_cluster(&store).unwrap_err().contains("database 4"));
}

#[test]
fn restore_takes_what_dump_gives() {
    let (mut source, mut target) = (Store::default(), Store::default());
    fill(&mut source, 200);
    add_expiring_hash(&mut source, b"expiring");
    source.run("persist string200");
    for key in contents(&source.keyspace).keys().map(|key| &key.as_bytes()[2..]) {
        let payload = source.call(&[b"dump", key]);
        let reply = target.call(&[b"restore", key, b"0", payload.as_bytes().unwrap()]);
        assert_eq!(reply, Frame::Simple("OK".into()));
    }
    assert_eq!(contents(&target.keyspace), contents(&source.keyspace));
}

#[test]
fn restore_checks_its_options_and_replicates_an_absolute_expiry() {
    const V: &str = r#""\x00\x01v\x0c\x00Z~\xfar\xe3\x12\x14\x87""#;
    let mut store = Store::default();
    store.check(&format!(
        "dump k => nil
         restore k 0 nonsense => ERR DUMP payload version or checksum are wrong
         restore k -1 {V} => ERR Invalid TTL value, must be >= 0
         restore k 0 {V} idletime -1 => ERR Invalid IDLETIME value, must be >= 0
         restore k 0 {V} freq 256 => ERR Invalid FREQ value, must be >= 0 and <= 255
         restore k 0 {V} freq 1 idletime 1 => ERR syntax error
         restore k 0 {V} freq 1 idletime 1 replace => ERR syntax error
         restore k 5000 {V} idletime 7 => OK
         restore-asking k 0 {V} => BUSYKEY Target key name already exists.
         get k => v
         pttl k => 5000"
    ));
    let effects = store.effects();
    assert!(effects.starts_with("[restore k 1005000 ") && effects.ends_with(" idletime 7 ABSTTL]"));
    store.check(&format!("restore k 1 {V} replace absttl => OK \n exists k => 0"));
    assert_eq!(store.effects(), "[DEL k]");
}
