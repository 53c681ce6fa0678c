//! `INFO`.

use standfast_core::server::{Report, Sections};
use standfast_core::time::UnixMillis;

use crate::Node;

/// A section's title, whether a plain `INFO` has it, and what writes it.
type Section = (&'static str, bool, fn(&Node, &mut Report));

const HZ: u128 = 1000 / crate::server::housekeeping::PERIOD.as_millis();

const SECTIONS: &[Section] = &[
    ("Server", true, server),
    ("Clients", true, |node, report| node.server.report_clients(report)),
    ("Memory", true, Node::report_memory),
    ("Persistence", true, Node::report_persistence),
    ("Stats", true, stats),
    ("Replication", true, Node::report_replication),
    ("CPU", true, |node, report| node.server.report_cpu(report)),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, Node::report_latency),
    ("Cluster", true, |node, report| _ = report.flag("cluster_enabled", node.cluster.is_some())),
    ("Keyspace", true, keyspace),
];

impl Node {
    pub(crate) fn report(&self, sections: Sections<'_>) -> Report {
        let mut report = Report::default();
        for &(title, by_default, write) in SECTIONS {
            if sections.include(title, by_default) {
                write(self, report.section(title));
            }
        }
        report
    }
}

fn server(node: &Node, report: &mut Report) {
    node.server.report_server(report);
    report
        .field("config_file", node.server.config.file().unwrap_or("".as_ref()).display())
        .field("hz", HZ)
        .field("configured_hz", HZ)
        .field("threads", node.runtime.metrics().num_workers());
}

fn stats(node: &Node, report: &mut Report) {
    node.server.report_stats(report);
    node.migrations.report(report);
    node.report_rates(report);
    node.tracking.report(report);
    let syncs = &node.replication.syncs;
    report
        .field("total_commands_processed", node.commands_processed())
        .field("sync_full", syncs.full.get())
        .field("sync_partial_ok", syncs.partial.get())
        .field("sync_partial_err", syncs.refused.get())
        .field("expired_keys", node.total(|stats| &stats.expired))
        .field("evicted_keys", node.total(|stats| &stats.evicted))
        .field("evicted_clients", node.memory.evicted_clients.get())
        .field("keyspace_hits", node.total(|stats| &stats.hits))
        .field("keyspace_misses", node.total(|stats| &stats.misses))
        .field("slave_expires_tracked_keys", node.keyspace.own_expiries())
        // Nothing forks here, but dashboards chart these.
        .field("total_forks", 0)
        .field("latest_fork_usec", 0)
        .field("unexpected_error_replies", node.replication.failed_commands.get())
        .field("total_error_replies", node.errors.total());
}

fn commandstats(node: &Node, report: &mut Report) {
    for totals in node.command_totals() {
        let (calls, usec) = (totals.calls, totals.time.as_micros());
        let per_call = totals.time.as_secs_f64() * 1e6 / calls.max(1) as f64;
        report.field(
            format_args!("cmdstat_{}", totals.spec.name),
            format_args!(
                "calls={calls},usec={usec},usec_per_call={per_call:.2},rejected_calls={},failed_calls={}",
                totals.rejected, totals.failed
            ),
        );
    }
}

fn errorstats(node: &Node, report: &mut Report) {
    for (code, count) in node.errors.by_code() {
        report.field(
            format_args!("errorstat_{}", code.replace([':', '#'], "_")),
            format_args!("count={count}"),
        );
    }
}

fn keyspace(node: &Node, report: &mut Report) {
    for (db, size) in node.keyspace.sizes(UnixMillis::now()) {
        report.field(
            format_args!("db{db}"),
            format_args!(
                "keys={},expires={},avg_ttl={}",
                size.keys, size.expiring, size.average_ttl
            ),
        );
    }
}
