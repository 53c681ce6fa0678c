//! Where a sentinel keeps its votes.

use std::fs;

use crate::harness::{Daemon, Product, Server};

#[test]
fn votes_move_from_dir_to_a_configuration_file_that_can_be_rewritten() {
    let mut sentinel = Server::prepare(Daemon::Sentinel, Product::Standfast, &[]);
    let (name, dir) = (format!("standfast-{}.votes", sentinel.port()), sentinel.dir().join("dir"));
    fs::create_dir(&dir).unwrap();
    sentinel.configure(&format!("dir {dir:?}"));
    // A file that cannot be read shows by the error which one is in use.
    fs::write(dir.join(&name), "{").unwrap();
    sentinel.spawn();
    assert!(!sentinel.wait_exit().success());
    let beside = sentinel.dir().canonicalize().unwrap().join(&name);
    sentinel.wait_for_log(&format!("cannot read {}", beside.display()));
    assert!(!dir.join(&name).exists());
    assert_eq!(fs::read(beside).unwrap(), b"{");
}
