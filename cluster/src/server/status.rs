//! The cluster's part of the HTTP API.

use standfast_bus::{Health, Kind, Node};
use standfast_core::slot::Slot;
use standfast_metrics::{Samples, StatusSource, Value, json};

use super::Member;

impl StatusSource for Member {
    fn readiness(&self) -> Result<(), String> {
        let routes = self.router().routes();
        let coverage = routes.coverage;
        let (unowned, failed) = (Slot::COUNT - coverage.assigned(), coverage.failed);
        let needs_all = self.config.load().cluster_require_full_coverage;
        let reason = if routes.up {
            return Ok(());
        } else if coverage.voters == 0 || (needs_all && unowned > 0) {
            format!("{unowned} slots have no owner")
        } else if needs_all && failed > 0 {
            format!("{failed} slots belong to masters that have failed")
        } else if coverage.in_minority() {
            format!(
                "only {} of {} masters can be reached",
                coverage.reachable_voters, coverage.voters
            )
        } else {
            "this master is asking whether it has been replaced".to_owned()
        };
        Err(format!("the cluster is down: {reason}"))
    }

    fn status(&self) -> Value {
        let bus = &self.driver().state().bus;
        json!({
            "state": if bus.is_up() { "ok" } else { "fail" },
            "id": bus.myself().id.as_str(),
            "current_epoch": bus.current_epoch().0,
            "migrations": self.driver().migrations.jobs.status(),
            "nodes": bus.nodes().iter().map(describe).collect::<Vec<_>>(),
        })
    }

    fn metrics(&self, samples: &mut Samples) {
        let migrations = &self.driver().migrations;
        migrations.jobs.metrics(samples);
        samples
            .gauge("standfast_cluster_slots_sealed", "Slots whose commands wait for a migration.")
            .set(migrations.sealed().count());
        let state = self.driver().state();
        let (bus, coverage) = (&state.bus, state.bus.coverage());
        samples.gauge("redis_cluster_state", "Whether the cluster is up.").set(bus.is_up());
        for (name, help, value) in [
            ("redis_cluster_slots_assigned", "Slots that have an owner.", coverage.assigned()),
            ("redis_cluster_slots_ok", "Slots whose owner is reachable.", coverage.ok),
            ("redis_cluster_slots_pfail", "Slots whose owner is suspected.", coverage.suspected),
            ("redis_cluster_slots_fail", "Slots whose owner has failed.", coverage.failed),
            ("redis_cluster_known_nodes", "Nodes, this one included.", bus.nodes().len()),
            ("redis_cluster_size", "Masters that own slots.", coverage.voters),
            ("standfast_cluster_slots_owned", "Slots of this node.", bus.myself().slots.count()),
            (
                "standfast_cluster_slots_moving",
                "Slots on their way in or out.",
                bus.transfers().len(),
            ),
        ] {
            samples.gauge(name, help).set(value);
        }
        samples
            .gauge("redis_cluster_current_epoch", "The latest known epoch.")
            .set(bus.current_epoch().0);
        samples
            .gauge("redis_cluster_my_epoch", "The config epoch of this node's shard.")
            .set(bus.my_head().config_epoch.0);
        samples
            .counter("standfast_cluster_elections_won_total", "Times that this node was elected.")
            .set(state.elections_won);
        samples
            .counter("standfast_cluster_bus_bytes_total", "Bytes of the messages on the bus.")
            .with(&[("direction", "sent")], state.bytes_sent)
            .with(&[("direction", "received")], state.bytes_received);
        for (kind, name) in Kind::ALL {
            samples
                .counter("standfast_cluster_messages_total", "Messages on the bus.")
                .with(&[("type", name), ("direction", "sent")], bus.traffic().sent(kind))
                .with(&[("type", name), ("direction", "received")], bus.traffic().received(kind));
        }
    }
}

fn describe(node: &Node) -> Value {
    let name = |name: &str| (!name.is_empty()).then(|| name.to_owned());
    json!({
        "id": node.id.as_str(),
        "address": node.endpoint.client_address().to_string(),
        "hostname": name(&node.hostname),
        "name": name(&node.nodename),
        "shard": node.shard.as_str(),
        "role": if node.is_master() { "master" } else { "replica" },
        "master": node.master().map(|id| id.to_string()),
        "health": match node.health {
            _ if node.in_handshake() => "meeting",
            Health::Reachable => "reachable",
            Health::Suspected => "suspected",
            Health::Failed { .. } => "failed",
        },
        "config_epoch": node.config_epoch.0,
        "offset": node.offset.0,
        "slots": node.slots.ranges().map(|it| [it.first(), it.last()]).collect::<Vec<_>>(),
    })
}
