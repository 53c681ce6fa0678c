//! The append-only file.

use std::fs;

use standfast_core::resp::encode_request;

use super::*;
use crate::harness::contents;

const ALWAYS: [&str; 3] = ["save ''", "appendonly yes", "appendfsync always"];

pub(super) fn encoded(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    lines.iter().for_each(|l| encode_request(&mut bytes, &l.split(' ').collect::<Vec<_>>()));
    bytes
}

/// Adds to the last file of a server that is stopped, and returns its path and its former size.
pub(super) fn append(server: &Server, bytes: &[u8]) -> (PathBuf, usize) {
    let path = parts(server).pop().unwrap();
    let old = fs::read(&path).unwrap();
    fs::write(&path, [&old, bytes].concat()).unwrap();
    (path, old.len())
}

#[test]
fn every_type_survives_a_crash_before_and_after_a_rewrite() {
    let mut server = node(&ALWAYS);
    write_every_type(&server);
    let before = everything(&server);
    for _ in 0..2 {
        server.kill();
        server.start();
        assert_eq!(everything(&server), before);
        server.client().ok("BGREWRITEAOF");
        wait_until_idle(&server);
        assert_eq!(parts(&server).len(), 2);
        assert_eq!(fs::read_dir(server.dir().join("appendonlydir")).unwrap().count(), 3);
    }
}

#[test]
fn random_kills_lose_no_acknowledged_write_and_split_no_transaction() {
    let (mut server, bank) = (node(&ALWAYS), Bank::default());
    fill(&server, 5_000);
    for round in 0..15 {
        bank.during(server.port(), || {
            bank.wait_for_more(10);
            server.client().ok(["BGREWRITEAOF", "BGSAVE", "BGREWRITEAOF", "PING"][round % 4]);
            std::thread::sleep(std::time::Duration::from_micros(1 << fastrand::u8(7..17)));
            server.kill();
        });
        server.start();
        bank.assert_none_lost(&server);
        assert!(server.client().integer("DBSIZE") > 5_000);
    }
}

#[test]
fn it_is_switched_on_and_off_under_writes() {
    let (mut server, bank) = (node(&["save ''", "appendfsync always"]), Bank::default());
    fill(&server, 5_000);
    bank.during(server.port(), || {
        for setting in ["yes", "no", "yes", "no", "yes"] {
            bank.wait_for_more(20);
            server.client().ok(&format!("CONFIG SET appendonly {setting}"));
        }
        server.client().ok("CONFIG REWRITE");
        wait_until_idle(&server);
        bank.wait_for_more(20);
        server.kill();
    });
    server.start();
    bank.assert_none_lost(&server);
}

#[test]
fn it_is_rewritten_when_it_has_grown() {
    let mut server = node(&["save ''", "appendonly yes", "auto-aof-rewrite-min-size 50kb"]);
    server.client().pipeline((0..5_000).map(|_| "INCR counter"));
    wait_for("a rewrite", || !parts(&server)[0].ends_with("appendonly.aof.1.base.rdb"));
    wait_until_idle(&server);

    server.terminate();
    server.start();
    server.client().expect("GET counter", "5000");
}

#[test]
fn an_unfinished_tail_is_dropped_with_a_warning() {
    let mut server = node(&ALWAYS);
    let torn = [&b"*3\r\n$3\r\nSET\r\n$4\r\nha"[..], &[0; 5000]].concat();
    let unclosed = encoded(&["MULTI", "SET half 1"]);
    for tail in [&b"*3\r\n$3\r\nSET\r\n$1"[..], &unclosed, &torn, &[0; 9]] {
        server.client().ok("INCR kept");
        server.kill();
        let (_, size) = append(&server, tail);
        server.use_flags(&["--aof-load-truncated", "no"]);
        server.spawn();
        assert!(!server.wait_exit().success());
        server.use_flags(&[]);
        server.start();
        assert!(server.process().output().contains(&format!("at offset {size}")));
    }
    server.client().expect("MGET kept half", "[4, nil]");
}

#[test]
fn damage_stops_the_start_and_leaves_the_file_alone() {
    for damage in [b"garbage\r\n".to_vec(), encoded(&["JSON.SET a b"]), encoded(&["SELECT 99"])] {
        let mut server = node(&ALWAYS);
        server.client().ok("SET key value");
        server.kill();
        let (path, size) = append(&server, &[damage, encoded(&["SET later 1"])].concat());
        let damaged = fs::read(&path).unwrap();
        server.spawn();
        assert!(!server.wait_exit().success());
        server.wait_for_log(&format!("appendonly.aof.1.incr.aof: at offset {size}"));
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
}

#[test]
fn a_command_on_a_key_that_a_script_kept_out_of_the_file_is_skipped() {
    let mut server = node(&ALWAYS);
    let script = "redis.set_repl(redis.REPL_NONE) redis.call('set', 'a', 1) \
                  redis.set_repl(redis.REPL_ALL) redis.call('rename', 'a', 'b') \
                  redis.call('set', 'c', 1)";
    server.client().pipeline([&format!("EVAL \"{script}\" 0"), "SET later 1"]);
    server.kill();
    server.start();
    server.client().expect("MGET b c later", "[nil, 1, 1]");
}

#[test]
fn a_missing_file_or_manifest_stops_the_start() {
    for name in ["appendonly.aof.manifest", "appendonly.aof.1.incr.aof"] {
        let mut server = node(&ALWAYS);
        server.kill();
        fs::remove_file(server.dir().join("appendonlydir").join(name)).unwrap();
        server.spawn();
        assert!(!server.wait_exit().success());
        server.wait_for_log(&format!("{name}: "));
    }
}

#[test]
fn a_crash_before_the_first_manifest_does_not_stop_the_start() {
    let mut server = node(&["save ''"]);
    server.client().pipeline(["SET a 1", "SAVE"]);
    let directory = server.dir().join("appendonlydir");
    // The base of this attempt is too large to be written, so no manifest follows.
    limit_file_size(&mut server, Some(50));
    server.client().ok("BGREWRITEAOF");
    server.wait_for_info("aof_last_bgrewrite_status", "err");
    server.kill();
    fs::copy(server.dir().join("dump.rdb"), directory.join("appendonly.aof.1.base.rdb")).unwrap();
    server.use_flags(&["--appendonly", "yes"]);
    server.start();
    server.client().expect("GET a", "1");
    assert_eq!(fs::read_dir(directory).unwrap().count(), 3);
}

#[test]
fn the_death_of_the_process_alone_loses_nothing_under_any_policy() {
    for policy in ["appendfsync everysec", "appendfsync no"] {
        let (mut server, bank) = (node(&["save ''", "appendonly yes", policy]), Bank::default());
        bank.during(server.port(), || {
            bank.wait_for_more(100);
            server.kill();
        });
        server.start();
        bank.assert_none_lost(&server);
    }
}

#[test]
fn a_snapshot_or_an_old_single_file_is_taken_over() {
    let source = node(&[]);
    source.client().pipeline(["SET a 1", "SAVE"]);
    let snapshot = fs::read(source.dir().join("dump.rdb")).unwrap();
    let with_preamble = [snapshot.clone(), encoded(&["PING"])].concat();
    let plain = encoded(&["SELECT 0", "SET a 0 PXAT 1", "PERSIST a", "INCR a"]);
    for (name, file) in
        [("dump.rdb", snapshot), ("appendonly.aof", with_preamble), ("appendonly.aof", plain)]
    {
        let mut server = Server::prepare(crate::harness::Daemon::Node, Product::Standfast, &ALWAYS);
        fs::write(server.dir().join(name), file).unwrap();
        for expected in [2, 3] {
            server.start();
            assert_eq!(server.client().integer("INCR a"), expected);
            server.kill();
        }
    }
}

#[test]
fn a_replica_rewrites_after_a_full_sync_and_reports_what_is_on_disk() {
    let (master, mut replica) = (node(&["appendonly yes"]), node(&ALWAYS));
    replica.client().ok("SET superseded 1");
    fill(&master, 100);
    replica.client().ok(&master.replicaof());
    replica.wait_for_info("master_link_status", "up");
    replica.client().expect_error("WAITAOF 1 0 0", "ERR WAITAOF cannot be used with replica");
    let mut client = master.client();
    client.pipeline(["SELECT 3", "SET last 1"]);
    client.expect("WAITAOF 1 1 0", "[:1, :1]");
    client.expect("WAITAOF 0 2 50", "[:1, :1]");
    replica.kill();
    replica.start();
    assert_eq!(contents(&replica), contents(&master));
    client.ok("CONFIG SET appendonly no");
    client.expect_error("WAITAOF 1 0 0", "ERR WAITAOF cannot be used when numlocal is set");
}

#[test]
fn a_full_disk_refuses_writes_until_there_is_room_and_loses_none() {
    let mut server = node(&["save ''", "appendonly yes"]);
    limit_file_size(&mut server, Some(20_000));
    let (mut client, mut accepted) = (server.client(), 0);
    wait_for("writes to be refused", || {
        let replies = client.pipeline((0..100).map(|_| "INCR counter"));
        accepted += replies.iter().filter_map(Frame::as_integer).count();
        show(&replies[99]).contains("MISCONF")
    });
    assert_eq!(client.info("aof_last_write_status"), "err");
    limit_file_size(&mut server, None);
    server.wait_for_info("aof_last_write_status", "ok");
    client.ok("INCR counter");
    client.expect("WAITAOF 1 0 0", "[:1, :0]");
    server.kill();
    server.start();
    server.client().expect("GET counter", &(accepted + 1).to_string());
}

#[test]
fn under_always_a_write_is_not_acknowledged_while_the_disk_is_full() {
    let mut server = node(&ALWAYS);
    limit_file_size(&mut server, Some(20_000));
    let mut client = server.client();
    client.send(&format!("SET large {}", "x".repeat(30_000)));
    server.wait_for_info("aof_last_write_status", "err");
    client.stream().set_nonblocking(true).unwrap();
    assert!(client.stream().peek(&mut [0]).is_err());
    client.stream().set_nonblocking(false).unwrap();
    limit_file_size(&mut server, None);
    client.expect_next("OK");
    server.kill();
    server.start();
    assert_eq!(server.client().integer("STRLEN large"), 30_000);
}

#[test]
#[cfg(target_os = "linux")]
fn after_a_failed_flush_nothing_is_acknowledged_until_a_rewrite() {
    let mut server = Server::prepare(crate::harness::Daemon::Node, Product::Standfast, &ALWAYS);
    let library = server.export_path("LD_PRELOAD", "failing_flush.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/persistence/failing_flush.c");
    let mut compiler = std::process::Command::new("cc");
    assert!(
        compiler.args(["-shared", "-fPIC", source, "-o"]).arg(library).status().unwrap().success()
    );
    server.start();
    let (mut client, switch, old) = (server.client(), server.dir().join("failing"), parts(&server));
    client.ok("SET before 1");
    fs::write(&switch, "").unwrap();
    client.send("SET during 2");
    server.wait_for_info("aof_last_write_status", "err");
    server.client().expect_error("SET refused 3", "MISCONF");
    client.stream().set_nonblocking(true).unwrap();
    assert!(client.stream().peek(&mut [0]).is_err());
    client.stream().set_nonblocking(false).unwrap();
    fs::remove_file(switch).unwrap();
    client.expect_next("OK");
    assert!(parts(&server).iter().all(|part| !old.contains(part)));
    server.wait_for_info("aof_last_write_status", "ok");
    client.ok("SET after 4");
    server.restart();
    server.client().expect("MGET before during refused after", "[1, 2, nil, 4]");
}

#[test]
fn a_transaction_that_changes_the_role_records_each_write_that_it_accepts() {
    let (mut server, nobody) = (node(&ALWAYS), crate::harness::Ports::reserve(1));
    let (mut client, follow) = (server.client(), format!("REPLICAOF 127.0.0.1 {}", nobody.first()));
    let replies = client.pipeline(["MULTI", "SET a 1", &follow, "SET b 2", "EXEC"]);
    assert!(show(&replies[4]).contains("READONLY"), "{replies:?}");
    client.ok("CONFIG SET replica-read-only no");
    client.pipeline(["MULTI", "REPLICAOF NO ONE", "SET c 3", "EXEC"]);
    client.expect("MGET a b c", "[1, nil, 3]");
    server.restart();
    server.client().expect("MGET a b c", "[1, nil, 3]");
}

#[test]
fn dir_changes_only_while_it_is_off() {
    let mut server = node(&["save ''", "appendonly yes", "enable-protected-configs yes"]);
    let (mut client, other) = (server.client(), server.dir().join("other"));
    fs::create_dir(&other).unwrap();
    client.ok("SET a 1");
    client.expect_error("CONFIG SET dir other", "ERR CONFIG SET failed");
    for setting in ["appendonly no", "dir other", "appendonly yes"] {
        client.ok(&format!("CONFIG SET {setting}"));
        client.ok("INCR a");
    }
    client.expect("WAITAOF 1 0 0", "[:1, :0]");
    client.ok("CONFIG REWRITE");
    server.restart();
    server.client().expect("GET a", "4");
    assert!(other.join("appendonlydir").is_dir());
}
