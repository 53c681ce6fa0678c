//! The sizes of requests, and the sizes that they only declare.

use crc::{CRC_64_REDIS, Crc};

use super::*;
use crate::harness::show;

#[track_caller]
fn assert_refused(mut client: Client, bytes: impl AsRef<[u8]>, why: &str) {
    client.send_raw(bytes);
    client.expect_next(&format!("-ERR Protocol error: {why}"));
    client.expect_closed();
}

#[test]
fn an_oversized_request_is_refused_from_its_first_bytes() {
    let endless = |start: &str| format!("{start}{}", "1".repeat(64 * 1024 + 1));
    withstands(&ALL, &[], |server| {
        for (bytes, why) in [
            ("*1\r\n$536870913\r\n", "invalid bulk length"),
            ("*2147483648\r\n", "invalid multibulk length"),
            ("*1\r\n*1\r\n", "expected '$', got '*'"),
            (&endless(""), "too big inline request"),
            (&endless("*"), "too big mbulk count string"),
            (&endless("*1\r\n$"), "too big bulk count string"),
        ] {
            assert_refused(server.client(), bytes, why);
        }
    });
}

#[test]
fn the_longest_argument_is_a_setting() {
    withstands(&ALL, &["proto-max-bulk-len 1mb"], |server| {
        let longest = vec![b'x'; MB];
        assert!(server.client().call_args(&[b"PING", &longest]).as_bytes() == Some(&longest));
        assert_refused(server.client(), format!("*1\r\n${}\r\n", MB + 1), "invalid bulk length");
    });
}

#[test]
fn a_declared_size_takes_no_memory() {
    withstands(&ALL, &[], |server| {
        let declare = |_| {
            let mut client = server.client();
            client.send_raw("*1\r\n$4\r\nPING\r\n*2147483647\r\n$536870912\r\nx");
            client.expect_next("PONG");
            client
        };
        let _waiting: Vec<_> = (0..20).map(declare).collect();
        server.wait_for_info("connected_clients", "22");
    });
}

#[test]
fn a_stranger_gets_ten_small_arguments() {
    withstands(&ALL, &["requirepass pw"], |server| {
        assert_refused(server.client(), "*11\r\n", "unauthenticated multibulk length");
        assert_refused(server.client(), "*1\r\n$16385\r\n", "unauthenticated bulk length");
        let (mut client, large) = (server.client(), "x".repeat(2 * MB));
        client.send_raw([request(&["AUTH", "pw"]), request(&["PING", &large])].concat());
        client.expect_next("OK");
        assert!(client.read().as_str() == Some(&large));
    });
}

#[test]
fn a_stranger_cannot_pile_up_refusals_or_requests() {
    // The refusal of this one repeats it, and so is as long as it can be.
    let bytes = request(&["HELLO", "3", &"x".repeat(16 * 1024)]);
    withstands(&ALL, &["requirepass pw"], |server| {
        flood_until_closed(&mut server.client(), &bytes);
        assert_eq!(member(server).info("client_query_buffer_limit_disconnections"), "1");
    });
}

#[test]
fn a_name_has_a_limit() {
    withstands(&ALL, &[], |server| {
        let (mut client, name) = (server.client(), "n".repeat(16 * 1024));
        for command in ["CLIENT SETNAME", "HELLO 2 SETNAME", "CLIENT SETINFO LIB-NAME"] {
            client.ok(&format!("{command} {name}"));
            let refusal = show(&client.call(&format!("{command} {name}n")));
            assert!(refusal.ends_with("cannot be longer than 16384 bytes."), "{refusal}");
        }
    });
}

/// 2 GB, as RDB writes a length.
const HUGE: &[u8] = b"\x80\x7f\xff\xff\xff";

/// A value of each type that is no more than lengths, and a string that claims to expand to 2 GB.
fn hollow_values() -> impl Iterator<Item = (u8, Vec<u8>)> {
    let lengths = (0..=25).map(|kind| (kind, HUGE.repeat(3)));
    lengths.chain([(0, [b"\xc3\x02", HUGE, b"\x00a"].concat())])
}

#[test]
fn a_length_in_a_payload_takes_no_memory() {
    withstands(&DATA, &[], |server| {
        let mut client = server.client();
        for (kind, value) in hollow_values() {
            let mut payload = [&[kind], &value[..], b"\x0c\0"].concat();
            payload.extend(Crc::<u64>::new(&CRC_64_REDIS).checksum(&payload).to_le_bytes());
            let reply = client.call_args(&[b"RESTORE", b"k", b"0", &payload]);
            assert_eq!(show(&reply), "-ERR Bad data format", "type {kind}");
        }
    });
}

#[test]
fn a_length_in_a_masters_snapshot_takes_no_memory_and_loses_no_key() {
    withstands(&[Daemon::Node], &[], |server| {
        let master = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = server.client();
        client.ok("SET k kept");
        client.ok(&format!("REPLICAOF 127.0.0.1 {}", master.local_addr().unwrap().port()));
        let mut link = Client::from(master.accept().unwrap().0);
        while !show(&link.read()).starts_with("[PSYNC") {
            link.send_raw("+OK\r\n");
        }
        let head = format!("+FULLRESYNC {} 0\r\n$4000000000\r\n", "a".repeat(40));
        let file = [b"REDIS0010\xfb", HUGE, HUGE, b"\x00\x01k", HUGE, b"start"].concat();
        link.send_raw([head.as_bytes(), &file].concat());
        server.wait_for_info("master_sync_in_progress", "1");
        drop(link);
        // That it asks again shows that it has read the first answer to its end.
        master.accept().unwrap();
        client.expect("GET k", "kept");
    });
}
