//! What the node says about itself, in `INFO` and to the HTTP API. The API does not pass the gate,
//! so it holds no command up.

pub(crate) mod info;
mod metrics;
mod offset_history;
mod topology;

use std::sync::Arc;

use standfast_core::quorum::Standing;
use standfast_core::rt;
use standfast_metrics::topology::{Group, Role, Topology};
use standfast_metrics::{Events, Samples, StatusSource, Value, json};

use self::offset_history::OffsetHistory;
use super::shutdown::Shutdown;
use crate::diagnostics::{Diagnostics, command_stats};
use crate::engine::memory::allocator;
use crate::engine::{Engine, mode};
use crate::exec::Executor;
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::slot_transfer::SlotTransfer;

/// What a cluster adds to its node's HTTP API.
pub trait ClusterStatus {
    /// Whether the cluster is up, or why not. It must not block.
    fn readiness(&self) -> std::result::Result<(), String>;

    /// The `cluster` of `/v1/status`.
    fn status(&self) -> Value;

    /// Every shard. `local` is this node's own, as far as its replication links show it.
    fn topology(&self, local: &Group) -> Topology;

    /// The failovers of every shard.
    fn events(&self) -> Events;

    /// Adds its figures to a scrape.
    fn metrics(&self, samples: &mut Samples);
}

/// Reads every part of the node.
pub(crate) struct Status {
    pub(crate) engine: Arc<Engine>,
    pub(crate) executor: Arc<Executor>,
    pub(crate) persistence: Arc<Persistence>,
    pub(crate) scripting: Arc<Scripting>,
    pub(crate) transfer: Arc<SlotTransfer>,
    pub(crate) diagnostics: Arc<Diagnostics>,
    pub(crate) replication: Arc<Replication>,
    pub(crate) shutdown: Arc<Shutdown>,
    pub(crate) cluster: Option<Arc<dyn ClusterStatus + Send + Sync>>,
    pub(crate) offsets: OffsetHistory,
}

impl Status {
    fn replication(&self) -> Value {
        let history = self.engine.log.history();
        let replicas = self.replication.replicas.all().into_iter().map(|replica| {
            let acknowledged = replica.acknowledged();
            json!({
                "address": replica.address.to_string(),
                "state": replica.phase().name(),
                "lag_bytes": acknowledged.map(|offset| history.end.since(offset)),
                "lag_seconds": acknowledged.map(|offset| self.offsets.age(offset).as_secs_f64()),
            })
        });
        let master = self.replication.upstream().map(|upstream| {
            json!({ "address": upstream.address.to_string(), "link": upstream.phase.name() })
        });
        json!({
            "id": history.id.as_str(),
            "offset": history.end.0,
            "master": master,
            "sync": self.replication.sync_status().map(|sync| sync.to_json()),
            "replicas": replicas.collect::<Vec<_>>(),
        })
    }

    /// Why this node does not serve, whatever the state of a cluster around it.
    fn hindrance(&self) -> Option<String> {
        let mode = self.engine.modes.get();
        if mode.loading {
            Some("loading the data from disk".into())
        } else if let Some(Standing::Refusing(obstacle)) = mode.standing {
            Some(obstacle.to_string())
        } else if mode.awaits_role {
            Some("restarted, and waiting to learn its role".into())
        } else if self.shutdown.flags().is_some() {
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
        self.hindrance().map_or(Ok(()), Err)?;
        // Outside a cluster, sentinels deal with a script, and a load balancer has no other master.
        if self.cluster.is_some() || !self.engine.gate.is_overdue() {
            self.engine.check_responsive()?;
        }
        self.cluster.as_ref().map_or(Ok(()), |cluster| cluster.readiness())
    }

    fn role(&self) -> Role {
        if self.engine.modes.get().is_master() { Role::Master } else { Role::Replica }
    }

    fn isolation(&self) -> Option<String> {
        self.replication.isolation()
    }

    fn status(&self) -> Value {
        let [commands, input, output, ..] = self.diagnostics.rates.get();
        json!({
            "run_id": self.engine.server.run_id.as_str(),
            "uptime_seconds": rt::since(self.engine.server.started).as_secs(),
            "clients": self.engine.server.clients.count(),
            "keys": self.engine.key_count(),
            "memory": {
                "used_bytes": allocator::allocated(),
                "max_bytes": Some(self.engine.settings().maxmemory).filter(|&limit| limit > 0),
            },
            "throughput": {
                "commands_per_second": commands as u64,
                "input_bytes_per_second": input as u64,
                "output_bytes_per_second": output as u64,
                "history": self.offsets.throughput(),
            },
            "replication": self.replication(),
            "cluster": self.cluster.as_ref().map(|cluster| cluster.status()),
        })
    }

    fn topology(&self) -> Topology {
        let group = self.local_group();
        let mut topology = match &self.cluster {
            Some(cluster) => cluster.topology(&group),
            None => Topology { groups: vec![group], moves: Vec::new() },
        };
        let mut groups = topology.groups.iter_mut();
        if let Some(own) = groups.find(|group| group.members.iter().any(|member| member.myself)) {
            self.replication.sync_status().inspect(|sync| sync.judge(own));
            self.judge_writes(own);
        }
        topology
    }

    fn events(&self) -> Events {
        self.cluster
            .as_ref()
            .map_or_else(|| self.replication.failovers(), |cluster| cluster.events())
    }

    fn metrics(&self, samples: &mut Samples) {
        self.exporter_metrics(samples);
        command_stats::metrics(&self.executor, samples);
        self.replica_metrics(samples);
        self.replication.sync_status().inspect(|sync| sync.metrics(samples));
        self.cluster.iter().for_each(|cluster| cluster.metrics(samples));
    }
}
