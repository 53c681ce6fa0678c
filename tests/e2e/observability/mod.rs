//! What operators see: the metrics, the status API, the status page, dashboards and alerts.

mod browser;
mod description;
mod events;
mod exporter;
mod metrics;
mod page;
mod prometheus;
mod topology;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::Product::Standfast;
use crate::harness::{Daemon, Server, show, wait_for, wait_for_some};

/// A group's name that would do harm if it were ever taken for markup, or for the end of a label.
const MARKUP: &str = r#"<img/src=x/onerror=alert(1)>"}</script>&amp;"#;

/// A master, which comes first, two replicas and three sentinels.
struct Group {
    nodes: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Group {
    /// A crash is noticed at once, so the timeout can be too long to fire by mistake.
    fn start(name: &str, node_lines: &[&str]) -> Self {
        let master = Server::node(Standfast, node_lines);
        let replica = || Server::node(Standfast, &[node_lines, &[&master.replicaof()]].concat());
        let replicas = [replica(), replica()];
        let monitor = format!("sentinel monitor {name:?} 127.0.0.1 {} 2", master.port());
        let sentinels = (0..3).map(|_| Server::sentinel(Standfast, &[&monitor])).collect();
        let group = Self { nodes: [master].into_iter().chain(replicas).collect(), sentinels };
        group.sentinels.iter().for_each(|sentinel| wait_until_whole(sentinel, 6));
        group
    }

    /// Waits until every sentinel has seen so many failovers end, and returns the master.
    fn wait_for_failovers(&self, count: usize) -> &Server {
        let seen: Vec<_> = self.sentinels.iter().map(|it| completed_failovers(it, count)).collect();
        self.nodes.iter().find(|node| seen[0][0]["to"] == node.address()).unwrap()
    }
}

/// Three masters, and then a replica of each. The tag `{b}` belongs to the first.
fn cluster(lines: &[&str]) -> Vec<Server> {
    let lines = [&["enable-debug-command yes", "cluster-node-timeout 10000"], lines].concat();
    let nodes: Vec<_> = (0..6).map(|_| Server::cluster(Standfast, &lines)).collect();
    for (index, node) in nodes.iter().enumerate() {
        let mut client = node.client();
        client.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        if let Some(range) = ["0 5460", "5461 10922", "10923 16383"].get(index) {
            client.ok(&format!("CLUSTER ADDSLOTSRANGE {range}"));
        }
        for earlier in &nodes[..index] {
            client.ok(&format!("CLUSTER MEET 127.0.0.1 {}", earlier.port()));
        }
    }
    for (master, replica) in nodes.iter().zip(&nodes[3..]) {
        let command = format!("CLUSTER REPLICATE {}", id(master));
        wait_for(&command, || show(&replica.client().call(&command)) == "OK");
    }
    nodes.iter().for_each(|node| wait_until_whole(node, 2));
    nodes
}

/// One node of a cluster of `2 * shards`. The others are only lines of its `nodes.conf`, and have
/// no address.
fn node_among(shards: usize) -> Server {
    let node = Server::prepare(Daemon::Cluster, Standfast, &["cluster-node-timeout 3600000"]);
    let mut conf = String::new();
    for shard in 0..shards {
        let [master, replica] = [1, 2].map(|n| format!("{:040x}", 2 * shard + n));
        let (first, end) = (shard * 16384 / shards, (shard + 1) * 16384 / shards);
        let (flags, epoch) =
            (if shard == 0 { "myself,master" } else { "master,noaddr" }, shard + 1);
        conf += &format!("{master} :0@0 {flags} - 0 0 {epoch} connected {first}-{}\n", end - 1);
        conf += &format!("{replica} :0@0 slave,noaddr {master} 0 0 {epoch} connected\n");
    }
    conf += &format!("vars currentEpoch {shards} lastVoteEpoch 0\n");
    fs::write(node.dir().join("nodes.conf"), conf).unwrap();
    node.started()
}

fn id(node: &Server) -> String {
    node.client().text("CLUSTER MYID")
}

/// Starts to move some slots, and returns once they are sealed. They stay so.
fn hold_migration(source: &Server, slots: &str, target: &Server) {
    let mut client = source.client();
    client.ok("DEBUG HOLD-MIGRATION sealed");
    client.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slots} NODE {}", id(target)));
    wait_for("the slots to be sealed", || {
        get(source, "/v1/topology")["moves"][0]["state"] == "sealed"
    });
}

/// Waits until a daemon is ready, and each of its groups is healthy and has so many members.
fn wait_until_whole(server: &Server, members: usize) {
    wait_for("every group to be whole", || {
        let is_whole = |it: &Value| it["health"] == "ok" && list(&it["members"]).len() == members;
        list(&get(server, "/v1/topology")["groups"]).iter().all(is_whole)
            && server.http_get("/readyz").status == 200
    });
}

/// Waits until a daemon has seen so many failovers complete, and returns them, the latest first.
#[track_caller]
fn completed_failovers(server: &Server, count: usize) -> Vec<Value> {
    wait_for_some("a failover to complete", || {
        let mut failovers = list(&get(server, "/v1/events")["failovers"]).to_vec();
        failovers.retain(|failover| failover["outcome"] == "completed");
        (failovers.len() >= count).then_some(failovers)
    })
}

/// A reply of the API, which must be as the OpenAPI document says.
#[track_caller]
fn get(server: &Server, path: &str) -> Value {
    let response = server.http_get(path);
    description::check(server, path, &response);
    response.json()
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

/// One field of each object in a list.
#[track_caller]
fn column(rows: &Value, field: &str) -> Value {
    list(rows).iter().map(|row| row[field].clone()).collect()
}

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
