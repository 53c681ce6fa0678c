//! Client-side caching.

use super::*;

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client();
    check(&mut client, &format!("HELLO 3 \n CLIENT TRACKING ON {options}"));
    client
}

#[test]
fn a_reader_is_told_once_of_a_write_a_flush_or_an_eviction() {
    let server = node(&["maxmemory-policy allkeys-random"]);
    let (mut reader, mut writer) = (tracker(&server, ""), server.client());
    reader.expect("EVAL \"return redis.call('exists', 'k', 'other')\" 0", ":0");
    check(&mut writer, "SET k 1 \n SET k 2 \n SET unread 1");
    reader.expect_next(">[invalidate, [k]]");
    check(&mut reader, "CLIENT GETREDIR => :0 \n GET k => 2");
    writer.ok("FLUSHALL");
    reader.expect_next(">[invalidate, nil]");
    writer.ok("SET k 3");
    reader.ok("GET k");
    writer.ok("CONFIG SET maxmemory 1");
    reader.expect_next(">[invalidate, [k]]");
}

#[test]
fn prefixes_cover_unread_keys_and_noloop_spares_only_the_clients_own_writes() {
    let server = node(&[]);
    let mut listener = tracker(&server, "BCAST PREFIX a: NOLOOP");
    server.client().ok("MSET a:1 v b:1 v a:2 v");
    listener.expect_next(">[invalidate, [a:1, a:2]]");
    listener
        .expect_error("CLIENT TRACKING ON BCAST PREFIX a", "ERR Prefix 'a' overlaps with an ex");
    listener.expect_error("CLIENT TRACKING ON", "ERR You can't switch BCAST mode");
    check(
        &mut listener,
        "SET a:own v
         CLIENT TRACKINGINFO => {flags: ~[on, bcast, noloop], redirect: :0, prefixes: [a:]}
         SET a:brief v PX 1",
    );
    listener.expect_next(">[invalidate, [a:brief]]");
}

#[test]
fn caching_makes_an_exception_for_the_next_command_or_transaction() {
    let server = node(&[]);
    for (mode, answer, tracked) in [("OPTIN", "YES", "a b"), ("OPTOUT", "NO", "c")] {
        let mut reader = tracker(&server, mode);
        reader.ok(&format!("CLIENT CACHING {answer}"));
        check(&mut reader, "MULTI \n GET a \n GET b \n EXEC \n GET c");
        server.client().ok("MSET a 1 b 1 c 1");
        tracked.split(' ').for_each(|key| reader.expect_next(&format!(">[invalidate, [{key}]]")));
        reader.expect("PING", "PONG");
    }
}

#[test]
fn invalidations_can_go_to_a_resp2_subscriber_until_it_leaves() {
    let server = node(&[]);
    let (mut subscriber, mut writer) = (server.client(), server.client());
    let id = subscriber.integer("CLIENT ID");
    subscriber.ok("SUBSCRIBE __redis__:invalidate");
    let mut reader = tracker(&server, &format!("REDIRECT {id}"));
    reader.ok("MGET a b");
    writer.ok("SET a 1");
    subscriber.expect_next("[message, __redis__:invalidate, [a]]");
    check(&mut writer, &format!("CLIENT KILL ID {id} \n SET b 1"));
    reader.expect_next(&format!(">[tracking-redir-broken, :{id}]"));
}

#[test]
fn the_reply_to_a_read_that_waited_is_followed_by_its_invalidation() {
    let server = node(&[]);
    let mut reader = tracker(&server, "");
    reader.send("XREAD BLOCK 0 STREAMS s $");
    server.wait_for_info("blocked_clients", "1");
    server.client().ok("XADD s 1 f v");
    reader.expect_next("{s: [[1-0, [f, v]]]}");
    reader.expect_next(">[invalidate, [s]]");
}

#[test]
fn the_table_keeps_to_its_limit_by_invalidating() {
    let server = node(&["tracking-table-max-keys 1"]);
    let mut reader = tracker(&server, "");
    reader.ok("MGET a b");
    assert!(show(&reader.read()).starts_with(">[invalidate, ["));
    assert_eq!(figure(&mut reader, "tracking_total_keys"), 1);
}

#[test]
fn a_replica_invalidates_on_a_full_sync_and_on_its_masters_writes() {
    let (master, replica) = (node(&[]), node(&[]));
    let mut reader = tracker(&replica, "");
    replica.client().ok(&master.replicaof());
    reader.expect_next(">[invalidate, nil]");
    reader.ok("GET k");
    master.client().ok("SET k v");
    reader.expect_next(">[invalidate, [k]]");
}

#[test]
fn a_cache_never_keeps_a_stale_value_while_another_thread_writes() {
    const LAST: usize = 2000;
    let server = node(&[]);
    let (mut reader, mut writer) = (tracker(&server, ""), server.client());
    std::thread::scope(|scope| {
        scope.spawn(|| (0..LAST).for_each(|_| _ = writer.ok("INCR n")));
        // Each value but the last must be followed by its invalidation, and none preceded by it.
        loop {
            let value = show(&reader.call("GET n"));
            assert!(!value.starts_with('>'), "an invalidation overtook its reply");
            if value == LAST.to_string() {
                break;
            }
            reader.expect_next(">[invalidate, [n]]");
        }
    });
}
