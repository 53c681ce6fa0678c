//! `MIGRATE`.

use super::*;

pub(super) fn to(target: &Server, rest: &str) -> String {
    format!("MIGRATE 127.0.0.1 {} {rest}", target.port())
}

#[test]
fn keys_move_with_their_expiry_and_replicas_hear_of_it() {
    let (source, target) = (node(&[]), node(&["requirepass secret"]));
    let replica = node(&[&source.replicaof()]);
    let (mut here, mut there) = (source.client(), target.client());
    there.pipeline(["AUTH secret", "SELECT 2", "SET taken old"]);
    here.pipeline(["SET a 1 EX 1000", "MSET b 2 taken new"]);
    here.expect(&to(&target, "missing 2 60000"), "NOKEY");
    here.expect_error(&to(&target, "a 2 60000"), "ERR Target instance replied with error: NOAUTH");
    here.expect_error(&to(&target, "a 99 60000 AUTH secret"), "ERR Target instance replied");
    here.expect_error(&to(&target, "a 2 60000 KEYS b"), "ERR When using MIGRATE KEYS option");
    here.expect_error(&to(&target, "a 2 60000 AUTH"), "ERR syntax error");
    here.expect(&to(&target, "a 2 60000 AUTH secret"), "OK");
    assert!((1..=1000).contains(&there.integer("TTL a")));
    let busy = "ERR Target instance replied with error: BUSYKEY";
    here.expect_error(&to(&target, "'' 2 60000 AUTH2 default secret KEYS taken b missing"), busy);
    here.expect("KEYS *", "[taken]");
    here.expect(&to(&target, "taken 2 60000 COPY REPLACE AUTH secret"), "OK");
    here.expect("KEYS *", "[taken]");
    there.expect("MGET a b taken", "[1, 2, new]");
    there.expect("SELECT 0", "OK");
    there.expect("DBSIZE", ":0");
    here.expect("WAIT 1 0", ":1");
    replica.client().expect("KEYS *", "[taken]");
}

#[test]
fn a_target_that_fails_costs_no_key() {
    let (source, mut target) = (node(&[]), node(&[]));
    let mut client = source.client();
    client.ok("MSET a 1 b 2");
    client.expect(&to(&target, "a 0 60000"), "OK");
    target.restart();
    client.expect(&to(&target, "b 0 60000 COPY"), "OK");
    target.freeze();
    client.expect_error(&to(&target, "b 0 50"), "IOERR");
    target.kill();
    client.expect_error(&to(&target, "b 0 60000"), "IOERR");
    client.expect("INCR b", ":3");
}

#[test]
fn a_slow_target_delays_only_the_writers_of_its_keys() {
    let (source, mut target) = (node(&["threads 1"]), node(&[]));
    let (mut mover, mut writer, mut other) = (source.client(), source.client(), source.client());
    mover.ok("RPUSH list first");
    target.freeze();
    mover.send(&to(&target, "list 0 60000"));
    source.wait_for_info("migrating_keys", "1");
    writer.send("RPUSH list second");
    other.ok("SET unrelated 1");
    other.expect("LRANGE list 0 -1", "[first]");
    target.thaw();
    mover.expect_next("OK");
    writer.expect_next(":1");
    other.expect("LRANGE list 0 -1", "[second]");
    target.client().expect("LRANGE list 0 -1", "[first]");
}

#[test]
fn a_key_that_a_blocked_client_changes_on_the_way_is_sent_again() {
    let (source, mut target) = (node(&[]), node(&[]));
    let (mut mover, mut blocked) = (source.client(), source.client());
    mover.ok("RPUSH list first");
    blocked.send("BLMOVE inbox list LEFT RIGHT 0");
    source.wait_for_info("blocked_clients", "1");
    target.freeze();
    mover.send(&to(&target, "list 0 60000"));
    source.wait_for_info("migrating_keys", "1");
    source.client().ok("RPUSH inbox second");
    blocked.expect_next("second");
    target.thaw();
    mover.expect_next("OK");
    mover.expect("DBSIZE", ":0");
    target.client().expect("LRANGE list 0 -1", "[first, second]");
}

#[test]
fn it_is_one_step_of_a_transaction() {
    let (source, target) = (node(&["threads 1"]), node(&[]));
    let mut client = source.client();
    client.pipeline(["MULTI", "SET a 1", &to(&target, "a 0 60000"), "EXISTS a"]);
    client.expect("EXEC", "[OK, OK, :0]");
    target.client().expect("GET a", "1");
}

#[test]
fn no_write_that_races_with_it_is_lost() {
    let (source, target, bank) = (node(&[]), node(&[]), Bank::default());
    let (mut here, mut there, mut moved) = (source.client(), target.client(), 0);
    let accounts: Vec<_> = (0..Bank::ACCOUNTS).map(|n| format!("account:{n}")).collect();
    let accounts = accounts.join(" ");
    let mut collect = || {
        here.ok(&to(&target, &format!("'' 0 60000 KEYS {accounts}")));
        moved += there
            .list(&format!("MGET {accounts}"))
            .iter()
            .flat_map(|n| n.parse::<i64>())
            .sum::<i64>();
        there.ok("FLUSHALL");
    };
    bank.during(source.port(), || (0..100).for_each(|_| collect()));
    collect();
    assert_eq!(moved, 0);
}
