//! What the bus does with peers that have no business there, or that misbehave.

use std::net::TcpListener;

use standfast_bus::{Body, Greeting, Header, Heartbeat, Message, NodeFlags};
use standfast_core::id::Id;

use super::{Cluster, lone_node};
use crate::harness::Product::Standfast;
use crate::harness::{Client, Ports, Server, wait_for};

const SECRET: &str = "cluster-secret open-sesame";

fn bus_of(node: &Server) -> Client {
    Client::connect(node.port() + 10_000).unwrap()
}

/// The frame with which a new master, whose bus is at this port, asks to be let in.
fn meet(bus_port: u16) -> Vec<u8> {
    let header = Header {
        sender: Id::random(),
        endpoint: standfast_bus::Endpoint { port: 1, bus_port, ..Default::default() },
        flags: NodeFlags::MASTER,
        master: None,
        current_epoch: Default::default(),
        config_epoch: Default::default(),
        slots: Default::default(),
        offset: Default::default(),
        cluster_down: false,
        paused: false,
        reads_extensions: false,
        standfast: false,
    };
    Message { header, body: Body::Heartbeat(Greeting::Meet, Heartbeat::default()) }.encode().into()
}

fn cluster_info(node: &Server, field: &str) -> String {
    node.client().try_field("CLUSTER INFO", field).unwrap()
}

#[test]
fn a_cluster_with_a_secret_carries_large_messages_and_fails_over() {
    let mut cluster = Cluster::start(&[Standfast; 4], &[SECRET]);
    let (mut subscriber, text) = (cluster[1].client(), "x".repeat(300_000));
    subscriber.ok("SUBSCRIBE news");
    wait_for("a link from the publisher", || cluster[0].client().list("CLUSTER LINKS").len() == 6);
    cluster[0].client().ok(&format!("PUBLISH news {text}"));
    subscriber.expect_next(&format!("[message, news, {text}]"));

    cluster[0].kill();
    cluster[3].wait_for_info("role", "master");
    cluster[0].start();
    cluster.wait_until_settled();
    assert!(cluster.nodes.iter().all(|node| !node.log().contains("open-sesame")));
}

#[test]
fn without_the_secret_no_frame_is_believed() {
    let (guarded, nowhere) = (lone_node(Standfast, &[SECRET]), Ports::reserve(1));
    let mut stranger = bus_of(&guarded);
    stranger.send_raw(meet(nowhere.first()));
    stranger.expect_closed();
    guarded.wait_for_log("it has no cluster-secret");

    let (mistaken, open) =
        (lone_node(Standfast, &["cluster-secret open-barley"]), lone_node(Standfast, &[]));
    mistaken.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", guarded.port()));
    guarded.wait_for_log("it has another cluster-secret");
    mistaken.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", open.port()));
    open.wait_for_log("it has a cluster-secret, and this node has none");
    for node in [&guarded, &open] {
        assert_eq!(cluster_info(node, "cluster_known_nodes"), "1");
        assert_eq!(cluster_info(node, "cluster_stats_messages_received"), "0");
    }

    // The same frame is all that a node without a secret asks for.
    let mut stranger = bus_of(&open);
    stranger.send_raw(meet(nowhere.first()));
    wait_for("the stranger to join", || cluster_info(&open, "cluster_known_nodes") == "2");
}

#[test]
fn a_running_cluster_takes_up_a_secret() {
    let mut cluster = Cluster::of(Standfast, 3);
    cluster.nodes.iter().for_each(|node| _ = node.client().ok(&format!("CONFIG SET {SECRET}")));
    cluster[1].client().ok("CONFIG REWRITE");
    cluster.replace(1, Standfast);
    let (mut stranger, nowhere) = (bus_of(&cluster[0]), Ports::reserve(1));
    stranger.send_raw(meet(nowhere.first()));
    stranger.expect_closed();
}

#[test]
fn a_link_on_which_no_frame_comes_is_closed() {
    let nodes = [lone_node(Standfast, &[]), lone_node(Standfast, &[SECRET])];
    for mut silent in nodes.each_ref().map(bus_of) {
        silent.expect_closed();
    }
}

#[test]
fn a_peer_that_never_reads_loses_its_link_at_the_limit() {
    let node = lone_node(Standfast, &["cluster-link-sendbuf-limit 1mb"]);
    let deaf = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut peer = bus_of(&node);
    peer.send_raw(meet(deaf.local_addr().unwrap().port()));
    let _link = deaf.accept().unwrap();
    let (mut client, publish) = (node.client(), format!("PUBLISH news {}", "x".repeat(500_000)));
    wait_for("the link to overflow", || {
        client.ok(&publish);
        cluster_info(&node, "total_cluster_links_buffer_limit_exceeded") != "0"
    });
    node.wait_for_log("bytes are waiting");
}
