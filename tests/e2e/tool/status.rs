//! `status`, given a node, a sentinel or a cluster node.

use serde_json::Value;

use super::{Nodes, tool};
use crate::harness::{Ports, Product, Server, wait_for};

on_each_product! {
    a_chain_is_found_from_any_link_and_shows_lag,
    a_sentinel_shows_its_group,
    a_cluster_is_shown_by_shard,
}

fn status(of: &Server) -> Value {
    tool(&format!("status {} --json", of.address())).json()
}

/// One field of every member of a group.
fn column(status: &Value, group: usize, field: &str) -> Vec<Value> {
    let members = status["groups"][group]["members"].as_array().unwrap();
    members.iter().map(|member| member[field].clone()).collect()
}

#[test]
fn an_address_that_does_not_answer_is_an_error() {
    let unused = Ports::reserve(1);
    let address = format!("127.0.0.1:{}", unused.first());
    tool(&format!("status {address}")).fails_with(&format!("cannot reach {address}"));
    tool(&format!("status {address} --json")).fails_with("\"ok\": false");
}

fn a_chain_is_found_from_any_link_and_shows_lag(product: Product) {
    let mut master = Server::node(product, &[]);
    let middle = Server::node(product, &[&master.replicaof()]);
    middle.wait_for_info("master_link_status", "up");
    let last = Server::node(product, &[&middle.replicaof()]);
    last.wait_for_info("master_link_status", "up");
    master.client().ok("SET key value");
    wait_for("the key to arrive", || column(&status(&last), 0, "keys") == [1, 1, 1]);
    for start in [&master, &middle, &last] {
        let status = status(start);
        assert_eq!(column(&status, 0, "address"), [&master, &middle, &last].map(Server::address));
        assert_eq!(column(&status, 0, "role"), ["master", "replica", "replica"]);
        assert!(status["healthy"] == true && column(&status, 0, "lag_bytes")[2].is_u64());
    }

    master.kill();
    middle.wait_for_info("master_link_status", "down");
    assert_eq!(status(&middle)["healthy"], false);
    let table = tool(&format!("status {}", middle.address())).succeeds();
    assert!(table.contains("down: ") && table.contains("link to master down"), "{table}");
}

fn a_sentinel_shows_its_group(product: Product) {
    let master = Server::node(product, &[]);
    let mut replica = Server::node(product, &[&master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    let monitor = format!("sentinel monitor shop 127.0.0.1 {} 2", master.port());
    let sentinel = Server::sentinel(product, &[&monitor]);
    assert!(status(&sentinel)["problems"][0].as_str().unwrap().contains("shop cannot fail over"));

    let _second = Server::sentinel(product, &[&monitor]);
    wait_for("the group to be whole", || {
        let status = status(&sentinel);
        let roles = ["master", "replica", "sentinel", "sentinel"];
        status["healthy"] == true && column(&status, 0, "role") == roles
    });
    replica.kill();
    assert!(column(&status(&sentinel), 0, "health")[1].as_str().unwrap().starts_with("down"));
}

fn a_cluster_is_shown_by_shard(product: Product) {
    let nodes = Nodes::formed(product, 1);
    wait_for("the replicas to sync", || status(&nodes.0[5])["healthy"] == true);
    let status = status(&nodes.0[5]);
    let shards = status["groups"].as_array().unwrap();
    let first = shards.iter().position(|shard| shard["name"] == "5461 slots (0-5460)").unwrap();
    assert_eq!(column(&status, first, "address"), [nodes.0[0].address(), nodes.0[3].address()]);
    assert_eq!((shards.len(), &status["mode"]), (3, &"cluster".into()));
}
