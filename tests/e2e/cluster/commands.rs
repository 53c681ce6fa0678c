//! The `CLUSTER` command, and what a node tells its operators.

use super::{Cluster, lone_node};
use crate::harness::{Product, show, wait_for};

on_each_product!(mistakes_are_refused, the_topology_is_described, a_reset_node_is_alone_again);

const STRANGER: &str = "0123456789012345678901234567890123456789";

fn mistakes_are_refused(product: Product) {
    let cluster = Cluster::of(product, 4);
    cluster[0].client().ok("SET {b} 1");
    let spelled = |text: &str| {
        let text = text.replace("$?", STRANGER);
        (0..4).fold(text, |text, index| text.replace(&format!("${index}"), &cluster.id(index)))
    };
    for (node, command, error) in [
        (0, "ADDSLOTS 16384", "Invalid or out of range slot"),
        (0, "ADDSLOTS 9000", "Slot 9000 is already busy"),
        (0, "ADDSLOTSRANGE 5 4", "start slot number 5 is greater than end slot number 4"),
        (0, "ADDSLOTSRANGE 1 2 3", "wrong number of arguments for 'cluster|addslotsrange'"),
        (0, "DELSLOTS 1 2 1", "Slot 1 specified multiple times"),
        (0, "COUNTKEYSINSLOT -1", "Invalid slot"),
        (0, "GETKEYSINSLOT 1 -1", "Invalid slot or number of keys"),
        (0, "COUNT-FAILURE-REPORTS $?", "Unknown node $?"),
        (0, "FAILOVER", "You should send CLUSTER FAILOVER to a replica"),
        (3, "FAILOVER GENTLY", "syntax error"),
        (0, "FLUSHSLOTS", "DB must be empty to perform CLUSTER FLUSHSLOTS."),
        (0, "FORGET $0", "I tried hard but I can't forget myself..."),
        (3, "FORGET $0", "Can't forget my master!"),
        (0, "FORGET nobody", "Unknown node nobody"),
        (0, "MEET nowhere 1", "Invalid node address specified: nowhere:1"),
        (0, "MEET 127.0.0.1 70000", "Invalid node address specified: 127.0.0.1:70000"),
        (0, "REPLICAS $3", "The specified node is not a master"),
        (0, "REPLICATE $0", "Can't replicate myself"),
        (0, "REPLICATE $1", "To set a master the node must be empty and without assigned slots."),
        (1, "REPLICATE $3", "I can only replicate a master, not a replica."),
        (0, "RESET", "CLUSTER RESET can't be called with master nodes containing keys"),
        (0, "SET-CONFIG-EPOCH -1", "Invalid config epoch specified: -1"),
        (0, "SET-CONFIG-EPOCH 9", "The user can assign a config epoch only when"),
        (0, "SETSLOT 1 IMPORTING $1", "I'm already the owner of hash slot 1"),
        (1, "SETSLOT 1 MIGRATING $0", "I'm not the owner of hash slot 1"),
        (0, "SETSLOT 1 MIGRATING $?", "I don't know about node $?"),
        (0, "SETSLOT 1 MIGRATING $3", "Target node is not a master"),
        (0, "SETSLOT 1 SIDEWAYS", "Invalid CLUSTER SETSLOT action or number of arguments."),
        (3, "SETSLOT 1 STABLE", "Please use SETSLOT only with masters."),
    ] {
        let (command, error) = (format!("CLUSTER {}", spelled(command)), spelled(error));
        cluster[node].client().expect_error(&command, &format!("ERR {error}"));
    }
    cluster.wait_until_settled();
}

fn the_topology_is_described(product: Product) {
    let cluster = Cluster::of(product, 4);
    let mut client = cluster[0].client();
    client.ok("MSET {b}1 x {b}2 y");
    client.expect("CLUSTER KEYSLOT {b}1", ":3300");
    client.expect("CLUSTER COUNTKEYSINSLOT 3300", ":2");
    assert_eq!(client.list("CLUSTER GETKEYSINSLOT 3300 1").len(), 1);
    client.expect(&format!("CLUSTER COUNT-FAILURE-REPORTS {}", cluster.id(1)), ":0");

    let node = |index: usize| {
        format!("[127.0.0.1, :{}, {}, []]", cluster[index].port(), cluster.id(index))
    };
    let first = format!("[:0, :5460, {}, {}]", node(0), node(3));
    wait_for("the replica to be listed", || client.list("CLUSTER SLOTS")[0] == first);
    let shard = format!(
        "[slots, [:5461, :10922], nodes, [[id, {}, port, :{}, ip, 127.0.0.1, endpoint, 127.0.0.1, \
         role, master, replication-offset, :0, health, online]]]",
        cluster.id(1),
        cluster[1].port()
    );
    let shards = client.list("CLUSTER SHARDS");
    assert!(shards.len() == 3 && shards.contains(&shard), "{shards:?}");
    let replicas = client.list(&format!("CLUSTER REPLICAS {}", cluster.id(0)));
    assert!(matches!(&replicas[..], [line] if line.starts_with(&cluster.id(3))), "{replicas:?}");
    wait_for("a link each way", || client.list("CLUSTER LINKS").len() == 6);

    for (field, value) in [("slots_ok", "16384"), ("known_nodes", "4"), ("size", "3")] {
        assert_eq!(client.try_field("CLUSTER INFO", &format!("cluster_{field}")).unwrap(), value);
    }
    assert_eq!([client.info("cluster_enabled"), client.info("redis_mode")], ["1", "cluster"]);
    client.expect("CLUSTER BUMPEPOCH", "BUMPED 5");
    client.expect("CLUSTER BUMPEPOCH", "STILL 5");
    client.expect("CLUSTER SAVECONFIG", "OK");
}

fn a_reset_node_is_alone_again(product: Product) {
    let cluster = Cluster::of(product, 4);
    cluster[0].client().ok("SET {b} 1");
    let (mut client, id) = (cluster[3].client(), cluster.id(3));
    wait_for("the key to arrive", || client.integer("DBSIZE") == 1);
    client.ok("CLUSTER RESET");
    assert_eq!((client.info("role"), client.integer("DBSIZE")), ("master".into(), 0));
    assert_eq!(client.text("CLUSTER NODES").lines().count(), 1);
    assert_eq!(cluster.id(3), id);
    client.ok("CLUSTER RESET HARD");
    assert_ne!(cluster.id(3), id);
}

#[test]
fn a_shard_shares_one_id() {
    let cluster = Cluster::of(Product::Standfast, 4);
    let shard = |index: usize| cluster[index].client().text("CLUSTER MYSHARDID");
    wait_for("the replica to learn its shard", || shard(3) == shard(0));
    assert_ne!(shard(0), shard(1));
}

#[test]
fn a_node_is_ready_once_its_cluster_is_up() {
    let node = lone_node(Product::Standfast, &[]);
    let response = node.http_get("/readyz");
    assert!(response.status == 503 && response.body.contains("slots"), "{}", response.body);
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    assert_eq!(node.http_get("/readyz").status, 200);
    assert!(node.http_get("/metrics").body.contains("\nredis_cluster_state 1\n"));
    let status = node.http_get("/v1/status").json();
    assert_eq!(status["cluster"]["nodes"][0]["slots"], serde_json::json!([[0, 16383]]));
}

#[test]
fn an_announced_address_that_cannot_be_sent_is_refused() {
    let node = lone_node(Product::Standfast, &[]);
    for setting in [format!("ip {}", "a".repeat(46)), "hostname under_score".into()] {
        let reply = show(&node.client().call(&format!("CONFIG SET cluster-announce-{setting}")));
        assert!(reply.starts_with("-ERR CONFIG SET failed"), "{reply}");
    }
}
