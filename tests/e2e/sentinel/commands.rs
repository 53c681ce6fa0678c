//! The commands and HTTP endpoints of one sentinel.

use std::fs;

use crate::harness::{Daemon, Frame, Product, Server, wait_for};

/// A master without replicas, and a sentinel that has heard from it.
pub(super) fn lone_sentinel(lines: &[&str]) -> (Server, Server) {
    let master = Server::node(Product::Standfast, &[]);
    let sentinel = watching(&master, Product::Standfast, lines);
    (master, sentinel)
}

pub(super) fn watching(master: &Server, product: Product, lines: &[&str]) -> Server {
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", master.port());
    let sentinel = Server::sentinel(product, &[&[&*monitor], lines].concat());
    wait_for("the master's INFO", || {
        !sentinel.client().map("SENTINEL MASTER main")["runid"].is_empty()
    });
    sentinel
}

/// Requests that change nothing, with the replies that Redis gives.
pub(super) const EXCHANGES: &[(&str, &str)] = &[
    ("ROLE", "[sentinel, [main]]"),
    ("PUBLISH news x", "-ERR Only HELLO messages are accepted by Sentinel instances."),
    ("PUBLISH __sentinel__:hello not,a,hello", ":1"),
    ("SHUTDOWN soon", "-ERR syntax error"),
    ("SENTINEL nope", "-ERR unknown subcommand 'nope'. Try SENTINEL HELP."),
    ("SENTINEL MASTER", "-ERR wrong number of arguments for 'sentinel|master' command"),
    ("SENTINEL MASTER other", "-ERR No such master with that name"),
    ("SENTINEL REMOVE other", "-ERR No such master with that name"),
    ("SENTINEL GET-MASTER-ADDR-BY-NAME other", "nil"),
    ("SENTINEL SLAVES main", "[]"),
    ("SENTINEL SENTINELS main", "[]"),
    ("SENTINEL PENDING-SCRIPTS", "[]"),
    ("SENTINEL INFO-CACHE other", "[]"),
    ("SENTINEL RESET other*", ":0"),
    ("SENTINEL FAILOVER main", "-NOGOODSLAVE No suitable replica to promote"),
    ("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 0 *", "[:0, *, :0]"),
    ("SENTINEL IS-MASTER-DOWN-BY-ADDR a b 0 *", "-ERR value is not an integer or out of range"),
    (
        "SENTINEL CKQUORUM main",
        "OK 1 usable Sentinels. Quorum and failover authorization can be reached",
    ),
    ("SENTINEL MONITOR main 127.0.0.1 1 1", "-ERR Duplicate master name."),
    ("SENTINEL MONITOR b localhost 1 1", "-ERR Invalid IP address or hostname specified"),
    ("SENTINEL MONITOR b 127.0.0.1 1 0", "-ERR Quorum must be 1 or greater."),
    ("SENTINEL MONITOR b 127.0.0.1 1 x", "-ERR Invalid quorum"),
    ("SENTINEL MONITOR b 127.0.0.1 70000 1", "-ERR Invalid port number."),
    ("SENTINEL SET main quorum 0", "-ERR Invalid argument '0' for SENTINEL SET 'quorum'"),
    ("SENTINEL SET main x 1", "-ERR Unknown option or number of arguments for SENTINEL SET 'x'"),
    ("SENTINEL CONFIG GET announce-p* LogLevel", "[announce-port, 0, loglevel, notice]"),
    ("SENTINEL CONFIG SET x 1", "-ERR Invalid argument 'x' to SENTINEL CONFIG SET"),
    (
        "SENTINEL CONFIG SET announce-port x",
        "-ERR Invalid value 'x' to SENTINEL CONFIG SET 'announce-port'",
    ),
    (
        "SENTINEL CONFIG SET announce-port 1 announce-ip",
        "-ERR Missing argument 'announce-ip' value",
    ),
];

#[test]
fn replies_and_errors_are_those_of_redis_and_keep_their_order_in_a_pipeline() {
    let (_master, sentinel) = lone_sentinel(&[]);
    let mut client = sentinel.client();
    client.send_raw(EXCHANGES.iter().flat_map(|(line, _)| [line, "\r\n"]).collect::<String>());
    EXCHANGES.iter().for_each(|(_, reply)| client.expect_next(reply));
    client.expect_error("GET key", "ERR unknown command");
    assert!(client.list("COMMAND LIST").contains(&"sentinel|master".to_owned()));
}

#[test]
fn a_master_is_described_in_both_protocols_and_in_info() {
    let (master, sentinel) = lone_sentinel(&[]);
    let mut client = sentinel.client();
    let described = client.map("SENTINEL MASTER main");
    assert_eq!(described["runid"], master.client().info("run_id"));
    assert_eq!(described["flags"], "master");
    assert!(client.list("SENTINEL INFO-CACHE")[1].contains("role:master"));
    let summary = format!("name=main,status=ok,address={},slaves=0,sentinels=1", master.address());
    assert_eq!(client.info("master0"), summary);
    assert_eq!(client.map("HELLO 3")["mode"], "sentinel");
    assert!(matches!(client.ok("SENTINEL MASTERS").as_array(), Some([Frame::Map(_)])));
}

#[test]
fn changes_are_whole_and_on_disk_before_they_are_confirmed() {
    let (master, mut sentinel) = lone_sentinel(&["# an operator's note"]);
    let mut client = sentinel.client();
    client.ok(&format!("SENTINEL MONITOR second 127.0.0.1 {} 2", master.port()));
    client.ok("SENTINEL SET second parallel-syncs 3 auth-pass 'two words'");
    client.expect_error("SENTINEL SET second parallel-syncs 9 quorum none", "ERR Invalid argument");
    client.ok("SENTINEL CONFIG SET announce-port 7 loglevel warning");
    client.expect("SENTINEL RESET *", ":2");
    client.ok("SENTINEL REMOVE main");
    sentinel.restart();

    let mut client = sentinel.client();
    client.expect("ROLE", "[sentinel, [second]]");
    assert_eq!(client.map("SENTINEL MASTER second")["parallel-syncs"], "3");
    client.expect("SENTINEL CONFIG GET *port loglevel", "[announce-port, 7, loglevel, warning]");
    client.expect_error("SENTINEL CKQUORUM second", "NOQUORUM 1 usable Sentinels.");
    assert!(fs::read_to_string(sentinel.config()).unwrap().contains("# an operator's note"));

    fs::remove_file(sentinel.config()).unwrap();
    client.ok("SENTINEL FLUSHCONFIG");
    assert!(fs::read_to_string(sentinel.config()).unwrap().contains("sentinel monitor second"));
    client.send("SHUTDOWN");
    assert!(sentinel.wait_exit().success());
}

#[test]
fn a_sentinel_that_cannot_save_gives_no_vote_and_is_not_ready() {
    let (master, sentinel) = lone_sentinel(&[]);
    // A save may add a file while the directory is being emptied.
    wait_for("the directory to go", || fs::remove_dir_all(sentinel.dir()).is_ok());
    let (port, id) = (master.port(), "a".repeat(40));
    let ask = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 1 {id}");
    let mut client = sentinel.client();
    (0..2).for_each(|_| client.expect_error(&ask, "ERR Failed to save config file"));
    client.expect("SENTINEL GET-MASTER-ADDR-BY-NAME main", &format!("[127.0.0.1, {port}]"));
    assert_eq!(sentinel.http_get("/readyz").status, 503);
    fs::create_dir(sentinel.dir()).unwrap();
    client.expect(&ask, &format!("[:0, {id}, :1]"));
}

#[test]
fn http_shows_the_state_of_the_master() {
    let (mut master, mut sentinel) = lone_sentinel(&[]);
    assert_eq!(sentinel.http_get("/healthz").status, 200);
    wait_for("readiness", || sentinel.http_get("/readyz").status == 200);
    let group = || sentinel.http_get("/v1/status").json()["groups"][0].clone();
    assert_eq!(group()["master"]["address"], master.address());
    master.kill();
    wait_for("the master to be down", || group()["status"] == "odown");
    let metrics = sentinel.http_get("/metrics").body;
    assert!(metrics.contains("standfast_sentinel_objectively_down{master_name=\"main\"} 1"));
    assert!(sentinel.terminate().success());
}

#[test]
fn a_bad_directive_stops_the_start_and_names_its_line() {
    let lines = ["sentinel parallel-syncs main 1"];
    let mut sentinel = Server::prepare(Daemon::Sentinel, Product::Standfast, &lines);
    sentinel.spawn();
    assert!(!sentinel.wait_exit().success());
    sentinel.wait_for_log("server.conf, line 4: sentinel: no 'sentinel monitor' names the master");
}

#[test]
fn testing_aids_say_that_they_have_no_effect() {
    let sentinel = Server::sentinel(Product::Standfast, &[]);
    let mut client = sentinel.client();
    client.expect("SENTINEL debug ping-period 1", "-ERR SENTINEL DEBUG has no effect here");
    client.expect_error("SENTINEL SIMULATE-FAILURE help", "ERR SENTINEL SIMULATE-FAILURE has no");
}
