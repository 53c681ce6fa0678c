//! How many failovers a group has had, and how long they took.

use std::time::Duration;

use crate::{Cause, Failover, Samples};

/// The upper bounds of the buckets, in milliseconds.
const BOUNDS: [u64; 13] =
    [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 20_000, 40_000, 120_000];

/// The figures of one group's completed failovers.
#[derive(Clone, Debug, Default)]
pub struct FailoverStats {
    by_cause: [u64; Cause::ALL.len()],
    /// How many took no longer than each of the [`BOUNDS`].
    within: [u64; BOUNDS.len()],
    timed: u64,
    time: Duration,
}

impl FailoverStats {
    /// Counts a failover. One whose cause was not seen was not seen from its start, so is not timed.
    pub fn add(&mut self, failover: &Failover) {
        self.by_cause[failover.cause as usize] += 1;
        let Some(duration) = failover.duration().filter(|_| failover.cause != Cause::Unknown)
        else {
            return;
        };
        (self.timed, self.time) = (self.timed + 1, self.time + duration);
        for (count, bound) in self.within.iter_mut().zip(BOUNDS) {
            *count += u64::from(duration <= Duration::from_millis(bound));
        }
    }

    /// How many there have been.
    pub fn total(&self) -> u64 {
        self.by_cause.iter().sum()
    }

    /// Adds the figures to a scrape, under the label that names the group.
    pub fn sample(&self, group: (&'static str, &str), samples: &mut Samples) {
        for (cause, count) in Cause::ALL.into_iter().zip(self.by_cause) {
            samples
                .counter("standfast_failovers_total", "Changes of master, by cause.")
                .with(&[group, ("cause", cause.name())], count);
        }
        samples.histogram(
            "standfast_failover_duration_seconds",
            "From the first sign of a failover until the new master was in place.",
            &[group],
            BOUNDS.map(Duration::from_millis).into_iter().zip(self.within),
            (self.timed, self.time),
        );
    }
}
