//! Changes of master that lose nothing.

use super::{Deployment, Extras, OURS};
use crate::harness::{Product, Writer, show, wait_for};

/// Changes the master of a deployment under writes, and checks that each survives.
fn assert_lossless(
    nodes: &[Product],
    sentinels: &[Product],
    change: fn(&mut Deployment),
) -> Deployment {
    let mut deployment = Deployment::start(nodes, sentinels);
    let writer = Writer::start(deployment.route());
    change(&mut deployment);
    deployment.wait_until_followed(deployment.wait_for_successor(0));
    writer.wait_for_more(20);
    writer.stop().assert_none_lost(deployment.route());
    deployment
}

fn by_operator(deployment: &mut Deployment) {
    deployment.sentinels[0].client().ok("SENTINEL FAILOVER main COORDINATED");
}

fn by_sigterm(deployment: &mut Deployment) {
    assert!(deployment.nodes[0].terminate().success());
}

#[test]
fn an_operator_loses_no_write() {
    assert_lossless(&OURS, &OURS, by_operator);
}

#[test]
fn a_synchronous_group_hands_over_too() {
    let extras = Extras { node_lines: &["sync-replication yes"], ..Extras::default() };
    let mut deployment = Deployment::with(&OURS, &OURS, extras);
    let writer = Writer::start(deployment.route());
    wait_for("a replica that may be promoted", || {
        show(&deployment.sentinels[0].client().call("SENTINEL FAILOVER main")) == "OK"
    });
    deployment.wait_until_followed(deployment.wait_for_successor(0));
    writer.wait_for_more(20);
    writer.stop().assert_none_lost(deployment.route());
}

#[test]
fn a_master_hands_over_before_it_exits() {
    let deployment = assert_lossless(&OURS, &OURS, by_sigterm);
    assert!(deployment.nodes[0].log().contains("the replica has taken over"));
    assert!(deployment.sentinels.iter().all(|it| !it.log().contains("send-slaveof-noone")));
}

#[test]
fn sentinels_follow_a_swap_that_they_did_not_order() {
    assert_lossless(&OURS, &OURS, |deployment| _ = deployment.nodes[0].client().ok("FAILOVER"));
}

#[test]
fn a_shutdown_and_two_operators_make_one_failover() {
    let deployment = assert_lossless(&OURS, &OURS, |deployment| {
        // The replicas cannot catch up, so no request is done with before the last has come.
        deployment.nodes[1..].iter_mut().for_each(|node| node.freeze());
        let mut operators = [1, 2].map(|index| deployment.sentinels[index].client());
        let mut master = deployment.nodes[0].client();
        master.send("SHUTDOWN NOSAVE");
        operators.iter_mut().for_each(|operator| operator.send("SENTINEL FAILOVER main"));
        operators.iter_mut().for_each(|operator| _ = operator.read());
        deployment.nodes[1..].iter_mut().for_each(|node| node.thaw());
        assert!(deployment.nodes[0].wait_exit().success());
    });
    let promotions =
        deployment.sentinels.iter().map(|it| it.log().matches("+promoted-slave").count());
    assert_eq!(promotions.sum::<usize>(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_nodes_are_switched_without_loss() {
    assert_lossless(&[Product::Redis7; 3], &OURS, by_operator);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_sentinels_vote_for_a_handover() {
    assert_lossless(&OURS, &[Product::Standfast, Product::Redis7, Product::Redis7], by_sigterm);
}

#[test]
#[ignore = "needs redis-server"]
fn a_master_has_redis_sentinels_replace_it_before_it_exits() {
    let deployment = assert_lossless(&OURS, &[Product::Redis7; 3], by_sigterm);
    assert!(deployment.nodes[0].log().contains("waiting for a replica to be promoted"));
}
