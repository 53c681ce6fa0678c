//! Passwords, host names, renamed commands and scripts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;

use super::{Deployment, Extras, OURS};
use crate::harness::{Product, Server, wait_for};

pub(super) fn with_passwords() -> Extras<'static> {
    Extras {
        node_lines: &["requirepass open-sesame", "masterauth open-sesame"],
        sentinel_lines: &["requirepass open-sesame", "sentinel auth-pass main open-sesame"],
        password: Some("open-sesame"),
        ..Extras::default()
    }
}

#[test]
fn passwords_guard_nodes_and_sentinels_and_stay_out_of_the_log() {
    let mut deployment = Deployment::with(&OURS, &OURS, with_passwords());
    deployment.sentinels[0].client().expect_error("SENTINEL MASTERS", "NOAUTH");
    deployment.client(&deployment.sentinels[0]).ok("SENTINEL SET main auth-pass open-sesame");
    deployment.assert_survives_failover();
    assert!(!deployment.sentinels[0].log().contains("open-sesame"));
}

#[test]
fn a_peer_with_another_password_is_reached_once_that_is_given() {
    let peer = Server::sentinel(Product::Standfast, &["requirepass theirs"]);
    let known =
        format!("sentinel known-sentinel main 127.0.0.1 {} {}", peer.port(), "a".repeat(40));
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 2", peer.port());
    let lines = [&monitor, &known, "sentinel down-after-milliseconds main 500"];
    let sentinel = Server::sentinel(Product::Standfast, &lines);
    sentinel.wait_for_log("+sdown sentinel");
    sentinel.wait_for_log("will seem down, since it answers: NOAUTH");
    sentinel.client().ok("SENTINEL CONFIG SET sentinel-user default sentinel-pass theirs");
    sentinel.wait_for_log("-sdown sentinel");
}

#[test]
fn host_names_are_resolved_and_announced_on_request() {
    let extras = Extras {
        node_lines: &["replica-announce-ip localhost"],
        sentinel_lines: &[
            "sentinel resolve-hostnames yes",
            "sentinel announce-hostnames yes",
            "sentinel announce-ip localhost",
        ],
        host: Some("localhost"),
        ..Extras::default()
    };
    let mut deployment = Deployment::with(&OURS, &OURS, extras);
    deployment.assert_survives_failover();
    let mut client = deployment.sentinels[0].client();
    assert_eq!(client.map("SENTINEL MASTER main")["ip"], "localhost");
    assert!(client.list("SENTINEL SENTINELS main").iter().all(|p| p.contains("ip, localhost")));
    client.ok("SENTINEL CONFIG SET announce-hostnames no");
    assert_eq!(client.map("SENTINEL MASTER main")["ip"], "127.0.0.1");
}

#[test]
fn a_master_that_is_known_twice_is_not_made_its_own_replica() {
    let master = Server::node(Product::Standfast, &[]);
    let twin = format!("sentinel known-replica main localhost {}", master.port());
    let lines = ["sentinel resolve-hostnames yes", &twin];
    let sentinel = super::commands::watching(&master, Product::Standfast, &lines);
    wait_for("the twin to go", || sentinel.client().list("SENTINEL REPLICAS main").is_empty());
    assert_eq!(master.client().info("role"), "master");
}

#[test]
fn renamed_commands_are_used() {
    let extras = Extras {
        node_lines: &["rename-command SLAVEOF follow"],
        sentinel_lines: &["sentinel rename-command main slaveof follow"],
        ..Extras::default()
    };
    Deployment::with(&OURS, &OURS[..1], extras).assert_survives_failover();
}

/// Writes a script that appends its arguments to `NAME.out`, and ends with `status`.
fn script(dir: &Path, name: &str, status: u8) -> String {
    let path = dir.join(name);
    fs::write(&path, format!("#!/bin/sh\necho \"$@\" >> \"$0.out\"\nexit {status}\n")).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    path.display().to_string()
}

fn wait_for_call(script: &str, arguments: &str) {
    wait_for(&format!("{script} to be given {arguments:?}"), || {
        let calls = fs::read_to_string(format!("{script}.out")).unwrap_or_default();
        calls.lines().any(|call| call == arguments)
    });
}

#[test]
fn scripts_are_told_of_a_failover() {
    let dir = TempDir::new().unwrap();
    let (notify, reconfigure) = (script(dir.path(), "notify", 0), script(dir.path(), "move", 0));
    let sentinel_lines = &[
        &*format!("sentinel notification-script main {notify}"),
        &*format!("sentinel client-reconfig-script main {reconfigure}"),
    ];
    let extras = Extras { sentinel_lines, ..Extras::default() };
    let mut deployment = Deployment::with(&OURS[..2], &OURS, extras);
    let new = deployment.fail_over();
    let (old, new) = (deployment.nodes[0].port(), deployment.nodes[new].port());
    wait_for_call(&notify, &format!("+sdown master main 127.0.0.1 {old}"));
    for part in ["leader", "observer"] {
        wait_for_call(&reconfigure, &format!("main {part} start 127.0.0.1 {old} 127.0.0.1 {new}"));
    }
}

#[test]
fn script_paths_change_only_where_that_is_allowed_and_failures_are_handled() {
    let dir = TempDir::new().unwrap();
    let (again, broken) = (script(dir.path(), "again", 1), script(dir.path(), "broken", 3));
    let set = |path: &str| format!("SENTINEL SET main notification-script {path}");
    let (_master, guarded) = super::commands::lone_sentinel(&[]);
    guarded.client().expect_error(&set(&again), "ERR Reconfiguration of scripts path is denied");

    let (_master, sentinel) =
        super::commands::lone_sentinel(&["sentinel deny-scripts-reconfig no"]);
    let mut client = sentinel.client();
    client.expect_error(&set("/nowhere"), "ERR Notification script seems non existing");
    client.ok(&set(&again));
    wait_for("the script to be scheduled again", || {
        let jobs = client.list("SENTINEL PENDING-SCRIPTS");
        jobs.iter().any(|job| job.contains("flags, scheduled") && job.ends_with("retry-num, 1]"))
    });
    client.ok(&set(&broken));
    sentinel.wait_for_log(&format!("-script-error {broken} 0 3"));
}
