//! `nodes.conf`, and bad input from a file or on the bus.

use std::fs;

use super::{Cluster, lone_node};
use crate::harness::{Client, Daemon, Product, Product::Standfast, Server, wait_for};

#[test]
fn a_killed_node_comes_back_with_its_identity_and_slots() {
    let mut node = lone_node(Standfast, &[]);
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    let identity = |node: &Server| {
        ["MYID", "MYSHARDID", "NODES"].map(|what| node.client().text(&format!("CLUSTER {what}")))
    };
    let before = identity(&node);
    node.restart();
    assert_eq!(identity(&node), before);
}

#[test]
fn a_step_of_a_reshard_is_on_disk_before_it_is_confirmed() {
    let cluster = Cluster::of(Standfast, 3);
    let (mut client, target) = (cluster[0].client(), cluster[1].client().text("CLUSTER MYID"));
    for slot in 0..5 {
        client.ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}"));
        let saved = fs::read_to_string(cluster[0].dir().join("nodes.conf")).unwrap();
        assert!(saved.contains(&format!("[{slot}->-{target}]")), "{saved}");
    }
}

#[test]
fn keys_found_in_a_slot_without_an_owner_are_claimed() {
    let mut node = lone_node(Standfast, &["cluster-require-full-coverage no"]);
    node.client().pipeline(["CLUSTER ADDSLOTS 3300", "SET {b} kept", "SAVE"]);
    node.kill();
    fs::remove_file(node.dir().join("nodes.conf")).unwrap();
    node.start();
    node.client().expect("GET {b}", "kept");
}

#[test]
fn a_node_that_moves_to_another_port_is_found_again() {
    let mut cluster = Cluster::of(Standfast, 4);
    cluster[0].client().ok("CLUSTER SAVECONFIG");
    cluster[3].client().ok("CLUSTER SAVECONFIG");
    let moved = Server::prepare(Daemon::Cluster, Standfast, &[]);
    cluster[3].kill();
    fs::copy(cluster[3].dir().join("nodes.conf"), moved.dir().join("nodes.conf")).unwrap();
    cluster[3] = moved.started();
    cluster.wait_until_settled();
    cluster.switch_to(3);
    cluster[1].client().expect("GET {b}", &format!("-MOVED 3300 {}", cluster[3].address()));
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    let mut node = lone_node(Standfast, &[]);
    node.kill();
    let path = node.dir().join("nodes.conf");
    let damaged = fs::read_to_string(&path).unwrap().replace("currentEpoch 0", "currentEpoch ?");
    fs::write(&path, &damaged).unwrap();
    node.spawn();
    assert!(!node.wait_exit().success());
    assert!(node.log().contains("nodes.conf is damaged at line 2"), "{}", node.log());
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

fn assert_file_is_not_shared(first: Product, second: Product) {
    let owner = lone_node(first, &[]);
    owner.client().ok("CLUSTER SAVECONFIG");
    let line = format!("cluster-config-file {:?}", owner.dir().join("nodes.conf"));
    let mut intruder = Server::prepare(Daemon::Cluster, second, &[&line]);
    intruder.spawn();
    assert!(!intruder.wait_exit().success());
    let log = intruder.log();
    assert!(log.contains("in use by another") || log.contains("already used"), "{log}");
}

#[test]
fn two_nodes_cannot_share_a_file() {
    assert_file_is_not_shared(Standfast, Standfast);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_and_standfast_respect_each_others_lock() {
    assert_file_is_not_shared(Standfast, Product::Redis7);
    assert_file_is_not_shared(Product::Redis7, Standfast);
}

#[test]
fn a_bad_frame_closes_its_own_link_and_no_other() {
    let cluster = Cluster::of(Standfast, 3);
    let links = || {
        let links = cluster[0].client().list("CLUSTER LINKS");
        let opened = links.iter().map(|link| link.split(", events").next().unwrap().to_owned());
        opened.collect::<Vec<_>>()
    };
    let oversized = b"RCmb\xff\xff\xff\xff\0\x01\0\0\0\0\0\0".to_vec();
    let nameless = [&b"RCmb\0\0\x08\xd0\0\x01"[..], &[0; 2246]].concat();
    // Links that are left over from forming the cluster may close meanwhile, but only once.
    wait_for("all links to outlast the bad frames", || {
        let before = links();
        for frame in [&b"GET / HTTP/1.1\r\n\r\n"[..], &oversized, &nameless] {
            let mut peer = Client::connect(cluster[0].port() + 10_000).unwrap();
            peer.send_raw(frame);
            peer.expect_closed();
        }
        let after = links();
        before.iter().all(|link| after.contains(link))
    });
    cluster[0].client().expect("SET {b} 1", "OK");
}

#[test]
fn a_reset_that_cannot_replace_the_snapshot_says_so() {
    let node = lone_node(Standfast, &["save 3600 1"]);
    fs::create_dir(node.dir().join("dump.rdb")).unwrap();
    node.client().expect_error("CLUSTER RESET", "ERR The node was reset, but its snapshot");
}
