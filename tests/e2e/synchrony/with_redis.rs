//! Real Redis in the group, where the promise cannot hold.

use super::{Mode, Plan, field, replicate};
use crate::harness::Product::{Redis7, Standfast};
use crate::harness::{Server, show, wait_for};

in_each_mode! {
    #[ignore = "needs redis-server"]
    a_redis_replica_is_warned_of_and_never_promoted,
}

fn a_redis_replica_is_warned_of_and_never_promoted(mode: Mode) {
    let mut group = Plan::new(mode, 1, &["min-sync-replicas 0"]).deploy();
    let master = &group.nodes[0];
    let redis = match mode {
        Mode::Sentinel => Server::node(Redis7, &[&master.replicaof(), "replica-priority 1"]),
        Mode::Cluster => Server::cluster(Redis7, &["cluster-node-timeout 30000"]),
    };
    if mode == Mode::Cluster {
        for node in group.nodes.iter().chain(&group.voters) {
            redis.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", node.port()));
        }
        replicate(&redis, master);
    }
    redis.wait_for_info("master_link_status", "up");
    assert!(field(master, "sync_warning").contains("cannot hold"));
    assert_eq!(field(master, "sync_replicas"), "1");
    if mode == Mode::Sentinel {
        for sentinel in &group.voters {
            wait_for("discovery", || sentinel.client().info("master0").contains("slaves=2"));
        }
    }

    group.nodes.iter_mut().rev().for_each(Server::kill);
    let refusal = match mode {
        Mode::Sentinel => "-failover-abort-no-good-slave",
        Mode::Cluster => "sync-replication cannot hold on a node that is not Standfast's",
    };
    if mode == Mode::Cluster {
        redis.client().ok("CLUSTER FAILOVER FORCE");
    }
    wait_for(refusal, || group.voters.iter().any(|voter| voter.log().contains(refusal)));
    assert_eq!(field(&redis, "role"), "slave");
}

#[test]
#[ignore = "needs redis-server"]
fn under_a_redis_sentinel_a_master_refuses_and_says_why() {
    let master = Server::node(Standfast, &["sync-replication yes"]);
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", master.port());
    let _sentinel = Server::sentinel(Redis7, &[&monitor]);
    wait_for("the refusal", || {
        show(&master.client().call("GET k")).starts_with("-NOREPLICAS sync-replication cannot hold")
    });
}

#[test]
#[ignore = "needs redis-server"]
fn the_replica_of_a_redis_master_says_that_the_promise_cannot_hold() {
    let master = Server::node(Redis7, &[]);
    let replica = Server::node(Standfast, &["sync-replication yes", &master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    assert!(field(&replica, "sync_warning").contains("cannot hold"));
}
