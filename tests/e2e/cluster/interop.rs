//! Beside real servers, and under real tools and clients.

use std::fs;
use std::process::Command;

use super::{Cluster, lone_node};
use crate::harness::Product::{self, Redis7, Redis8, Standfast, Valkey9};
use crate::harness::{Process, Route, Router, Server, python, wait_for};

#[test]
#[ignore = "needs python3 with redis-py"]
fn redis_py_carries_on_through_a_failover() {
    let cluster = Cluster::of(Standfast, 6);
    python("cluster_client.py", &[&cluster[0].port().to_string(), &cluster[3].port().to_string()]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_live_redis_cluster_is_replaced_node_by_node_and_back() {
    let mut cluster = Cluster::of(Redis7, 6);
    let writer = cluster.writer();
    cluster.roll([0, 1, 2], Standfast, &writer);
    cluster.roll([3, 4, 5], Redis7, &writer);
    cluster.assert_none_lost(writer);
    for node in &cluster.nodes {
        assert!(!node.log().contains("unknown extension"), "{}", node.log());
    }
}

/// A master with keys, a replica, a hostname and a slot on the move changes hands in place.
fn swap_directory(peer: Product) {
    let lines = ["cluster-announce-hostname one.test", "cluster-replica-no-failover yes"];
    let mut cluster = Cluster::start(&[peer; 4], &lines);
    cluster[0].client().ok("SET {b} kept");
    cluster.open_slot(7, 0, 1);
    let identity = |cluster: &Cluster| {
        let table = cluster[0].client().text("CLUSTER NODES");
        let mine = table.lines().find(|line| line.contains("myself")).unwrap();
        let fields: Vec<_> = mine.split(' ').collect();
        [&fields[..4], &fields[6..]].concat().join(" ")
    };
    let before = identity(&cluster);
    for product in [Standfast, peer] {
        cluster[0].client().ok("SAVE");
        cluster.replace(0, product);
        assert_eq!(identity(&cluster), before);
        cluster[0].client().expect("GET {b}", "kept");
    }
    let file = fs::read_to_string(cluster[0].dir().join("nodes.conf")).unwrap();
    assert_eq!(file.lines().count(), 5, "{file}");
}

#[test]
#[ignore = "needs redis-server"]
fn a_directory_is_swapped_with_redis_7_both_ways() {
    swap_directory(Redis7);
}

#[test]
#[ignore = "needs Redis 8"]
fn a_directory_is_swapped_with_redis_8_both_ways() {
    swap_directory(Redis8);
}

#[test]
#[ignore = "needs Valkey 9"]
fn a_directory_is_swapped_with_valkey_9_both_ways() {
    swap_directory(Valkey9);
}

#[test]
#[ignore = "needs Redis 8 and Valkey 9"]
fn extensions_travel_both_ways() {
    for peer in [Redis8, Valkey9] {
        let lines = ["cluster-announce-hostname one.test", "cluster-announce-human-nodename one"];
        let mut cluster = Cluster::start(&[Standfast, peer, Standfast, peer, Standfast], &lines);
        let ask = |node: usize, what: &str| cluster[node].client().text(&format!("CLUSTER {what}"));
        for (master, replica) in [(0, 3), (1, 4)] {
            wait_for("the shard ID", || ask(master, "MYSHARDID") == ask(replica, "MYSHARDID"));
            wait_for("the hostnames", || ask(master, "NODES").matches(",one.test").count() == 5);
        }
        for (leaving, told) in [(4, 1), (3, 0)] {
            let id = cluster.id(leaving);
            cluster.nodes.remove(leaving);
            cluster[told].client().ok(&format!("CLUSTER FORGET {id}"));
            let knows = |node: &Server| node.client().text("CLUSTER NODES").contains(&id);
            wait_for("all to forget it", || !cluster.nodes.iter().any(knows));
        }
    }
}

#[track_caller]
fn redis_cli(arguments: &str) -> String {
    let mut command = Command::new("redis-cli");
    command.arg("--cluster").args(arguments.split(' ')).arg("--cluster-yes");
    let mut process = Process::spawn("redis-cli", command);
    assert!(process.wait_exit().success(), "{arguments}: {}", process.output());
    process.output()
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_administers_our_nodes() {
    let mut cluster = Cluster { nodes: (0..6).map(|_| lone_node(Standfast, &[])).collect() };
    let addresses: Vec<_> = cluster.nodes.iter().map(Server::address).collect();
    let seed = &addresses[0];
    redis_cli(&format!("create {} --cluster-replicas 1", addresses.join(" ")));
    cluster.wait_until_settled();

    let outside = Server::node(Standfast, &[]);
    outside.client().pipeline((0..50).map(|n| format!("SET imported:{n} {n}")));
    redis_cli(&format!("import {seed} --cluster-from {} --cluster-copy", outside.address()));
    assert!(redis_cli(&format!("info {seed}")).contains("50 keys in 3 masters"));
    assert_eq!(redis_cli(&format!("call {seed} PING")).matches("PONG").count(), 6);
    redis_cli(&format!("set-timeout {seed} 12000"));
    cluster[5].client().expect("CONFIG GET cluster-node-timeout", "[cluster-node-timeout, 12000]");
    let backup = tempfile::tempdir().unwrap();
    redis_cli(&format!("backup {seed} {}", backup.path().display()));
    assert_eq!(fs::read_dir(&backup).unwrap().count(), 4);

    let writer = cluster.writer();
    for (node, role) in [(6, ""), (7, " --cluster-slave")] {
        cluster.nodes.push(lone_node(Standfast, &[]));
        redis_cli(&format!("add-node {} {seed}{role}", cluster[node].address()));
        cluster.wait_until_settled();
    }
    let (new, spare) = (cluster.id(6), cluster.id(7));
    // Taking from the largest master keeps the rebalance from moving a slot after the new one is
    // empty. By then that is a replica, which makes redis-cli give up, on Redis as well.
    let from = cluster.id(1);
    redis_cli(&format!(
        "reshard {seed} --cluster-from {from} --cluster-to {new} --cluster-slots 9"
    ));
    cluster.wait_until_settled();
    redis_cli(&format!("rebalance {seed} --cluster-weight {new}=0 --cluster-threshold 0.01"));
    cluster.wait_until_settled();
    for id in [spare, new] {
        redis_cli(&format!("del-node {seed} {id}"));
        cluster.nodes.pop();
    }

    Router::new(Route::nodes(&cluster.nodes)).ok("SET {b} kept");
    cluster.open_slot(3300, 0, 1);
    redis_cli(&format!("fix {seed}"));
    cluster.wait_until_settled();
    cluster[1].client().expect("GET {b}", "kept");
    let report = redis_cli(&format!("check {seed} --cluster-search-multiple-owners"));
    assert!(report.contains("All 16384 slots covered"), "{report}");
    cluster.assert_none_lost(writer);
}
