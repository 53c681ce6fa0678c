//! `standfast recover`.

use super::{Group, Mode, Plan, field};
use crate::harness::{Product, Server, wait_for};
use crate::tool::tool;

in_each_mode! {
    the_longest_copy_takes_over_once_the_operator_agrees,
    members_that_have_only_their_snapshots_go_on_with_the_latest,
}

/// Stops both replicas, the second after one more write, and then kills the only member.
fn lose_the_only_member(mode: Mode) -> Group {
    let mut group = Plan::new(mode, 2, &["min-sync-replicas 0", "save 3600 1"]).deploy();
    assert!(
        tool(&format!("recover {}", group.nodes[1].address())).succeeds().contains("nothing to")
    );
    for (replica, value) in [(1, "older"), (2, "newer")] {
        group.expect(&format!("SET {{b}}k {value}"), "OK");
        assert!(group.nodes[replica].terminate().success());
    }
    group.expect("SET {b}k lost", "OK");
    group.nodes[0].kill();
    for replica in &mut group.nodes[1..] {
        replica.start();
        wait_for("a replica to learn that it is no member", || {
            field(replica, "sync_data") == "unlisted" && field(replica, "sync_member") == "0"
        });
    }
    group
}

fn the_longest_copy_takes_over_once_the_operator_agrees(mode: Mode) {
    let group = lose_the_only_member(mode);
    // The shorter copy knows only the dead master.
    let recover = format!("recover {}", group.nodes[1].address());
    tool(&recover).fails_with("add --yes");
    assert!(group.nodes.iter().all(|node| field(node, "sync_state") != "serving"));

    let output = tool(&format!("{recover} --yes")).succeeds();
    for expected in [
        format!("{} has the longest copy", group.nodes[2].address()),
        format!("{} does not answer", group.nodes[0].address()),
        format!("its master is {}", group.nodes[2].address()),
    ] {
        assert!(output.contains(&expected), "{output}");
    }
    group.expect("GET {b}k", "newer");
    wait_for("the other copy to rejoin", || field(&group.nodes[1], "sync_member") == "1");
}

fn members_that_have_only_their_snapshots_go_on_with_the_latest(mode: Mode) {
    let mut group = Plan::new(mode, 2, &[]).deploy();
    for (node, value) in [(0, "oldest"), (2, "older"), (1, "newer")] {
        group.expect(&format!("SET {{b}}k {value}"), "OK");
        group.nodes[node].client().ok("SAVE");
    }
    group.nodes.iter().for_each(|node| assert_eq!(field(node, "sync_data"), "whole"));
    group.nodes.iter_mut().for_each(Server::freeze);
    group.nodes.iter_mut().for_each(Server::kill);
    group.nodes.iter_mut().for_each(Server::start);
    for node in &group.nodes {
        wait_for("a node to rate its data", || field(node, "sync_data") == "lossy");
    }
    let output = tool(&format!("recover {} --yes", group.voters[0].address())).succeeds();
    assert!(output.contains(&format!("its master is {}", group.nodes[1].address())), "{output}");
    group.wait_until_whole();
    group.expect("GET {b}k", "newer");
}

#[test]
fn a_group_without_the_mode_gets_only_a_warning() {
    let node = Server::node(Product::Standfast, &[]);
    let output = tool(&format!("recover {} --yes", node.address())).succeeds();
    assert!(output.contains("runs without sync-replication"), "{output}");
}
