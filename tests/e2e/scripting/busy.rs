//! Scripts that never end, on a node with a single worker.

use crate::harness::Product::Standfast;
use crate::harness::{Client, Server, show, wait_for};

const LINES: &[&str] = &["threads 1", "busy-reply-threshold 50"];

/// Sends a request, and returns once it keeps the node busy.
fn occupy(node: &Server, request: &str) -> Client {
    let mut runner = node.client();
    runner.send(request);
    wait_for("-BUSY", || show(&node.client().call("PING")).starts_with("-BUSY"));
    runner
}

#[test]
fn a_script_that_only_reads_can_be_killed_again_and_again() {
    let node = Server::node(Standfast, LINES);
    let mut client = node.client();
    for body in ["", "pcall(function() while true do end end)", "redis.pcall('get', 'k')"] {
        let mut watcher = node.client();
        watcher.ok("WATCH k");
        let mut runner = occupy(&node, &format!(r#"EVAL "while true do {body} end" 0"#));
        drop(watcher);
        client.expect_error("FUNCTION KILL", "BUSY");
        client.ok("SCRIPT KILL");
        assert!(show(&runner.read()).starts_with("-ERR Script killed by user"));
        runner.expect("EVAL 'return 1' 0", ":1");
        client.expect_error("SCRIPT KILL", "NOTBUSY");
    }
}

#[test]
fn a_running_function_shows_in_the_statistics() {
    let node = Server::node(Standfast, LINES);
    let mut client = node.client();
    client.text(r##"FUNCTION LOAD "#!lua name=l\n redis.register_function('spin', function() while true do end end)""##);
    let mut runner = occupy(&node, "FCALL spin 0");
    let stats = show(&client.call("FUNCTION STATS"));
    assert!(
        stats.starts_with("[running_script, [name, spin, command, [FCALL, spin, 0], duration_ms,"),
        "{stats}"
    );
    client.ok("FUNCTION KILL");
    assert!(show(&runner.read()).starts_with("-ERR Script killed by user"));
}

#[test]
fn only_a_shutdown_ends_a_script_that_has_written() {
    let mut node = Server::node(Standfast, LINES);
    let _runner = occupy(&node, r#"EVAL "redis.call('set', 'k', 1) while true do end" 0"#);
    let mut client = node.client();
    client.expect_error("SCRIPT KILL", "UNKILLABLE");
    client.expect_error("SHUTDOWN", "BUSY");
    client.send("SHUTDOWN NOSAVE");
    assert!(node.wait_exit().success());
}
