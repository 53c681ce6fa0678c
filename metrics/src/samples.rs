//! The figures of one scrape.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType, Quantile,
    Summary,
};

/// How many bytes of a label's value are kept. The longest host name and a port fit.
const MAX_LABEL: usize = 260;

type Labels<'a> = &'a [(&'static str, &'a str)];

/// The figures of one scrape.
///
/// ```
/// # let mut samples = standfast_metrics::Samples::default();
/// samples.gauge("redis_connected_clients", "Clients now connected.").set(3);
/// samples.counter("redis_commands_total", "Calls of each command.").with(&[("cmd", "get")], 7);
/// ```
#[derive(Debug, Default)]
pub struct Samples {
    families: BTreeMap<String, Family>,
}

impl Samples {
    /// A figure that goes up and down. Naming it again adds to the same family.
    pub fn gauge(&mut self, name: &str, help: &str) -> &mut Family {
        self.family(name, help, MetricType::GAUGE)
    }

    /// A figure that only goes up. Naming it again adds to the same family.
    pub fn counter(&mut self, name: &str, help: &str) -> &mut Family {
        self.family(name, help, MetricType::COUNTER)
    }

    /// Adds a spread of durations: how many were within each bound, and their count and sum.
    pub fn histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels<'_>,
        within: impl Iterator<Item = (Duration, u64)>,
        (count, sum): (u64, Duration),
    ) {
        let buckets = within.map(|(bound, count)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound.as_secs_f64());
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(count);
        histogram.set_sample_sum(sum.as_secs_f64());
        self.family(name, help, MetricType::HISTOGRAM)
            .add(labels, |it| it.set_histogram(histogram));
    }

    pub(crate) fn summary(
        &mut self,
        name: &str,
        help: &str,
        labels: Labels<'_>,
        quantiles: impl Iterator<Item = (f64, f64)>,
        (count, sum): (u64, f64),
    ) {
        let quantiles = quantiles.map(|(rank, value)| {
            let mut quantile = Quantile::default();
            quantile.set_quantile(rank);
            quantile.set_value(value);
            quantile
        });
        let mut summary = Summary::default();
        summary.set_quantile(quantiles.collect());
        summary.set_sample_count(count);
        summary.set_sample_sum(sum);
        self.family(name, help, MetricType::SUMMARY).add(labels, |it| it.set_summary(summary));
    }

    fn family(&mut self, name: &str, help: &str, kind: MetricType) -> &mut Family {
        self.families.entry(name.to_owned()).or_insert_with(|| {
            let mut samples = MetricFamily::default();
            samples.set_name(name.into());
            samples.set_help(help.into());
            samples.set_field_type(kind);
            Family { samples, labelled: HashSet::new() }
        })
    }

    /// The samples in Prometheus's text format.
    pub fn into_text(self) -> String {
        let families = self.families.into_values().map(|family| family.samples);
        let families: Vec<_> = families.filter(|family| !family.get_metric().is_empty()).collect();
        // Encoding fails only for a family that has no name or no sample.
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }
}

/// The samples that share a name.
#[derive(Debug)]
pub struct Family {
    samples: MetricFamily,
    /// The values of each sample's labels.
    labelled: HashSet<Vec<String>>,
}

impl Family {
    /// Adds the one sample of a family without labels.
    pub fn set(&mut self, value: impl Figure) {
        self.with(&[], value);
    }

    /// Adds a sample. A label's value may be any text, and is cut short if it is long.
    ///
    /// Of samples with the same labels, as two replicas behind one address have, the first stands:
    /// Prometheus would take a second for an error.
    pub fn with(&mut self, labels: Labels<'_>, value: impl Figure) -> &mut Self {
        if self.samples.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value.into_f64());
            self.add(labels, |metric| metric.set_counter(counter));
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value.into_f64());
            self.add(labels, |metric| metric.set_gauge(gauge));
        }
        self
    }

    fn add(&mut self, labels: Labels<'_>, fill: impl FnOnce(&mut Metric)) {
        let cut = |value: &str| value[..value.floor_char_boundary(MAX_LABEL)].to_owned();
        if !self.labelled.insert(labels.iter().map(|(_, value)| cut(value)).collect()) {
            return;
        }
        let labels = labels.iter().map(|&(name, value)| {
            let mut label = LabelPair::default();
            label.set_name(name.into());
            label.set_value(cut(value));
            label
        });
        let mut metric = Metric::from_label(labels.collect());
        fill(&mut metric);
        self.samples.mut_metric().push(metric);
    }
}

/// A sample's value: a number, a truth as 0 or 1, or a duration in seconds.
pub trait Figure {
    /// The value as Prometheus stores it.
    fn into_f64(self) -> f64;
}

macro_rules! numbers {
    ($($number:ty),+) => {$(
        impl Figure for $number {
            fn into_f64(self) -> f64 {
                self as f64
            }
        }
    )+};
}

numbers!(u16, u32, u64, usize, i32, i64, f64);

impl Figure for bool {
    fn into_f64(self) -> f64 {
        self.into()
    }
}

impl Figure for Duration {
    fn into_f64(self) -> f64 {
        self.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_are_grouped_and_labels_escaped() {
        let mut samples = Samples::default();
        samples.counter("b_total", "B.").with(&[("name", "x\"} 1\nforged")], 1);
        samples.gauge("a_seconds", "A.").set(Duration::from_millis(1500));
        samples.gauge("empty", "No samples.");
        samples.counter("b_total", "B.").with(&[("name", "y")], true);
        let expected = r#"# HELP a_seconds A.
# TYPE a_seconds gauge
a_seconds 1.5
# HELP b_total B.
# TYPE b_total counter
b_total{name="x\"} 1\nforged"} 1
b_total{name="y"} 1
"#;
        assert_eq!(samples.into_text(), expected);
    }

    #[test]
    fn a_label_is_bounded_and_a_series_has_one_sample() {
        let mut samples = Samples::default();
        for (value, length) in [(1, MAX_LABEL), (2, 2 * MAX_LABEL)] {
            samples.gauge("a", "A.").with(&[("name", &format!("x{}", "é".repeat(length)))], value);
        }
        let expected = format!("gauge\na{{name=\"x{}\"}} 1\n", "é".repeat(MAX_LABEL / 2 - 1));
        assert!(samples.into_text().ends_with(&expected));
    }
}
