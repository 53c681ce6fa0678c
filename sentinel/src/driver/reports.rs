//! What the sentinel tells operators: `INFO`, the probes, the status API and the metrics.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::command::Args;
use standfast_core::rt;
use standfast_core::server::{Report, Sections};
use standfast_metrics::topology::{Role, Topology};
use standfast_metrics::{Events, Samples, StatusSource, Value, json};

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

    fn role(&self) -> Role {
        Role::Sentinel
    }

    fn status(&self) -> Value {
        let mut status = json!(self.snapshot());
        status["uptime_seconds"] = rt::since(self.server.started).as_secs().into();
        status["clients"] = self.server.clients.count().into();
        status
    }

    fn topology(&self) -> Topology {
        self.machine.lock().topology()
    }

    fn events(&self) -> Events {
        self.machine.lock().events()
    }

    fn metrics(&self, samples: &mut Samples) {
        samples.add_info(&info(self, &[b"INFO"]));
        let status = self.snapshot();
        samples
            .gauge("standfast_sentinel_save_failing", "Whether its state cannot be saved.")
            .set(status.save_failing);
        samples
            .gauge("standfast_sentinel_current_epoch", "The highest epoch seen.")
            .set(status.current_epoch);
        for group in &status.groups {
            sample_as_exporter(group, samples);
            sample_failovers(group, samples);
        }
    }
}

fn sample_as_exporter(group: &GroupStatus, samples: &mut Samples) {
    let name = ("master_name", group.name.as_str());
    let address = ("master_address", group.master.address.as_str());
    let replicas_up = group.replicas.iter().filter(|it| !it.flags.contains(&"s_down")).count();
    let (timing, millis) = (group.timing, |time: Duration| time.as_millis() as usize);
    for (metric, help, value) in [
        ("slaves", "Known replicas.", group.replicas.len()),
        ("ok_slaves", "Replicas that are not down.", replicas_up),
        ("sentinels", "Known sentinels.", group.sentinels.len() + 1),
        ("ok_sentinels", "Sentinels that are not down.", group.usable_sentinels),
        ("config_epoch", "The epoch in which it was chosen.", group.config_epoch as usize),
        ("setting_ckquorum", "The quorum.", group.quorum),
        ("setting_down_after_milliseconds", "That option.", millis(timing.down_after)),
        ("setting_failover_timeout", "That option, in ms.", millis(timing.failover_timeout)),
        ("setting_parallel_syncs", "That option.", timing.parallel_syncs),
    ] {
        let metric = format!("redis_sentinel_master_{metric}");
        samples.gauge(&metric, help).with(&[name, address], value);
    }
    samples
        .gauge("redis_sentinel_master_status", "Whether the master is up.")
        .with(&[name, address, ("master_status", group.status)], group.status == "ok");
    let (Ok(message) | Err(message)) = &group.quorum_check;
    samples
        .gauge("redis_sentinel_master_ckquorum_status", "Whether SENTINEL CKQUORUM succeeds.")
        .with(&[name, ("message", message)], group.quorum_check.is_ok());
}

fn sample_failovers(group: &GroupStatus, samples: &mut Samples) {
    let name = ("master_name", group.name.as_str());
    let mut gauge =
        |metric, help, value: bool| _ = samples.gauge(metric, help).with(&[name], value);
    let (suspected, agreed) = (group.status != "ok", group.status == "odown");
    gauge("standfast_sentinel_subjectively_down", "Whether it finds the master down.", suspected);
    gauge("standfast_sentinel_objectively_down", "Whether a quorum does.", agreed);
    gauge("standfast_sentinel_can_fail_over", "Whether enough are up.", group.can_fail_over);
    samples
        .counter("standfast_sentinel_elections_total", "Times that it stood for leader.")
        .with(&[name], group.elections);
    samples
        .counter("standfast_sentinel_elections_won_total", "Times that it won.")
        .with(&[name], group.elections_won);
    group.tally.sample(name, samples);
    for replica in &group.replicas {
        if let Some(lag) = replica.lag_bytes {
            samples
                .gauge("standfast_sentinel_replica_lag_bytes", "Its lag, as the master last said.")
                .with(&[name, ("replica", &replica.address)], lag);
        }
    }
}
