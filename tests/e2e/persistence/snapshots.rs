//! `dump.rdb`.

use std::fs;
use std::io::Write;

use super::*;
use crate::harness::contents;

#[test]
fn every_type_is_saved_on_shutdown() {
    let mut server = node(&[]);
    write_every_type(&server);
    let before = everything(&server);
    assert!(server.terminate().success());
    server.start();
    assert_eq!(everything(&server), before);
    assert_eq!(server.client().info("rdb_changes_since_last_save"), "0");
}

#[test]
fn shutdown_saves_only_with_save_points_or_when_told_to() {
    for (points, command, keys) in [
        ("save 900 1", "SHUTDOWN", 1),
        ("save 900 1", "SHUTDOWN NOSAVE", 0),
        ("save ''", "SHUTDOWN", 0),
        ("save ''", "SHUTDOWN SAVE", 1),
    ] {
        let mut server = node(&[points]);
        server.client().ok("SET key value");
        server.try_call(command);
        assert!(server.wait_exit().success());
        server.start();
        assert_eq!(server.client().integer("DBSIZE"), keys, "{points}, {command}");
    }
}

#[test]
fn save_and_save_points_keep_what_came_before_a_crash() {
    let mut server = node(&["save ''"]);
    let mut client = server.client();
    client.ok("MSET a 1 b 2");
    assert_eq!(client.info("rdb_changes_since_last_save"), "2");
    client.expect("SAVE", "OK");
    assert_eq!(client.info("rdb_changes_since_last_save"), "0");
    assert_eq!(client.integer("LASTSAVE").to_string(), client.info("rdb_last_save_time"));
    client.ok("CONFIG SET save '1 1'");
    client.ok("SET c 3");
    server.wait_for_info("rdb_changes_since_last_save", "0");
    server.kill();
    server.start();
    assert_eq!(server.client().integer("DBSIZE"), 3);
}

#[test]
fn flushed_keys_stay_gone_after_a_crash_if_there_are_save_points() {
    let mut server = node(&["save 900 1"]);
    let cases: [(&[&str], _); 3] = [
        (&["FLUSHALL"], 0),
        (&["MULTI", "FLUSHALL ASYNC", "SET new 1", "EXEC"], 1),
        (&["CONFIG SET save ''", "FLUSHALL"], 2),
    ];
    for (lines, keys) in cases {
        server.client().pipeline(["FLUSHDB", "MSET a 1 b 2", "SAVE"]);
        server.client().pipeline(lines);
        // On a slow disk, the reply does not wait for the end of the save.
        wait_until_idle(&server);
        server.restart();
        assert_eq!(server.client().integer("DBSIZE"), keys, "{lines:?}");
    }
}

#[test]
fn a_replica_saves_when_its_master_is_flushed() {
    let master = node(&["save ''"]);
    let replica = node(&["save 900 1", &master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    master.client().ok("FLUSHALL");
    replica.wait_for_info("rdb_saves", "1");
}

#[test]
fn a_snapshot_under_transfers_is_one_point_in_time() {
    let (server, mut copy, bank) = (node(&["save ''"]), node(&["save ''"]), Bank::default());
    fill(&server, 20_000);
    bank.during(server.port(), || {
        for _ in 0..5 {
            bank.wait_for_more(100);
            server.client().expect("BGSAVE", "Background saving started");
            wait_until_idle(&server);
            copy.kill();
            fs::copy(server.dir().join("dump.rdb"), copy.dir().join("dump.rdb")).unwrap();
            copy.start();
            Bank::assert_balanced(&copy);
        }
    });
}

#[test]
fn a_full_disk_keeps_the_old_file_and_refuses_writes_until_there_is_room() {
    let mut server = node(&["save 900 1"]);
    let (mut client, path) = (server.client(), server.dir().join("dump.rdb"));
    client.ok("SET key value");
    client.ok("SAVE");
    let old = fs::read(&path).unwrap();
    fill(&server, 10_000);
    limit_file_size(&mut server, Some(20_000));
    client.ok("BGSAVE");
    server.wait_for_info("rdb_last_bgsave_status", "err");
    client.expect_error("SET key other", "MISCONF");
    client.expect("GET key", "value");
    client.expect_error("SHUTDOWN", "ERR Errors trying to SHUTDOWN");
    assert_eq!(fs::read(&path).unwrap(), old);
    client.ok("CONFIG SET stop-writes-on-bgsave-error no");
    client.ok("SET key allowed");
    client.ok("CONFIG SET stop-writes-on-bgsave-error yes");
    limit_file_size(&mut server, None);
    wait_for("writes to be taken again", || show(&client.call("SET key other")) == "OK");
    assert_ne!(fs::read(&path).unwrap(), old);
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    let mut server = node(&[]);
    fill(&server, 100);
    server.terminate();
    let path = server.dir().join("dump.rdb");
    let cut = fs::read(&path).unwrap()[..500].to_vec();
    fs::write(&path, &cut).unwrap();
    server.spawn();
    assert!(!server.wait_exit().success());
    server.wait_for_log("dump.rdb: at offset 500");
    assert_eq!(fs::read(&path).unwrap(), cut);
}

/// The file is a pipe, so that the test decides when loading ends.
#[test]
fn a_loading_node_says_so_and_never_saves_a_part() {
    let mut server = node(&[]);
    fill(&server, 100);
    server.terminate();
    let path = server.dir().join("dump.rdb");
    let file = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(&path).status().unwrap().success());
    for is_interrupted in [true, false] {
        server.spawn();
        let mut pipe = fs::OpenOptions::new().write(true).open(&path).unwrap();
        pipe.write_all(&file[..500]).unwrap();
        server.wait_for_info("loading_loaded_bytes", "500");
        server.client().expect_error("GET filler:1", "LOADING");
        assert_eq!(server.http_get("/readyz").status, 503);
        if is_interrupted {
            assert!(server.terminate().success() && !path.is_file());
        } else {
            pipe.write_all(&file[500..]).unwrap();
        }
    }
    server.wait_for_info("loading", "0");
    assert_eq!(server.http_get("/readyz").status, 200);
    assert_eq!(server.client().integer("DBSIZE"), 100);
}

fn catch_up(master: &Server, replica: &Server) {
    master.client().ok("INCR writes");
    wait_for("the replica to catch up", || {
        replica.try_call("GET writes") == master.try_call("GET writes")
    });
    assert_eq!(contents(replica), contents(master));
}

#[test]
fn clean_restarts_need_no_full_sync() {
    for lines in [["save 900 1", "appendonly no"], ["save ''", "appendonly yes"]] {
        let mut master = node(&lines);
        let mut replica = node(&[lines[0], lines[1], &master.replicaof()]);
        catch_up(&master, &replica);
        wait_until_idle(&replica);
        master.client().pipeline(["SELECT 5", "SET before 1"]);
        replica.terminate();
        master.client().pipeline(["SELECT 5", "SET meanwhile 1"]);
        replica.start();
        catch_up(&master, &replica);
        assert_eq!(master.client().info("sync_full"), "1", "{lines:?}");
        master.terminate();
        master.start();
        catch_up(&master, &replica);
        assert_eq!(master.client().info("sync_full"), "0", "{lines:?}");
    }
}

#[test]
fn a_master_with_an_older_snapshot_does_not_continue_a_replica_that_is_past_it() {
    let mut master = node(&["save ''"]);
    let mut replica = node(&[&master.replicaof()]);
    catch_up(&master, &replica);
    master.client().pipeline(["SAVE", "SET lost 1"]);
    catch_up(&master, &replica);
    replica.freeze();
    master.kill();
    master.start();
    fill(&master, 10);
    replica.thaw();
    master.wait_for_info("sync_full", "1");
    master.client().ok("INCR writes");
    catch_up(&master, &replica);
}
