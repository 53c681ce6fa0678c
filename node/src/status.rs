//! What the node tells the HTTP API.

use std::sync::Arc;

use standfast_core::time::UnixMillis;
use standfast_metrics::{Samples, StatusSource, Value, json};

use crate::Node;
use crate::mode::Role;

pub(crate) struct Status(pub(crate) Arc<Node>);

impl StatusSource for Status {
    fn readiness(&self) -> Result<(), String> {
        let (node, mode) = (&self.0, self.0.modes.get());
        if mode.loading {
            Err("loading the data from disk".into())
        } else if let Some(obstacle) = node.sync_obstacle() {
            Err(obstacle)
        } else if mode.held {
            Err("restarted, and waiting to learn its role".into())
        } else if node.shutdown.is_under_way() {
            Err("shutting down".into())
        } else if mode.role == (Role::Replica { link_up: false }) {
            Err("not in sync with the master".into())
        } else {
            node.cluster.as_ref().map_or(Ok(()), |cluster| cluster.readiness())
        }
    }

    fn status(&self) -> Value {
        let (node, history) = (&self.0, self.0.log.history());
        let replicas = node.replication.replicas.all().into_iter().map(|replica| {
            json!({
                "address": replica.address.to_string(),
                "state": replica.phase().name(),
                "lag_bytes": replica.acknowledged().map(|offset| history.end.since(offset)),
            })
        });
        let master = node.upstream().map(|upstream| {
            json!({ "address": upstream.address.to_string(), "link": upstream.progress().phase.name() })
        });
        let keys: usize =
            node.keyspace.sizes(UnixMillis::now()).iter().map(|(_, size)| size.keys).sum();
        json!({
            "role": if master.is_some() { "replica" } else { "master" },
            "run_id": node.server.run_id.as_str(),
            "uptime_seconds": node.server.started.elapsed().as_secs(),
            "clients": node.server.clients.count(),
            "keys": keys,
            "replication": {
                "id": history.id.as_str(),
                "offset": history.end.0,
                "master": master,
                "sync": node.sync_status(),
                "replicas": replicas.collect::<Vec<_>>(),
            },
            "cluster": node.cluster.as_ref().map(|cluster| cluster.status()),
        })
    }

    fn metrics(&self, samples: &mut Samples) {
        let node = &self.0;
        samples.gauge("redis_up", "Always 1.").set(true);
        samples
            .gauge("redis_uptime_in_seconds", "Time since the start.")
            .set(node.server.started.elapsed().as_secs());
        samples
            .gauge("redis_connected_clients", "Clients now connected.")
            .set(node.server.clients.count());
        command_metrics(node, samples);
        keyspace_metrics(node, samples);
        node.memory_metrics(samples);
        replication_metrics(node, samples);
        node.sync_metrics(samples);
        node.cluster.iter().for_each(|cluster| cluster.metrics(samples));
    }
}

fn command_metrics(node: &Node, samples: &mut Samples) {
    samples
        .counter("redis_commands_processed_total", "Commands run.")
        .set(node.commands_processed());
    for totals in node.command_totals() {
        let labels = [("cmd", totals.spec.name)];
        samples
            .counter("redis_commands_total", "Calls of each command.")
            .with(&labels, totals.calls);
        samples
            .counter("redis_commands_duration_seconds_total", "Time spent in each command.")
            .with(&labels, totals.time);
    }
}

fn keyspace_metrics(node: &Node, samples: &mut Samples) {
    samples
        .counter("redis_keyspace_hits_total", "Reads that found their key.")
        .set(node.total(|stats| &stats.hits));
    samples
        .counter("redis_keyspace_misses_total", "Reads that did not.")
        .set(node.total(|stats| &stats.misses));
    samples
        .counter("redis_expired_keys_total", "Keys deleted by expiry.")
        .set(node.total(|stats| &stats.expired));
    for (db, size) in node.keyspace.sizes(UnixMillis::now()) {
        let labels = [("db", &format!("db{db}")[..])];
        samples.gauge("redis_db_keys", "Keys in each database.").with(&labels, size.keys);
        samples
            .gauge("redis_db_keys_expiring", "Keys with an expiry.")
            .with(&labels, size.expiring);
    }
}

fn replication_metrics(node: &Node, samples: &mut Samples) {
    samples
        .gauge("redis_connected_slaves", "Replicas now connected.")
        .set(node.replication.replicas.all().len());
    samples
        .gauge("redis_master_repl_offset", "The end of the replication stream.")
        .set(node.log.end().0);
    if let Some(upstream) = node.upstream() {
        let (host, port) = (&upstream.address.host, upstream.address.port.to_string());
        let is_up = node.modes.get().role == Role::Replica { link_up: true };
        samples
            .gauge("redis_master_link_up", "Whether this replica receives its master's stream.")
            .with(&[("master_host", host), ("master_port", &port)], is_up);
    }
}
