//! How much a server's process grows for each key or element.

use std::time::Duration;

use anyhow::Result;
use standfast_core::settings::Daemon;

use super::load::{Batch, KEY, NUMBER, VALUE, counting};
use super::report::{Figure, Unit};
use super::system::memory;
use super::{Trial, wait_for};

/// Time for rehashing to end, and for an allocator to return what it will.
const REST: Duration = Duration::from_secs(1);

/// Gives the numbers of the request with this index, in order.
type Numbering = fn(u64) -> Vec<u64>;

pub(super) fn run(trial: &mut Trial<'_>) -> Result<()> {
    let (keys, plain): (_, Numbering) = (trial.keys, |index| vec![index]);
    let in_tens: Numbering = |index| vec![index / 10, index % 10];
    let shuffled: Numbering = |index| vec![index * 7919 % 1_000_003, index];
    let shapes: [(&str, &[&str], u64, Numbering); 5] = [
        ("A string", &["SET", KEY, VALUE], keys, plain),
        ("A string, ten times the keys", &["SET", KEY, VALUE], keys * 10, plain),
        ("A string with an expiry", &["SET", KEY, VALUE, "EX", "9999"], keys, plain),
        ("A field of a hash of ten", &["HSET", KEY, NUMBER, &VALUE[..16]], keys, in_tens),
        ("A member of one sorted set", &["ZADD", "sorted", NUMBER, KEY], keys, shuffled),
    ];
    for (name, words, count, numbering) in shapes {
        if !trial.wants(name) {
            continue;
        }
        let server = trial.contender.start(Daemon::Node, &[])?;
        let (mut connection, before) = (server.connect()?, memory(server.pid())?);
        let growth = || {
            std::thread::sleep(REST);
            memory(server.pid()).map(|after| (after - before).max(0.0) / count as f64)
        };
        let (mut batch, mut index) = (Batch::new(words, 100), counting());
        let mut numbers = std::iter::repeat_with(&mut index).flat_map(numbering);
        for _ in 0..count / 100 {
            batch.run(&mut connection, || numbers.next().unwrap_or_default())?;
        }
        trial.figures.push(Figure::new(name, Unit::Bytes, growth()?));
        if count > keys {
            connection.call("FLUSHALL SYNC")?;
            wait_for("the keys to be freed", || {
                Ok(connection.field("INFO memory", "lazyfree_pending_objects")? == "0")
            })?;
            trial.figures.push(Figure::new("What FLUSHALL leaves of that", Unit::Bytes, growth()?));
        }
    }
    Ok(())
}
