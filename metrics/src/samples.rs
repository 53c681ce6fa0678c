//! The figures of one scrape.

use std::collections::BTreeMap;
use std::time::Duration;

use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

/// The figures of one scrape.
///
/// ```
/// # let mut samples = standfast_metrics::Samples::default();
/// samples.gauge("redis_connected_clients", "Clients now connected.").set(3);
/// samples.counter("redis_commands_total", "Calls of each command.").with(&[("cmd", "get")], 7);
/// ```
#[derive(Debug, Default)]
pub struct Samples {
    families: BTreeMap<&'static str, MetricFamily>,
}

impl Samples {
    /// A figure that goes up and down. Naming it again adds to the same family.
    pub fn gauge(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, help, MetricType::GAUGE)
    }

    /// A figure that only goes up. Naming it again adds to the same family.
    pub fn counter(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, help, MetricType::COUNTER)
    }

    fn family(&mut self, name: &'static str, help: &str, kind: MetricType) -> Family<'_> {
        Family(self.families.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            family
        }))
    }

    /// The samples in Prometheus's text format.
    pub fn into_text(self) -> String {
        let families = self.families.into_values().filter(|family| !family.get_metric().is_empty());
        // Encoding fails only for a family that has no name or no sample.
        TextEncoder::new().encode_to_string(&families.collect::<Vec<_>>()).unwrap_or_default()
    }
}

/// The samples that share a name.
#[derive(Debug)]
pub struct Family<'a>(&'a mut MetricFamily);

impl Family<'_> {
    /// Adds the one sample of a family without labels.
    pub fn set(mut self, value: impl Figure) {
        self.with(&[], value);
    }

    /// Adds a sample. A label's value may be any text.
    pub fn with(&mut self, labels: &[(&'static str, &str)], value: impl Figure) -> &mut Self {
        let labels = labels.iter().map(|&(name, value)| {
            let mut label = LabelPair::default();
            label.set_name(name.into());
            label.set_value(value.into());
            label
        });
        let mut metric = Metric::from_label(labels.collect());
        if self.0.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(value.into_f64());
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value.into_f64());
            metric.set_gauge(gauge);
        }
        self.0.mut_metric().push(metric);
        self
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
}
