//! Which replies are held back, which commands are refused, and what a node says about that.

use std::time::Duration;

use super::{Mode, Plan, field};
use crate::harness::{Client, DEADLINE, Server, show, wait_for};
use crate::tool::tool;

in_each_mode! {
    nothing_is_told_of_a_write_before_the_replica_has_it,
    messages_wait_for_the_writes_that_they_tell_of,
    without_enough_replicas_writes_are_refused_and_reads_go_on,
    the_in_sync_set_is_reported_everywhere,
    nothing_changes_one_member_alone,
    a_demoted_master_serves_its_old_clients_no_data,
    a_read_of_an_expired_key_waits_for_the_end_of_a_pause,
}

fn send(server: &Server, lines: &[&str]) -> Client {
    let mut client = server.client();
    lines.iter().for_each(|line| client.send(line));
    client
}

/// Waits until a command has run this often.
fn wait_for_calls(server: &Server, command: &str, calls: usize) {
    wait_for(command, || {
        let stats = server.client().try_info(&format!("cmdstat_{command}"));
        stats.is_some_and(|stats| stats.starts_with(&format!("calls={calls},")))
    });
}

fn nothing_is_told_of_a_write_before_the_replica_has_it(mode: Mode) {
    let mut group = Plan::new(mode, 1, &[]).deploy();
    let blocked = send(&group.nodes[0], &["BLPOP {b}jobs 0"]);
    group.nodes[0].wait_for_info("blocked_clients", "1");
    let mut transaction = group.nodes[0].client();
    transaction.pipeline(["MULTI", "LLEN {b}jobs"]);
    group.nodes[1].freeze();

    let master = &group.nodes[0];
    let writer = send(master, &["RPUSH {b}jobs one two"]);
    wait_for_calls(master, "rpush", 1);
    transaction.send("EXEC");
    let reader = send(master, &["LRANGE {b}jobs 0 -1"]);
    let script = send(master, &["EVAL \"return redis.call('LINDEX', KEYS[1], 0)\" 1 {b}jobs"]);
    ["llen", "lrange", "lindex"].iter().for_each(|command| wait_for_calls(master, command, 1));
    wait_for("the lag to show", || {
        field(master, "sync_commit_lag_ms").parse().is_ok_and(|lag: u64| lag > 100)
    });
    let clients = [blocked, writer, transaction, reader, script].map(|client| {
        let mut client = client.with_timeout(Duration::from_millis(10));
        assert!(client.try_read().is_err(), "a reply has come early");
        client.with_timeout(DEADLINE)
    });

    group.nodes[1].thaw();
    let replies = ["[{b}jobs, one]", ":2", "[:1]", "[two]", "two"];
    clients.into_iter().zip(replies).for_each(|(mut client, reply)| client.expect_next(reply));
}

fn messages_wait_for_the_writes_that_they_tell_of(mode: Mode) {
    let mut group = Plan::new(mode, 2, &["notify-keyspace-events E$"]).deploy();
    let subscribers = [0, 1].map(|n| {
        let mut subscriber = group.nodes[n].client();
        ["__keyevent@0__:set", "news"]
            .iter()
            .for_each(|it| _ = subscriber.call(&format!("SUBSCRIBE {it}")));
        subscriber
    });
    group.nodes[2].freeze();
    let _writer = send(&group.nodes[0], &["MULTI", "PUBLISH news held", "SET {b}k v", "EXEC"]);
    wait_for("the write to reach a replica", || {
        group.nodes[1].client().info("db0").starts_with("keys=2")
    });
    // A message that follows no write overtakes those that wait.
    let subscribers = subscribers.into_iter().zip(&group.nodes).map(|(mut subscriber, node)| {
        node.client().call("PUBLISH news direct");
        subscriber.expect_next("[message, news, direct]");
        subscriber
    });
    let subscribers: Vec<_> = subscribers.collect();
    group.nodes[2].thaw();
    for mut subscriber in subscribers {
        let mut heard = std::iter::repeat_with(|| show(&subscriber.read()));
        let mut heard: Vec<_> =
            heard.by_ref().filter(|it| !it.contains("direct")).take(2).collect();
        heard.sort();
        assert_eq!(heard, ["[message, __keyevent@0__:set, {b}k]", "[message, news, held]"]);
    }
}

fn without_enough_replicas_writes_are_refused_and_reads_go_on(mode: Mode) {
    let mut group = Plan::new(mode, 1, &[]).deploy();
    group.expect("SET {b}k before", "OK");
    group.nodes[1].freeze();
    let mut in_doubt = send(&group.nodes[0], &["INCR {b}n"]);
    wait_for_calls(&group.nodes[0], "incr", 1);
    group.nodes[1].kill();
    in_doubt.expect_closed();

    let mut client = group.nodes[0].client();
    assert_eq!(client.info("sync_state"), "read-only");
    client.expect_error("SET {b}k after", "NOREPLICAS");
    client.expect_error("EVAL \"return redis.call('DEL', KEYS[1])\" 1 {b}k", "NOREPLICAS");
    client.ok("MULTI");
    client.expect_error("DEL {b}k", "NOREPLICAS");
    client.expect_error("EXEC", "EXECABORT");
    client.expect("GET {b}k", "before");
    client.expect_error("GET {b}n", "NOREPLICAS");
    client.expect_error("DBSIZE", "NOREPLICAS");
    client.ok("CONFIG SET min-sync-replicas 0");
    master_of_one(&group.nodes[0]).ok("SET {b}k after");
}

fn master_of_one(master: &Server) -> Client {
    wait_for("the replica to be dropped", || !field(master, "sync_members").contains(','));
    master.client()
}

fn the_in_sync_set_is_reported_everywhere(mode: Mode) {
    let mut group = Plan::new(mode, 2, &[]).deploy();
    let copies: Vec<_> = group.nodes.iter().map(|node| field(node, "sync_copy")).collect();
    let table = tool(&format!("status {}", group.nodes[0].address())).succeeds();
    assert!(table.contains("IN-SYNC") && table.matches(" yes ").count() >= 3, "{table}");
    group.nodes[2].kill();
    let master = &group.nodes[0];
    master.wait_for_info("sync_replicas", "1");

    let mut members = copies[..2].to_vec();
    members.sort();
    master.wait_for_info("sync_members", &members.join(","));
    let status = &master.http_get("/v1/status").json()["replication"]["sync"];
    assert_eq!(status["members"], serde_json::json!(members));
    assert!(status["state"] == "serving" && status["commit_lag_seconds"].is_number(), "{status}");
    let metrics = master.http_get("/metrics").body;
    for sample in ["writable 1\n", "replicas 1\n", "unsupported 0\n", "commit_lag_seconds "] {
        assert!(metrics.contains(&format!("\nstandfast_sync_{sample}")), "{sample}");
    }
}

fn nothing_changes_one_member_alone(mode: Mode) {
    let group = Plan::new(mode, 1, &["enable-debug-command yes"]).deploy();
    let [mut master, mut replica] = [0, 1].map(|n| group.nodes[n].client());
    let script = |targets| {
        format!(
            "EVAL \"redis.set_repl(redis.{targets}) return redis.call('INCR', KEYS[1])\" 1 {{b}}n"
        )
    };
    master.expect_error(&script("REPL_NONE"), "ERR REPL_NONE is not allowed");
    replica.expect_error("DEBUG POPULATE 1 {b}own", "ERR With sync-replication");
    master.ok("DEBUG POPULATE 3 {b}key");
    assert_eq!(master.integer(&script("REPL_ALL")), 1);
    assert_eq!(replica.text("DEBUG DIGEST"), master.text("DEBUG DIGEST"));
}

fn a_read_of_an_expired_key_waits_for_the_end_of_a_pause(mode: Mode) {
    let group = Plan::new(mode, 1, &["enable-debug-command yes"]).deploy();
    let (master, mut operator) = (&group.nodes[0], group.nodes[0].client());
    operator.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    operator.ok("SET {b}lasting here EX 10000");
    operator.ok("SET {b}brief here PX 1");
    let expiry = std::time::SystemTime::now() + Duration::from_millis(2);
    let mut transaction = master.client();
    transaction.pipeline(["MULTI", "EXISTS {b}brief"]);
    operator.ok("CLIENT PAUSE 1000000 WRITE");
    wait_for("the key's time to be up", || expiry.elapsed().is_ok());

    transaction.send("EXEC");
    let mut plain = send(master, &["EXISTS {b}brief"]);
    let mut script = send(master, &["EVAL_RO \"return redis.call('EXISTS', '{b}brief')\" 0"]);
    master.wait_for_info("blocked_clients", "3");
    assert_eq!(operator.text("GET {b}lasting"), "here");
    operator.ok("CLIENT UNPAUSE");
    assert_eq!(transaction.read().as_array().unwrap()[0].as_integer(), Some(0));
    assert_eq!([plain.read(), script.read()].map(|reply| reply.as_integer()), [Some(0); 2]);
}

fn a_demoted_master_serves_its_old_clients_no_data(mode: Mode) {
    let group = Plan::new(mode, 1, &[]).deploy();
    let (old, new) = (&group.nodes[0], &group.nodes[1]);
    let mut client = old.client();
    match mode {
        Mode::Sentinel => old.client().ok("FAILOVER"),
        Mode::Cluster => new.client().ok("CLUSTER FAILOVER"),
    };
    wait_for("the handover", || field(old, "master_link_status") == "up");
    // A sentinel that repoints the node may have closed the connection already.
    if let Ok(reply) = client.try_call("DBSIZE") {
        assert!(show(&reply).contains("READONLY This node has become a replica"), "{reply:?}");
        client.expect_closed();
    }
    wait_for("a new client to be served", || {
        old.try_call("DBSIZE").is_some_and(|it| it.as_integer().is_some())
    });
}
