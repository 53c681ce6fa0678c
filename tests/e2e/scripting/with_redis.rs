//! Scripts and libraries, beside real Redis.

use super::load_library;
use crate::harness::Product::{Redis7, Redis8, Standfast};
use crate::harness::{Frame, Server, show};

#[test]
#[ignore = "needs Redis 8"]
fn scripts_answer_as_in_redis() {
    let nodes = [Standfast, Redis8].map(|product| Server::node(product, &[]));
    for protocol in [2, 3] {
        let mut clients = nodes.each_ref().map(Server::client);
        for client in &mut clients {
            client.call(&format!("HELLO {protocol}"));
            client.ok("FLUSHALL");
        }
        for script in include_str!("scripts.txt").lines() {
            let request: &[&[u8]] = &[b"EVAL", script.as_bytes(), b"1", b"key", b"argument"];
            let [ours, theirs] = clients.each_mut().map(|client| show(&client.call_args(request)));
            assert_eq!(ours, theirs, "in RESP{protocol}: {script}");
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn libraries_travel_to_and_from_redis() {
    for (from, to) in [(Standfast, Redis7), (Redis7, Standfast)] {
        let master = Server::node(from, &[]);
        load_library(&mut master.client());
        let replica = Server::node(to, &[&master.replicaof()]);
        replica.wait_for_info("master_link_status", "up");
        let mut client = replica.client();
        client.expect("FCALL peek 1 n", "nil");

        let Frame::Bulk(dump) = master.client().call("FUNCTION DUMP") else { panic!("no payload") };
        client.ok("REPLICAOF NO ONE");
        client.ok("FUNCTION FLUSH");
        assert_eq!(show(&client.call_args(&[b"FUNCTION", b"RESTORE", &dump])), "OK");
        client.expect("FCALL bump 1 n", ":1");
    }
}
