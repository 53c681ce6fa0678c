//! Deadlines. Nothing polls: code that finds it is too early for a step says when to come back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// The present moment, and the earliest future one that has been asked about.
#[derive(Debug)]
pub(super) struct Clock {
    pub(super) now: Instant,
    wake: Option<Instant>,
}

impl Clock {
    pub(super) fn new(now: Instant) -> Self {
        Self { now, wake: None }
    }

    /// Whether `deadline` has come. If not, the caller will be run again when it does.
    pub(super) fn reached(&mut self, deadline: Instant) -> bool {
        if deadline > self.now {
            self.wake = Some(self.wake.map_or(deadline, |wake| wake.min(deadline)));
        }
        deadline <= self.now
    }

    /// Whether it is time to repeat something that was last done at `last`, if ever.
    pub(super) fn is_due(&mut self, last: Option<Instant>, period: Duration) -> bool {
        last.is_none_or(|last| self.reached(last + period))
    }

    pub(super) fn since(&self, earlier: Instant) -> Duration {
        self.now.saturating_duration_since(earlier)
    }

    /// The earliest deadline that was not yet reached, since the last call.
    pub(super) fn take_wake(&mut self) -> Option<Instant> {
        self.wake.take()
    }
}

/// At most one deadline for each key.
#[derive(Debug)]
pub(super) struct Timers<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K: Clone + Ord> Timers<K> {
    pub(super) fn new() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }

    /// Sets the key's deadline, unless it has an earlier one. Waking early is harmless.
    pub(super) fn wake_by(&mut self, key: K, at: Instant) {
        if self.by_key.get(&key).is_some_and(|&set| set <= at) {
            return;
        }
        if let Some(later) = self.by_key.insert(key.clone(), at) {
            self.by_time.remove(&(later, key.clone()));
        }
        self.by_time.insert((at, key));
    }

    pub(super) fn earliest(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    pub(super) fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.earliest().filter(|&at| at <= now)?;
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
