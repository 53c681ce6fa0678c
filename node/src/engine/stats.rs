//! Counts of what commands did. Each lane of the gate has its own, and readers add them up.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use smallvec::SmallVec;
use standfast_core::command::Error;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::time::UnixMillis;
use standfast_store::Tally;

use super::histogram::{Bucket, Histogram};
use super::{Engine, Exclusive};

/// A count that one thread at a time adds to, which makes that an ordinary addition.
#[derive(Debug, Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

#[derive(Debug, Default)]
pub(crate) struct CommandStats {
    pub(crate) calls: Count,
    pub(crate) durations: Histogram,
    /// The time of the calls in `durations`, and of those while `latency-tracking` was off.
    pub(crate) tracked_nanos: Count,
    pub(crate) untracked_nanos: Count,
    /// Calls that were refused before they ran.
    pub(crate) rejected: Count,
    /// Calls that ran, and answered with an error.
    pub(crate) failed: Count,
}

#[derive(Debug, Default)]
pub(crate) struct Stats {
    /// By the command's ID in the table.
    pub(crate) commands: Box<[CommandStats]>,
    /// Changes to the data since the start. Saving depends on it, so it is never reset.
    pub(crate) changes: Count,
    pub(crate) hits: Count,
    pub(crate) misses: Count,
    pub(crate) expired: Count,
    pub(crate) evicted: Count,
}

impl Stats {
    pub(crate) fn new(commands: usize) -> Self {
        Self {
            commands: (0..commands).map(|_| CommandStats::default()).collect(),
            ..Self::default()
        }
    }

    #[inline]
    pub(crate) fn absorb(&self, tally: Tally) {
        self.changes.add(tally.changes);
        self.hits.add(tally.hits);
        self.misses.add(tally.misses);
        self.expired.add(tally.expired);
        self.evicted.add(tally.evicted);
    }

    fn reset(&self) {
        let of_commands = self
            .commands
            .iter()
            .flat_map(|c| [&c.calls, &c.tracked_nanos, &c.untracked_nanos, &c.rejected, &c.failed]);
        of_commands
            .chain([&self.hits, &self.misses, &self.expired, &self.evicted])
            .for_each(Count::reset);
        self.commands.iter().flat_map(|c| c.durations.counts()).for_each(Count::reset);
    }
}

impl Engine {
    pub(crate) fn total(&self, count: impl Fn(&Stats) -> &Count) -> u64 {
        self.gate.stats().map(|stats| count(stats).get()).sum()
    }

    pub(crate) fn commands_processed(&self) -> u64 {
        self.gate.stats().flat_map(|stats| &stats.commands).map(|command| command.calls.get()).sum()
    }

    /// How many keys all databases have.
    pub(crate) fn key_count(&self) -> usize {
        self.keyspace.sizes(UnixMillis::now()).iter().map(|(_, size)| size.keys).sum()
    }

    /// How many changes the data has seen since the start.
    pub(crate) fn changes(&self) -> u64 {
        self.total(|stats| &stats.changes) + self.synced_keys.get()
    }

    pub(crate) fn reset_statistics(&self, _: &Exclusive) {
        self.gate.stats().for_each(Stats::reset);
        *self.errors.0.lock() = Default::default();
        self.server.reset_statistics();
        self.memory.evicted_clients.reset();
        super::memory::allocator::reset_peak();
    }
}

/// Times the commands of a batch. Reading the clock costs a tenth of a `GET`, so a run of quick
/// commands shares one reading, and each gets an equal part.
pub(crate) struct Stopwatch<'a> {
    stats: &'a Stats,
    keeps_histograms: bool,
    since: Instant,
    quick: SmallVec<[u16; 64]>,
}

impl<'a> Stopwatch<'a> {
    #[inline]
    pub(crate) fn start(stats: &'a Stats, keeps_histograms: bool) -> Self {
        Self { stats, keeps_histograms, since: rt::now(), quick: SmallVec::new() }
    }

    /// Notes a command that is not worth timing alone.
    #[inline]
    pub(crate) fn quick(&mut self, command: usize) {
        self.quick.push(command as u16);
    }

    /// Notes a command that was timed alone.
    pub(crate) fn record(&self, command: usize, duration: Duration) {
        self.add([command].into_iter(), duration.as_nanos() as u64);
    }

    #[inline]
    fn add(&self, commands: impl Iterator<Item = usize>, nanos_each: u64) {
        let bucket = self.keeps_histograms.then(|| Bucket::of(nanos_each));
        for stats in commands.map(|id| &self.stats.commands[id]) {
            if let Some(bucket) = bucket {
                stats.durations.add(bucket);
                stats.tracked_nanos.add(nanos_each);
            } else {
                stats.untracked_nanos.add(nanos_each);
            }
        }
    }

    /// Divides the time since the last reading among the quick commands, and returns the time.
    #[inline]
    pub(crate) fn lap(&mut self) -> Instant {
        let now = rt::now();
        let elapsed = now.duration_since(std::mem::replace(&mut self.since, now));
        if let Some(share) = (elapsed.as_nanos() as u64).checked_div(self.quick.len() as u64) {
            self.add(self.quick.iter().map(|&id| id.into()), share);
            self.quick.clear();
        }
        now
    }
}

/// How many error replies there were, by code.
#[derive(Default)]
pub(crate) struct Errors(Mutex<(u64, BTreeMap<String, u64>)>);

impl Errors {
    /// Scripts can invent codes, so only so many are told apart.
    const MAX_CODES: usize = 128;

    pub(crate) fn count(&self, error: &Error) {
        let (total, by_code) = &mut *self.0.lock();
        *total += 1;
        if let Some(count) = by_code.get_mut(error.code()) {
            *count += 1;
        } else if by_code.len() < Self::MAX_CODES && error.code().len() <= 32 {
            by_code.insert(error.code().to_owned(), 1);
        }
    }

    pub(crate) fn total(&self) -> u64 {
        self.0.lock().0
    }

    pub(crate) fn by_code(&self) -> BTreeMap<String, u64> {
        self.0.lock().1.clone()
    }
}
