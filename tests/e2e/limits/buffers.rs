//! What waits to be run or to be sent, and what else a client can make a daemon keep.

use super::*;
use crate::harness::Frame;

const SMALL_INPUT: &str = "client-query-buffer-limit 1mb";
const SMALL_OUTPUT: &str = "client-output-buffer-limit normal 2mb 0 0";
const INPUT_OVERFLOWS: &str = "client_query_buffer_limit_disconnections";
const OUTPUT_OVERFLOWS: &str = "client_output_buffer_limit_disconnections";

fn text(len: usize) -> String {
    "x".repeat(len)
}

/// A client of a daemon in which `k` has half a megabyte.
fn with_large_value(server: &Server) -> Client {
    let mut client = server.client();
    client.call_args(&[b"SET", b"k", text(MB / 2).as_bytes()]);
    client
}

#[test]
fn an_endless_request_is_cut_off() {
    withstands(&ALL, &[SMALL_INPUT], |server| {
        let mut client = server.client();
        client.send_raw("*2147483647\r\n");
        flood_until_closed(&mut client, &b"$1\r\nx\r\n".repeat(1000));
        server.wait_for_info(INPUT_OVERFLOWS, "1");
    });
}

#[test]
fn what_queues_in_a_transaction_or_behind_a_wait_counts_as_input() {
    withstands(&DATA, &[SMALL_INPUT], |server| {
        for (first, count) in [("MULTI", "1"), ("BLPOP list 0", "2")] {
            let mut client = server.client();
            client.send(first);
            flood_until_closed(&mut client, &request(&["SET", "k", &text(10_000)]));
            server.wait_for_info(INPUT_OVERFLOWS, count);
        }
        server.client().expect("EXISTS k", ":0");
    });
}

#[test]
fn watched_keys_count_as_input() {
    withstands(&DATA, &[SMALL_INPUT], |server| {
        let mut client = server.client();
        let watch = |n| format!("WATCH {n}{}", text(100_000));
        for n in 0..10 {
            client.pipeline([&*watch(n), if n % 2 == 0 { "UNWATCH" } else { "RESET" }]);
        }
        let taken = (0..100).take_while(|&n| client.try_call(&watch(n)).is_ok()).count();
        assert_eq!(taken, 5);
        server.wait_for_info(INPUT_OVERFLOWS, "1");
    });
}

#[test]
fn subscriptions_count_as_input() {
    withstands(&ALL, &[SMALL_INPUT], |server| {
        let mut client = server.client();
        let subscribe = |n| format!("SUBSCRIBE {n}{}", text(100_000));
        (0..5).for_each(|n| _ = client.ok(&subscribe(n)));
        client.expect_error(&subscribe(5), "ERR the subscriptions would exceed client-query");
        client.ok(&format!("UN{}", subscribe(0)));
        client.ok(&subscribe(5));
    });
}

#[test]
fn a_transaction_counts_towards_the_memory_of_all_clients() {
    withstands(&[Daemon::Node], &["maxmemory-clients 2mb"], |server| {
        let (mut client, set) = (server.client(), format!("SET k {}", text(50_000)));
        client.ok("MULTI");
        _ = (0..60).try_for_each(|_| client.try_call(&set).map(drop));
        server.wait_for_info("evicted_clients", "1");
    });
}

#[test]
fn a_client_that_never_reads_is_dropped_at_its_limit() {
    withstands(&ALL, &[SMALL_OUTPUT], |server| {
        flood_until_closed(&mut server.client(), &request(&["PING", &text(50_000)]));
        server.wait_for_info(OUTPUT_OVERFLOWS, "1");
    });
}

#[test]
fn without_a_limit_its_requests_wait_until_it_reads() {
    let server = start(Daemon::Node, &[]);
    let (mut client, mut other) = (with_large_value(&server), server.client());
    client.send_raw(request(&["GET", "k"]).repeat(2000));
    let mut figure = |field| other.info(field).parse::<usize>().unwrap();
    wait_for("replies to pile up", || figure("client_recent_max_output_buffer") >= 64 * MB);
    (0..20).for_each(|_| assert!(figure("client_recent_max_output_buffer") < 66 * MB));
    assert!(client.read().as_bytes().is_some_and(|value| value.len() == MB / 2));
}

#[test]
fn one_huge_reply_is_never_put_together() {
    let many = |name: &str, word: &str| [vec![name.to_owned()], vec![word.into(); 2000]].concat();
    withstands(&DATA, &[SMALL_OUTPUT], |server| {
        let transaction = ["MULTI\n", &"GET k\n".repeat(2000), "EXEC\n"].concat().into_bytes();
        for (bytes, count) in [(request(&many("MGET", "k")), "1"), (transaction, "2")] {
            let mut client = with_large_value(server);
            client.send_raw(bytes);
            assert!(!last_words(&mut client).contains('x'));
            server.wait_for_info(OUTPUT_OVERFLOWS, count);
        }
        let mut reader = server.client();
        reader.send(&format!("XREAD BLOCK 0 STREAMS {}{}", "s ".repeat(2000), "$ ".repeat(2000)));
        server.wait_for_info("blocked_clients", "1");
        server.client().ok(&format!("XADD s * field {}", text(MB / 2)));
        reader.expect_closed();
    });
    withstands(&ALL, &["client-output-buffer-limit normal 1mb 0 0"], |server| {
        let mut client = server.client();
        client.send(&format!("COMMAND DOCS {}", "client ".repeat(1000)));
        assert!(last_words(&mut client).is_empty());
    });
}

#[test]
fn a_script_cannot_ask_for_a_huge_reply_either() {
    withstands(&DATA, &["lua-memory-limit 4mb"], |server| {
        let (mut client, keys) = (with_large_value(server), "k ".repeat(2000));
        let mget =
            |count| format!("EVAL \"return #redis.call('mget', unpack(KEYS))\" {count} {keys}");
        client.expect_error(&mget(2000), "ERR not enough memory");
        client.expect(&mget(2), ":2");
    });
}

/// Has a daemon publish `len` bytes or more on `+set`. A sentinel publishes only its own events.
fn publish(client: &mut Client, server: &Server, len: usize) {
    let (message, is_sentinel) = (text(len), client.info("redis_mode") == "sentinel");
    let reply = if is_sentinel {
        client.call(&format!("SENTINEL MONITOR m 127.0.0.1 {} 1", server.port()));
        let set: [&[u8]; 5] = [b"SENTINEL", b"SET", b"m", b"rename-command", message.as_bytes()];
        client.call_args(&[&set[..], &[message.as_bytes()]].concat())
    } else {
        client.call_args(&[b"PUBLISH", b"+set", message.as_bytes()])
    };
    assert!(!matches!(reply, Frame::Error(_)), "{reply:?}");
}

#[test]
fn a_subscriber_that_never_reads_is_dropped_at_its_limit() {
    withstands(
        &ALL,
        &["client-output-buffer-limit pubsub 2mb 0 0", "loglevel nothing"],
        |server| {
            let (mut subscriber, mut publisher) = (server.client(), server.client());
            subscriber.ok("SUBSCRIBE +set");
            let dropped = (0..FLOOD / MB).any(|_| {
                publish(&mut publisher, server, MB / 4);
                publisher.info(OUTPUT_OVERFLOWS) == "1"
            });
            assert!(dropped && !last_words(&mut subscriber).is_empty());
        },
    );
}

#[test]
fn a_message_beyond_the_limit_is_not_copied_for_each_subscriber() {
    withstands(&DATA, &["client-output-buffer-limit pubsub 2mb 0 0"], |server| {
        let mut subscribers: Vec<_> = (0..50).map(|_| server.client()).collect();
        subscribers.iter_mut().for_each(|subscriber| _ = subscriber.ok("SUBSCRIBE +set"));
        publish(&mut server.client(), server, 4 * MB);
        subscribers.iter_mut().for_each(Client::expect_closed);
    });
}

#[test]
fn a_soft_limit_runs_out_although_nothing_more_is_published() {
    withstands(&[Daemon::Node], &["client-output-buffer-limit pubsub 0 1kb 2"], |server| {
        let (mut subscriber, mut publisher) = (server.client(), server.client());
        subscriber.ok("SUBSCRIBE +set");
        // Once the kernel's buffers are full, no more wakes the subscriber's connection.
        let is_behind = (0..FLOOD / MB).any(|_| {
            publish(&mut publisher, server, MB / 2);
            publisher.info("client_recent_max_output_buffer").len() > 6
                || publisher.info(OUTPUT_OVERFLOWS) == "1"
        });
        assert!(is_behind);
        server.wait_for_info(OUTPUT_OVERFLOWS, "1");
    });
}

#[test]
fn a_replica_that_never_reads_is_dropped_at_its_limit() {
    withstands(&DATA, &["client-output-buffer-limit replica 2mb 0 0"], |server| {
        let mut replica = server.client();
        replica.send("PSYNC ? -1");
        server.wait_for_info("connected_slaves", "1");
        wait_for("it to be dropped", || with_large_value(server).info(OUTPUT_OVERFLOWS) == "1");
        assert!(last_words(&mut replica).contains("FULLRESYNC"));
    });
}

#[test]
fn a_key_that_never_changes_forgets_the_readers_that_have_left() {
    withstands(&[Daemon::Node], &[], |server| {
        let read = |client: &mut Client| client.pipeline(["CLIENT TRACKING ON", "GET k"]);
        let mut stayer = server.client();
        stayer.ok("HELLO 3");
        read(&mut stayer);
        for _ in 0..200 {
            let mut visitor = server.client();
            read(&mut visitor);
            visitor.ok("RESET");
        }
        assert!(stayer.info("tracking_total_items").parse::<u32>().unwrap() <= 64);
        server.client().ok("SET k v");
        stayer.expect_next(">[invalidate, [k]]");
    });
}

#[test]
fn a_raised_limit_reaches_those_who_have_subscribed() {
    let server = start(Daemon::Node, &["client-output-buffer-limit pubsub 1mb 0 0"]);
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.ok("SUBSCRIBE c");
    publisher.ok("CONFIG SET client-output-buffer-limit \"pubsub 8mb 0 0\"");
    publisher.expect(&format!("PUBLISH c {}", text(2 * MB)), ":1");
    assert!(subscriber.read().as_array().is_some());
}

#[test]
fn tracked_prefixes_are_limited_in_size() {
    let server = start(Daemon::Node, &[]);
    let track = |first| format!("CLIENT TRACKING ON BCAST PREFIX {first}{}", text(200_000));
    let mut client = server.client();
    client.ok(&track('a'));
    client.expect_error(&track('b'), "ERR A client may have");
}
