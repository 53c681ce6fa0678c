//! An operator's slips, which sentinels must not turn into an outage or a loss.

use super::{Group, Mode, Plan, field};
use crate::harness::{Server, show, wait_for};

fn deploy() -> Group {
    let group = Plan::new(Mode::Sentinel, 2, &[]).deploy();
    wait_for("the group's ID", || !field(&group.nodes[0], "sync_group").is_empty());
    group
}

fn tell_sentinels(group: &Group, line: &str) {
    for sentinel in &group.voters {
        let reply = show(&sentinel.client().call(line));
        assert!(!reply.starts_with('-'), "{line}: {reply}");
    }
}

/// Waits until every sentinel has `master` under `name`, and knows the other processes.
fn await_master(group: &Group, name: &str, master: &Server) {
    let (address, replicas) = (master.address(), group.nodes.len() - 1);
    let expected = format!("name={name},status=ok,address={address},slaves={replicas},sentinels=3");
    for sentinel in &group.voters {
        wait_for(&expected, || sentinel.client().text("INFO sentinel").contains(&expected));
    }
}

#[test]
fn a_replica_that_is_pointed_at_another_group_of_its_name_does_not_join_the_two() {
    let (ours, theirs) = (deploy(), deploy());
    ours.expect("SET owner us", "OK");
    theirs.expect("SET owner them", "OK");
    let stray = &ours.nodes[2];
    let join = format!("STANDFAST JOIN main 127.0.0.1 {}", stray.port());
    stray.client().ok(&format!("REPLICAOF 127.0.0.1 {}", theirs.nodes[0].port()));
    tell_sentinels(&theirs, &join);
    theirs.voters.iter().for_each(|it| it.wait_for_log("has the data of the group"));

    assert_eq!(ours.wait_until_whole(), 0);
    await_master(&ours, "main", &ours.nodes[0]);
    ours.expect("GET owner", "us");
    theirs.expect("GET owner", "them");
}

#[test]
fn a_sentinel_knows_its_group_after_a_restart_without_any_node() {
    let mut group = deploy();
    let identity = field(&group.nodes[0], "sync_group");
    group.voters.iter_mut().chain(&mut group.nodes).for_each(Server::kill);
    // A record needs only a majority of the voters.
    let knows = |sentinel: &mut Server| {
        sentinel.start();
        show(&sentinel.client().call("SENTINEL MASTER main")).contains(&identity)
    };
    assert!(group.voters.iter_mut().any(knows));
}

#[test]
fn both_names_of_a_group_follow_a_failover_under_one() {
    let group = deploy();
    group.expect("SET k kept", "OK");
    tell_sentinels(
        &group,
        &format!("SENTINEL MONITOR other 127.0.0.1 {} 2", group.nodes[1].port()),
    );
    await_master(&group, "other", &group.nodes[0]);

    let order = "SENTINEL FAILOVER main";
    wait_for(order, || show(&group.voters[0].client().call(order)) == "OK");
    wait_for("a new master", || group.master() != 0);
    let master = &group.nodes[group.wait_until_whole()];
    ["main", "other"].into_iter().for_each(|name| await_master(&group, name, master));
    group.expect("GET k", "kept");
}

#[test]
fn sentinels_follow_a_member_that_an_operator_has_promoted() {
    // The master cannot drop its only replica from the record before that has taken over.
    let group = Plan::new(Mode::Sentinel, 1, &[]).deploy();
    group.expect("SET k kept", "OK");
    group.nodes[1].client().ok("REPLICAOF NO ONE");
    await_master(&group, "main", &group.nodes[1]);
    assert_eq!(group.wait_until_whole(), 1);
    group.expect("GET k", "kept");
}

#[test]
fn sentinels_that_are_reset_without_a_master_find_the_members_again() {
    let mut group = deploy();
    group.expect("SET k kept", "OK");
    group.voters.iter_mut().for_each(Server::freeze);
    group.nodes[0].kill();
    for sentinel in &mut group.voters {
        sentinel.thaw();
        sentinel.client().call("SENTINEL RESET main");
        sentinel.client().ok("SENTINEL SET main down-after-milliseconds 1000");
    }
    assert_ne!(group.master(), 0);
    group.expect("GET k", "kept");
}
