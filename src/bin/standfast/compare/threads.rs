//! How the work grows with the threads, when the load is in the process and costs no system call.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use standfast_node::LocalNode;

use super::Trial;
use super::load::{Batch, KEY, VALUE, counting};
use super::report::{Figure, Unit};

const DEPTH: usize = 32;
/// The teams of threads take short turns, so that all meet the same machine.
const TURNS: u32 = 10;
/// A feed runs when a worker has served those who were ready: about this many batches.
const BATCHES_PER_FEED: usize = 16;

pub(super) fn run(trial: &mut Trial<'_>) -> Result<()> {
    let cores = thread::available_parallelism()?.get();
    let workloads: [(&str, &[&str], bool); 2] =
        [("GET", &["GET", KEY], false), ("Replicated SET", &["SET", KEY, VALUE], true)];
    for (name, words, replicated) in workloads {
        if !trial.wants(name) {
            continue;
        }
        let filled = || {
            let node = LocalNode::new(cores.max(2), replicated).map_err(|error| anyhow!(error))?;
            let (mut batch, mut numbers) = (Batch::new(&["SET", KEY, VALUE], 100), counting());
            let mut send = node.connect(check);
            for _ in 0..trial.keys.div_ceil(100) {
                send(batch.refill(&mut numbers));
                node.feed_replica();
            }
            drop(send);
            anyhow::Ok(node)
        };
        let (node, other, keys) = (filled()?, filled()?, trial.keys);
        let mut teams = vec![("1 thread".to_owned(), vec![&node])];
        // Threads that share nothing show what the machine itself allows.
        teams.push(("2 threads with a node each".to_owned(), vec![&node, &other]));
        let counts = (1..=cores.max(2).ilog2()).map(|power| 1 << power);
        teams.extend(counts.map(|count| (format!("{count} threads"), vec![&node; count])));
        let mut rates = vec![0.0; teams.len()];
        for _ in 0..TURNS {
            for ((_, team), total) in teams.iter().zip(&mut rates) {
                *total += rate(team, words, keys) / f64::from(TURNS);
            }
        }
        trial.figures.push(Figure::new(&format!("{name}, 1 thread"), Unit::Pace, rates[0] / 1e3));
        for ((team, _), rate) in teams.iter().zip(&rates).skip(1) {
            trial.figures.push(Figure::new(
                &format!("{name}, {team}"),
                Unit::Multiple,
                rate / rates[0],
            ));
        }
    }
    Ok(())
}

/// Commands a second, of a thread on each of these nodes. The time grows with the keys.
fn rate(nodes: &[&LocalNode], words: &[&str], keys: u64) -> f64 {
    let start = Barrier::new(nodes.len());
    let work = |node: &LocalNode| {
        let (mut batch, mut random) = (Batch::new(words, DEPTH), fastrand::Rng::new());
        let (mut send, mut commands) = (node.connect(check), 0);
        start.wait();
        let began = Instant::now();
        while began.elapsed() < Duration::from_nanos(keys * 100) {
            (0..BATCHES_PER_FEED).for_each(|_| send(batch.refill(|| random.u64(..keys))));
            node.feed_replica();
            commands += BATCHES_PER_FEED * DEPTH;
        }
        commands as f64 / began.elapsed().as_secs_f64()
    };
    thread::scope(|scope| {
        let workers: Vec<_> = nodes.iter().map(|node| scope.spawn(|| work(node))).collect();
        workers.into_iter().map(|worker| worker.join().expect("every reply was good")).sum()
    })
}

fn check(replies: &[u8]) {
    let is_good = replies.ends_with(b"+OK\r\n") || replies.ends_with(b"x\r\n");
    assert!(is_good, "the node answered {}", replies.escape_ascii());
}
