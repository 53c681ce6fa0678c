//! Kills each side of an atomic migration in each of its phases.

use super::migration::{DEBUG, await_job, fill, release};
use super::{Cluster, lone_node};
use crate::harness::Product::Standfast;
use crate::harness::{Route, Router, Writer, contents, show, wait_for, wait_for_some};

/// Each phase, and whether the target has committed by then. `COMMIT` may still be on its way.
const PHASES: [(&str, Option<bool>); 6] = [
    ("snapshotting", Some(false)),
    ("replicating", Some(false)),
    ("sealed", Some(false)),
    ("committing", None),
    ("releasing", Some(true)),
    ("success", Some(true)),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Source,
    Target,
}

#[test]
fn a_restart_of_either_side_leaves_one_owner_with_every_write() {
    kill_in_each_phase(3, &["appendonly yes"], true);
}

#[test]
fn a_failover_of_either_side_leaves_one_owner_with_all_the_data() {
    kill_in_each_phase(6, &[], false);
}

#[test]
fn with_sync_replication_a_failover_of_either_side_loses_no_write() {
    kill_in_each_phase(6, &["sync-replication yes"], true);
}

#[test]
fn a_target_that_has_no_slots_yet_can_be_replaced() {
    for (mode, is_sync) in [("sync-replication no", false), ("sync-replication yes", true)] {
        let lines = [DEBUG, mode, "min-sync-replicas 0", "cluster-allow-replica-migration no"];
        let mut cluster = Cluster::start(&[Standfast; 3], &lines);
        let [mut target, mut heir] = [(); 2].map(|()| cluster.add(lone_node(Standfast, &lines)));
        cluster.replicate(heir, target);
        Router::new(Route::nodes(&cluster.nodes)).ok("SET {b} first");
        for (phase, is_committed) in [("sealed", false), ("committing", true)] {
            cluster.wait_until_settled();
            wait_for("the heir to be in sync", || {
                cluster[heir].client().try_info("sync_member").is_none_or(|it| it == "1")
            });
            cluster.migrate_until(0, target, phase);
            if is_committed {
                await_job(&cluster[target], "committing");
                cluster.await_copy_on(heir, target);
            }
            cluster[target].kill();
            release(&cluster[0]);
            // Without sync-replication the election waits out the timeout, which once is enough.
            if !is_sync && !is_committed {
                cluster[heir].client().ok("CLUSTER FAILOVER FORCE");
            }
            cluster[heir].wait_for_info("role", "master");
            let owner = &cluster[if is_committed { heir } else { 0 }];
            wait_for("the owner to serve", || show(&owner.client().call("GET {b}")) == "first");
            cluster[target].start();
            cluster[target].wait_for_info("master_port", &cluster[heir].port().to_string());
            std::mem::swap(&mut target, &mut heir);
        }
    }
}

fn kill_in_each_phase(size: usize, lines: &[&str], writes: bool) {
    let lines = [lines, &[DEBUG, "cluster-allow-replica-migration no"]].concat();
    let mut cluster = Cluster::start(&vec![Standfast; size], &lines);
    let route = Route::nodes(&cluster.nodes);
    Router::new(route.clone()).ok("SET {b} first");
    fill(&cluster[0]);
    let filled = contents(&cluster[0]);
    let mut router = Router::new(route.clone());
    let writer = writes
        .then(|| Writer::with(move |key| router.try_ok(&format!("SADD {{b}}all {key}")).is_some()));
    // The masters of the shard that has the slots, and of the other.
    let [mut owner, mut other] = [0, 1];
    for ((phase, is_committed), victim) in
        PHASES.into_iter().flat_map(|phase| [(phase, Victim::Source), (phase, Victim::Target)])
    {
        eprintln!("killing the {victim:?} in the phase {phase}");
        cluster.await_copy(owner);
        cluster.migrate_until(owner, other, phase);
        let dead = if victim == Victim::Source { owner } else { other };
        cluster[dead].kill();
        if victim == Victim::Target {
            release(&cluster[owner]);
        }
        let heir = cluster.bring_back(dead);
        *(if victim == Victim::Source { &mut owner } else { &mut other }) = heir;
        let serves = |node: usize| cluster[node].client().call("GET {b}").as_str() == Some("first");
        let has_moved = is_committed.unwrap_or_else(|| {
            wait_for_some("either side to serve", || {
                [owner, other].into_iter().find(|&node| serves(node))
            }) == other
        });
        if has_moved {
            std::mem::swap(&mut owner, &mut other);
        }
        wait_for("the expected owner to serve", || serves(owner));
        cluster.wait_until_settled();
        wait_for("the other to have no keys", || {
            cluster[other].client().call("DBSIZE").as_integer() == Some(0)
        });
        assert!(serves(owner) && !serves(other));
        let mut found = contents(&cluster[owner]);
        found.retain(|key, _| !key.contains("{b}all"));
        assert_eq!(found, filled);
        for node in &cluster.nodes {
            assert!(!node.client().text("CLUSTER NODES").contains('['), "a slot is open");
        }
        writer.iter().for_each(|writer| writer.wait_for_more(3));
    }
    if let Some(writer) = writer {
        let (written, kept) = (writer.stop().keys, cluster[owner].client().list("SMEMBERS {b}all"));
        let kept: std::collections::HashSet<_> = kept.into_iter().collect();
        assert_eq!(written.iter().find(|key| !kept.contains(*key)), None);
    }
}

impl Cluster {
    fn partner(&self, node: usize) -> usize {
        (node + 3) % self.nodes.len()
    }

    /// Waits until a master's replica, if it has one, has all that the master has now.
    fn await_copy(&self, master: usize) {
        self.await_copy_on(self.partner(master), master);
    }

    fn await_copy_on(&self, replica: usize, master: usize) {
        let offset =
            |node: usize| self[node].client().info("master_repl_offset").parse::<u64>().unwrap();
        let goal = offset(master);
        wait_for("the replica to catch up", || offset(replica) >= goal);
    }

    /// Restarts a master, after promoting its replica if it has one, and returns the shard's master.
    fn bring_back(&mut self, dead: usize) -> usize {
        let heir = self.partner(dead);
        if heir != dead {
            self[heir].client().call("CLUSTER FAILOVER FORCE");
            self[heir].wait_for_info("role", "master");
        }
        self[dead].start();
        if heir != dead {
            self[dead].wait_for_info("master_port", &self[heir].port().to_string());
        }
        heir
    }
}
