//! `FAILOVER`, between a master and its replica.

use crate::harness::{Product, Server};

on_each_product!(mistakes_are_refused, a_swap_can_time_out_be_aborted_or_be_forced);

fn pair(master: Product, replica: Product) -> (Server, Server) {
    let master = Server::node(master, &[]);
    let replica = Server::node(replica, &[&master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    let mut client = master.client();
    client.ok("SET before kept");
    client.expect("WAIT 1 0", ":1");
    (master, replica)
}

fn assert_swaps(master: Product, replica: Product) {
    let (old, new) = pair(master, replica);
    let mut client = old.client();
    let replies = client.pipeline(["INCR count", "FAILOVER", "INCR count"]);
    assert!(crate::harness::show(&replies[2]).contains("READONLY"), "{replies:?}");
    old.wait_for_info("master_link_status", "up");
    assert_eq!(client.info("master_failover_state"), "no-failover");
    let mut client = new.client();
    client.expect("INCR count", ":2");
    assert_eq!(client.info("sync_full"), "0");
}

#[test]
fn the_roles_are_swapped_without_a_snapshot() {
    assert_swaps(Product::Standfast, Product::Standfast);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_can_be_on_either_side() {
    assert_swaps(Product::Standfast, Product::Redis7);
    assert_swaps(Product::Redis7, Product::Standfast);
}

fn mistakes_are_refused(product: Product) {
    let (master, replica) = pair(product, product);
    for (server, line, error) in [
        (&master, "FAILOVER ABORT", "ERR No failover in progress."),
        (&master, "FAILOVER TIMEOUT 0", "ERR FAILOVER timeout must be greater than 0"),
        (&master, "FAILOVER FORCE", "ERR FAILOVER with force option requires both"),
        (&master, "FAILOVER TO 127.0.0.1 1", "ERR FAILOVER target HOST and PORT is not a replica."),
        (&master, "FAILOVER TO 127.0.0.1", "ERR syntax error"),
        (&master, "PSYNC x 1 FAILOVER", "ERR PSYNC FAILOVER can't be sent to a master."),
        (&replica, "FAILOVER", "ERR FAILOVER is not valid when server is a replica."),
        (&replica, "PSYNC x 1 FAILOVER", "ERR PSYNC FAILOVER replid must match my replid."),
        (&Server::node(product, &[]), "FAILOVER", "ERR FAILOVER requires connected replicas."),
    ] {
        server.client().expect_error(line, error);
    }
}

fn a_swap_can_time_out_be_aborted_or_be_forced(product: Product) {
    let (master, mut replica) = pair(product, product);
    let mut client = master.client();
    replica.freeze();
    client.ok("SET unseen yet");
    client.ok("FAILOVER TIMEOUT 10");
    client.ok("SET after timeout");

    client.ok("FAILOVER");
    assert_eq!(client.info("master_failover_state"), "waiting-for-sync");
    client.expect_error("REPLICAOF NO ONE", "ERR REPLICAOF not allowed while failing over.");
    client.ok("FAILOVER ABORT");
    client.ok("SET after abort");

    client.ok(&format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 10 FORCE", replica.port()));
    master.wait_for_info("master_failover_state", "failover-in-progress");
    replica.thaw();
    master.wait_for_info("master_link_status", "up");
    assert_eq!(replica.client().info("role"), "master");
}
