//! A node's part of `/metrics`.

use standfast_core::server::Sections;
use standfast_metrics::Samples;

use super::Status;
use crate::diagnostics::latency;

/// How many databases have series while they are empty.
const LISTED_DATABASES: usize = 16;

impl Status {
    /// What redis_exporter would find out with `INFO`, `CONFIG GET`, `SLOWLOG` and `LATENCY`.
    pub(super) fn exporter_metrics(&self, samples: &mut Samples) {
        let settings = self.engine.settings();
        let databases = if self.cluster.is_some() { 1 } else { settings.databases };
        samples.add_info(&self.report(Sections(&[b"all"])));
        samples.add_empty_databases(databases.min(LISTED_DATABASES));
        samples.gauge("redis_config_maxclients", "That setting.").set(settings.maxclients);
        samples.gauge("redis_config_maxmemory", "That setting.").set(settings.maxmemory);
        self.diagnostics.slowlog.metrics(samples);
        latency::metrics(&self.engine, samples);
    }

    pub(super) fn replica_metrics(&self, samples: &mut Samples) {
        let counters = &self.replication.counters;
        samples
            .counter("standfast_replica_syncs_total", "Replicas given a snapshot, or let continue.")
            .with(&[("kind", "full")], counters.full_syncs.get())
            .with(&[("kind", "partial")], counters.partial_syncs.get());
        // The newest first: a replica that has reconnected may be listed twice for a while.
        for replica in self.replication.replicas.all().iter().rev() {
            let address = replica.address.to_string();
            let labels = [("replica", address.as_str())];
            if let Some(in_sync) = self.replication.counts_as_in_sync(replica) {
                samples
                    .gauge("standfast_replica_in_sync", "Whether a replica is in the in-sync set.")
                    .with(&labels, in_sync);
            }
            let Some(offset) = replica.acknowledged() else { continue };
            samples
                .gauge("standfast_replica_lag_bytes", "What a replica has yet to acknowledge.")
                .with(&labels, self.engine.log.end().since(offset));
            samples
                .gauge("standfast_replica_lag_seconds", "How old the oldest of that is.")
                .with(&labels, self.offsets.age(offset));
        }
    }
}
