//! The delays that passed `latency-monitor-threshold`.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use standfast_core::rt::sync::Mutex;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

/// How many samples of an event are kept.
const HISTORY: usize = 160;

#[derive(Default)]
pub(crate) struct Series {
    /// The worst delay of each second that had any: the Unix time, and the milliseconds.
    pub(crate) samples: VecDeque<[i64; 2]>,
    pub(crate) worst: i64,
}

/// The delays, by the name of what caused them.
#[derive(Default)]
pub(crate) struct Delays(pub(crate) Mutex<BTreeMap<&'static str, Series>>);

impl Delays {
    /// Notes how long something kept commands waiting, if that passes the threshold.
    #[inline]
    pub(crate) fn record(&self, event: &'static str, delay: Duration, settings: &Settings) {
        let threshold = settings.latency_monitor_threshold;
        if !threshold.is_zero() && delay >= threshold {
            self.add(event, UnixMillis::now().seconds(), delay.as_millis() as i64);
        }
    }

    fn add(&self, event: &'static str, second: i64, millis: i64) {
        let mut events = self.0.lock();
        let Series { samples, worst } = events.entry(event).or_default();
        *worst = millis.max(*worst);
        let earlier = samples.pop_back_if(|[time, _]| *time == second).unwrap_or_default();
        samples.push_back([second, millis.max(earlier[1])]);
        samples.drain(..samples.len().saturating_sub(HISTORY));
    }
}
