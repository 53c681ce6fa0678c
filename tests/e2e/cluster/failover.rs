//! Losing a master, by accident and by design.

use redis::Commands;
use redis::cluster::ClusterConnection;

use super::Cluster;
use crate::harness::{Product::Standfast, show, wait_for, wait_for_some};

#[test]
fn a_client_carries_on_when_a_master_is_killed() {
    // Only the crash itself can explain a failover before the test's deadline.
    let mut cluster = Cluster::start(&[Standfast; 6], &["cluster-node-timeout 600000"]);
    let mut connection = cluster.connect();
    let () = connection.set("{b}", "before").unwrap();
    wait_for("the replica to have it", || cluster[3].client().integer("DBSIZE") == 1);
    cluster[0].kill();
    assert_eq!(read(&cluster, &mut connection), "before");
    let () = connection.set("{b}", "after").unwrap();

    cluster[0].start();
    cluster[0].wait_for_info("master_link_status", "up");
    cluster.wait_until_settled();
    cluster[3].kill();
    assert_eq!(read(&cluster, &mut connection), "after");
}

/// This client looks at the slots again only when it is redirected, which a dead node cannot do.
/// So an application has to connect anew after an error.
fn read(cluster: &Cluster, connection: &mut ClusterConnection) -> String {
    wait_for_some("a read", || {
        connection.get("{b}").inspect_err(|_| *connection = cluster.connect()).ok()
    })
}

#[test]
fn a_frozen_master_is_replaced_and_sends_its_clients_on() {
    let mut cluster = Cluster::of(Standfast, 4);
    let mut client = cluster[0].client();
    client.send("BLPOP {b} 0");
    cluster[0].wait_for_info("blocked_clients", "1");
    cluster[0].freeze();
    (1..4).for_each(|node| _ = cluster[node].client().ok("CONFIG SET cluster-node-timeout 1500"));
    cluster[3].wait_for_info("role", "master");
    cluster[0].thaw();
    let reply = show(&client.read());
    assert!(reply.starts_with("-MOVED 3300") || reply.starts_with("-UNBLOCKED"), "{reply}");
    cluster.wait_until_settled();
    cluster[0].client().expect("GET {b}", &format!("-MOVED 3300 {}", cluster[3].address()));
}

#[test]
fn a_restarted_master_feeds_no_replica_until_its_role_is_confirmed() {
    let mut cluster = Cluster::start(&[Standfast; 4], &["save \"\""]);
    cluster[0].client().pipeline(["SET {b} kept", "WAIT 1 0", "CLUSTER SAVECONFIG"]);
    [1, 2].into_iter().for_each(|master| cluster[master].freeze());
    cluster[0].restart();
    cluster[3].wait_for_log("until the cluster confirms");
    cluster[3].client().expect("DBSIZE", ":1");
}

#[test]
fn planned_failovers_lose_no_write_and_fail_none() {
    let cluster = Cluster::of(Standfast, 4);
    let writer = cluster.writer();
    for replica in [3, 0, 3] {
        writer.wait_for_more(20);
        cluster.switch_to(replica);
    }
    assert_eq!(cluster.assert_none_lost(writer).failures, 0);
}

#[test]
fn a_forced_failover_needs_no_master_and_a_takeover_no_majority() {
    let mut cluster = Cluster::start(&[Standfast; 5], &["cluster-replica-no-failover yes"]);
    cluster[0].kill();
    cluster[3].client().ok("CLUSTER FAILOVER FORCE");
    cluster[3].wait_for_info("role", "master");
    cluster.wait_until_settled();
    [1, 2].into_iter().for_each(|master| cluster[master].kill());
    cluster[4].client().ok("CLUSTER FAILOVER TAKEOVER");
    let moved = format!("-MOVED 7365 {}", cluster[4].address());
    cluster[2].start();
    wait_for("the others to accept it", || show(&cluster[2].client().call("GET {c}")) == moved);
}

#[test]
fn a_rolling_upgrade_loses_nothing() {
    let mut cluster = Cluster::of(Standfast, 6);
    let writer = cluster.writer();
    cluster.roll([0, 1, 2], Standfast, &writer);
    cluster.assert_none_lost(writer);
}
