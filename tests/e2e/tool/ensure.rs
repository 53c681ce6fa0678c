//! `ensure`, and `del-node --drain`.

use serde_json::json;

use super::{Nodes, Outcome, command, tool};
use crate::harness::Product::Standfast;
use crate::harness::{Process, Route, Server, Writer, contents, wait_for};

const DEBUG: &str = "enable-debug-command yes";

impl Nodes {
    fn ensure(&self, shards: usize, replicas: usize, options: &str) -> Outcome {
        tool(&self.ensuring(shards, replicas, options))
    }

    fn ensuring(&self, shards: usize, replicas: usize, options: &str) -> String {
        format!(
            "cluster ensure --shards {shards} --replicas {replicas} {} {options}",
            self.addresses()
        )
    }

    /// Asserts that these nodes, and no others, are a sound and even cluster of this shape.
    #[track_caller]
    fn assert_shape(&self, shards: usize, replicas: usize) {
        let report = self.run("check", "--search-multiple-owners --json").json();
        let nodes = report["nodes"].as_array().unwrap();
        assert_eq!(nodes.len(), self.0.len(), "{report}");
        let masters: Vec<_> = nodes.iter().filter(|node| node["role"] == "master").collect();
        assert_eq!(masters.len(), shards, "{report}");
        for master in masters {
            assert!(master["slot_count"].as_u64().unwrap().abs_diff(16384 / shards as u64) < 2);
            let address = master["address"].as_str().unwrap();
            let server = self.0.iter().find(|node| node.address() == address).unwrap();
            let connected: usize = server.client().info("connected_slaves").parse().unwrap();
            assert!(connected >= replicas, "{report}");
        }
        assert_eq!(self.ensure(shards, replicas, "--json").json()["changed"], json!(false));
    }
}

#[test]
fn a_cluster_is_created_grown_and_shrunk_under_writes() {
    for lines in [&[][..], &["sync-replication yes"]] {
        let mut nodes = Nodes::start(Standfast, 6, lines);
        nodes.ensure(4, 1, "-y").fails_with("takes 8 nodes, and 6 answer");
        nodes.ensure(3, 1, "").fails_with("nobody answered");
        nodes.ensure(3, 1, "-y").succeeds();
        nodes.assert_shape(3, 1);
        nodes.fill(300);
        let (before, writer) = (nodes.contents(), Writer::start(Route::nodes(&nodes.0)));

        nodes.0.extend([(); 2].map(|()| Server::cluster(Standfast, lines)));
        assert!(nodes.ensure(4, 1, "-y").succeeds().contains("atomically"));
        nodes.assert_shape(4, 1);
        let leaving = [nodes.0.remove(7), nodes.0.remove(0)];
        nodes.ensure(3, 1, "-y").succeeds();
        nodes.assert_shape(3, 1);
        leaving
            .iter()
            .for_each(|node| assert_eq!(node.client().text("CLUSTER NODES").lines().count(), 1));

        writer.stop().assert_none_lost(Route::nodes(&nodes.0));
        assert_eq!(nodes.contents(), before);
    }
}

#[test]
fn nodes_that_are_still_starting_are_waited_for_on_request() {
    let mut nodes = Nodes::start(Standfast, 3, &[]);
    nodes.0[2].kill();
    nodes.ensure(3, 0, "-y").fails_with("takes 3 nodes, and 2 answer");
    nodes.ensure(4, 0, "-y --wait").fails_with("takes 4 nodes, and 2 answer");
    nodes.ensure(3, 0, "-y --wait --timeout 1").fails_with("waiting for the nodes to start");

    let mut client = nodes.0[0].client();
    let mut commands = || client.info("total_commands_processed").parse::<u64>().unwrap();
    let mut ensure = Process::spawn("ensure", command(&nodes.ensuring(3, 0, "-y --wait")));
    let mut last = commands();
    wait_for("the tool to look", || std::mem::replace(&mut last, commands()) + 1 < last);
    nodes.0[2].start();
    assert!(ensure.wait_exit().success(), "{}", ensure.output());
    nodes.assert_shape(3, 0);
}

#[test]
fn a_dead_master_is_replaced_and_replicas_become_shards() {
    let mut nodes = Nodes::start(Standfast, 6, &["cluster-node-timeout 3000"]);
    nodes.ensure(3, 1, "-y").succeeds();
    nodes.fill(300);
    let before = nodes.contents();
    let held = contents(&nodes.0[0]);
    wait_for("its replica to catch up", || nodes.0[3..].iter().any(|node| contents(node) == held));
    nodes.0[0].kill();
    let is_master = |node: &Server| node.client().info("role") == "master";
    wait_for("its replica to take over", || nodes.0[3..].iter().any(is_master));
    nodes.0[0] = Server::cluster(Standfast, &["cluster-node-timeout 3000"]);
    nodes.ensure(3, 1, "-y").succeeds();
    nodes.assert_shape(3, 1);
    nodes.ensure(5, 0, "-y").succeeds();
    nodes.assert_shape(5, 0);
    assert_eq!(nodes.contents(), before);
}

#[test]
fn a_run_that_is_stopped_in_a_migration_is_finished_by_the_next() {
    let mut nodes = Nodes::start(Standfast, 3, &[DEBUG]);
    nodes.ensure(3, 0, "-y").succeeds();
    nodes.fill(300);
    let before = nodes.contents();
    nodes.0.push(Server::cluster(Standfast, &[DEBUG]));
    let on_all = |line| {
        nodes.0.iter().map(|node| format!("{:?}", node.client().ok(line))).collect::<String>()
    };
    let sealed =
        || nodes.0.iter().any(|node| node.http_get("/v1/status").body.contains("\"sealed\""));
    on_all("DEBUG HOLD-MIGRATION sealed");
    for signal in [libc::SIGINT, libc::SIGKILL] {
        assert!(!sealed());
        let mut run = Process::spawn("ensure", command(&nodes.ensuring(4, 0, "-y")));
        wait_for("slots to be sealed", sealed);
        run.signal(signal);
        assert!(!run.wait_exit().success());
    }
    on_all("DEBUG HOLD-MIGRATION off");
    nodes.ensure(4, 0, "-y").succeeds();
    nodes.assert_shape(4, 0);
    assert_eq!(nodes.contents(), before);
}

#[test]
fn a_new_master_that_dies_at_the_commit_is_removed() {
    let lines = [DEBUG, "cluster-node-timeout 3000"];
    let nodes = Nodes::start(Standfast, 3, &lines);
    nodes.ensure(3, 0, "-y").succeeds();
    nodes.fill(300);
    let (before, mut new) = (nodes.contents(), Server::cluster(Standfast, &lines));
    tool(&format!("cluster add-node -y {} {}", new.address(), nodes.0[0].address())).succeeds();
    let (mut source, target) = (nodes.0[0].client(), new.client().text("CLUSTER MYID"));
    source.ok("DEBUG HOLD-MIGRATION committing");
    source.ok(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 999 NODE {target}"));
    wait_for("the commit", || new.http_get("/v1/status").body.contains("\"committing\""));
    new.kill();
    source.ok("DEBUG HOLD-MIGRATION off");
    nodes.ensure(3, 0, "-y").succeeds();
    nodes.assert_shape(3, 0);
    assert_eq!(nodes.contents(), before);
}

#[test]
fn a_shape_in_which_no_master_could_write_is_refused() {
    let nodes = Nodes::start(Standfast, 3, &["sync-replication yes"]);
    nodes.ensure(3, 0, "-y").fails_with("with min-sync-replicas 1 takes 6 nodes, and 3 answer");
}

#[test]
fn a_master_is_drained_and_removed() {
    let mut nodes = Nodes::formed(Standfast, 1);
    nodes.fill(300);
    let before = nodes.contents();
    let leaving = nodes.0.remove(2);
    nodes.run("del-node", &format!("{} -y", leaving.address())).fails_with("--drain");
    nodes.run("del-node", &format!("{} --drain -y", leaving.address())).succeeds();
    assert_eq!(nodes.checked(&nodes.0[0])["slot_count"], json!(8192));
    assert_eq!(nodes.checked(&leaving), json!(null));
    assert_eq!(nodes.contents(), before);
}
