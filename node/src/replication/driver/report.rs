//! `INFO replication`, which is also how sentinels see a node.

use std::net::IpAddr;

use standfast_core::address::Address;
use standfast_core::id::Id;
use standfast_core::rt;
use standfast_core::server::Report;
use standfast_metrics::Events;

use super::Replication;
use crate::replication::machine::{LinkPhase, Role, Upstream};

impl Replication {
    /// The port that this node announces as a replica, at the best guess of its host.
    pub(crate) fn own_address(&self) -> Address {
        let settings = self.engine.settings();
        let is_wildcard = |host: &str| {
            host.ends_with('*') || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
        };
        let bound = settings.bind.first().map(|it| &it.host).filter(|host| !is_wildcard(host));
        let host = settings.replica_announce_ip.as_ref().or(bound).unwrap_or(&self.hostname);
        let port = Some(settings.replica_announce_port).filter(|&port| port != 0);
        Address::new(host, port.unwrap_or(settings.replication_port()))
    }

    pub(crate) fn failovers(&self) -> Events {
        self.read(|machine| machine.failovers.events())
    }

    pub(crate) fn report(&self, report: &mut Report) {
        let (settings, log) = (self.engine.settings(), &self.engine.log);
        let machine = &self.state.lock().machine;
        let (role, fitness, history) = (machine.role(), &machine.fitness, log.history());
        report.field("role", if role.is_master() { "master" } else { "slave" });
        if machine.has_just_restarted() {
            report.flag("restarted", true);
        }
        match (role.is_master(), fitness.unfit(), fitness.unpromotable()) {
            (true, Some(reason), _) => _ = report.field("master_unfit", reason),
            (false, _, Some(reason)) => _ = report.field("slave_unpromotable", reason),
            _ => {}
        }
        if fitness.is_leaving() {
            report.flag("shutting_down", true);
        }
        if let Some(upstream) = role.upstream() {
            report_upstream(upstream, report);
            let priority = fitness.unpromotable().map_or(settings.replica_priority, |_| 0);
            report
                .field("slave_read_repl_offset", history.end)
                .field("slave_repl_offset", history.end)
                .field("slave_priority", priority)
                .flag("slave_read_only", settings.replica_read_only)
                .flag("replica_announced", settings.replica_announced);
        }
        let replicas = self.replicas.all();
        report.field("connected_slaves", replicas.len());
        if settings.min_replicas_to_write > 0 && !settings.min_replicas_max_lag.is_zero() {
            report.field("min_slaves_good_slaves", self.engine.modes.get().good_replicas);
        }
        for (index, replica) in replicas.iter().enumerate() {
            let (Address { host, port }, state) = (&replica.address, replica.phase().name());
            let offset = replica.acknowledged().unwrap_or_default();
            let lag = replica.silence().as_secs();
            let fields = format!("ip={host},port={port},state={state},offset={offset},lag={lag}");
            report.field(format_args!("slave{index}"), fields);
        }
        let (previous_id, fork) =
            history.previous.map_or((Id::ZERO, -1), |(id, fork)| (id, i128::from(fork.0) + 1));
        let is_active = log.is_active();
        let first_byte = if is_active { history.start.advanced(1).0 } else { 0 };
        let failover_state = match role {
            Role::HandingOver(_) => "waiting-for-sync",
            _ if role.is_handing_over() => "failover-in-progress",
            _ => "no-failover",
        };
        report
            .field("master_failover_state", failover_state)
            .field("master_replid", history.id)
            .field("master_replid2", previous_id)
            .field("master_repl_offset", history.end)
            .field("second_repl_offset", fork)
            .flag("repl_backlog_active", is_active)
            .field("repl_backlog_size", settings.repl_backlog_size)
            .field("repl_backlog_first_byte_offset", first_byte)
            .field("repl_backlog_histlen", history.end.since(history.start))
            .flag("sync_replication", settings.sync_replication);
        self.sync_status().inspect(|sync| sync.report(settings.min_sync_replicas, report));
    }
}

fn report_upstream(upstream: &Upstream, report: &mut Report) {
    let (phase, is_up) = (upstream.phase, upstream.is_up());
    let silence = rt::since(upstream.last_heard).as_secs() as i64;
    report
        .field("master_host", &upstream.address.host)
        .field("master_port", upstream.address.port)
        .field("master_link_status", if is_up { "up" } else { "down" })
        .field("master_last_io_seconds_ago", if is_up { silence } else { -1 })
        .flag("master_sync_in_progress", matches!(phase, LinkPhase::Downloading { .. }));
    if let LinkPhase::Downloading { bytes } = phase {
        report
            .field("master_sync_read_bytes", bytes)
            .field("master_sync_last_io_seconds_ago", silence);
    }
    if upstream.lacks_data {
        report.flag("master_lacks_data", true);
    }
    if !is_up {
        let downtime = upstream.downtime(rt::now()).map_or(-1, |time| time.as_secs() as i64);
        report.field("master_link_down_since_seconds", downtime);
    }
}
