//! `create`, `add-node`, `del-node`, `failover`, `call` and `set-timeout`.

use std::fs;

use serde_json::json;

use super::{Nodes, answering, command, tool};
use crate::harness::{Ports, Product, Route, Router, Server, Writer};

on_each_product! {
    create_asks_first_and_is_safe_to_run_twice,
    create_refuses_nodes_that_are_not_empty_cluster_nodes,
    nodes_join_and_leave,
    failover_loses_no_write_and_can_be_forced,
    call_and_set_timeout_reach_every_node,
}

fn create_asks_first_and_is_safe_to_run_twice(product: Product) {
    let nodes = Nodes::start(product, 6, &[]);
    let create = format!("cluster create {} --replicas 1", nodes.addresses());
    assert!(tool(&format!("{create} --dry-run --yes")).succeeds().contains("5461 slots (0-5460)"));
    tool(&create).fails_with("add --yes");
    answering("no\n", command(&create)).fails_with("cancelled");
    assert_eq!(nodes.0[0].client().list("CLUSTER SLOTS"), [""; 0]);

    // As if an earlier attempt had got this far.
    nodes.0[0].client().ok("CLUSTER ADDSLOTSRANGE 0 5460");
    answering("yes\n", command(&create)).succeeds();
    assert_eq!(nodes.checked(&nodes.0[2])["slots"], json!([[10923, 16383]]));
    assert_eq!(nodes.checked(&nodes.0[4])["master"], nodes.id(1));
    nodes.fill(30);
    assert_eq!(tool(&format!("{create} --json")).json()["changed"], false);
    let info = nodes.run("info", "--json").json();
    assert_eq!((&info["keys"], &info["masters"][0]["replicas"]), (&json!(30), &json!(1)));
}

fn create_refuses_nodes_that_are_not_empty_cluster_nodes(product: Product) {
    let (cluster, spare) = (Nodes::formed(product, 0), Nodes::start(product, 2, &[]));
    let create_with =
        |third: &str| tool(&format!("cluster create {} {third} -y", spare.addresses()));
    create_with(&cluster.0[0].address()).fails_with("belongs to a cluster");
    create_with(&spare.0[0].address()).fails_with("same node ID");
    create_with(&Server::node(product, &[]).address()).fails_with("not a cluster node");
    let unused = Ports::reserve(1);
    create_with(&format!("127.0.0.1:{}", unused.first())).fails_with("cannot reach");

    let used = Server::cluster(product, &[]);
    used.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    Router::new(Route::nodes([&used])).ok("SET precious 1");
    create_with(&used.address()).fails_with("not empty: it holds 1 keys");
    used.client().expect("GET precious", "1");
    assert_eq!(spare.0[0].client().list("CLUSTER SLOTS"), [""; 0]);
}

fn nodes_join_and_leave(product: Product) {
    let nodes = Nodes::formed(product, 0);
    let (master, mut replica) = (Server::cluster(product, &[]), Server::cluster(product, &[]));
    let add = |new: &Server, options: &str| {
        tool(&format!(
            "cluster add-node {} {} -y --json {options}",
            new.address(),
            nodes.0[0].address()
        ))
    };
    let library =
        r##""#!lua name=library\nredis.register_function('one', function() return 1 end)""##;
    nodes.0.iter().for_each(|node| _ = node.client().ok(&format!("FUNCTION LOAD {library}")));
    assert_eq!(add(&master, "").json()["changed"], true);
    master.client().expect("FCALL one 0", ":1");
    assert_eq!(add(&master, "").json()["changed"], false);
    add(&replica, &format!("--master {}", master.address())).succeeds();
    assert_eq!(nodes.checked(&replica)["master"], nodes.checked(&master)["id"]);

    nodes.run("del-node", &format!("{} -y", nodes.id(1))).fails_with("still owns 5462 slots");
    nodes.run("del-node", &format!("{} -y", master.address())).succeeds();
    assert!(nodes.checked(&master).is_null());
    let adopter = nodes.checked(&replica)["master"].clone();
    assert!((0..3).any(|node| adopter == nodes.id(node)));

    // A removed node can come straight back, and goes to a master that has no replica yet.
    add(&master, "--replica").succeeds();
    let described = nodes.checked(&master);
    assert!(described["role"] == "replica" && described["master"] != adopter);

    replica.kill();
    nodes.run("check", "").fails_with(&format!("cannot reach {}", replica.address()));
    nodes.run("del-node", &format!("{} -y", replica.address())).succeeds();
    assert!(nodes.checked(&replica).is_null());
}

fn failover_loses_no_write_and_can_be_forced(product: Product) {
    let mut nodes = Nodes::formed(product, 1);
    let (old, new) = (nodes.0[1].address(), nodes.0[4].address());
    tool(&format!("cluster failover {old} -y")).fails_with(&format!("promote: {new}"));
    let writer = Writer::start(nodes.route());
    tool(&format!("cluster failover {new} -y")).succeeds();
    assert_eq!(nodes.checked(&nodes.0[1])["master"], nodes.id(4));
    writer.wait_for_more(20);
    let writes = writer.stop();
    writes.assert_none_lost(nodes.route());

    nodes.await_sync(1, 4);
    nodes.0[1].client().ok("CONFIG SET cluster-replica-no-failover yes");
    nodes.0[4].kill();
    tool(&format!("cluster failover {old} -y --takeover")).succeeds();
    assert_eq!(nodes.0[1].client().info("role"), "master");
    writes.assert_none_lost(nodes.route());
}

fn call_and_set_timeout_reach_every_node(product: Product) {
    let nodes = Nodes::formed(product, 0);
    nodes.fill(9);
    let sizes = nodes.run("call", "dbsize --json").json();
    let sizes = sizes["replies"].as_array().unwrap().iter().map(|r| r["reply"].as_u64().unwrap());
    assert_eq!(sizes.sum::<u64>(), 9);
    nodes.run("call", "flushall").fails_with("add --yes");
    nodes.run("call", "flushall --dry-run").succeeds();
    nodes.run("call", "flushall --only-replicas -y").fails_with("no such nodes");
    nodes.run("call", "nonsense -y").fails_with("unknown command");
    assert_eq!(nodes.contents().len(), 9);
    nodes.run("call", "flushall --only-masters -y").succeeds();
    assert_eq!(nodes.contents().len(), 0);

    nodes.run("set-timeout", "23456 -y").succeeds();
    for node in &nodes.0 {
        node.client().expect("CONFIG GET cluster-node-timeout", "[cluster-node-timeout, 23456]");
        assert!(fs::read_to_string(node.config()).unwrap().contains("cluster-node-timeout 23456"));
    }
}
