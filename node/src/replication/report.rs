//! `INFO replication`, which is also how sentinels see a node.

use std::sync::atomic::Ordering::Relaxed;

use standfast_core::id::Id;
use standfast_core::rt;
use standfast_core::server::Report;

use super::follow::{Phase, Upstream};
use crate::Node;

impl Node {
    pub(crate) fn report_replication(&self, report: &mut Report) {
        let (settings, history, upstream) = (self.settings(), self.log.history(), self.upstream());
        report.field("role", if upstream.is_some() { "slave" } else { "master" });
        self.report_restart(report);
        self.report_fitness(upstream.is_none(), report);
        if let Some(upstream) = upstream {
            report_upstream(&upstream, report);
            report
                .field("slave_read_repl_offset", history.end)
                .field("slave_repl_offset", history.end)
                .field("slave_priority", self.priority())
                .flag("slave_read_only", settings.replica_read_only)
                .flag("replica_announced", settings.replica_announced);
        }
        let replicas = self.replication.replicas.all();
        report.field("connected_slaves", replicas.len());
        if settings.min_replicas_to_write > 0 && !settings.min_replicas_max_lag.is_zero() {
            report.field("min_slaves_good_slaves", self.modes.get().good_replicas);
        }
        for (index, replica) in replicas.iter().enumerate() {
            let (address, state) = (&replica.address, replica.phase().name());
            let (offset, lag) =
                (replica.acknowledged().unwrap_or_default(), replica.silence().as_secs());
            report.field(
                format_args!("slave{index}"),
                format_args!(
                    "ip={},port={},state={state},offset={offset},lag={lag}",
                    address.host, address.port
                ),
            );
        }
        let (previous_id, fork) =
            history.previous.map_or((Id::ZERO, -1), |(id, fork)| (id, i128::from(fork.0) + 1));
        let is_active = self.log.is_active();
        report
            .field("master_failover_state", self.swap_state())
            .field("master_replid", history.id)
            .field("master_replid2", previous_id)
            .field("master_repl_offset", history.end)
            .field("second_repl_offset", fork)
            .flag("repl_backlog_active", is_active)
            .field("repl_backlog_size", settings.repl_backlog_size)
            .field(
                "repl_backlog_first_byte_offset",
                if is_active { history.start.advanced(1).0 } else { 0 },
            )
            .field("repl_backlog_histlen", history.end.since(history.start));
        self.report_sync(report);
    }
}

fn report_upstream(upstream: &Upstream, report: &mut Report) {
    let progress = upstream.progress();
    let is_up = progress.phase == Phase::Streaming;
    let silence = rt::since(progress.last_heard).as_secs() as i64;
    report
        .field("master_host", &upstream.address.host)
        .field("master_port", upstream.address.port)
        .field("master_link_status", if is_up { "up" } else { "down" })
        .field("master_last_io_seconds_ago", if is_up { silence } else { -1 })
        .flag("master_sync_in_progress", matches!(progress.phase, Phase::Downloading { .. }));
    if let Phase::Downloading { bytes } = progress.phase {
        report
            .field("master_sync_read_bytes", bytes)
            .field("master_sync_last_io_seconds_ago", silence);
    }
    if upstream.refuses.load(Relaxed) {
        report.flag("master_lacks_data", true);
    }
    if !is_up {
        let downtime = upstream.downtime().map_or(-1, |time| time.as_secs() as i64);
        report.field("master_link_down_since_seconds", downtime);
    }
}
