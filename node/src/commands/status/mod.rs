//! What the node tells the HTTP API. None of it passes the gate, so none of it holds commands up.

mod metrics;
mod offset_history;
mod topology;

use std::sync::Arc;

use standfast_core::rt;
use standfast_core::time::UnixMillis;
use standfast_metrics::topology::{Role, Topology};
use standfast_metrics::{Events, Samples, StatusSource, Value, json};

use self::offset_history::OffsetHistory;
use crate::Node;
use crate::engine::memory::allocator;
use crate::engine::mode;

pub(crate) struct Status {
    node: Arc<Node>,
    offsets: OffsetHistory,
}

impl Status {
    pub(crate) fn start(node: &Arc<Node>) -> Arc<Self> {
        let status = Arc::new(Self { node: Arc::clone(node), offsets: OffsetHistory::default() });
        let keeper = Arc::clone(&status);
        node.runtime.spawn(async move { keeper.offsets.keep(&keeper.node).await });
        status
    }

    fn replication(&self) -> Value {
        let (node, history) = (&self.node, self.node.log.history());
        let replicas = node.replication.replicas.all().into_iter().map(|replica| {
            let acknowledged = replica.acknowledged();
            json!({
                "address": replica.address.to_string(),
                "state": replica.phase().name(),
                "lag_bytes": acknowledged.map(|offset| history.end.since(offset)),
                "lag_seconds": acknowledged.map(|offset| self.offsets.age(offset).as_secs_f64()),
            })
        });
        let master = node.upstream().map(|upstream| {
            json!({ "address": upstream.address.to_string(), "link": upstream.progress().phase.name() })
        });
        json!({
            "id": history.id.as_str(),
            "offset": history.end.0,
            "master": master,
            "sync": node.sync_status(),
            "replicas": replicas.collect::<Vec<_>>(),
        })
    }
}

impl Node {
    /// Why this node does not serve, whatever the state of a cluster around it.
    fn hindrance(&self) -> Option<String> {
        let mode = self.modes.get();
        if mode.loading {
            Some("loading the data from disk".into())
        } else if let Some(obstacle) = self.sync_obstacle() {
            Some(obstacle)
        } else if mode.held {
            Some("restarted, and waiting to learn its role".into())
        } else if self.shutdown.is_under_way() {
            Some("shutting down".into())
        } else if mode.role == (mode::Role::Replica { link_up: false }) {
            Some("not in sync with the master".into())
        } else {
            None
        }
    }
}

impl StatusSource for Status {
    fn readiness(&self) -> Result<(), String> {
        self.node.hindrance().map_or(Ok(()), Err)?;
        self.node.cluster.as_ref().map_or(Ok(()), |cluster| cluster.readiness())
    }

    fn role(&self) -> Role {
        if self.node.modes.get().is_master() { Role::Master } else { Role::Replica }
    }

    fn status(&self) -> Value {
        let (node, [commands, input, output, ..]) = (&self.node, self.node.rates());
        let keys: usize =
            node.keyspace.sizes(UnixMillis::now()).iter().map(|(_, size)| size.keys).sum();
        json!({
            "run_id": node.server.run_id.as_str(),
            "uptime_seconds": rt::since(node.server.started).as_secs(),
            "clients": node.server.clients.count(),
            "keys": keys,
            "memory": {
                "used_bytes": allocator::allocated(),
                "max_bytes": Some(node.settings().maxmemory).filter(|&limit| limit > 0),
            },
            "throughput": {
                "commands_per_second": commands as u64,
                "input_bytes_per_second": input as u64,
                "output_bytes_per_second": output as u64,
                "history": self.offsets.throughput(),
            },
            "replication": self.replication(),
            "cluster": node.cluster.as_ref().map(|cluster| cluster.status()),
        })
    }

    fn topology(&self) -> Topology {
        let group = self.node.local_group();
        let mut topology = match &self.node.cluster {
            Some(cluster) => cluster.topology(&group),
            None => Topology { groups: vec![group], moves: Vec::new() },
        };
        let mut groups = topology.groups.iter_mut();
        if let Some(own) = groups.find(|group| group.members.iter().any(|member| member.myself)) {
            self.node.judge_sync(own);
            self.node.judge_writes(own);
        }
        topology
    }

    fn events(&self) -> Events {
        self.node.cluster.as_ref().map_or_else(|| self.node.failovers(), |cluster| cluster.events())
    }

    fn metrics(&self, samples: &mut Samples) {
        let node = &self.node;
        node.exporter_metrics(samples);
        node.command_metrics(samples);
        node.replica_metrics(&self.offsets, samples);
        node.sync_metrics(samples);
        node.cluster.iter().for_each(|cluster| cluster.metrics(samples));
    }
}
