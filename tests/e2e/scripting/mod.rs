//! Lua scripts and functions.

mod busy;
mod with_redis;

use crate::harness::Product::Standfast;
use crate::harness::{Client, Frame, Server, show, wait_for};

const LIBRARY: &str = r##""#!lua name=counters
    redis.register_function('bump', function(keys) return redis.call('incr', keys[1]) end)
    redis.register_function{function_name = 'peek', flags = {'no-writes'},
        callback = function(keys) return redis.call('get', keys[1]) end}""##;

fn load_library(client: &mut Client) {
    client.expect(&format!("FUNCTION LOAD {LIBRARY}"), "counters");
}

#[test]
fn a_cached_script_runs_until_the_cache_is_flushed() {
    let node = Server::node(Standfast, &[]);
    let mut client = node.client();
    let hash =
        client.text(r#"SCRIPT LOAD "return {KEYS[1], redis.call('incrby', KEYS[1], ARGV[1])}""#);
    client.expect(&format!("EVALSHA {} 1 n 5", hash.to_uppercase()), "[n, :5]");
    client.expect_error(&format!("EVALSHA_RO {hash} 1 n 5"), "ERR Write commands are not allowed");
    client.expect(&format!("SCRIPT EXISTS {hash} other"), "[:1, :0]");
    client.ok("SCRIPT FLUSH");
    client.expect_error(&format!("EVALSHA {hash} 1 n 5"), "NOSCRIPT");
}

#[test]
fn a_script_neither_blocks_nor_changes_its_clients_database() {
    let node = Server::node(Standfast, &[]);
    let mut client = node.client();
    let script = r#"EVAL "redis.call('select', 1) redis.call('set', 'k', 1) return redis.call('blpop', 'l', 0)" 0"#;
    let replies = client.pipeline(["MULTI", script, "EXISTS k", "EXEC", script, "EXISTS k"]);
    assert_eq!(Vec::from_iter(replies[3..].iter().map(show)), ["[nil, :0]", "nil", ":0"]);
}

#[test]
fn a_script_has_only_the_rights_of_its_client() {
    let node = Server::node(Standfast, &["user limited on nopass ~own +@all"]);
    let mut client = node.client();
    client.ok("AUTH limited any");
    client
        .expect_error(r#"EVAL "return redis.call('get', 'other')" 0"#, "ERR ACL failure in script");
    let check = "return {redis.acl_check_cmd('get', 'own'), redis.acl_check_cmd('get', 'other')}";
    client.expect(&format!(r#"EVAL "{check}" 0"#), "[:1, nil]");
}

#[test]
fn scripts_on_several_threads_are_atomic() {
    let node = Server::node(Standfast, &["threads 4"]);
    let transfer = r#"EVAL "local n = redis.call('get', 'a') or 0 redis.call('set', 'a', n + 1) redis.call('set', 'b', n + 1)" 0"#;
    std::thread::scope(|scope| {
        for mut client in [(); 4].map(|()| node.client()) {
            scope.spawn(move || {
                for _ in 0..200 {
                    client.expect(transfer, "nil");
                    let both = client.list("MGET a b");
                    assert_eq!(both[0], both[1]);
                }
            });
        }
    });
    node.client().expect("GET a", "800");
}

#[test]
fn replicas_get_effects_and_libraries() {
    let master = Server::node(Standfast, &[]);
    let mut client = master.client();
    load_library(&mut client);
    let replica = Server::node(Standfast, &[&master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");

    client.expect("FCALL bump 1 n", ":1");
    let random = client.text(
        r#"EVAL "redis.call('set', 'r', math.random())
                 redis.set_repl(redis.REPL_NONE) redis.call('set', 'local', 1)
                 return redis.call('get', 'r')" 0"#,
    );
    client.expect_error(
        r#"EVAL "redis.call('set', 'half', 1) error('stop')" 0"#,
        "ERR user_script:1: stop",
    );
    client.expect("WAIT 1 0", ":1");
    let mut reader = replica.client();
    reader.expect("MGET r local half", &format!("[{random}, nil, 1]"));
    reader.expect("FCALL peek 1 n", "1");
    reader.expect_error("FCALL bump 1 n", "READONLY");
    reader.expect_error(r#"EVAL "redis.call('del', 'n')" 0"#, "READONLY");

    client.ok("FUNCTION DELETE counters");
    client.expect("WAIT 1 0", ":1");
    reader.expect("FUNCTION LIST", "[]");
}

#[test]
fn libraries_outlive_a_restart() {
    for (setting, persist) in [("appendonly no", "SAVE"), ("appendonly yes", "WAITAOF 1 0 0")] {
        let mut node = Server::node(Standfast, &[setting]);
        let mut client = node.client();
        load_library(&mut client);
        client.expect("FCALL bump 1 n", ":1");
        client.ok(persist);
        node.restart();
        node.client().expect("FCALL bump 1 n", ":2");
    }
}

#[test]
fn in_a_cluster_a_script_keeps_to_the_slots_that_it_may_use() {
    let node = Server::cluster(Standfast, &["cluster-require-full-coverage no"]);
    let mut client = node.client();
    // `b` and `c` are in these slots, and `a` is not.
    client.ok("CLUSTER ADDSLOTSRANGE 0 9999");
    wait_for("the cluster to be up", || client.call("GET b") == Frame::Null);
    let read = |header, key| format!(r#"EVAL "{header} return redis.call('exists', '{key}')" 1 b"#);
    client.expect(&read("", "c"), ":0");
    client.expect(&read(r"#!lua flags=allow-cross-slot-keys\n", "c"), ":0");
    client.expect_error(
        &read(r"#!lua\n", "c"),
        "ERR Script attempted to access keys that do not hash",
    );
    client.expect_error(&read("", "a"), "ERR Script attempted to access a");
    client
        .expect_error(&read(r"#!lua flags=no-cluster\n", "b"), "ERR Can not run script on cluster");
}

#[test]
fn a_change_to_the_libraries_happens_whole_or_not_at_all() {
    let node = Server::node(Standfast, &[]);
    let mut client = node.client();
    load_library(&mut client);
    let Frame::Bulk(dump) = client.call("FUNCTION DUMP") else { panic!("no payload") };
    let listed = client.call("FUNCTION LIST WITHCODE");

    client.expect_error(
        r##"FUNCTION LOAD REPLACE "#!lua name=counters\n while true do end""##,
        "ERR Error registering functions: ERR FUNCTION LOAD timeout",
    );
    assert_eq!(
        show(&client.call_args(&[b"FUNCTION", b"RESTORE", &dump])),
        "-ERR Library 'counters' already exists"
    );
    assert_eq!(client.call("FUNCTION LIST WITHCODE"), listed);

    client.ok("FUNCTION FLUSH");
    client.expect_error("FCALL bump 1 n", "ERR Function not found");
    assert_eq!(show(&client.call_args(&[b"FUNCTION", b"RESTORE", &dump])), "OK");
    client.expect("FCALL BUMP 1 n", ":1");
    client.expect_error("FCALL_RO bump 1 n", "ERR Can not execute a script with write flag");
}
