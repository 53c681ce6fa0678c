//! Where a command runs. Each test also runs against Redis, which shows that it expects the truth.

use super::{Cluster, lone_node};
use crate::harness::{Product, show, wait_for};

on_each_product!(
    keys_are_served_by_the_owner_of_their_slot,
    a_slot_on_the_move_is_served_by_whoever_has_the_key,
    a_replica_serves_reads_only_when_asked_to,
    a_cluster_with_an_unserved_slot_is_down,
    messages_reach_every_node_and_shard_messages_one_shard,
    redirections_name_nodes_as_configured,
);

fn moved(cluster: &Cluster, slot: u16, index: usize) -> String {
    format!("-MOVED {slot} {}", cluster[index].address())
}

fn keys_are_served_by_the_owner_of_their_slot(product: Product) {
    let cluster = Cluster::of(product, 3);
    let mut client = cluster[0].client();
    client.expect("MSET {b}1 x {b}2 y", "OK");
    client.expect("GET {a}", &moved(&cluster, 15495, 2));
    client.expect("MGET {b}1 {c}", "-CROSSSLOT Keys in request don't hash to the same slot");
    client.expect("SELECT 1", "-ERR SELECT is not allowed in cluster mode");
    client.expect("REPLICAOF 127.0.0.1 1", "-ERR REPLICAOF not allowed in cluster mode.");

    client.expect("MULTI", "OK");
    client.expect("SET {b}1 z", "QUEUED");
    client.expect("SET {a} z", &moved(&cluster, 15495, 2));
    client.expect_error("EXEC", "EXECABORT");

    // The tag {06S} is in slot 0, which has the same owner.
    client.pipeline(["MULTI", "SET {b}1 z", "SET {06S} z"]);
    client.expect_error("EXEC", "CROSSSLOT");
    client.expect("GET {b}1", "x");

    client.pipeline(["MULTI", "SET {b}1 z"]);
    cluster.move_slot(3300, 0, 1);
    client.expect("EXEC", &moved(&cluster, 3300, 1));
    client.expect_error("EXEC", "ERR EXEC without MULTI");
    cluster[1].client().expect("MGET {b}1 {b}2", "[x, y]");
}

fn a_slot_on_the_move_is_served_by_whoever_has_the_key(product: Product) {
    let cluster = Cluster::of(product, 3);
    let (mut source, mut target) = (cluster[0].client(), cluster[1].client());
    source.ok("MSET {b}stays 1 {b}goes 2");
    cluster.open_slot(3300, 0, 1);
    source.expect(&format!("MIGRATE 127.0.0.1 {} {{b}}goes 0 60000", cluster[1].port()), "OK");

    let ask = format!("-ASK 3300 {}", cluster[1].address());
    source.expect("GET {b}stays", "1");
    source.expect("GET {b}goes", &ask);
    source.expect("SET {b}new 3", &ask);
    source.expect_error("MGET {b}stays {b}goes", "TRYAGAIN");

    target.expect("GET {b}goes", &moved(&cluster, 3300, 0));
    target.expect("ASKING", "OK");
    target.expect("GET {b}goes", "2");
    target.expect("GET {b}goes", &moved(&cluster, 3300, 0));
    target.expect("ASKING", "OK");
    target.expect_error("MGET {b}stays {b}goes", "TRYAGAIN");
    target.pipeline(["ASKING", "MULTI", "INCR {b}goes", "GET {b}goes"]);
    target.expect("EXEC", "[:3, 3]");

    source
        .expect_error(&format!("CLUSTER SETSLOT 3300 NODE {}", cluster.id(1)), "ERR Can't assign");
    source.ok("CLUSTER SETSLOT 3300 STABLE");
    source.expect("GET {b}goes", "nil");
}

fn a_replica_serves_reads_only_when_asked_to(product: Product) {
    let cluster = Cluster::of(product, 4);
    cluster[0].client().ok("SET {b} 1");
    let mut replica = cluster[3].client();
    replica.expect("GET {b}", &moved(&cluster, 3300, 0));
    replica.expect("READONLY", "OK");
    wait_for("the write to arrive", || show(&replica.call("GET {b}")) == "1");
    replica.expect("SET {b} 2", &moved(&cluster, 3300, 0));
    replica.expect("GET {a}", &moved(&cluster, 15495, 2));
    replica.pipeline(["MULTI", "GET {b}"]);
    replica.expect("EXEC", "[1]");
    replica.expect("READWRITE", "OK");
    replica.expect("GET {b}", &moved(&cluster, 3300, 0));
}

fn a_cluster_with_an_unserved_slot_is_down(product: Product) {
    let node = lone_node(product, &[]);
    let mut client = node.client();
    client.expect("GET {b}", "-CLUSTERDOWN Hash slot not served");
    client.ok("CLUSTER ADDSLOTS 3300");
    client.expect("GET {b}", "-CLUSTERDOWN The cluster is down");
    client.expect("SPUBLISH {b} hello", ":0");
    client.ok("CONFIG SET cluster-allow-reads-when-down yes");
    client.expect("GET {b}", "nil");
    client.expect_error("SET {b} 1", "CLUSTERDOWN The cluster is down and only accepts read");
    client.ok("CONFIG SET cluster-require-full-coverage no");
    wait_for("the slot to be served", || show(&client.call("SET {b} 1")) == "OK");
    client.expect("GET {a}", "-CLUSTERDOWN Hash slot not served");
}

fn messages_reach_every_node_and_shard_messages_one_shard(product: Product) {
    let cluster = Cluster::of(product, 4);
    let mut listeners = [cluster[0].client(), cluster[3].client()];
    for listener in &mut listeners {
        listener.expect("SUBSCRIBE news", "[subscribe, news, :1]");
        listener.expect("SSUBSCRIBE {b}", "[ssubscribe, {b}, :1]");
    }
    cluster[1].client().expect("SSUBSCRIBE {b}", &moved(&cluster, 3300, 0));
    cluster[1].client().expect("SPUBLISH {b} lost", &moved(&cluster, 3300, 0));
    // Each message comes once, or the next would not be next.
    for (publisher, command, message) in [
        (2, "PUBLISH news far", "[message, news, far]"),
        (0, "PUBLISH news near", "[message, news, near]"),
        (0, "SPUBLISH {b} ours", "[smessage, {b}, ours]"),
    ] {
        cluster[publisher].client().ok(command);
        listeners.iter_mut().for_each(|listener| listener.expect_next(message));
    }
    cluster.move_slot(3300, 0, 1);
    listeners[0].expect_next("[sunsubscribe, {b}, :0]");
}

fn redirections_name_nodes_as_configured(product: Product) {
    let cluster = Cluster::of(product, 3);
    let (mut client, port) = (cluster[0].client(), cluster[2].port());
    client.ok("CONFIG SET cluster-preferred-endpoint-type unknown-endpoint");
    client.expect("GET {a}", &format!("-MOVED 15495 :{port}"));
    client.ok("CONFIG SET cluster-preferred-endpoint-type hostname");
    client.expect("GET {a}", &format!("-MOVED 15495 ?:{port}"));
    cluster[2].client().ok("CONFIG SET cluster-announce-hostname two.test cluster-announce-port 7");
    wait_for("the news", || show(&client.call("GET {a}")) == "-MOVED 15495 two.test:7");
    let entry = format!("[:10923, :16383, [two.test, :7, {}, [ip, 127.0.0.1]]]", cluster.id(2));
    assert_eq!(client.list("CLUSTER SLOTS")[2], entry);
}
