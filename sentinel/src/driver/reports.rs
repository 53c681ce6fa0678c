//! What the sentinel tells operators: `INFO`, the probes, the status API and the metrics.

use std::sync::atomic::Ordering::Relaxed;

use standfast_core::command::Args;
use standfast_core::server::{Report, Sections};
use standfast_metrics::{Samples, StatusSource, Value, json};

use super::Shared;
use crate::machine::{GroupStatus, MemberStatus, Status};

pub(super) fn info(shared: &Shared, args: Args<'_>) -> Report {
    let (server, mut report) = (&shared.server, Report::default());
    let wanted = |section| Sections(&args[1..]).include(section, true);
    if wanted("server") {
        server.report_server(report.section("Server"));
        report.field("config_file", server.config.file().unwrap_or("".as_ref()).display());
    }
    if wanted("clients") {
        server.report_clients(report.section("Clients"));
    }
    if wanted("stats") {
        server.report_stats(report.section("Stats"));
        report.field("total_commands_processed", shared.commands_run.get());
    }
    if wanted("cpu") {
        server.report_cpu(report.section("CPU"));
    }
    if wanted("sentinel") {
        report_groups(&shared.snapshot(), report.section("Sentinel"));
    }
    report
}

fn report_groups(status: &Status, report: &mut Report) {
    report
        .field("sentinel_masters", status.groups.len())
        .flag("sentinel_tilt", status.tilt_seconds.is_some())
        .field("sentinel_tilt_since_seconds", status.tilt_seconds.map_or(-1, |n| n as i64))
        .field("sentinel_running_scripts", status.running_scripts)
        .field("sentinel_scripts_queue_length", status.queued_scripts)
        .field("sentinel_simulate_failure_flags", 0);
    for (n, group) in status.groups.iter().enumerate() {
        let GroupStatus { name, status, master: MemberStatus { address, .. }, .. } = group;
        let (replicas, sentinels) = (group.replicas.len(), group.sentinels.len() + 1);
        report.field(
            format_args!("master{n}"),
            format_args!(
                "name={name},status={status},address={address},\
                 slaves={replicas},sentinels={sentinels}"
            ),
        );
    }
}

impl StatusSource for Shared {
    // The lack of a quorum is no reason: a lone sentinel still knows where the master is, and
    // sentinels that wait to be ready before they can find each other would never be.
    fn readiness(&self) -> Result<(), String> {
        match (self.tilted.load(Relaxed), self.save_failing.load(Relaxed)) {
            (true, _) => Err("in TILT after a stall, so what it knows may be out of date".into()),
            (_, true) => Err("cannot save its state, so it cannot vote".into()),
            (false, false) => Ok(()),
        }
    }

    fn status(&self) -> Value {
        json!(self.snapshot())
    }

    fn metrics(&self, samples: &mut Samples) {
        let status = self.snapshot();
        let mut gauge = |name, help, value: usize| samples.gauge(name, help).set(value);
        gauge("redis_up", "Whether the daemon runs.", 1);
        gauge("redis_connected_clients", "Connected clients.", self.server.clients.all().len());
        gauge("redis_sentinel_masters", "Watched masters.", status.groups.len());
        gauge(
            "redis_sentinel_tilt",
            "Whether it is in TILT.",
            status.tilt_seconds.is_some().into(),
        );
        gauge("redis_sentinel_running_scripts", "Scripts that run.", status.running_scripts);
        gauge(
            "redis_sentinel_scripts_queue_length",
            "Scripts in the queue.",
            status.queued_scripts,
        );
        gauge(
            "standfast_sentinel_save_failing",
            "Whether saving fails.",
            status.save_failing.into(),
        );
        samples
            .gauge("redis_uptime_in_seconds", "Time since the start.")
            .set(self.server.started.elapsed());
        samples
            .gauge("standfast_sentinel_current_epoch", "The highest epoch seen.")
            .set(status.current_epoch);
        samples
            .counter("redis_commands_processed_total", "Commands run.")
            .set(self.commands_run.get());
        status.groups.iter().for_each(|group| sample_group(group, samples));
    }
}

fn sample_group(group: &GroupStatus, samples: &mut Samples) {
    let name = ("master_name", group.name.as_str());
    let address = ("master_address", group.master.address.as_str());
    let replicas_up = group.replicas.iter().filter(|replica| replica.up).count();
    for (metric, help, value) in [
        ("redis_sentinel_master_slaves", "Known replicas.", group.replicas.len()),
        ("redis_sentinel_master_ok_slaves", "Replicas that answer.", replicas_up),
        ("redis_sentinel_master_sentinels", "Known sentinels.", group.sentinels.len() + 1),
        ("redis_sentinel_master_ok_sentinels", "Sentinels that answer.", group.usable_sentinels),
    ] {
        samples.gauge(metric, help).with(&[name, address], value);
    }
    samples
        .gauge("redis_sentinel_master_status", "Whether the master is up.")
        .with(&[name, address, ("master_status", group.status)], group.status == "ok");
    for (metric, help, value) in [
        (
            "standfast_sentinel_subjectively_down",
            "Whether it finds the master down.",
            group.status != "ok",
        ),
        ("standfast_sentinel_objectively_down", "Whether a quorum does.", group.status == "odown"),
        (
            "standfast_sentinel_can_fail_over",
            "Whether enough sentinels are up.",
            group.can_fail_over,
        ),
    ] {
        samples.gauge(metric, help).with(&[name], value);
    }
    for (metric, help, value) in [
        ("standfast_sentinel_elections_total", "Times that it stood for leader.", group.elections),
        ("standfast_sentinel_failovers_total", "Changes of master that it saw.", group.failovers),
    ] {
        samples.counter(metric, help).with(&[name], value);
    }
}
