//! Each command's counts and durations, added up over the gate's lanes.

use std::ops::RangeInclusive;
use std::time::Duration;

use standfast_core::server::Report;
use standfast_metrics::Samples;

use crate::engine::histogram::Distribution;
use crate::engine::stats::{CommandStats, Count};
use crate::exec::{Command, Executor};

/// The bounds of a command's buckets double from about a microsecond to about four seconds. They
/// are bounds of the finer buckets that are kept, so the counts are exact.
const BOUNDS_IN_NANOS: RangeInclusive<u128> = 1 << 10..=1 << 32;

fn total(executor: &Executor, command: &Command, count: fn(&CommandStats) -> &Count) -> u64 {
    executor.engine.total(|stats| count(&stats.commands[command.id]))
}

/// The durations of each command that has been timed.
pub(super) fn distributions(executor: &Executor) -> impl Iterator<Item = (&Command, Distribution)> {
    executor.commands.commands().iter().filter_map(|command| {
        let lanes = executor.engine.gate.stats().map(|stats| &stats.commands[command.id].durations);
        let has_run = lanes.clone().any(|lane| !lane.counts().is_empty());
        let distribution = has_run.then(|| Distribution::of(lanes))?;
        (distribution.calls() > 0).then_some((command, distribution))
    })
}

/// `INFO commandstats`.
pub(crate) fn report_calls(executor: &Executor, report: &mut Report) {
    for command in executor.commands.commands() {
        let total = |count| total(executor, command, count);
        let (calls, rejected) = (total(|c| &c.calls), total(|c| &c.rejected));
        if calls + rejected == 0 {
            continue;
        }
        let time =
            Duration::from_nanos(total(|c| &c.tracked_nanos) + total(|c| &c.untracked_nanos));
        let (usec, per_call) = (time.as_micros(), time.as_secs_f64() * 1e6 / calls.max(1) as f64);
        report.field(
            format_args!("cmdstat_{}", command.spec.name),
            format_args!(
                "calls={calls},usec={usec},usec_per_call={per_call:.2},rejected_calls={rejected},\
                 failed_calls={}",
                total(|c| &c.failed)
            ),
        );
    }
}

/// `INFO latencystats`.
pub(crate) fn report_percentiles(executor: &Executor, report: &mut Report) {
    let settings = executor.engine.settings();
    let percents = &settings.latency_tracking_info_percentiles;
    if !settings.latency_tracking || percents.is_empty() {
        return;
    }
    for (Command { spec, .. }, distribution) in distributions(executor) {
        let micros = |percent| distribution.percentile(percent).as_secs_f64() * 1e6;
        let values: Vec<_> = percents.iter().map(|&p| format!("p{p}={:.3}", micros(p))).collect();
        report.field(format_args!("latency_percentiles_usec_{}", spec.name), values.join(","));
    }
}

pub(crate) fn metrics(executor: &Executor, samples: &mut Samples) {
    for (command, distribution) in distributions(executor) {
        let within = distribution.cumulative().filter(|(bound, _)| {
            bound.as_nanos().is_power_of_two() && BOUNDS_IN_NANOS.contains(&bound.as_nanos())
        });
        let time = Duration::from_nanos(total(executor, command, |c| &c.tracked_nanos));
        samples.histogram(
            "standfast_command_duration_seconds",
            "How long each command ran.",
            &[("cmd", command.spec.name)],
            within,
            (distribution.calls(), time),
        );
    }
}
