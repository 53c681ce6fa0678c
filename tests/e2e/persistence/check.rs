//! `standfast check`.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::append_only::{append, encoded};
use super::*;

#[track_caller]
pub(super) fn check(path: &Path, flags: &[&str], succeeds: bool, expected: &str) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_standfast"));
    let output = command.arg("check").arg(path).args(flags).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success() == succeeds && text.contains(expected), "{text}");
}

#[test]
fn a_damaged_tail_is_cut_only_on_request_and_after_a_backup() {
    let mut server = node(&["save ''", "appendonly yes", "appendfsync always"]);
    server.client().ok("SET kept 1");
    server.kill();
    let directory = server.dir().join("appendonlydir");
    check(&directory, &[], true, "3 commands");
    let (path, size) = append(&server, &[&encoded(&["MULTI", "SET half 1"]), &[0; 9][..]].concat());
    let damaged = fs::read(&path).unwrap();
    for target in [&directory, &directory.join("appendonly.aof.manifest"), &path] {
        check(target, &[], false, &format!("at offset {size}"));
    }
    assert_eq!(fs::read(&path).unwrap(), damaged);
    check(&directory, &["--fix"], true, "incr.aof.bak");
    assert_eq!(fs::read(path.with_added_extension("bak")).unwrap(), damaged);
    server.start();
    server.client().expect("MGET kept half", "[1, nil]");
}

#[test]
fn a_file_that_others_build_on_is_not_cut() {
    let mut server = node(&["appendonly yes"]);
    server.kill();
    let base = parts(&server).remove(0);
    fs::write(&base, &fs::read(&base).unwrap()[..30]).unwrap();
    for target in [base.parent().unwrap(), &base] {
        check(target, &["--fix"], false, "base.rdb: at offset 30");
    }
}

#[test]
fn the_keys_before_the_end_of_a_cut_snapshot_are_saved() {
    let mut server = node(&["rdbcompression no"]);
    fill(&server, 100);
    server.terminate();
    let path = server.dir().join("dump.rdb");
    check(&path, &[], true, "100 keys");
    let mut file = fs::read(&path).unwrap();
    let cut = file[..file.len() - 50].to_vec();
    *file.last_mut().unwrap() ^= 1;
    fs::write(&path, file).unwrap();
    check(&path, &["--fix"], false, "checksum");
    fs::write(&path, cut).unwrap();
    check(&path, &["--fix"], true, "99 keys");
    server.start();
    assert_eq!(server.client().integer("DBSIZE"), 99);
}
