//! A reading of the node's progress for each of the last minutes' seconds.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use standfast_core::id::ReplicationOffset;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::time::next_tick;

use crate::engine::Engine;

const PERIOD: Duration = Duration::from_secs(1);
/// How many readings are kept, which is also the longest lag that can be told.
const KEPT: usize = 600;
/// How many rates `/v1/status` gives.
const SHOWN: usize = 120;

struct Reading {
    at: Instant,
    commands: u64,
    offset: ReplicationOffset,
}

/// The oldest first. Offsets never fall along it.
#[derive(Default)]
pub(crate) struct OffsetHistory(Mutex<VecDeque<Reading>>);

impl OffsetHistory {
    pub(crate) async fn keep(&self, engine: &Engine) {
        loop {
            let (commands, offset) = (engine.commands_processed(), engine.log.end());
            self.add(Reading { at: rt::now(), commands, offset });
            next_tick(PERIOD).await;
        }
    }

    fn add(&self, new: Reading) {
        let mut readings = self.0.lock();
        // A full sync may bring a shorter stream, of which the earlier readings know nothing.
        if readings.back().is_some_and(|last| last.offset > new.offset) {
            readings.iter_mut().for_each(|old| old.offset = ReplicationOffset(0));
        }
        if readings.len() == KEPT {
            readings.pop_front();
        }
        readings.push_back(new);
    }

    /// For how long, at least, the stream has reached beyond `offset`.
    pub(super) fn age(&self, offset: ReplicationOffset) -> Duration {
        let readings = self.0.lock();
        let beyond = readings.get(readings.partition_point(|reading| reading.offset <= offset));
        beyond.map_or(Duration::ZERO, |reading| rt::since(reading.at))
    }

    /// The commands per second between each reading and the next.
    pub(super) fn throughput(&self) -> Vec<u64> {
        let readings = self.0.lock();
        let recent = readings.range(readings.len().saturating_sub(SHOWN + 1)..);
        let rate = |(old, new): (&Reading, &Reading)| {
            // The count falls when the statistics are reset.
            let commands = new.commands.saturating_sub(old.commands) as f64;
            (commands / (new.at - old.at).as_secs_f64()).round() as u64
        };
        recent.clone().zip(recent.skip(1)).map(rate).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lag_is_the_age_of_the_first_reading_beyond_an_offset() {
        let (offsets, start) = (OffsetHistory::default(), Instant::now() - 4 * PERIOD);
        for (second, commands, offset) in [(0, 0, 900), (1, 50, 10), (2, 0, 10), (3, 7, 30)] {
            let (at, offset) = (start + second * PERIOD, ReplicationOffset(offset));
            offsets.add(Reading { at, commands, offset });
        }
        let age = |offset| offsets.age(ReplicationOffset(offset));
        assert_eq!(age(30), Duration::ZERO);
        let (recent, old) = (age(10), age(9));
        assert!(recent >= PERIOD && old >= recent + 2 * PERIOD, "{recent:?} {old:?}");
        assert_eq!(offsets.throughput(), [50, 0, 7]);
    }
}
