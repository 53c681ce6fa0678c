//! `/v1/topology` and `/v1/role/*`.

use serde_json::{Value, json};

use super::{Group, MARKUP, cluster, column, get, hold_migration, id, list};
use crate::harness::Product::Standfast;
use crate::harness::{Server, wait_for, wait_for_some};

/// The statuses of `/v1/role/master` and `/v1/role/replica`.
fn roles(server: &Server) -> [u16; 2] {
    ["master", "replica"].map(|role| server.http_get(&format!("/v1/role/{role}")).status)
}

fn first_group(server: &Server) -> Value {
    get(server, "/v1/topology")["groups"][0].take()
}

#[test]
fn a_load_balancer_finds_the_master_before_and_after_a_failover() {
    let mut group = Group::start("main", &[]);
    let answers: Vec<_> = group.nodes.iter().chain(&group.sentinels[..1]).map(roles).collect();
    assert_eq!(answers, [[200, 503], [503, 200], [503, 200], [503, 503]]);
    group.nodes[0].kill();
    assert_eq!(roles(group.wait_for_failovers(1)), [200, 503]);
    // Its file still makes it a master, and it must not say so for a moment.
    group.nodes[0].start();
    wait_for("the old master to be a replica", || {
        let [as_master, as_replica] = roles(&group.nodes[0]);
        assert_eq!(as_master, 503);
        as_replica == 200
    });
}

#[test]
fn a_replica_without_its_master_is_in_neither_role_and_says_why() {
    let mut master = Server::node(Standfast, &[]);
    let replica = Server::node(Standfast, &[&master.replicaof()]);
    wait_for("the replica to be ready", || roles(&replica) == [503, 200]);
    master.kill();
    wait_for("the replica to notice", || roles(&replica) == [503, 503]);
    for path in ["/readyz", "/v1/role/replica"] {
        assert_eq!(replica.http_get(path).body, "not ready: not in sync with the master\n");
    }
    assert_eq!(get(&replica, "/v1/status")["reason"], "not in sync with the master");
    assert_eq!(
        column(&first_group(&replica)["members"], "health"),
        json!(["suspected", "syncing"])
    );
}

#[test]
fn a_sentinel_and_a_master_show_roles_lag_and_health() {
    let mut group = Group::start(MARKUP, &["sync-replication yes"]);
    let seen = first_group(&group.sentinels[0]);
    assert_eq!((&seen["name"], &seen["quorum"]), (&json!(MARKUP), &json!(2)));
    assert_eq!(seen["members"][0]["address"], group.nodes[0].address());
    let expected = json!(["master", "replica", "replica", "sentinel", "sentinel", "sentinel"]);
    assert_eq!(column(&seen["members"], "role"), expected);
    let own = first_group(&group.nodes[0]);
    assert_eq!((&own["name"], &own["members"][0]["myself"]), (&json!(MARKUP), &json!(true)));
    assert_eq!(list(&column(&own["members"], "in_sync"))[..3], [true, true, true]);

    // A message is replicated, and its reply waits for no replica.
    group.nodes[1].freeze();
    group.nodes[0].client().ok(&format!("PUBLISH channel {}", "x".repeat(50_000)));
    let frozen = group.nodes[1].address();
    let member = |seen: &Value| {
        list(&seen["members"]).iter().find(|member| member["address"] == frozen).unwrap().clone()
    };
    for server in [&group.nodes[0], &group.sentinels[0]] {
        wait_for("the lag to show", || {
            member(&first_group(server))["lag_bytes"].as_u64() > Some(50_000)
        });
    }
    group.nodes[1].kill();
    let seen = wait_for_some("the replica to be down", || {
        Some(first_group(&group.sentinels[0])).filter(|seen| member(seen)["health"] == "down")
    });
    assert_eq!(seen["health"], "degraded");
    assert_eq!(seen["problems"][0], format!("replica {frozen} is down"));
}

#[test]
fn a_cluster_node_shows_every_shard_and_its_own_moves() {
    let mut nodes = cluster(&[]);
    let shards = &get(&nodes[0], "/v1/topology")["groups"];
    assert_eq!(column(shards, "slots"), json!([[[0, 5460]], [[5461, 10922]], [[10923, 16383]]]));
    for (index, shard) in list(shards).iter().enumerate() {
        let members = &shard["members"];
        assert_eq!(column(members, "id"), json!([id(&nodes[index]), id(&nodes[index + 3])]));
        assert_eq!(column(members, "role"), json!(["master", "replica"]));
        assert_eq!(members[1]["lag_is_estimate"], index != 0);
    }

    hold_migration(&nodes[0], "100 199", &nodes[1]);
    nodes[0].client().ok(&format!("CLUSTER SETSLOT 7 MIGRATING {}", id(&nodes[2])));
    let moves = &get(&nodes[0], "/v1/topology")["moves"];
    assert_eq!(column(moves, "slots"), json!([[[100, 199]], [[7, 7]]]));
    assert_eq!(column(moves, "target"), json!([id(&nodes[1]), id(&nodes[2])]));
    assert_eq!(column(moves, "progress"), json!([1.0, null]));

    nodes[2].kill();
    wait_for("the old master to be listed under the new one", || {
        let shard = &get(&nodes[0], "/v1/topology")["groups"][2];
        column(&shard["members"], "address") == json!([nodes[5].address(), nodes[2].address()])
            && column(&shard["members"], "health") == json!(["up", "down"])
            && shard["health"] == "degraded"
    });
}

#[test]
fn a_master_that_refuses_writes_says_why() {
    let server = Server::node(Standfast, &["min-replicas-to-write 1"]);
    let problems = || first_group(&server)["problems"].to_string();
    assert!(problems().contains("writes fail: NOREPLICAS"), "{}", problems());
    server.client().ok("CONFIG SET min-replicas-to-write 0 save \"3600 1\"");
    assert_eq!(problems(), "[]");
    std::fs::create_dir_all(server.dir().join("dump.rdb/in-the-way")).unwrap();
    server.client().ok("BGSAVE");
    wait_for("the failed save to show", || problems().contains("writes fail: MISCONF"));
}
