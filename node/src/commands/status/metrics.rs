//! A node's part of `/metrics`.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use standfast_core::server::Sections;
use standfast_metrics::Samples;

use super::offset_history::OffsetHistory;
use crate::Node;

/// How many databases have series while they are empty.
const LISTED_DATABASES: usize = 16;

/// The bounds of a command's buckets double from about a microsecond to about four seconds. They
/// are bounds of the finer buckets that are kept, so the counts are exact.
const BOUNDS_IN_NANOS: RangeInclusive<u128> = 1 << 10..=1 << 32;

impl Node {
    /// What redis_exporter would find out with `INFO`, `CONFIG GET`, `SLOWLOG` and `LATENCY`.
    pub(super) fn exporter_metrics(&self, samples: &mut Samples) {
        let settings = self.settings();
        let databases = if self.cluster.is_some() { 1 } else { settings.databases };
        samples.add_info(&self.report(Sections(&[b"all"])));
        samples.add_empty_databases(databases.min(LISTED_DATABASES));
        samples.gauge("redis_config_maxclients", "That setting.").set(settings.maxclients);
        samples.gauge("redis_config_maxmemory", "That setting.").set(settings.maxmemory);
        self.diagnostics.metrics(samples);
    }

    pub(super) fn command_metrics(&self, samples: &mut Samples) {
        let times: HashMap<_, _> =
            self.command_totals().map(|it| (it.spec.name, it.tracked_time)).collect();
        for (name, distribution) in self.distributions() {
            let within = distribution.cumulative().filter(|(bound, _)| {
                bound.as_nanos().is_power_of_two() && BOUNDS_IN_NANOS.contains(&bound.as_nanos())
            });
            samples.histogram(
                "standfast_command_duration_seconds",
                "How long each command ran.",
                &[("cmd", name)],
                within,
                (distribution.calls(), times.get(name).copied().unwrap_or_default()),
            );
        }
    }

    pub(super) fn replica_metrics(&self, offsets: &OffsetHistory, samples: &mut Samples) {
        let syncs = &self.replication.syncs;
        samples
            .counter("standfast_replica_syncs_total", "Replicas given a snapshot, or let continue.")
            .with(&[("kind", "full")], syncs.full.get())
            .with(&[("kind", "partial")], syncs.partial.get());
        // The newest first: a replica that has reconnected may be listed twice for a while.
        for replica in self.replication.replicas.all().iter().rev() {
            let address = replica.address.to_string();
            let labels = [("replica", address.as_str())];
            if let Some(in_sync) = self.counts_as_in_sync(replica.enlistment) {
                samples
                    .gauge("standfast_replica_in_sync", "Whether a replica is in the in-sync set.")
                    .with(&labels, in_sync);
            }
            let Some(offset) = replica.acknowledged() else { continue };
            samples
                .gauge("standfast_replica_lag_bytes", "What a replica has yet to acknowledge.")
                .with(&labels, self.log.end().since(offset));
            samples
                .gauge("standfast_replica_lag_seconds", "How old the oldest of that is.")
                .with(&labels, offsets.age(offset));
        }
    }
}
