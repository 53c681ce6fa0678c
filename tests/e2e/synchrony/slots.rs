//! A shard's slots are in its record, so no epoch on the bus takes them away.

use super::{Mode, Plan, field};
use crate::harness::{Server, show, wait_for};

const LINES: [&str; 1] = ["min-sync-replicas 0"];

fn answers(node: &Server, line: &str, expected: &str) {
    wait_for(expected, || show(&node.client().call(line)) == expected);
}

#[test]
fn a_slot_that_an_operator_gives_to_the_wrong_node_stays_with_its_keys() {
    let group = Plan::new(Mode::Cluster, 1, &LINES).deploy();
    let (owner, other) = (&group.nodes[0], &group.voters[0]);
    owner.client().ok("SET {b} kept");
    answers(other, "SET {c} 1", "OK");
    let id = other.client().text("CLUSTER MYID");
    other.client().ok(&format!("CLUSTER SETSLOT 3300 NODE {id}"));
    other.client().call("CLUSTER BUMPEPOCH");
    answers(other, "GET {b}", &format!("-MOVED 3300 {}", owner.address()));
    owner.client().expect("GET {b}", "kept");
}

#[test]
fn an_emptied_shard_joins_the_target_once_the_move_is_settled() {
    let group = Plan::new(Mode::Cluster, 1, &LINES).deploy();
    let (source, target) = (&group.nodes[0], &group.voters[0]);
    for node in &group.nodes {
        node.client().ok("CONFIG SET cluster-allow-replica-migration yes");
    }
    source.client().ok("SET {b} moved");
    answers(target, "SET {c} 1", "OK");
    let id = target.client().text("CLUSTER MYID");
    source.client().ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 5460 NODE {id}"));
    wait_for("both nodes to join", || field(target, "sync_replicas") == "2");
    target.client().expect("GET {b}", "moved");
    assert_eq!(source.client().try_field("CLUSTER INFO", "cluster_lost_keys"), None);
}

#[test]
fn a_master_that_refuses_its_slots_says_that_the_cluster_fails() {
    let mut group = Plan::new(Mode::Cluster, 0, &LINES).deploy();
    group.nodes[0].restart();
    let master = &group.nodes[0];
    wait_for("it to refuse", || show(&master.client().call("GET {b}")).contains("not in sync"));
    let state = |node: &Server| node.client().try_field("CLUSTER INFO", "cluster_state").unwrap();
    assert_eq!(state(master), "fail");
    master.client().ok("STANDFAST ACCEPT-DATA-LOSS");
    wait_for("it to serve", || state(master) == "ok");
    answers(master, "SET {b} 1", "OK");
}

#[test]
fn a_member_without_its_master_does_not_give_up_its_data() {
    let mut group = Plan::new(Mode::Cluster, 1, &["cluster-replica-no-failover yes"]).deploy();
    group.expect("SET {b}k kept", "OK");
    group.nodes[0].kill();
    group.nodes[1].wait_for_info("master_link_status", "down");
    let (mut replica, other) =
        (group.nodes[1].client(), group.voters[0].client().text("CLUSTER MYID"));
    for order in ["CLUSTER RESET".to_owned(), format!("CLUSTER REPLICATE {other}")] {
        replica.expect_error(&order, "ERR This replica is in sync");
    }
    replica.ok("CLUSTER FAILOVER FORCE");
    group.nodes[1].wait_for_info("sync_state", "read-only");
    assert_eq!(replica.info("db0").split(',').next(), Some("keys=2"));
}

#[test]
fn a_rewind_has_the_keys_of_slots_that_a_move_hides() {
    let group = Plan::new(Mode::Cluster, 1, &[LINES[0], "enable-debug-command yes"]).deploy();
    let (mut source, target) = (group.nodes[0].client(), &group.voters[0]);
    source.ok("SET {b} moving");
    answers(target, "GET {c}", "nil");
    let (stream, fork) = (field(target, "master_replid"), field(target, "master_repl_offset"));
    let id = target.client().text("CLUSTER MYID");
    source.ok("DEBUG HOLD-MIGRATION sealed");
    source.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {id}"));
    wait_for("the key to be in the patch", || {
        show(&target.client().call(&format!("STANDFAST REWIND {stream} {fork}"))).contains("moving")
    });
    assert_eq!(target.client().try_info("db0"), None);
}

#[test]
fn a_new_node_claims_no_slot_for_the_keys_that_it_finds() {
    let mut group = Plan::new(Mode::Cluster, 0, &LINES).deploy();
    let node = &mut group.nodes[0];
    node.client().ok("SAVE");
    node.kill();
    std::fs::remove_file(node.dir().join("nodes.conf")).unwrap();
    node.start();
    assert!(node.client().info("db0").starts_with("keys=1,"));
    let assigned = node.client().try_field("CLUSTER INFO", "cluster_slots_assigned");
    assert_eq!(assigned.as_deref(), Some("0"));
}
