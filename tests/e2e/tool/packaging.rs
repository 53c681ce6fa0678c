//! What images and packages rely on: Redis's names, the health check and completions.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use super::{answering, command, tool};
use crate::harness::Product::Standfast;
use crate::harness::{Client, Ports, Process, Server, wait_for, wait_for_some};

/// Starts the tool by another name, with `config` as `redis.conf` and on standard input.
/// Returns its `redis_mode` and, unless it is a sentinel, its `protected-mode`.
fn start_as(name: &str, arguments: &str, config: &str, unprotected: &str) -> (String, String) {
    let (dir, ports) = (tempfile::tempdir().unwrap(), Ports::reserve(1));
    fs::write(dir.path().join("redis.conf"), config).unwrap();
    fs::write(dir.path().join("more.conf"), "cluster-enabled yes").unwrap();
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_standfast"), dir.path().join(name)).unwrap();
    let line = format!("exec ./{name} {arguments} < redis.conf");
    let line = line.replace("PORT", &format!("--bind 127.0.0.1 --port {}", ports.first()));
    let mut shell = Command::new("sh");
    shell.args(["-c", &line]).current_dir(&dir).env("STANDFAST_REDIS_UNPROTECTED", unprotected);
    let _process = Process::spawn(line, shell);
    let mut client = wait_for_some("the daemon to listen", || Client::connect(ports.first()).ok());
    let mode = client.info("redis_mode");
    let protected = match &*mode {
        "sentinel" => String::new(),
        _ => client.list("CONFIG GET protected-mode").remove(1),
    };
    (mode, protected)
}

#[test]
fn redis_server_becomes_the_daemon_that_its_configuration_asks_for() {
    for (name, arguments, config, expected) in [
        ("redis-server", "PORT", "", "standalone"),
        ("redis-server", "PORT --cluster-enabled yes", "", "cluster"),
        ("redis-server", "redis.conf PORT", "CLUSTER-ENABLED yes", "cluster"),
        ("redis-server", "redis.conf PORT", "include more.conf", "cluster"),
        ("redis-server", "PORT -", "cluster-enabled yes", "cluster"),
        ("redis-server", "redis.conf PORT --cluster-enabled yes", "cluster-enabled no", "cluster"),
        ("redis-server", "more.conf PORT --cluster-enabled no", "", "standalone"),
        ("redis-server", "redis.conf --sentinel PORT", "", "sentinel"),
        ("redis-server", "PORT --sentinel redis.conf", "", "sentinel"),
        ("redis-sentinel", "redis.conf PORT", "", "sentinel"),
    ] {
        assert_eq!(start_as(name, arguments, config, "").0, expected, "{arguments}: {config}");
    }
}

#[test]
fn only_redis_server_in_the_image_is_unprotected_by_default() {
    for (name, config, unprotected, expected) in [
        ("redis-server", "", "yes", "no"),
        ("redis-server", "protected-mode yes", "yes", "yes"),
        ("redis-server", "", "", "yes"),
        ("standfast-node", "", "yes", "yes"),
    ] {
        assert_eq!(start_as(name, "redis.conf PORT", config, unprotected).1, expected, "{name}");
    }
}

#[test]
fn redis_server_gives_its_version_where_scripts_look_for_it() {
    let mut version = command("--version");
    version.arg0("redis-server");
    let version = answering("", version).succeeds();
    assert!(version.starts_with("Redis server v=7.2.4 standfast="), "{version}");
}

#[test]
fn health_tells_running_from_ready() {
    let mut node = Server::cluster(Standfast, &[]);
    let health = format!("health 127.0.0.1:{}", node.port() + 1000);
    assert_eq!(tool(&health).succeeds(), "ok\n");
    tool(&format!("{health} --ready")).fails_with("16384 slots have no owner");
    tool(&format!("health {}", node.address())).fails_with("does not speak HTTP");
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_for("readiness", || tool(&format!("{health} --ready")).code == Some(0));
    node.kill();
    tool(&health).fails_with("cannot ask");
}

#[test]
fn each_program_is_completed_with_its_own_options() {
    for shell in ["bash", "zsh", "fish"] {
        let script = |program| tool(&format!("completions {shell} {program}")).succeeds();
        assert!(script("").contains("use-empty-masters"));
        assert!(script("standfast-cluster").contains("cluster-node-timeout"));
        let sentinel = script("standfast-sentinel");
        assert!(sentinel.contains("sentinel-seeds") && !sentinel.contains("maxmemory-policy"));
    }
}
