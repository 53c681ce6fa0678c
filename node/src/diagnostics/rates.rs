//! The work per second that `INFO` calls instantaneous.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Report;

use crate::engine::Engine;

/// A rate is the mean over this long.
const WINDOW: Duration = Duration::from_millis(1650);

/// Readings of the commands run, the bytes received and sent, and replication's part of those.
#[derive(Default)]
pub(crate) struct Rates(Mutex<VecDeque<(Instant, [u64; 5])>>);

impl Rates {
    pub(crate) fn sample(&self, engine: &Engine) {
        let (received, sent) = engine.server.clients.traffic();
        let counters = &engine.server.counters;
        let (followed, fed) = (counters.from_master.get(), counters.to_replicas.get());
        let totals = [engine.commands_processed(), received + followed, sent + fed, followed, fed];
        let mut readings = self.0.lock();
        // Totals fall when the statistics are reset.
        readings.retain(|(_, old)| old.iter().zip(totals).all(|(old, new)| *old <= new));
        while readings.len() > 1
            && readings.pop_back_if(|(at, _)| rt::since(*at) > WINDOW).is_some()
        {}
        readings.push_front((rt::now(), totals));
    }

    /// How much each figure of a reading grows in a second.
    pub(crate) fn get(&self) -> [f64; 5] {
        let readings = self.0.lock();
        std::array::from_fn(|index| match readings.front().zip(readings.back()) {
            Some(((end, new), (start, old))) if end > start => {
                (new[index] - old[index]) as f64 / end.duration_since(*start).as_secs_f64()
            }
            _ => 0.0,
        })
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let [commands, bytes @ ..] = self.get();
        report.field("instantaneous_ops_per_sec", commands as u64);
        for (bytes, name) in bytes.into_iter().zip(["input", "output", "input_repl", "output_repl"])
        {
            let kilobytes = bytes / 1024.0;
            report.field(format_args!("instantaneous_{name}_kbps"), format_args!("{kilobytes:.2}"));
        }
    }
}
