//! The checksums and the position that `sync-replication` adds to the append-only file.

use std::fs;

use super::append_only::append;
use super::check::check;
use super::*;

/// A master that needs no voters, and its replica, which has the mode on and writes frames.
fn pair() -> (Server, Server) {
    let master = node(&["save ''", "repl-ping-replica-period 3600"]);
    let lines = ["save ''", "appendonly yes", "sync-replication yes", &master.replicaof()];
    let replica = node(&lines);
    replica.wait_for_info("master_link_status", "up");
    (master, replica)
}

fn write(master: &Server, lines: &[&str]) {
    let mut client = master.client();
    client.pipeline(lines);
    client.expect("WAITAOF 0 1 0", "[:0, :1]");
}

#[test]
fn a_node_knows_its_position_after_a_crash() {
    let (master, mut replica) = pair();
    let large = format!("SET large {}", "x".repeat(200_000));
    for round in 1..=3 {
        write(&master, &["SELECT 5", "MULTI", "INCR a", &large, "EXEC"]);
        if round == 2 {
            replica.client().ok("BGREWRITEAOF");
            wait_until_idle(&replica);
        }
        replica.kill();
        master.client().pipeline(["SELECT 5", "INCR a"]);
        replica.start();
        write(&master, &["SELECT 5", "INCR a"]);
        assert_eq!(crate::harness::contents(&replica), crate::harness::contents(&master));
    }
    assert_eq!(master.client().info("sync_full"), "1");
    assert!(!replica.log().contains("shorter than it was"));
}

#[test]
fn a_wrong_byte_in_a_value_stops_the_start_and_the_repair_is_noticed() {
    let (master, mut replica) = pair();
    for line in ["SET a first", "SET b second", "SET c third"] {
        write(&master, &[line]);
    }
    replica.kill();
    drop(master);
    let path = parts(&replica).pop().unwrap();
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("second", "sekond")).unwrap();
    replica.spawn();
    assert!(!replica.wait_exit().success());
    replica.wait_for_log("a frame has a wrong checksum");
    check(path.parent().unwrap(), &["--fix"], true, "incr.aof.bak");
    replica.start();
    replica.wait_for_log("shorter than it was");
    assert!(replica.client().info("db0").starts_with("keys=1,"));
}

#[test]
fn an_unfinished_frame_is_no_loss_and_the_mode_can_be_switched_off() {
    let (master, mut replica) = pair();
    write(&master, &["SET a 1"]);
    replica.kill();
    drop(master);
    append(&replica, b"#standfast-1 0000\0\0\0\0");
    replica.start();
    assert!(!replica.log().contains("shorter than it was"));
    let end = replica.dir().join(format!("standfast-{}.end", replica.port()));
    assert!(end.exists());
    replica.use_flags(&["--sync-replication", "no"]);
    replica.restart();
    replica.client().expect("GET a", "1");
    assert!(!end.exists());
}
