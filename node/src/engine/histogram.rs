//! How the durations of one command are spread.

use std::sync::OnceLock;
use std::time::Duration;

use super::stats::Count;

/// Each doubling has eight buckets, so a duration is known to within an eighth.
const STEPS: u64 = 8;
/// Enough for a quarter of an hour.
const BUCKETS: usize = 304;

/// A range of durations.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bucket(usize);

impl Bucket {
    #[inline]
    pub(crate) fn of(nanos: u64) -> Self {
        let shift = (nanos | STEPS).ilog2() - STEPS.ilog2();
        Self(((u64::from(shift) * STEPS + (nanos >> shift)) as usize).min(BUCKETS - 1))
    }

    /// The first duration beyond it.
    fn end(self) -> Duration {
        let shift = (self.0 as u64 / STEPS).saturating_sub(1);
        Duration::from_nanos((self.0 as u64 - shift * STEPS + 1) << shift)
    }
}

/// One lane's counts. They take memory only once the command has run.
#[derive(Debug, Default)]
pub(crate) struct Histogram(OnceLock<Box<[Count; BUCKETS]>>);

impl Histogram {
    #[inline]
    pub(crate) fn add(&self, bucket: Bucket) {
        self.0.get_or_init(|| Box::new(std::array::from_fn(|_| Count::default())))[bucket.0].add(1);
    }

    pub(crate) fn counts(&self) -> &[Count] {
        self.0.get().map_or(&[], |counts| &counts[..])
    }
}

/// The sum of some histograms.
pub(crate) struct Distribution([u64; BUCKETS]);

impl Distribution {
    pub(crate) fn of<'a>(histograms: impl Iterator<Item = &'a Histogram>) -> Self {
        let mut sums = [0; BUCKETS];
        for histogram in histograms {
            sums.iter_mut().zip(histogram.counts()).for_each(|(sum, count)| *sum += count.get());
        }
        Self(sums)
    }

    pub(crate) fn calls(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The end of each bucket, with the number of calls that took less.
    pub(crate) fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.0.iter().enumerate().scan(0, |calls, (index, count)| {
            *calls += count;
            Some((Bucket(index).end(), *calls))
        })
    }

    /// The duration within which this many hundredths of the calls ended.
    pub(crate) fn percentile(&self, percent: f64) -> Duration {
        let wanted = ((self.calls() as f64 * percent / 100.0).ceil() as u64).max(1);
        self.cumulative().find(|(_, calls)| *calls >= wanted).map_or(Duration::ZERO, |(end, _)| end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_at_most_an_eighth_too_high() {
        let histogram = Histogram::default();
        (1..=1000).for_each(|micros| histogram.add(Bucket::of(micros * 1000)));
        let all = Distribution::of([&histogram, &histogram].into_iter());
        assert_eq!(all.calls(), 2000);
        for (percent, exact) in [(0.0, 1), (50.0, 500), (99.0, 990), (100.0, 1000)] {
            let found = all.percentile(percent).as_micros();
            assert!((exact..=exact + exact / 8).contains(&found), "p{percent} is {found}");
        }
        histogram.add(Bucket::of(u64::MAX));
    }
}
