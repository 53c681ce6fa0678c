//! `MONITOR`, `SLOWLOG`, `LATENCY`, `INFO` and `DEBUG`.

use super::*;

/// The next line that a monitor gets, from its database on, without the client's address.
fn shown(monitor: &mut Client) -> String {
    let line = show(&monitor.read());
    let (source, words) = line.split_once("] ").unwrap();
    format!("{} {words}", source.split([' ', '[']).nth(2).unwrap())
}

#[test]
fn a_monitor_sees_commands_and_transactions_but_no_password() {
    let server = node(&[]);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.expect("MONITOR", "OK");
    client.call("AUTH secret");
    check(&mut client, "CONFIG GET port \n SELECT 2 \n MULTI \n SET k \"a\\n\\xff\" \n EXEC");
    for line in [
        r#"0 "AUTH" "(redacted)""#,
        r#"0 "SELECT" "2""#,
        r#"2 "MULTI""#,
        r#"2 "SET" "k" "a\n\xff""#,
        r#"2 "EXEC""#,
    ] {
        assert_eq!(shown(&mut monitor), line);
    }
}

#[test]
fn a_monitor_sees_a_script_and_then_its_commands() {
    let server = node(&[]);
    let mut monitor = server.client();
    monitor.ok("MONITOR");
    server.client().ok("EVAL \"redis.call('get', 'k')\" 0");
    assert_eq!(shown(&mut monitor), r#"0 "EVAL" "redis.call('get', 'k')" "0""#);
    assert!(show(&monitor.read()).ends_with(r#" [0 lua] "get" "k""#));
}

#[test]
fn a_monitor_on_a_replica_sees_the_masters_stream() {
    let master = node(&[]);
    let replica = replica_of(&master);
    let mut monitor = replica.client();
    monitor.ok("MONITOR");
    master.client().ok("INCR n");
    assert!((0..4).any(|_| shown(&mut monitor) == r#"0 "INCR" "n""#));
}

#[test]
fn a_monitor_that_reads_nothing_is_closed() {
    let server = node(&["client-output-buffer-limit normal 1mb 0 0"]);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.ok("MONITOR");
    wait_for("the monitor to be closed", || {
        client.call_args(&[b"EXISTS", &[b'x'; 500_000]]);
        figure(&mut client, "client_output_buffer_limit_disconnections") == 1
    });
}

#[test]
fn the_slow_log_is_short_abridged_and_without_secrets() {
    let server = node(&["slowlog-log-slower-than 0", "slowlog-max-len 3"]);
    let mut client = server.client();
    check(&mut client, &format!("CLIENT SETNAME me \n GET {}", "k".repeat(130)));
    expect_within(&mut client, "SLOWLOG GET 1", "k... (2 more bytes)], 127.0.0.1:");
    client.ok(&format!("DEL{}", " k".repeat(40)));
    expect_within(&mut client, "SLOWLOG GET 1", "k, ... (10 more arguments)]");
    client.ok("CONFIG SET masterauth secret");
    expect_within(&mut client, "SLOWLOG GET -1", "[CONFIG, SET, masterauth, (redacted)]");
    check(&mut client, "SLOWLOG LEN => :3 \n CONFIG SET slowlog-log-slower-than -1");
    check(&mut client, "SLOWLOG RESET \n SLOWLOG GET => []");
}

#[test]
fn delays_and_durations_are_reported() {
    let server = node(&["latency-monitor-threshold 20"]);
    let mut client = server.client();
    check(&mut client, "DEBUG SLEEP 0.03 \n GET k \n GET k");
    expect_within(&mut client, "LATENCY LATEST", "[command, :");
    expect_within(&mut client, "LATENCY GRAPH command", "#");
    expect_within(&mut client, "LATENCY DOCTOR", "SLOWLOG");
    assert!(!client.list("LATENCY HISTORY command").is_empty());
    expect_within(&mut client, "LATENCY HISTOGRAM get", "[get, [calls, :2, histogram_usec, [:");
    assert!(client.info("latency_percentiles_usec_get").starts_with("p50="));
    check(
        &mut client,
        "LATENCY RESET command => :1 \n CONFIG RESETSTAT \n LATENCY HISTOGRAM get => []",
    );
    wait_for("a rate", || figure(&mut client, "instantaneous_ops_per_sec") > 0);
}

#[test]
fn debug_is_refused_unless_enabled() {
    let server = node(&["enable-debug-command no"]);
    server.client().expect_error("DEBUG SLEEP 0", "ERR DEBUG command not allowed");
}

#[test]
fn a_digest_follows_the_data_and_not_its_encoding() {
    let small = ["hash", "set", "zset"].map(|kind| format!("{kind}-max-listpack-entries 0"));
    let (packed, unpacked) = (node(&[]), node(&small.each_ref().map(String::as_str)));
    let (mut a, mut b) = (packed.client(), unpacked.client());
    a.expect("DEBUG DIGEST", &"0".repeat(40));
    check(&mut a, "HSET h x 1 y 2 \n SADD s x y \n ZADD z 1 x 2 y \n XADD t 1 f v \n RPUSH l x y");
    check(&mut b, "HSET h y 2 x 1 \n SADD s y x \n ZADD z 2 y 1 x \n XADD t 1 f v \n LPUSH l y x");
    assert_ne!(a.text("OBJECT ENCODING h"), b.text("OBJECT ENCODING h"));
    a.ok("DEBUG RELOAD");
    assert_eq!(a.text("DEBUG DIGEST"), b.text("DEBUG DIGEST"));
    for change in
        ["HSET h x 2", "ZADD z 3 x", "LMOVE l l LEFT RIGHT", "EXPIRE s 999", "XADD t 2 f v"]
    {
        let before = a.list("DEBUG DIGEST-VALUE h s z t l");
        a.ok(change);
        assert_ne!(a.list("DEBUG DIGEST-VALUE h s z t l"), before, "{change}");
    }
}

#[test]
fn populate_keeps_existing_keys_and_change_repl_id_changes_it() {
    let server = node(&[]);
    let mut client = server.client();
    check(&mut client, "SET key:0 mine \n DEBUG POPULATE 2 \n MGET key:0 key:1 => [mine, value:1]");
    let id = client.info("master_replid");
    client.ok("DEBUG CHANGE-REPL-ID");
    assert_ne!(client.info("master_replid"), id);
}
