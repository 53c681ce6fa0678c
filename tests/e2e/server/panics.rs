//! A failure of the node's own leaves neither wrong data nor a process that hangs.
//!
//! `DEBUG PANIC-IN` makes a command panic after it has changed its keys and before it is logged.

use std::os::unix::process::ExitStatusExt;

use super::{blocked, check, node, replica_of, wait_until_identical};
use crate::harness::{Server, wait_for};

/// Sends requests, the last of which gets no reply because the connection closes.
#[track_caller]
fn expect_to_be_dropped(server: &Server, requests: &[&str]) {
    let (mut client, (last, earlier)) = (server.client(), requests.split_last().unwrap());
    earlier.iter().for_each(|request| _ = client.ok(request));
    client.send(last);
    client.expect_closed();
}

#[track_caller]
fn expect_abort(server: &mut Server, logged: &str) {
    assert_eq!(server.wait_exit().signal(), Some(libc::SIGABRT));
    server.wait_for_log(logged);
}

/// Runs requests that panic in `command`, and then checks that the master, its replica and its
/// append-only file agree on the data, which `reads` describes.
#[track_caller]
fn copies_agree_after(command: &str, requests: &[&str], reads: &str) {
    let mut master = node(&["appendonly yes"]);
    let (replica, mut client) = (replica_of(&master), master.client());
    check(&mut client, "RPUSH list a\nEXPIRE list 9000\nSET number 1");
    client.ok(&format!("DEBUG PANIC-IN {command}"));
    expect_to_be_dropped(&master, requests);
    client.ok("DEBUG PANIC-IN off");
    check(&mut client, reads);
    // Its reply waits for the file, which then has all that came before.
    client.ok("SET later 1");
    wait_until_identical(&master, &replica);
    assert_eq!(client.info("sync_full"), "1");
    assert_eq!(replica.client().info("unexpected_error_replies"), "0");
    let digest = client.text("DEBUG DIGEST");
    master.kill();
    master.start();
    wait_for("the file to give the same data", || master.client().text("DEBUG DIGEST") == digest);
}

#[test]
fn a_write_that_panics_is_logged_as_what_it_left() {
    copies_agree_after("rpush", &["RPUSH list b"], "LLEN list => :2\nPERSIST list => :1");
    copies_agree_after("rename", &["RENAME list other"], "EXISTS list => :0\nLLEN other => :1");
}

#[test]
fn a_transaction_goes_on_after_a_write_that_panics() {
    let requests = ["MULTI", "SELECT 3", "RPUSH list b", "INCR number", "RPUSH list c", "EXEC"];
    copies_agree_after("incr", &requests, "SELECT 3\nLLEN list => :2\nEXISTS number => :1");
}

#[test]
fn a_script_that_panics_is_logged_as_far_as_it_came() {
    let script = r#"EVAL "redis.call('rpush', 'list', 'b') redis.call('incr', 'number')" 0"#;
    copies_agree_after("incr", &[script], "LLEN list => :2\nDECR number => :1");
    let calls_echo = r#"EVAL "redis.call('incr', 'number') redis.call('echo', 'x')" 0"#;
    copies_agree_after("echo", &[calls_echo], "DECR number => :1");
    copies_agree_after("eval", &[script], "LLEN list => :2\nDECR number => :1");
}

#[test]
fn a_read_that_panics_closes_only_its_connection() {
    let server = node(&[]);
    let (mut waiter, _) = blocked(&server, "BLPOP list 0");
    for (command, request) in [("get", "GET key"), ("info", "INFO")] {
        server.client().ok(&format!("DEBUG PANIC-IN {command}"));
        expect_to_be_dropped(&server, &[request]);
    }
    server.client().ok("RPUSH list a");
    waiter.read();
}

#[test]
fn a_write_that_reaches_beyond_its_keys_ends_the_process() {
    let library = r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() end)""##;
    let requests = ["SWAPDB 0 1", "MOVE key 1", "FLUSHALL", library];
    for (command, request) in ["swapdb", "move", "flushall", "function|load"].iter().zip(requests) {
        let mut server = node(&[]);
        expect_to_be_dropped(
            &server,
            &["SET key 1", &format!("DEBUG PANIC-IN {command}"), request],
        );
        expect_abort(&mut server, &format!("{command} was left half done"));
    }
}

#[test]
fn a_replica_that_panics_in_its_stream_ends_and_syncs_again() {
    let master = node(&[]);
    let mut replica = replica_of(&master);
    replica.client().ok("DEBUG PANIC-IN incr");
    master.client().ok("INCR number");
    expect_abort(&mut replica, "a stream's command was left half done");
    replica.start();
    wait_until_identical(&master, &replica);
}

#[test]
fn a_panic_in_a_task_ends_the_process() {
    for (task, setting, trigger, logged) in [
        ("aof", "appendonly yes", "SET key 1", "the aof task has died"),
        ("housekeeping", "", "PING", "the housekeeping task has died"),
        ("snapshot", "", "SAVE", "a snapshot's file was left half done"),
        ("expiry", "", "SET key 1 PX 10", "a change of the node's own was left half done"),
        ("eviction", "maxmemory-policy allkeys-lru", "CONFIG SET maxmemory 1", "an eviction was"),
    ] {
        let mut server = node(&[setting]);
        let mut client = server.client();
        client.ok("SET victim 1");
        // The process may end before either is answered.
        _ = client.try_call(&format!("DEBUG PANIC-IN {task}"));
        _ = client.try_call(trigger);
        expect_abort(&mut server, logged);
    }
}
