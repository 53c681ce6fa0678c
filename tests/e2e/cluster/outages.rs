//! Shutdowns, restarts, and nodes that come back at new addresses.

use super::{Cluster, TIMEOUT};
use crate::harness::{Product, Route, Router, Server, renumber, wait_for, wait_for_some};

const FORGETFUL: [&str; 3] = ["save \"\"", "failover-on-crash no", "restart-grace 60"];

impl Cluster {
    /// Three masters, the first with a replica, where no crash is taken for a failure.
    pub(super) fn forgetful(replica: Product) -> Self {
        let mut cluster = Self::start(&[Product::Standfast; 3], &FORGETFUL);
        let lines = if replica == Product::Standfast { &FORGETFUL[..] } else { &[] };
        let replica = cluster.add(super::lone_node(replica, lines));
        cluster.replicate(replica, 0);
        cluster.wait_until_settled();
        // News of a replica reaches nodes.conf a moment later.
        cluster.nodes.iter().for_each(|node| _ = node.client().ok("CLUSTER SAVECONFIG"));
        cluster.write("old");
        cluster
    }

    fn write(&self, value: &str) {
        let mut client = self[0].client();
        client.ok(&format!("SET {{b}} {value}"));
        client.expect("WAIT 1 0", ":1");
    }

    /// Gives only the replica a snapshot with the latest value, and kills everything.
    pub(super) fn stop_with_uneven_snapshots(&mut self) {
        self.nodes.iter().for_each(|node| _ = node.client().ok("SAVE"));
        self.write("latest");
        self[3].client().ok("SAVE");
        self.nodes.iter_mut().for_each(Server::kill);
    }

    pub(super) fn start_with_seeds(&mut self, host: fn(&Server) -> String) {
        let seeds: Vec<_> =
            self.nodes.iter().map(|it| format!("{}:{}", host(it), it.port())).collect();
        for node in &mut self.nodes {
            node.configure(&format!("cluster-seeds {}", seeds.join(",")));
            node.start();
        }
    }

    /// Checks that a cluster that was stopped with uneven snapshots is whole at its new addresses.
    pub(super) fn assert_reunited(&self) {
        self[0].wait_for_info("role", "slave");
        self.wait_until_settled();
        self[3].client().expect("GET {b}", "latest");
        self.wait_for_addresses();
    }

    pub(super) fn wait_for_addresses(&self) {
        for node in &self.nodes {
            wait_for("a node to list the new addresses", || {
                let table = node.client().text("CLUSTER NODES");
                self.nodes.iter().all(|other| table.contains(&other.address()))
            });
        }
    }

    fn assert_replica_took_over(&self, value: &str) {
        self[0].wait_for_info("role", "slave");
        self.wait_until_settled();
        assert_eq!(Router::new(Route::nodes(&self.nodes)).ok("GET {b}").as_str(), Some(value));
        assert_eq!(self[0].client().integer("DBSIZE"), 1);
    }
}

fn assert_hands_over(replica: Product) {
    let mut cluster = Cluster::forgetful(replica);
    let writer = cluster.writer();
    assert!(cluster[0].terminate().success());
    assert_eq!(cluster[3].client().info("role"), "master");
    cluster.assert_none_lost(writer);
}

#[test]
fn a_master_hands_over_before_it_exits() {
    assert_hands_over(Product::Standfast);
}

#[test]
fn a_shutdown_and_an_operator_make_one_failover() {
    let mut cluster = Cluster::of(Product::Standfast, 4);
    let second = cluster.add(super::lone_node(Product::Standfast, &[]));
    cluster.replicate(second, 0);
    cluster.wait_until_settled();
    let (writer, mut master) = (cluster.writer(), cluster[0].client());
    // Without a majority no election ends, so neither request is done with before the other comes.
    (1..3).for_each(|voter| cluster[voter].freeze());
    master.send("SHUTDOWN NOSAVE");
    cluster[second].client().ok("CLUSTER FAILOVER");
    (1..3).for_each(|voter| cluster[voter].thaw());
    assert!(cluster[0].wait_exit().success());
    cluster.assert_none_lost(writer);
    let won = |node: &Server| node.log().matches("Won the election").count();
    assert_eq!(cluster.nodes.iter().map(won).sum::<usize>(), 1);
}

fn assert_restart_wipes_nothing(replica: Product, has_snapshot: bool) {
    let mut cluster = Cluster::forgetful(replica);
    if has_snapshot {
        cluster[0].client().ok("SAVE");
    }
    cluster.write("latest");
    cluster[0].kill();
    cluster[0].start();
    cluster[0].client().expect_error("SET {b} lost", "");
    cluster.assert_replica_took_over("latest");
}

#[test]
fn a_restarted_master_takes_no_write_and_wipes_no_replica() {
    assert_restart_wipes_nothing(Product::Standfast, false);
    assert_restart_wipes_nothing(Product::Standfast, true);
}

#[test]
#[ignore = "needs redis-server"]
fn a_redis_replica_takes_over_from_a_master_that_exits_or_restarts() {
    assert_hands_over(Product::Redis7);
    assert_restart_wipes_nothing(Product::Redis7, false);
}

#[test]
fn after_a_stop_of_everything_the_latest_snapshot_wins_although_it_comes_last() {
    let mut cluster = Cluster::forgetful(Product::Standfast);
    cluster.stop_with_uneven_snapshots();
    cluster.nodes.iter_mut().for_each(Server::start);
    cluster.assert_replica_took_over("latest");
}

#[test]
fn nodes_that_have_all_moved_find_each_other_through_seeds() {
    let mut old = Cluster::forgetful(Product::Standfast);
    old.stop_with_uneven_snapshots();
    let lines = [&FORGETFUL[..], &[TIMEOUT]].concat();
    let moved = |node: &Server| node.moved(&["nodes.conf", "dump.rdb"], &lines);
    let mut new = Cluster { nodes: old.nodes.iter().map(moved).collect() };
    new.start_with_seeds(|_| "localhost".into());
    new.assert_replica_took_over("latest");
}

#[test]
fn nodes_with_new_ip_addresses_find_each_other_through_seeds() {
    let mut cluster = Cluster::forgetful(Product::Standfast);
    cluster.stop_with_uneven_snapshots();
    renumber(&mut cluster.nodes, 1);
    cluster.start_with_seeds(|node| node.ip().to_string());
    cluster.assert_reunited();
}

#[test]
fn a_new_master_that_dies_at_once_is_replaced_too() {
    let mut cluster = Cluster::of(Product::Standfast, 7);
    cluster[0].kill();
    let is_master = |node: &Server| node.client().info("role") == "master";
    let second =
        wait_for_some("a promotion", || [3, 6].into_iter().find(|&it| is_master(&cluster[it])));
    let third = 9 - second;
    cluster[third].wait_for_info("master_port", &cluster[second].port().to_string());
    cluster[second].kill();
    cluster[third].wait_for_info("role", "master");
    cluster.wait_until_settled();
}

#[test]
fn masters_that_die_together_are_all_replaced() {
    let mut cluster = Cluster::of(Product::Standfast, 5);
    // Two more voters, so that a majority is left.
    for slot in [16382, 16383] {
        let voter = cluster.add(super::lone_node(Product::Standfast, &[]));
        cluster.wait_until_settled();
        cluster.move_slot(slot, 2, voter);
    }
    cluster.wait_until_settled();
    (0..2).for_each(|master| cluster[master].kill());
    (3..5).for_each(|replica| cluster[replica].wait_for_info("role", "master"));
    cluster.wait_until_settled();
}
