//! Files that are short, copied or old, and writes that only some nodes have.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Group, Mode, Plan, field};
use crate::harness::{Server, show, wait_for};

in_each_mode! {
    a_master_with_a_short_file_takes_its_data_from_the_replicas,
    a_crashed_member_waits_until_it_can_compare_itself_with_another,
    settings_that_change_at_run_time_count_after_a_crash,
}

const ALWAYS: [&str; 2] = ["appendonly yes", "appendfsync always"];

/// Freezes every node first, so that none sees another die.
fn crash_all(nodes: &mut [Server]) {
    nodes.iter_mut().for_each(Server::freeze);
    nodes.iter_mut().for_each(Server::kill);
}

fn files_in(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path())
}

fn increment(node: &Server) -> PathBuf {
    let files = files_in(&node.dir().join("appendonlydir"));
    files.filter(|path| path.to_string_lossy().ends_with(".incr.aof")).max().unwrap()
}

/// What an operator would copy, under names that fit `to`.
fn copy_data(from: &Path, ports: (u16, u16), to: &Path) {
    _ = fs::remove_dir_all(to.join("appendonlydir"));
    fs::create_dir(to.join("appendonlydir")).unwrap();
    for path in files_in(&from.join("appendonlydir")) {
        fs::copy(&path, to.join("appendonlydir").join(path.file_name().unwrap())).unwrap();
    }
    for kind in ["copy", "end"] {
        let [old, new] = [ports.0, ports.1].map(|port| format!("standfast-{port}.{kind}"));
        fs::copy(from.join(old), to.join(new)).unwrap();
    }
}

fn a_master_with_a_short_file_takes_its_data_from_the_replicas(mode: Mode) {
    // Without the second file, only the comparison can tell.
    for keeps_evidence in [true, false] {
        let mut group = Plan::new(mode, 2, &ALWAYS).deploy();
        let (file, master) = (increment(&group.nodes[0]), &group.nodes[0]);
        let (length, end) =
            (file.metadata().unwrap().len(), format!("standfast-{}.end", master.port()));
        group.expect("SET {b}k kept", "OK");
        crash_all(&mut group.nodes);
        fs::File::options().write(true).open(file).unwrap().set_len(length).unwrap();
        if !keeps_evidence {
            fs::remove_file(group.nodes[0].dir().join(end)).unwrap();
        }
        group.nodes.iter_mut().for_each(Server::start);
        assert_ne!(group.wait_until_whole(), 0);
        group.expect("GET {b}k", "kept");
    }
}

fn a_crashed_member_waits_until_it_can_compare_itself_with_another(mode: Mode) {
    let mut group = Plan::new(mode, 1, &["appendonly yes"]).deploy();
    group.expect("SET {b}k kept", "OK");
    group.nodes[1].kill();
    group.nodes[0].wait_for_info("sync_state", "read-only");
    group.nodes[0].restart();
    wait_for("the reason", || field(&group.nodes[0], "sync_reason").contains("has crashed"));
    group.nodes[1].start();
    group.wait_until_whole();
    group.expect("GET {b}k", "kept");
}

fn settings_that_change_at_run_time_count_after_a_crash(mode: Mode) {
    let mut group = Plan::new(mode, 1, &[]).deploy();
    for node in &group.nodes {
        node.client().ok("CONFIG SET appendonly yes appendfsync always");
        ALWAYS.iter().for_each(|line| node.configure(line));
        let file = node.dir().join(format!("standfast-{}.copy", node.port()));
        wait_for("the promise", || {
            fs::read_to_string(&file).is_ok_and(|it| it.contains("flushed"))
        });
    }
    group.expect("SET {b}k kept", "OK");
    crash_all(&mut group.nodes);
    group.nodes.iter_mut().for_each(Server::start);
    group.wait_until_whole();
    group.expect("GET {b}k", "kept");
}

#[test]
fn a_clone_confirms_only_for_itself() {
    let mut group = Plan::new(Mode::Sentinel, 2, &ALWAYS).deploy();
    group.nodes[2].kill();
    let [_, source, clone] = &group.nodes[..] else { panic!("there are three nodes") };
    copy_data(source.dir(), (source.port(), clone.port()), clone.dir());
    group.nodes[2].start();
    group.nodes[0].wait_for_info("sync_replicas", "2");
    group.wait_until_whole();
    assert_ne!(field(&group.nodes[1], "sync_copy"), field(&group.nodes[2], "sync_copy"));
}

#[test]
fn a_backup_from_an_earlier_clean_stop_is_not_in_sync() {
    let mut group = Plan::new(Mode::Sentinel, 1, &ALWAYS).deploy();
    let (backup, ports) =
        (tempfile::tempdir().unwrap(), (group.nodes[1].port(), group.nodes[1].port()));
    assert!(group.nodes[1].terminate().success());
    copy_data(group.nodes[1].dir(), ports, backup.path());
    group.nodes[1].start();
    group.expect("SET {b}k kept", "OK");
    crash_all(&mut group.nodes);
    copy_data(backup.path(), ports, group.nodes[1].dir());
    group.nodes[1].start();
    group.nodes[1].wait_for_info("sync_data", "unlisted");
    assert_eq!(field(&group.nodes[1], "sync_member"), "0");
}

/// Leaves the second node as a master that lacks a write which the frozen first has applied.
fn split_with_unconfirmed_write() -> Group {
    let mut group = Plan::new(Mode::Sentinel, 1, &["appendonly yes"]).deploy();
    group.expect("MSET changed old renamed old", "OK");
    group.nodes[1].freeze();
    let mut writer = group.nodes[0].client();
    ["MULTI", "SET changed new", "RENAME renamed added", "EXEC"]
        .iter()
        .for_each(|it| writer.send(it));
    wait_for("the write", || group.nodes[0].client().try_info("cmdstat_exec").is_some());
    group.nodes[0].freeze();
    group.nodes[1].restart();
    group.nodes[1].client().ok("REPLICAOF NO ONE");
    group
}

#[test]
fn a_node_that_is_ahead_drops_its_unconfirmed_writes_without_a_full_sync() {
    let mut group = split_with_unconfirmed_write();
    let accept = || group.nodes[1].try_call("STANDFAST ACCEPT-DATA-LOSS FORCE");
    wait_for("the loss to be accepted", || accept().is_some_and(|reply| show(&reply) == "OK"));
    group.nodes[0].thaw();
    assert_eq!(group.wait_until_whole(), 1);
    assert_eq!(group.nodes[1].client().info("sync_full"), "0");
    let values = || group.nodes[0].try_call("MGET changed renamed added").map(|it| show(&it));
    wait_for("the old values", || values().is_some_and(|values| values == "[old, old, nil]"));
}

/// Leaves both nodes down, and the first without its files.
fn crash_and_empty_the_master() -> Group {
    let mut group = Plan::new(Mode::Sentinel, 1, &["appendonly yes"]).deploy();
    group.expect("SET k kept", "OK");
    crash_all(&mut group.nodes);
    let master = &group.nodes[0];
    fs::remove_dir_all(master.dir().join("appendonlydir")).unwrap();
    fs::remove_file(master.dir().join(format!("standfast-{}.copy", master.port()))).unwrap();
    group
}

/// Sentinels close connections as they try the nodes in turn, so this may take several tries.
fn expect_objection_to_loss(node: &Server, objection: &str) {
    wait_for(objection, || {
        node.try_call("REPLICAOF NO ONE");
        let reply = node.try_call("STANDFAST ACCEPT-DATA-LOSS").map(|it| show(&it));
        assert_ne!(reply.as_deref(), Some("OK"));
        reply.is_some_and(|reply| reply.contains(objection))
    });
}

#[test]
fn the_loss_of_data_is_refused_while_another_node_has_more_or_no_voter_can_tell() {
    let mut group = crash_and_empty_the_master();
    group.nodes.iter_mut().for_each(Server::start);
    expect_objection_to_loss(&group.nodes[0], "has more data than this one");
    crash_all(&mut group.voters);
    expect_objection_to_loss(&group.nodes[0], "no voter answers");
    assert_eq!(group.nodes[1].client().info("db0").split(',').next(), Some("keys=2"));
}

#[test]
fn the_loss_of_data_is_refused_while_another_node_loads() {
    let mut group = crash_and_empty_the_master();
    // To open a pipe that nobody writes to takes for ever.
    let file = increment(&group.nodes[1]);
    fs::remove_file(&file).unwrap();
    assert!(Command::new("mkfifo").arg(&file).status().unwrap().success());
    group.nodes[1].spawn();
    wait_for("the load", || group.nodes[1].try_call("GET k").is_some());
    group.nodes[0].start();
    expect_objection_to_loss(&group.nodes[0], "another node is loading");
}

#[test]
fn a_cache_recovers_by_itself_with_the_longest_copy() {
    let mut group = Plan::new(Mode::Sentinel, 1, &["sync-auto-recover yes"]).deploy();
    group.nodes[0].client().ok("SAVE");
    group.expect("SET {b}k kept", "OK");
    group.nodes[1].client().ok("SAVE");
    crash_all(&mut group.nodes);
    group.nodes.iter_mut().for_each(Server::start);
    assert_eq!(group.wait_until_whole(), 1);
    group.expect("GET {b}k", "kept");
}
