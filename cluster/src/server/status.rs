//! The cluster's part of the HTTP API.

use std::sync::atomic::Ordering::Relaxed;

use standfast_bus::{Health, Kind, Traffic, Transfer};
use standfast_core::id::Id;
use standfast_core::slot::Slot;
use standfast_metrics::topology::{Group, Topology};
use standfast_metrics::{Events, Samples, Value, json};
use standfast_node::ClusterStatus;

use super::bus_driver::State;
use super::commands::report;
use super::failover_history::Counts;
use super::member::Member;
use super::shards::NodesSnapshot;

impl ClusterStatus for Member {
    fn readiness(&self) -> Result<(), String> {
        if self.driver().is_hung.load(Relaxed) {
            return Err("commands get no answer".into());
        }
        let routes = self.driver().router.routes();
        if let Some(slot) = routes.disputed {
            return Err(format!("another shard keeps claiming slot {slot}"));
        }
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
        let (snapshot, is_up, id, epoch) = {
            let bus = &self.driver().state().bus;
            (NodesSnapshot::of(bus), bus.is_up(), bus.myself().id, bus.current_epoch())
        };
        let (disputed, lost_keys) = {
            let State { bus, lost_keys, .. } = &*self.driver().state();
            (bus.disputed_slots().cloned().unwrap_or_default(), lost_keys.status())
        };
        json!({
            "disputed_slots": disputed.ranges().map(|range| range.to_string()).collect::<Vec<_>>(),
            "lost_keys": lost_keys,
            "state": if is_up { "ok" } else { "fail" },
            "id": id,
            "current_epoch": epoch.0,
            "migrations": self.migrations().jobs.status(),
            "nodes": snapshot.nodes(),
        })
    }

    fn topology(&self, local: &Group) -> Topology {
        let snapshot = NodesSnapshot::of(&self.driver().state().bus);
        let mut moves = self.migrations().jobs.moves();
        moves.extend(snapshot.transfers());
        Topology { groups: snapshot.shards(local), moves }
    }

    fn events(&self) -> Events {
        self.driver().state().history.timeline.events()
    }

    fn metrics(&self, samples: &mut Samples) {
        samples.add_cluster_info(&report(self));
        self.migrations().jobs.metrics(samples);
        samples
            .gauge("standfast_cluster_slots_sealed", "Slots whose commands wait for a migration.")
            .set(self.migrations().sealed().count());
        let figures = Figures::of(&self.driver().state());
        figures.sample(samples);
    }
}

/// What a scrape copies from the bus, so that heartbeats do not wait for the formatting.
struct Figures {
    shard: Id,
    owned: usize,
    leaving: usize,
    arriving: usize,
    nodes: [(&'static str, usize); 3],
    traffic: Traffic,
    bytes_sent: u64,
    bytes_received: u64,
    counts: Counts,
}

impl Figures {
    fn of(State { bus, history, bytes_sent, bytes_received, .. }: &State) -> Self {
        let mut nodes = [("reachable", 0), ("suspected", 0), ("failed", 0)];
        for node in bus.nodes().iter().filter(|node| !node.in_handshake()) {
            let index = match node.health {
                Health::Reachable => 0,
                Health::Suspected => 1,
                Health::Failed { .. } => 2,
            };
            nodes[index].1 += 1;
        }
        let transfers = bus.transfers().values();
        let leaving = transfers.filter(|it| matches!(it, Transfer::MigratingTo(_))).count();
        Self {
            shard: bus.myself().shard,
            owned: bus.myself().slots.count(),
            leaving,
            arriving: bus.transfers().len() - leaving,
            nodes,
            traffic: bus.traffic().clone(),
            bytes_sent: *bytes_sent,
            bytes_received: *bytes_received,
            counts: history.counts.clone(),
        }
    }

    fn sample(&self, samples: &mut Samples) {
        let Counts { failovers, elections, elections_won, votes } = &self.counts;
        samples.gauge("standfast_cluster_slots_owned", "Slots of this node.").set(self.owned);
        samples
            .gauge("standfast_cluster_slots_moving", "Slots that are moving key by key.")
            .with(&[("direction", "out")], self.leaving)
            .with(&[("direction", "in")], self.arriving);
        for (health, count) in self.nodes {
            samples
                .gauge("standfast_cluster_nodes", "Nodes, by their health as seen from here.")
                .with(&[("health", health)], count);
        }
        for (name, help, count) in [
            ("standfast_cluster_elections_total", "Times that it asked for votes.", elections),
            ("standfast_cluster_elections_won_total", "Times that it was elected.", elections_won),
            ("standfast_cluster_votes_total", "Votes that it gave.", votes),
        ] {
            samples.counter(name, help).set(*count);
        }
        failovers.sample(("shard", self.shard.as_str()), samples);
        samples
            .counter("standfast_cluster_bus_bytes_total", "Bytes of the messages on the bus.")
            .with(&[("direction", "sent")], self.bytes_sent)
            .with(&[("direction", "received")], self.bytes_received);
        for (kind, name) in Kind::ALL {
            samples
                .counter("standfast_cluster_messages_total", "Messages on the bus.")
                .with(&[("type", name), ("direction", "sent")], self.traffic.sent(kind))
                .with(&[("type", name), ("direction", "received")], self.traffic.received(kind));
        }
    }
}
