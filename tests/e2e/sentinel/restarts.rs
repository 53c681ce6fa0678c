//! Masters that restart before anyone notices, alone or with everything else.

use std::fs;

use super::{Deployment, Extras, OURS};
use crate::harness::{Product, Router, Server, show, wait_for};

impl Deployment {
    /// Nodes that save only when told to, under sentinels that take no crash for a failure.
    pub(super) fn forgetful(nodes: &[Product], sentinels: &[Product], lines: &[&str]) -> Self {
        let node_lines = &[&["save \"\""], lines].concat();
        let ours = sentinels[0] == Product::Standfast;
        let sentinel_lines: &[_] = if ours { &["failover-on-crash no"] } else { &[] };
        let deployment = Self::with(
            nodes,
            sentinels,
            Extras { node_lines, sentinel_lines, ..Extras::default() },
        );
        deployment.wait_until_watched();
        for sentinel in &deployment.sentinels {
            sentinel.client().ok("SENTINEL FLUSHCONFIG");
        }
        deployment.write("old");
        deployment
    }

    pub(super) fn wait_until_watched(&self) {
        for node in self.nodes.iter().filter(|node| node.product() == Product::Standfast) {
            wait_for("a node to know that it is watched", || memory(node).exists());
        }
    }

    /// Sets `key` on the first node and its replicas.
    pub(super) fn write(&self, value: &str) {
        let (mut client, replicas) = (self.nodes[0].client(), self.nodes.len() - 1);
        client.ok(&format!("SET key {value}"));
        client.expect(&format!("WAIT {replicas} 0"), &format!(":{replicas}"));
    }

    /// Gives only the last node a snapshot with the latest value, and kills everything.
    pub(super) fn stop_with_uneven_snapshots(&mut self) {
        self.nodes.iter().for_each(|node| _ = node.client().ok("SAVE"));
        self.write("latest");
        self.nodes[2].client().ok("SAVE");
        self.sentinels.iter_mut().chain(&mut self.nodes).for_each(Server::kill);
    }

    pub(super) fn assert_everywhere(&mut self, master: usize, value: &str) {
        self.wait_until_followed(master);
        for node in &self.nodes {
            wait_for(&format!("{value:?} to reach every node"), || {
                node.try_call("GET key").is_some_and(|it| show(&it) == value)
            });
        }
    }
}

fn memory(node: &Server) -> std::path::PathBuf {
    node.dir().join(format!("standfast-{}.watched", node.port()))
}

#[test]
fn a_restarted_master_takes_no_write_and_wipes_no_replica() {
    for has_snapshot in [false, true] {
        let mut deployment = Deployment::forgetful(&OURS, &OURS, &["restart-grace 600"]);
        if has_snapshot {
            deployment.nodes[0].client().ok("SAVE");
        }
        deployment.write("latest");
        deployment.sentinels.iter_mut().for_each(Server::kill);
        deployment.nodes[0].kill();
        deployment.nodes[0].start();
        deployment.nodes[0].client().expect_error("SET key lost", "LOADING");
        deployment.nodes[0].client().expect_error("GET key", "LOADING");
        deployment.sentinels.iter_mut().for_each(Server::start);
        deployment.assert_everywhere(deployment.wait_for_successor(0), "latest");
    }
}

fn assert_replicas_defend_themselves(nodes: &[Product], sentinels: &[Product]) {
    let mut deployment = Deployment::forgetful(nodes, sentinels, &[]);
    deployment.nodes[0].kill();
    _ = fs::remove_file(memory(&deployment.nodes[0]));
    deployment.nodes[0].start();
    deployment.assert_everywhere(deployment.wait_for_successor(0), "old");
}

#[test]
fn replicas_defend_themselves_against_a_master_that_lost_its_disk() {
    assert_replicas_defend_themselves(&OURS, &OURS);
}

#[test]
#[ignore = "needs redis-server"]
fn replicas_defend_themselves_against_redis_and_under_its_sentinels() {
    assert_replicas_defend_themselves(&[Product::Redis7, OURS[0], OURS[0]], &OURS);
    assert_replicas_defend_themselves(&OURS, &[Product::Redis7; 3]);
}

#[test]
fn a_master_goes_on_by_itself_when_its_sentinels_are_gone_for_good() {
    let mut deployment = Deployment::forgetful(&OURS[..2], &OURS, &["restart-grace 1"]);
    deployment.sentinels.clear();
    deployment.nodes[0].kill();
    deployment.nodes[0].start();
    deployment.nodes[0].wait_for_log("going on as the master");
    deployment.nodes[0].client().ok("SET key new");
    deployment.assert_everywhere(0, "new");
}

#[test]
fn a_master_goes_on_when_no_replica_may_take_over() {
    let mut deployment = Deployment::forgetful(&OURS[..2], &OURS, &["replica-priority 0"]);
    deployment.nodes[0].kill();
    deployment.nodes[0].start();
    Router::new(deployment.route()).ok("SET key new");
    deployment.assert_everywhere(0, "new");
}

#[test]
fn after_a_stop_of_everything_the_latest_snapshot_wins_although_it_comes_last() {
    let mut deployment = Deployment::forgetful(&OURS, &OURS, &[]);
    deployment.stop_with_uneven_snapshots();
    deployment.sentinels.iter_mut().chain(&mut deployment.nodes).for_each(Server::start);
    assert_eq!(deployment.wait_for_successor(0), 2);
    deployment.assert_everywhere(2, "latest");
}
