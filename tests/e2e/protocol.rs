//! The node's connections: RESP in all its forms, authentication, pub/sub and transactions.

use std::net::TcpListener;

use crate::harness::{Daemon, Frame, Product, Server, show, wait_for};

fn node(lines: &[&str]) -> Server {
    Server::node(Product::Standfast, lines)
}

#[test]
fn inline_commands_and_arrays_mix_in_one_pipeline() {
    let server = node(&[]);
    let mut client = server.client();
    client.send_raw("set k \"a b\"\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\nping\n");
    ["OK", "a b", "PONG"].into_iter().for_each(|reply| client.expect_next(reply));
}

#[test]
fn a_protocol_error_closes_only_its_own_connection() {
    let server = node(&[]);
    let (mut bystander, mut offender) = (server.client(), server.client());
    offender.send_raw("*1\r\n$4\r\nPING\r\n*1\r\n$-7\r\n");
    offender.expect_next("PONG");
    offender.expect_next("-ERR Protocol error: invalid bulk length");
    offender.expect_closed();
    bystander.expect("PING", "PONG");
}

#[test]
fn a_client_may_send_a_long_pipeline_before_reading_anything() {
    let server = node(&[]);
    let (mut client, word) = (server.client(), "x".repeat(4000));
    client.send_raw(format!("*2\r\n$4\r\nECHO\r\n$4000\r\n{word}\r\n").repeat(5000));
    (0..5000).for_each(|_| client.expect_next(&word));
}

#[test]
fn a_large_binary_value_comes_back_whole() {
    let server = node(&[]);
    let value: Vec<u8> = (0..5_000_000u32).map(|i| (i % 251) as u8).collect();
    server.client().call_args(&[b"SET", b"\0\r\n", &value]);
    assert!(server.client().call_args(&[b"GET", b"\0\r\n"]) == Frame::Bulk(value));
}

#[test]
fn hello_switches_to_resp3_and_back() {
    let server = node(&[]);
    let mut client = server.client();
    client.ok("HSET h f v");
    assert_eq!(client.map("HELLO 3 SETNAME me")["proto"], ":3");
    client.expect("HGETALL h", "{f: v}");
    client.expect("CLIENT GETNAME", "me");
    client.expect_error("HELLO 4", "NOPROTO");
    client.expect("RESET", "RESET");
    client.expect("HGETALL h", "[f, v]");
}

#[test]
fn a_password_guards_everything_but_authentication() {
    let server = node(&["requirepass sesame"]);
    let mut client = server.client();
    client.expect_error("GET k", "NOAUTH");
    client.expect_error("HELLO 3", "NOAUTH");
    client.expect_error("AUTH wrong", "WRONGPASS");
    let replies = client.pipeline(["AUTH sesame", "MSET a 1 b 2 c 3 d 4 e 5 f 6"]);
    assert_eq!(replies.iter().map(show).collect::<Vec<_>>(), ["OK", "OK"]);
    assert_eq!(server.client().map("HELLO 2 AUTH default sesame")["role"], "master");
}

#[test]
fn databases_are_separate() {
    let server = node(&[]);
    let mut client = server.client();
    client.pipeline(["SET k zero", "SELECT 15", "SET k fifteen"]);
    client.expect("GET k", "fifteen");
    client.expect("SELECT 16", "-ERR DB index is out of range");
    server.client().expect("GET k", "zero");
    assert!(client.text("CLIENT INFO").contains(" db=15 "));
    assert!(client.info("db15").starts_with("keys=1,expires=0"));
}

#[test]
fn subscribers_get_messages_by_name_and_by_pattern() {
    let server = node(&[]);
    let (mut old, mut new, mut publisher) = (server.client(), server.client(), server.client());
    old.expect("SUBSCRIBE news", "[subscribe, news, :1]");
    new.ok("HELLO 3");
    new.expect("PSUBSCRIBE n*", ">[psubscribe, n*, :1]");
    publisher.expect("PUBLISH news hello", ":2");
    old.expect_next("[message, news, hello]");
    new.expect_next(">[pmessage, n*, news, hello]");
    old.expect_error("GET k", "ERR Can't execute 'get'");
    new.expect("GET k", "nil");
    old.expect("UNSUBSCRIBE", "[unsubscribe, news, :0]");
    drop(new);
    wait_for("the pattern to go", || publisher.integer("PUBSUB NUMPAT") == 0);
}

#[test]
fn a_transaction_reports_each_outcome_or_runs_nothing() {
    let server = node(&[]);
    let mut client = server.client();
    client.pipeline(["MULTI", "SET k v", "INCR k", "DBSIZE"]);
    client.expect("EXEC", "[OK, -ERR value is not an integer or out of range, :1]");
    client.pipeline(["MULTI", "DEL k", "GET"]);
    client.expect_error("EXEC", "EXECABORT");
    client.expect("GET k", "v");
    client.expect("EXEC", "-ERR EXEC without MULTI");
}

#[test]
fn a_watch_breaks_on_a_write_a_flush_or_an_expiry() {
    let server = node(&[]);
    let (mut client, mut other) = (server.client(), server.client());
    for (interference, outcome) in
        [("GET k", "[PONG]"), ("APPEND k x", "nil"), ("FLUSHALL", "nil"), ("PEXPIRE k 1", "nil")]
    {
        client.pipeline(["SET k v", "WATCH k"]);
        other.ok(interference);
        client.pipeline(["MULTI", "PING"]);
        client.expect("EXEC", outcome);
    }
}

#[test]
fn maxclients_refuses_with_a_reason() {
    let server = node(&[]);
    let mut first = server.client();
    first.ok("CONFIG SET maxclients 1");
    server.client().expect_next("-ERR max number of clients reached");
    first.expect("CONFIG GET maxclients", "[maxclients, 1]");
}

#[test]
fn http_on_the_data_port_runs_no_command() {
    let server = node(&[]);
    let mut browser = server.client();
    browser.send_raw("POST / HTTP/1.1\r\nHost: x\r\n\r\nSET k v\r\n");
    browser.expect_closed();
    server.client().expect("DBSIZE", ":0");
}

#[test]
fn a_bad_setting_stops_the_start_and_names_its_line() {
    let mut server = Server::prepare(Daemon::Node, Product::Standfast, &["maxclients many"]);
    server.spawn();
    assert!(!server.wait_exit().success());
    let log = server.log();
    assert!(log.contains("server.conf, line 4") && log.contains("maxclients"), "{log}");
}

#[test]
fn a_taken_port_is_named() {
    let mut server = Server::prepare(Daemon::Node, Product::Standfast, &[]);
    let _squatter = TcpListener::bind(server.address()).unwrap();
    server.spawn();
    assert!(!server.wait_exit().success());
    assert!(server.log().contains(&format!("cannot listen on {}", server.address())));
}

#[test]
fn the_http_api_shows_the_nodes_state() {
    let server = node(&[]);
    server.client().ok("SET k v");
    assert_eq!(server.http_get("/healthz").status, 200);
    assert_eq!(server.http_get("/readyz").status, 200);
    assert_eq!(server.http_get("/v1/status").json()["keys"], 1);
    assert!(server.http_get("/metrics").body.contains("redis_commands_total{cmd=\"set\"} 1"));
    server.client().ok("REPLICAOF 127.0.0.1 1");
    assert_eq!(server.http_get("/readyz").status, 503);
    assert_eq!(server.http_get("/v1/status").json()["role"], "replica");
}
