//! A file holds the data of one moment, whatever happens while it is written.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, RwLock};

use super::*;
use crate::DbIndex;

const KEYS: u32 = 1_500;

/// Large and plain, so that a file takes many chunks.
fn top_up(store: &mut Store) {
    store.settings.rdbcompression = false;
    for key in 0..KEYS {
        store.index = DbIndex(key as usize % 3);
        store.call(&[b"set", format!("k{key}").as_bytes(), &[b'a' + (key % 26) as u8; 600]]);
    }
}

fn meddle(store: &mut Store, random: &mut fastrand::Rng) {
    let (a, b, db) = (random.u32(..KEYS), random.u32(..KEYS), random.usize(..3));
    store.index = DbIndex(a as usize % 3);
    store.run(&match random.u32(..1_000) {
        0 => "flushall".to_owned(),
        1..3 => "flushdb".to_owned(),
        3..10 => format!("swapdb {} {db}", b % 3),
        n => match n % 8 {
            0 => format!("del k{a}"),
            1 => format!("rename k{a} k{b}"),
            2 => format!("move k{a} {db}"),
            3 => format!("copy k{a} k{b} replace"),
            4 => format!("append k{a} more"),
            5 => format!("expire k{a} 100"),
            6 => format!("setrange k{a} 0 {b}"),
            _ => format!("set k{a} {b}"),
        },
    });
}

#[test]
fn no_command_between_chunks_shows_in_the_file() {
    let mut store = Store::default();
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        top_up(&mut store);
        let (expected, dump) = (contents(&store.keyspace), start_dump(&store));
        assert!(store.keyspace.snapshot().is_none());
        let chunks = dump.inspect(|_| (0..100).for_each(|_| meddle(&mut store, &mut random)));
        if seed % 3 == 0 {
            // An abandoned snapshot must leave no trace in the next one.
            assert_eq!(chunks.take(2).count(), 2);
        } else {
            assert!(reload(&chunks.flatten().collect::<Vec<_>>()).unwrap() == expected, "{seed}");
        }
        assert_eq!(store.keyspace.snapshot_backlog(), 0);
    }
}

#[test]
fn transfers_on_other_threads_keep_their_sum() {
    let (store, gate, stop) = (Store::default(), RwLock::new(()), AtomicBool::new(false));
    let transfer = |seed| {
        let mut own = Store { keyspace: Arc::clone(&store.keyspace), ..Store::default() };
        let mut random = fastrand::Rng::with_seed(seed);
        own.journal.wants_effects = false;
        while !stop.load(Ordering::Relaxed) {
            let _shared = gate.read().unwrap();
            own.run(&format!("decrby k{} 5", random.u32(..KEYS)));
            own.run(&format!("incrby k{} 5", random.u32(..KEYS)));
            own.events();
        }
    };
    let files = std::thread::scope(|scope| {
        (0..2).for_each(|seed| _ = scope.spawn(move || transfer(seed)));
        while contents(&store.keyspace).len() < 1_000 {}
        let start = || (gate.write().unwrap(), start_dump(&store)).1;
        let files: Vec<Vec<u8>> = (0..20).map(|_| start().flatten().collect()).collect();
        stop.store(true, Ordering::Relaxed);
        files
    });
    for file in files {
        let balance = |value: String| value["string ".len()..].parse::<i64>().unwrap();
        assert_eq!(reload(&file).unwrap().into_values().map(balance).sum::<i64>(), 0);
    }
}
