//! Failovers and restarts: who may serve afterwards, and who must wait.

use super::{Group, Mode, Plan, field};
use crate::harness::{Server, show, wait_for, wait_for_some};

in_each_mode! {
    a_master_that_crashes_is_replaced_and_rejoins_as_a_new_copy,
    a_planned_failover_keeps_every_node_in_sync,
    a_group_that_was_stopped_cleanly_serves_again,
    a_group_that_flushes_every_write_survives_a_crash_of_all,
    a_replica_that_dies_with_its_master_is_not_waited_for,
    a_replica_that_was_away_when_its_master_died_takes_over,
    a_stale_replica_waits_for_the_member,
    a_group_without_a_member_waits_until_the_loss_is_accepted,
}

const ALONE: &str = "min-sync-replicas 0";

fn a_master_that_crashes_is_replaced_and_rejoins_as_a_new_copy(mode: Mode) {
    let mut group = Plan::new(mode, 2, &[]).deploy();
    let copy = field(&group.nodes[0], "sync_copy");
    group.expect("SET {b}k kept", "OK");
    group.nodes[0].restart();
    assert_ne!(group.wait_until_whole(), 0);
    assert_ne!(field(&group.nodes[0], "sync_copy"), copy);
    group.expect("GET {b}k", "kept");
}

#[test]
fn a_master_warns_of_lost_voters_before_the_group_has_to_wait() {
    let mut group = Plan::new(Mode::Sentinel, 2, &[]).deploy();
    group.expect("SET {b}k kept", "OK");
    group.voters[..2].iter_mut().for_each(Server::kill);
    for voter in &mut group.voters[..2] {
        std::fs::remove_file(voter.dir().join(format!("standfast-{}.votes", voter.port())))
            .unwrap();
        voter.start();
    }
    let is_warned = || field(&group.nodes[0], "sync_warning").contains("half of the voters");
    wait_for("the warning", is_warned);
    group.nodes[0].terminate();
    let is_master = |node: &&Server| field(node, "role") == "master";
    let heir = wait_for_some("a successor", || group.nodes[1..].iter().find(is_master));
    let accept = || heir.try_call("STANDFAST ACCEPT-DATA-LOSS").is_some_and(|it| show(&it) == "OK");
    wait_for("the loss to be accepted", accept);
    group.expect("GET {b}k", "kept");
}

/// The failure timeout is longer than the test may wait.
fn a_replica_that_dies_with_its_master_is_not_waited_for(mode: Mode) {
    let mut group = Plan { timeout_ms: 600_000, ..Plan::new(mode, 3, &[]) }.deploy();
    group.expect("SET {b}k kept", "OK");
    group.nodes[0].freeze();
    group.nodes[3].kill();
    group.nodes[0].kill();
    group.expect("GET {b}k", "kept");
}

fn a_replica_that_was_away_when_its_master_died_takes_over(mode: Mode) {
    let mut group = Plan::new(mode, 1, &["save 3600 1"]).deploy();
    group.expect("SET {b}k kept", "OK");
    assert!(group.nodes[1].terminate().success());
    group.nodes[0].wait_for_info("sync_state", "read-only");
    group.nodes[0].restart();
    group.nodes[1].start();
    assert_eq!(group.wait_until_whole(), 1);
    group.expect("GET {b}k", "kept");
}

fn a_planned_failover_keeps_every_node_in_sync(mode: Mode) {
    let group = Plan::new(mode, 1, &[]).deploy();
    let copy = field(&group.nodes[0], "sync_copy");
    group.expect("SET {b}k kept", "OK");
    let (server, order) = match mode {
        Mode::Sentinel => (&group.voters[0], "SENTINEL FAILOVER main"),
        Mode::Cluster => (&group.nodes[1], "CLUSTER FAILOVER"),
    };
    wait_for(order, || show(&server.client().call(order)) == "OK");
    group.nodes[1].wait_for_info("sync_state", "serving");
    assert_eq!(group.wait_until_whole(), 1);
    wait_for("the same copy", || field(&group.nodes[0], "sync_copy") == copy);
    group.expect("GET {b}k", "kept");
}

fn assert_survives_a_stop_of_all(mut group: Group, stop: impl Fn(&mut Server)) {
    group.expect("SET {b}k kept", "OK");
    group.nodes.iter_mut().chain(&mut group.voters).for_each(stop);
    let mut all: Vec<_> = group.nodes.iter_mut().chain(&mut group.voters).collect();
    fastrand::shuffle(&mut all);
    all.into_iter().for_each(Server::start);
    group.wait_until_whole();
    group.expect("GET {b}k", "kept");
}

fn a_group_that_was_stopped_cleanly_serves_again(mode: Mode) {
    let group = Plan::new(mode, 2, &["save 3600 1"]).deploy();
    assert_survives_a_stop_of_all(group, |server| assert!(server.terminate().success()));
}

fn a_group_that_flushes_every_write_survives_a_crash_of_all(mode: Mode) {
    let group = Plan::new(mode, 2, &["appendonly yes", "appendfsync always"]).deploy();
    assert_survives_a_stop_of_all(group, Server::kill);
}

fn a_stale_replica_waits_for_the_member(mode: Mode) {
    let mut group = Plan::new(mode, 1, &[ALONE, "save 3600 1"]).deploy();
    assert!(group.nodes[1].terminate().success());
    group.expect("SET {b}k kept", "OK");
    assert!(group.nodes[0].terminate().success());
    group.nodes[1].start();
    wait_for("the reason", || field(&group.nodes[1], "sync_reason").contains("not in sync"));
    group.nodes[0].start();
    group.wait_until_whole();
    group.expect("GET {b}k", "kept");
}

fn a_group_without_a_member_waits_until_the_loss_is_accepted(mode: Mode) {
    let mut group = Plan::new(mode, 1, &[ALONE]).deploy();
    group.nodes[1].kill();
    group.expect("SET {b}k lost", "OK");
    group.nodes[0].restart();
    group.nodes[1].start();
    let is_waiting = |node: &&Server| field(node, "sync_reason").contains("ACCEPT-DATA-LOSS");
    // The voters may try either node in turn, and sentinels close connections as they do.
    wait_for("a master that is not ready, and names the way out", || {
        let Some(master) = group.nodes.iter().find(is_waiting) else { return false };
        let unready = master.http_get("/readyz");
        let refusal = master.try_call("GET {b}k").map(|reply| show(&reply)).unwrap_or_default();
        (unready.status == 503 && unready.body.contains("not in sync"))
            && (refusal.starts_with("-NOREPLICAS") && refusal.contains("ACCEPT-DATA-LOSS"))
    });
    assert!(group.nodes.iter().all(|node| field(node, "sync_state") != "serving"));
    wait_for("the loss to be accepted", || {
        let accepts = |node: &Server| {
            node.try_call("STANDFAST ACCEPT-DATA-LOSS").is_some_and(|reply| show(&reply) == "OK")
        };
        group.nodes.iter().any(|node| {
            field(node, "sync_state") == "serving" || (is_waiting(&node) && accepts(node))
        })
    });
    group.wait_until_whole();
    group.expect("GET {b}k", "nil");
}
