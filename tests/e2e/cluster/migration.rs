//! Atomic slot migration: what clients and operators see of it.

use std::collections::BTreeMap;

use super::{Cluster, lone_node};
use crate::harness::Product::{Redis7, Standfast};
use crate::harness::{Client, Frame, Server, Writer, contents, show, wait_for, wait_for_some};

/// They hold the tag `{b}`, and start on node 0.
const SLOTS: &str = "3000 3999";
pub(super) const DEBUG: &str = "enable-debug-command yes";

impl Cluster {
    fn order(&self, to: usize) -> String {
        format!("CLUSTER MIGRATESLOTS SLOTSRANGE {SLOTS} NODE {}", self.id(to))
    }

    /// Starts to move the slots, and returns once that is being held in `state`.
    pub(super) fn migrate_until(&self, from: usize, to: usize, state: &str) {
        self[from].client().ok(&format!("DEBUG HOLD-MIGRATION {state}"));
        self[from].client().ok(&self.order(to));
        await_job(&self[from], state);
    }

    fn migrate(&self, from: usize, to: usize) {
        self[from].client().ok(&self.order(to));
        await_job(&self[from], "success");
    }
}

/// Waits until a node's newest migration is in a state, and returns its fields.
#[track_caller]
pub(super) fn await_job(node: &Server, state: &str) -> BTreeMap<String, String> {
    wait_for_some(&format!("a migration to be in the state {state}"), || {
        let jobs = node.client().ok("CLUSTER GETSLOTMIGRATIONS");
        let pairs = jobs.as_array()?.first()?.as_array()?.as_chunks().0.iter();
        let job: BTreeMap<_, _> = pairs.map(|[name, value]| (show(name), show(value))).collect();
        assert!(job["state"] == state || job["state"] != "failed", "{job:?}");
        (job["state"] == state).then_some(job)
    })
}

pub(super) fn release(node: &Server) {
    node.client().ok("DEBUG HOLD-MIGRATION off");
}

/// Keys of every type, with every kind of expiry.
pub(super) fn fill(node: &Server) {
    let mut client = node.client();
    client.pipeline((0..300).map(|n| format!("SET {{b}}{n} {n} PXAT 9000000000{n:03}")));
    for line in [
        "RPUSH {b}list a b c",
        "SADD {b}set 1 x",
        "ZADD {b}zset 1.5 a",
        "HSET {b}hash a 1 b 2",
        "HPEXPIREAT {b}hash 9000000000000 FIELDS 1 a",
        "XADD {b}stream 1-1 a b",
        "XGROUP CREATE {b}stream readers 0",
    ] {
        client.ok(line);
    }
}

/// Runs a transaction wherever `MOVED` leads, and fails the test at any other error.
fn transact(client: &mut Client, key: &str) {
    let (set, push) = (format!("SET {{b}}{key} 1"), format!("RPUSH {{b}}log {key}"));
    loop {
        let replies = client.pipeline(["MULTI", "INCR {b}up", &set, &push, "DECR {b}down", "EXEC"]);
        let Some(error) = replies.iter().find(|reply| matches!(reply, Frame::Error(_))) else {
            return;
        };
        let error = show(error);
        assert!(error.starts_with("-MOVED 3300 "), "{replies:?}");
        *client = Client::connect(error.rsplit(':').next().unwrap().parse().unwrap()).unwrap();
    }
}

#[test]
fn slots_move_under_transactions_with_no_error_but_moved_and_no_write_lost() {
    let cluster = Cluster::start(&[Standfast; 5], &[DEBUG]);
    let mut client = cluster[0].client();
    let writer = Writer::with(move |key| {
        transact(&mut client, key);
        true
    });
    let holds = ["snapshotting", "replicating", "off", "off", "off"];
    for ((from, to), hold) in [(0, 1), (1, 2), (2, 0), (0, 2), (2, 1)].into_iter().zip(holds) {
        writer.wait_for_more(10);
        if hold == "off" {
            release(&cluster[from]);
            cluster.migrate(from, to);
        } else {
            cluster.migrate_until(from, to, hold);
            writer.wait_for_more(10);
            release(&cluster[from]);
            await_job(&cluster[from], "success");
        }
    }
    writer.wait_for_more(10);
    let keys = writer.stop().keys;
    let (count, mut owner) = (keys.len() as i64, cluster[1].client());
    owner.expect("MGET {b}up {b}down", &format!("[{count}, {}]", -count));
    assert_eq!(owner.list("LRANGE {b}log 0 -1"), keys);
    let sizes = || [0, 1, 2, 3, 4].map(|node| cluster[node].client().integer("DBSIZE"));
    wait_for("the replicas to follow", || sizes() == [0, count + 3, 0, 0, count + 3]);
}

#[test]
fn imported_keys_are_hidden_until_the_flip_and_then_all_there() {
    let mut cluster = Cluster::start(&[Standfast; 5], &[DEBUG]);
    fill(&cluster[0]);
    cluster[0].client().ok("SETRANGE {b}large 3000000 x");
    cluster[1].client().ok("CONFIG SET proto-max-bulk-len 1mb");
    let before = contents(&cluster[0]);
    cluster.migrate_until(0, 1, "sealed");
    // This replica gets the import by a snapshot.
    cluster[1].client().ok("DEBUG CHANGE-REPL-ID");
    cluster[4].restart();
    cluster[4].wait_for_info("master_link_status", "up");
    for mut client in [cluster[1].client(), cluster[4].client()] {
        for (line, reply) in [("DBSIZE", ":0"), ("KEYS *", "[]"), ("SCAN 0", "[0, []]")] {
            client.expect(line, reply);
        }
        assert_eq!(client.call("RANDOMKEY"), client.call("CLIENT GETNAME"));
        client.expect("CLUSTER COUNTKEYSINSLOT 3300", ":0");
        client.expect("GET {b}1", &format!("-MOVED 3300 {}", cluster[0].address()));
    }
    cluster[0].client().ok("SET {06S} unmoved");
    let metrics = cluster[0].http_get("/metrics").body;
    assert!(metrics.contains("standfast_cluster_slots_sealed 1000"), "{metrics}");
    assert!(cluster[1].http_get("/v1/status").body.contains("receiving"));

    release(&cluster[0]);
    let job = await_job(&cluster[0], "success");
    assert_eq!([&job["operation"], &job["slot_ranges"]], ["EXPORT", "3000-3999"]);
    assert_eq!(await_job(&cluster[1], "success")["name"], job["name"]);
    cluster.wait_until_settled();
    assert!(contents(&cluster[1]) == before && contents(&cluster[4]) == before);
    cluster[1].client().expect("HPEXPIRETIME {b}hash FIELDS 1 a", "[:9000000000000]");
    cluster[0].client().expect("KEYS *", "[{06S}]");
}

#[test]
fn those_who_wait_on_the_source_are_moved_on() {
    let cluster = Cluster::start(&[Standfast; 3], &[DEBUG]);
    let [mut blocked, mut subscriber, mut reader] = [(); 3].map(|()| cluster[0].client());
    blocked.send("BLPOP {b}list 0");
    subscriber.ok("SSUBSCRIBE {b}news");
    cluster[0].wait_for_info("blocked_clients", "1");
    cluster.migrate_until(0, 1, "committing");
    reader.send("GET {b}");
    cluster[0].wait_for_info("blocked_clients", "2");
    release(&cluster[0]);
    let moved = format!("-MOVED 3300 {}", cluster[1].address());
    blocked.expect_next(&moved);
    reader.expect_next(&moved);
    subscriber.expect_next("[sunsubscribe, {b}news, :0]");
}

#[test]
fn a_cancel_or_a_flush_leaves_the_slots_where_they_were() {
    let cluster = Cluster::start(&[Standfast; 3], &[DEBUG]);
    fill(&cluster[0]);
    let (mut source, before) = (cluster[0].client(), contents(&cluster[0]));
    source.expect("CLUSTER CANCELSLOTMIGRATIONS", "-ERR No migrations ongoing");
    for state in ["snapshotting", "replicating", "sealed"] {
        cluster.migrate_until(0, 1, state);
        source.expect(&cluster.order(2), "-ERR I am already migrating slot 3000.");
        source.expect("CLUSTER SETSLOT 3300 STABLE", "-ERR Slot export in progress.");
        source.ok("CLUSTER CANCELSLOTMIGRATIONS");
        await_job(&cluster[0], "cancelled");
        await_job(&cluster[1], "failed");
        assert_eq!(contents(&cluster[0]), before);
    }
    cluster.migrate_until(0, 1, "replicating");
    cluster[1].client().ok("FLUSHALL");
    release(&cluster[0]);
    assert!(await_job(&cluster[0], "failed")["message"].contains("flushed on the target"));
    assert_eq!(contents(&cluster[0]), before);

    cluster.migrate_until(0, 1, "replicating");
    source.ok("FLUSHALL");
    source.ok("SET {b} new");
    release(&cluster[0]);
    assert!(await_job(&cluster[0], "failed")["message"].contains("flushed on the source"));
    cluster.migrate(0, 1);
    cluster[1].client().expect("KEYS *", "[{b}]");
}

#[test]
fn a_flush_waits_for_a_move_that_is_being_decided() {
    let cluster = Cluster::start(&[Standfast; 3], &[DEBUG]);
    for (from, to, state, flushed) in [(0, 1, "sealed", 0), (1, 0, "committing", 0)] {
        cluster[from].client().ok("SET {b} kept");
        cluster.migrate_until(from, to, state);
        await_job(&cluster[to], if state == "sealed" { "receiving" } else { "committing" });
        let mut flusher = cluster[flushed].client();
        flusher
            .expect_error("EVAL \"return redis.call('flushall')\" 0", "ERR A script cannot flush");
        flusher.send("FLUSHALL");
        cluster[flushed].wait_for_info("blocked_clients", "1");
        release(&cluster[from]);
        flusher.expect_next("OK");
        await_job(&cluster[from], "success");
        cluster[to].client().expect("EXISTS {b}", if flushed == to { ":0" } else { ":1" });
    }
}

#[test]
fn a_flush_does_not_wait_for_a_source_that_has_let_the_slots_go() {
    let cluster = Cluster::start(&[Standfast; 3], &[DEBUG]);
    cluster.migrate_until(0, 1, "success");
    cluster[1].client().ok("FLUSHALL");
}

#[test]
fn an_old_snapshot_does_not_bring_back_the_keys_that_have_moved() {
    let mut cluster = Cluster::start(&[Standfast; 3], &[DEBUG]);
    cluster[1].client().ok("CONFIG SET save \"3600 1\"");
    cluster[0].client().pipeline(["SET {b} moved", "SET {06S} stays", "SAVE"]);
    cluster.migrate_until(0, 1, "releasing");
    let file = cluster[0].dir().join("nodes.conf");
    wait_for("the new owner to be saved", || {
        std::fs::read_to_string(&file).unwrap().contains("givenAway 3000-3999")
    });
    cluster[0].kill();
    cluster[0].start();
    cluster[1].wait_for_info("rdb_saves", "1");
    cluster[1].kill();
    cluster[1].start();
    cluster.wait_until_settled();
    cluster[0].client().expect("KEYS *", "[{06S}]");
    assert!(!cluster[0].client().text("CLUSTER NODES").contains('['), "a slot is open");
    cluster.migrate(1, 0);
    cluster[0].client().expect("GET {b}", "moved");
    assert!(!std::fs::read_to_string(&file).unwrap().contains("givenAway"));
}

#[test]
fn a_reset_leaves_no_snapshot_of_the_keys_that_were_deleted() {
    let mut node = lone_node(Standfast, &["save 3600 1"]);
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_for("the node to serve", || node.client().call("SET a 1").as_str() == Some("OK"));
    node.client().pipeline(["SAVE", "DEL a"]);
    node.client().ok("CLUSTER RESET");
    node.kill();
    node.start();
    node.client().expect("DBSIZE", ":0");
}

#[test]
fn bad_orders_are_refused_and_move_nothing() {
    let cluster = Cluster::of(Standfast, 5);
    let [me, other, replica] = [0, 1, 4].map(|node| cluster.id(node));
    let (mut client, unknown) = (cluster[0].client(), "a".repeat(40));
    for (ranges, node, error) in [
        ("0 1", "", "syntax error"),
        ("0 1", &format!("{other} x"), "syntax error"),
        ("", &other, "No slot ranges specified"),
        ("0 1 2", &other, "Invalid or out of range slot"),
        ("0 16384", &other, "Invalid or out of range slot"),
        ("5 1", &other, "Start slot number 5 is greater than end slot number 1."),
        ("0 5 3 8", &other, "Slot range 3-8 overlaps with previous range 0-5."),
        (
            "0 5",
            &format!("{other} SLOTSRANGE 3 8 NODE {other}"),
            "Slot ranges in migrations overlap",
        ),
        ("5460 5461", &other, "Requested slots span multiple shards"),
        ("5461 5461", &other, "Slots are not served by this node."),
        ("0 1", &me, "Target node can not be this node."),
        ("0 1", "abc", "Invalid node name: abc"),
        ("0 1", &unknown, "Unknown node name"),
        ("0 1", &replica, "Target node is a replica"),
    ] {
        let order = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {node}");
        client.expect_error(&order, &format!("ERR {error}"));
    }
    cluster[3].client().expect_error(&cluster.order(1), "ERR Slot migration can only be used on");
    client.expect("CLUSTER GETSLOTMIGRATIONS", "[]");
}

#[test]
fn a_target_without_room_takes_nothing_and_evicts_nothing() {
    let cluster = Cluster::of(Standfast, 3);
    let (mut source, mut target) = (cluster[0].client(), cluster[1].client());
    let item = "x".repeat(100_000);
    source.pipeline((0..100).map(|_| format!("RPUSH {{b}}list {item}")));
    target.ok("SET {c} kept");
    let used: u64 = target.info("used_memory").parse().unwrap();
    // The first limit shows at once, and the second only when the list is about to arrive.
    for limit in [1, used + 2_000_000] {
        target.ok(&format!("CONFIG SET maxmemory {limit}"));
        source.call(&cluster.order(1));
        assert!(await_job(&cluster[0], "failed")["message"].contains("maxmemory"));
        source.expect("LLEN {b}list", ":100");
        target.expect("KEYS *", "[{c}]");
    }
    let peak: u64 = target.info("used_memory_peak").parse().unwrap();
    assert!(peak < used + 2_000_000, "{peak} bytes were in use, up from {used}");
}

#[test]
fn a_master_gives_all_of_its_slots_to_several_at_once() {
    let mut cluster = Cluster::of(Standfast, 3);
    let new = cluster.add(lone_node(Standfast, &[]));
    cluster.wait_until_settled();
    cluster[0].client().pipeline(["SET {06S} first", "SET {b} second"]);
    let (a, b) = (cluster.id(new), cluster.id(1));
    let order = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 9 NODE {a} SLOTSRANGE 10 5460 NODE {b}");
    cluster[0].client().ok(&order);
    cluster[0].wait_for_info("role", "slave");
    cluster.wait_until_settled();
    cluster[new].client().expect("GET {06S}", "first");
    cluster[1].client().expect("GET {b}", "second");
    let successes =
        || show(&cluster[0].client().ok("CLUSTER GETSLOTMIGRATIONS")).matches("success").count();
    wait_for("both to count as done", || successes() == 2);
}

#[test]
#[ignore = "needs Redis"]
fn a_shard_with_redis_in_it_is_refused() {
    let cluster =
        Cluster::start(&[Standfast, Redis7, Standfast, Standfast, Standfast, Redis7], &[]);
    for target in [1, 2] {
        cluster[0].client().expect_error(&cluster.order(target), "ERR Atomic migration needs");
    }
}
