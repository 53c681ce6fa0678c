//! A full sync ends, however much is written meanwhile, and does not lose data unawares.

use crate::harness::{Daemon, Product, Server, show, wait_for};

const SMALL_BUFFER: [&str; 2] = ["client-output-buffer-limit replica 1mb 0 0", "rdbcompression no"];

/// A master with a small buffer for replicas. In a cluster, it has all of the slots.
fn master(daemon: Daemon) -> Server {
    let master = Server::prepare(daemon, Product::Standfast, &SMALL_BUFFER).started();
    if daemon == Daemon::Cluster {
        master.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_for("the cluster", || master.client().text("CLUSTER INFO").contains("state:ok"));
    }
    master
}

/// A replica that has just been told to follow `master`.
fn replica(daemon: Daemon, master: &Server) -> Server {
    let replica = Server::prepare(daemon, Product::Standfast, &[]).started();
    let mut order = master.replicaof();
    if daemon == Daemon::Cluster {
        replica.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", master.port()));
        order = format!("CLUSTER REPLICATE {}", master.client().text("CLUSTER MYID"));
    }
    wait_for(&order, || show(&replica.client().call(&order)) == "OK");
    replica
}

fn wait_for_keys(replica: &Server, count: usize) {
    wait_for("all of the keys", || show(&replica.client().call("DBSIZE")) == format!(":{count}"));
}

fn write_megabytes(server: &Server, megabytes: usize) {
    let (mut client, value) = (server.client(), vec![b'x'; 100_000]);
    for key in (0..megabytes * 10).map(|n| format!("key:{n}")) {
        client.call_args(&[b"SET", key.as_bytes(), &value]);
    }
}

#[test]
fn writes_far_beyond_the_buffer_limit_during_a_sync_cause_no_second_one() {
    let master = master(Daemon::Node);
    // It asks for a snapshot, and does not say that it has loaded it until the writes are done.
    let mut replica = master.client();
    replica.ok("REPLCONF capa eof");
    replica.send("PSYNC ? -1");
    wait_for("the snapshot", || master.client().text("INFO replication").contains("send_bulk"));
    write_megabytes(&master, 20);
    master.client().ok("SET last word");
    replica.send("REPLCONF ACK 0");
    let (mut stream, mut piece) = (Vec::new(), vec![0; 1 << 20]);
    while !stream.ends_with(b"word\r\n") && !stream.ends_with(b"PING\r\n")
        || stream.len() < 20_000_000
    {
        let len = std::io::Read::read(replica.stream(), &mut piece).unwrap();
        assert!(len > 0, "dropped after {} bytes", stream.len());
        stream.extend(&piece[..len]);
    }
    assert_eq!(master.client().info("sync_full"), "1");
}

#[test]
fn a_replica_that_stalls_in_its_sync_while_every_key_changes_gets_there() {
    for daemon in [Daemon::Node, Daemon::Cluster] {
        let master = master(daemon);
        write_megabytes(&master, 30);
        let mut replica = replica(daemon, &master);
        master.wait_for_info("sync_full", "1");
        replica.freeze();
        write_megabytes(&master, 31);
        replica.thaw();
        wait_for_keys(&replica, 310);
        assert!(master.client().info("sync_full").parse::<u32>().unwrap() <= 2);
    }
}

#[test]
fn a_value_larger_than_the_buffer_limit_causes_no_second_sync() {
    for daemon in [Daemon::Node, Daemon::Cluster] {
        let (master, value) = (master(daemon), vec![b'x'; 8 << 20]);
        master.client().call_args(&[b"SET", b"in the snapshot", &value]);
        let replica = replica(daemon, &master);
        replica.wait_for_info("master_link_status", "up");
        master.client().call_args(&[b"SET", b"in the stream", &value]);
        wait_for_keys(&replica, 2);
        assert_eq!(master.client().info("sync_full"), "1");
    }
}

#[test]
fn an_unwatched_replica_follows_an_emptied_master_unless_it_is_protected() {
    let mut master = Server::node(Product::Standfast, &["save \"\""]);
    let usual = Server::node(Product::Standfast, &[&master.replicaof()]);
    let protected = Server::node(Product::Standfast, &["restart-protection yes"]);
    usual.wait_for_info("master_link_status", "up");
    let mut client = master.client();
    client.ok("SET key kept");
    client.expect("WAIT 1 0", ":1");
    master.kill();
    master.start();
    usual.wait_for_log("restart-protection would prevent that");
    wait_for("the data to go", || usual.client().integer("DBSIZE") == 0);

    protected.client().ok(&master.replicaof());
    let mut client = master.client();
    client.ok("SET key kept");
    client.expect("WAIT 2 0", ":2");
    drop(usual);
    master.kill();
    master.start();
    protected.wait_for_info("master_lacks_data", "1");
    protected.client().expect("GET key", "kept");
    master.client().expect_error("SET key lost", "LOADING");
    master.client().ok("REPLICAOF NO ONE");
    protected.wait_for_info("master_link_status", "up");
}
