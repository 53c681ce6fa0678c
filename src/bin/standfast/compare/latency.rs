//! The slowest replies that one client gets while the server has something big to do.

use std::time::{Duration, Instant};

use anyhow::Result;
use standfast_core::settings::Daemon;
use standfast_core::time::UnixMillis;

use super::connection::Connection;
use super::load::{Batch, KEY, VALUE, counting, fill, random};
use super::report::Figure;
use super::server::Server;
use super::{PATIENCE, Trial};

const SET: &[&str] = &["SET", KEY, VALUE];

/// How often the client asks whether the big thing is over.
const GLANCE: Duration = Duration::from_millis(20);

/// Returns the time of each of the client's round trips.
type Ordeal = fn(&Server<'_>, u64) -> Result<Vec<Duration>>;

pub(super) fn run(trial: &mut Trial<'_>) -> Result<()> {
    let ordeals: [(&str, Ordeal); 4] = [
        ("Growth to twenty times the keys", growth),
        ("A snapshot", snapshot),
        ("Expiry of all keys at once", mass_expiry),
        ("DEL of a large set", large_deletion),
    ];
    for (name, ordeal) in ordeals.into_iter().filter(|(name, _)| name.contains(trial.only)) {
        let mut times = ordeal(&trial.contender.start(Daemon::Node, &[])?, trial.keys)?;
        times.sort_unstable();
        for (rank, index) in [("p99.9", times.len() * 999 / 1000), ("worst", times.len() - 1)] {
            trial.figures.push(Figure::time(&format!("{name}, {rank}"), times[index]));
        }
    }
    Ok(())
}

fn timed(work: impl FnOnce() -> Result<()>) -> Result<Duration> {
    let start = Instant::now();
    work().map(|()| start.elapsed())
}

/// Writes to random keys, ten at a time, until `is_over`.
fn write_until(
    server: &Server<'_>,
    keys: u64,
    begin: impl FnOnce() -> Result<()>,
    mut is_over: impl FnMut(&mut Connection) -> Result<bool>,
) -> Result<Vec<Duration>> {
    let (mut batch, mut numbers) = (Batch::new(SET, 10), random(keys));
    let (mut connection, mut times, start) = (server.connect()?, Vec::new(), Instant::now());
    connection.call("PING")?;
    begin()?;
    loop {
        let glanced = Instant::now();
        while glanced.elapsed() < GLANCE {
            times.push(timed(|| batch.run(&mut connection, &mut numbers))?);
        }
        // A stall that the question meets is a stall too.
        let mut ended = false;
        times.push(timed(|| is_over(&mut connection).map(|answer| ended = answer))?);
        if ended {
            return Ok(times);
        }
        anyhow::ensure!(start.elapsed() < PATIENCE, "the server never finished");
    }
}

fn growth(server: &Server<'_>, keys: u64) -> Result<Vec<Duration>> {
    let (mut connection, mut batch) = (server.connect()?, Batch::new(SET, 100));
    let mut numbers = counting();
    (0..keys * 20 / 100).map(|_| timed(|| batch.run(&mut connection, &mut numbers))).collect()
}

fn snapshot(server: &Server<'_>, keys: u64) -> Result<Vec<Duration>> {
    let mut operator = server.connect()?;
    fill(&mut operator, SET, keys * 5)?;
    let is_saved =
        |it: &mut Connection| Ok(it.field("INFO persistence", "rdb_bgsave_in_progress")? == "0");
    write_until(server, keys * 5, || operator.send(b"BGSAVE\r\n"), is_saved)
}

fn mass_expiry(server: &Server<'_>, keys: u64) -> Result<Vec<Duration>> {
    let (mut operator, doomed) = (server.connect()?, "old:############");
    let filling = timed(|| fill(&mut operator, &["SET", doomed, VALUE], keys))?;
    let moment = UnixMillis::now().0 + filling.as_millis() as i64 * 2;
    fill(&mut operator, &["PEXPIREAT", doomed, &moment.to_string()], keys)?;
    std::thread::sleep(Duration::from_millis((moment - UnixMillis::now().0).max(0) as u64));
    // A server may leave the last few for later.
    write_until(server, 10, || Ok(()), |it| Ok(it.count("DBSIZE")? <= keys / 10))
}

fn large_deletion(server: &Server<'_>, keys: u64) -> Result<Vec<Duration>> {
    let mut operator = server.connect()?;
    fill(&mut operator, &["SADD", "set", KEY], keys * 5)?;
    let is_freed = |it: &mut Connection| {
        Ok(it.count("EXISTS set")? == 0
            && it.field("INFO memory", "lazyfree_pending_objects")? == "0")
    };
    write_until(server, 10, || operator.send(b"DEL set\r\n"), is_freed)
}
