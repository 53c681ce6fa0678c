//! `INFO`.

use std::sync::Arc;

use standfast_core::command::{Args, Flags, Result};
use standfast_core::server::{Report, Sections};
use standfast_core::time::UnixMillis;

use super::Status;
use crate::diagnostics::{self, command_stats};
use crate::engine::activity::PERIOD;
use crate::exec::{ALWAYS, Context, Declared};

/// A section's title, whether a plain `INFO` has it, and what writes it.
type Section = (&'static str, bool, fn(&Status, &mut Report));

const HZ: u128 = 1000 / PERIOD.as_millis();

const SECTIONS: &[Section] = &[
    ("Server", true, server),
    ("Clients", true, |it, report| it.engine.server.report_clients(report)),
    ("Memory", true, memory),
    ("Persistence", true, |it, report| it.persistence.report(report)),
    ("Stats", true, stats),
    ("Replication", true, |it, report| it.replication.report(report)),
    ("CPU", true, |it, report| it.engine.server.report_cpu(report)),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, |it, report| command_stats::report_calls(&it.executor, report)),
    ("Errorstats", true, errorstats),
    ("Latencystats", false, |it, report| command_stats::report_percentiles(&it.executor, report)),
    ("Cluster", true, |it, report| _ = report.flag("cluster_enabled", it.cluster.is_some())),
    ("Keyspace", true, keyspace),
];

pub(crate) fn command() -> Declared<Status> {
    Declared::<Status>::new("info", -1, info)
        .flags(ALWAYS | Flags::DANGEROUS)
        .doc("[section [section ...]]", "Describes the node's state.")
}

fn info(status: &Arc<Status>, cx: &mut Context, args: Args) -> Result {
    cx.reply().verbatim(status.report(Sections(&args[1..])).as_str());
    Ok(())
}

impl Status {
    pub(super) fn report(&self, sections: Sections<'_>) -> Report {
        let mut report = Report::default();
        for &(title, by_default, write) in SECTIONS {
            if sections.include(title, by_default) {
                write(self, report.section(title));
            }
        }
        report
    }
}

fn server(Status { engine, .. }: &Status, report: &mut Report) {
    engine.server.report_server(report);
    report
        .field("config_file", engine.server.config.file().unwrap_or("".as_ref()).display())
        .field("hz", HZ)
        .field("configured_hz", HZ)
        .field("threads", engine.runtime.metrics().num_workers());
}

fn memory(status: &Status, report: &mut Report) {
    diagnostics::memory::report(&status.engine, report);
    status.scripting.report(report);
}

fn stats(status: &Status, report: &mut Report) {
    let engine = &status.engine;
    engine.server.report_stats(report);
    status.transfer.report(report);
    status.diagnostics.rates.report(report);
    engine.tracking.report(report);
    let counters = &status.replication.counters;
    report
        .field("total_commands_processed", engine.commands_processed())
        .field("sync_full", counters.full_syncs.get())
        .field("sync_partial_ok", counters.partial_syncs.get())
        .field("sync_partial_err", counters.refused_syncs.get())
        .field("expired_keys", engine.total(|stats| &stats.expired))
        .field("evicted_keys", engine.total(|stats| &stats.evicted))
        .field("evicted_clients", engine.memory.evicted_clients.get())
        .field("keyspace_hits", engine.total(|stats| &stats.hits))
        .field("keyspace_misses", engine.total(|stats| &stats.misses))
        .field("slave_expires_tracked_keys", engine.keyspace.own_expiries())
        // Nothing forks here, but dashboards chart these.
        .field("total_forks", 0)
        .field("latest_fork_usec", 0)
        .field("unexpected_error_replies", status.replication.counters.failed_commands.get())
        .field("total_error_replies", engine.errors.total());
}

fn errorstats(Status { engine, .. }: &Status, report: &mut Report) {
    for (code, count) in engine.errors.by_code() {
        report.field(
            format_args!("errorstat_{}", code.replace([':', '#'], "_")),
            format_args!("count={count}"),
        );
    }
}

fn keyspace(Status { engine, .. }: &Status, report: &mut Report) {
    for (db, size) in engine.keyspace.sizes(UnixMillis::now()) {
        report.field(
            format_args!("db{db}"),
            format_args!(
                "keys={},expires={},avg_ttl={}",
                size.keys, size.expiring, size.average_ttl
            ),
        );
    }
}
