//! Masters and replicas: ours together, with real Redis, and against scripted peers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::harness::{Product, Route, Server, Writer, contents, show, wait_for};

const NO_SAVING: &str = "save \"\"";

fn node(lines: &[&str]) -> Server {
    Server::node(Product::Standfast, &[&[NO_SAVING], lines].concat())
}

fn replica_of(master: &Server, product: Product) -> Server {
    let replica = Server::node(product, &[NO_SAVING, &master.replicaof()]);
    replica.wait_for_info("master_link_status", "up");
    replica
}

/// Writes every basic type in two databases, with commands that depend on time and chance.
fn fill(server: &Server, tag: &str) {
    let mut client = server.client();
    for (db, size) in [(3, 300), (0, 4)] {
        client.ok(&format!("SELECT {db}"));
        client.pipeline((0..size).flat_map(|i| {
            [
                format!("SET {tag}:s{i} v{i} EX 9000"),
                format!("RPUSH {tag}:list {i}"),
                format!("HSET {tag}:hash f{i} {i}"),
                format!("SADD {tag}:set m{i}"),
                format!("ZADD {tag}:zset {i}.25 m{i}"),
                format!("INCRBYFLOAT {tag}:float 0.1"),
            ]
        }));
        client.pipeline([
            "MULTI",
            &format!("SPOP {tag}:set 2"),
            &format!("EXPIRE {tag}:hash 9000"),
            "EXEC",
        ]);
    }
}

#[track_caller]
fn assert_converges(master: &Server, replicas: &[&Server]) {
    for replica in replicas {
        let offset = |server: &Server| server.client().try_info("master_repl_offset");
        wait_for("the offsets to meet", || offset(replica) == offset(master));
        assert!(contents(replica) == contents(master), "the data differs");
    }
}

fn chain_survives_a_promotion(products: [Product; 3]) {
    let first = Server::node(products[0], &[NO_SAVING]);
    fill(&first, "before");
    let middle = replica_of(&first, products[1]);
    fill(&first, "between");
    let last = replica_of(&middle, products[2]);
    fill(&first, "during");
    assert_converges(&first, &[&middle, &last]);
    // Demoted first, so that it writes nothing more, not even a ping.
    first.client().ok("REPLICAOF 127.0.0.1 1");
    middle.client().ok("REPLICAOF NO ONE");
    first.client().ok(&middle.replicaof());
    fill(&middle, "after");
    assert_converges(&middle, &[&first, &last]);
    assert_eq!(middle.client().info("sync_full"), "1");
}

#[test]
fn a_chain_continues_after_a_promotion_without_a_full_sync() {
    chain_survives_a_promotion([Product::Standfast; 3]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_chain_with_redis_at_either_end_or_in_the_middle() {
    chain_survives_a_promotion([Product::Redis7, Product::Standfast, Product::Redis7]);
    chain_survives_a_promotion([Product::Standfast, Product::Redis7, Product::Standfast]);
}

#[test]
#[ignore = "needs Redis 8 and Valkey 9"]
fn newer_servers_work_as_master_and_as_replica() {
    for peer in [Product::Redis8, Product::Valkey9] {
        chain_survives_a_promotion([peer, Product::Standfast, peer]);
    }
}

#[test]
fn a_replica_that_joins_under_writes_misses_none() {
    let master = node(&[]);
    master.client().pipeline((0..20_000).map(|i| format!("SET old:{i} {i}")));
    let writer = Writer::start(Route::nodes([&master]));
    writer.wait_for_more(100);
    let replicas = [(); 2].map(|()| node(&[&master.replicaof()]));
    replicas.iter().for_each(|replica| replica.wait_for_info("master_link_status", "up"));
    writer.wait_for_more(100);
    writer.stop();
    assert_converges(&master, &replicas.each_ref());
}

#[test]
fn a_broken_link_continues_from_the_backlog_or_starts_over() {
    let master = node(&["repl-backlog-size 16kb"]);
    let mut replica = replica_of(&master, Product::Standfast);
    let mut client = master.client();
    client.ok("SELECT 5");
    for (value_len, full_syncs) in [(10, "1"), (100_000, "2")] {
        client.ok("SET selected 5");
        assert_converges(&master, &[&replica]);
        replica.freeze();
        client.expect("CLIENT KILL TYPE replica", ":1");
        master.wait_for_info("connected_slaves", "0");
        client.pipeline((0..5).map(|i| format!("SET k{i} {}", "x".repeat(value_len))));
        replica.thaw();
        assert_converges(&master, &[&replica]);
        assert_eq!(client.info("sync_full"), full_syncs);
    }
}

#[test]
fn a_replica_serves_reads_without_its_master_and_expires_nothing_itself() {
    let mut master = node(&[]);
    let replica = node(&[&master.replicaof(), "enable-debug-command yes"]);
    replica.wait_for_info("master_link_status", "up");
    master.client().pipeline(["SET kept v", "SET fleeting v EX 9000"]);
    assert_converges(&master, &[&replica]);
    master.kill();
    replica.wait_for_info("master_link_status", "down");
    let mut client = replica.client();
    client.expect_error("SET k v", "READONLY");
    client.ok("CONFIG SET replica-read-only no");
    // A replica does sweep the keys whose deadlines its own clients have set.
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("PEXPIRE fleeting 1");
    wait_for("the key to be hidden", || client.integer("EXISTS fleeting") == 0);
    client.expect("DBSIZE", ":2");
    client.expect("GET kept", "v");
    client.ok("CONFIG SET replica-serve-stale-data no");
    client.expect_error("GET kept", "MASTERDOWN");
    client.ok("REPLICAOF NO ONE");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_for("the new master to expire it", || client.integer("DBSIZE") == 1);
}

#[test]
fn wait_and_min_replicas_go_by_acknowledgements() {
    let master = node(&["min-replicas-to-write 1", "min-replicas-max-lag 1"]);
    let mut client = master.client();
    client.expect_error("SET k v", "NOREPLICAS");
    let mut replica = replica_of(&master, Product::Standfast);
    wait_for("a write to be taken", || show(&client.call("SET k v")) == "OK");
    client.expect("WAIT 1 0", ":1");
    client.expect("WAIT 2 10", ":1");
    replica.freeze();
    wait_for("writes to be refused", || show(&client.call("SET k v")).contains("NOREPLICAS"));
    client.expect("GET k", "v");
    replica.thaw();
}

#[test]
fn a_replica_retries_until_it_has_the_password() {
    let master = node(&["requirepass sesame"]);
    let replica = node(&[&master.replicaof(), "masterauth wrong"]);
    replica.wait_for_log("WRONGPASS");
    replica.client().ok("CONFIG SET masterauth sesame");
    replica.wait_for_info("master_link_status", "up");
}

#[test]
fn silent_links_are_dropped_at_both_ends() {
    let lines = ["repl-timeout 2", "repl-ping-replica-period 1"];
    let mut master = node(&lines);
    let mut replica = node(&[&lines[..], &[&master.replicaof()]].concat());
    replica.wait_for_info("master_link_status", "up");
    replica.freeze();
    master.wait_for_info("connected_slaves", "0");
    replica.thaw();
    master.wait_for_info("connected_slaves", "1");
    master.freeze();
    replica.wait_for_info("master_link_status", "down");
    master.thaw();
}

#[test]
fn a_replica_is_listed_at_the_address_that_it_announces() {
    let master = node(&[]);
    let _replica =
        node(&[&master.replicaof(), "replica-announce-ip r.example", "replica-announce-port 7"]);
    wait_for("it to be online", || show(&master.client().call("ROLE")).contains("[r.example, 7, "));
    assert!(master.client().info("slave0").starts_with("ip=r.example,port=7,state=online"));
}

/// Asks with `SYNC`, as the oldest replicas do. Returns the snapshot, and the stream after it.
fn legacy_sync(master: &Server) -> (Vec<u8>, BufReader<TcpStream>) {
    let mut link = BufReader::new(master.client().stream().try_clone().unwrap());
    link.get_mut().write_all(b"SYNC\r\n").unwrap();
    let header = link.by_ref().lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    let mut snapshot = vec![0; header.strip_prefix('$').unwrap().parse().unwrap()];
    link.read_exact(&mut snapshot).unwrap();
    (snapshot, link)
}

#[test]
fn sync_gives_a_snapshot_with_its_length_and_then_the_writes() {
    let master = node(&[]);
    let (snapshot, link) = legacy_sync(&master);
    assert!(snapshot.starts_with(b"REDIS0010"));
    master.client().ok("SET k v");
    let words =
        link.lines().map(Result::unwrap).filter(|l| !l.starts_with(['*', '$']) && l != "PING");
    assert_eq!(words.take(5).collect::<Vec<_>>(), ["SELECT", "0", "SET", "k", "v"]);
}

/// Plays a master that knows only `PING` and `SYNC`, up to where the snapshot is due.
fn accept_as_old_master(listener: &TcpListener) -> TcpStream {
    let (mut link, _) = listener.accept().unwrap();
    for word in BufReader::new(link.try_clone().unwrap()).lines().map(Result::unwrap) {
        match &word[..] {
            "PING" => link.write_all(b"+PONG\r\n").unwrap(),
            "REPLCONF" | "PSYNC" => link.write_all(b"-ERR unknown command\r\n").unwrap(),
            "SYNC" => break,
            _ => {}
        }
    }
    link
}

#[test]
fn a_replica_keeps_its_data_until_a_snapshot_has_arrived_whole() {
    let donor = node(&[]);
    fill(&donor, "new");
    let (snapshot, _link) = legacy_sync(&donor);
    let mut damaged = snapshot.clone();
    damaged[snapshot.len() / 2] ^= 1;
    let (replica, listener) = (node(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut client = replica.client();
    client.ok("SET old v");
    client.ok(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    let header = format!("\n${}\r\n", snapshot.len()).into_bytes();
    for bad in [&snapshot[..snapshot.len() - 1], &damaged] {
        // The replica may hang up as soon as it sees the damage.
        _ = accept_as_old_master(&listener).write_all(&[&header, bad].concat());
    }
    let mut link = accept_as_old_master(&listener);
    client.expect("KEYS *", "[old]");
    link.write_all(&[&header[..], &snapshot, b"*2\r\n$3\r\nDEL\r\n$9\r\nnew:float\r\n"].concat())
        .unwrap();
    donor.client().ok("DEL new:float");
    wait_for("the new data", || contents(&replica) == contents(&donor));
}

#[test]
fn a_masters_stream_cannot_change_the_replicas_role() {
    let (snapshot, _link) = legacy_sync(&node(&[]));
    let (replica, listener) = (node(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut client = replica.client();
    client.ok(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
    let mut stream = [format!("${}\r\n", snapshot.len()).into_bytes(), snapshot].concat();
    for command in ["REPLICAOF NO ONE", "MULTI", "SLAVEOF NO ONE", "EXEC", "SET last 1"] {
        standfast_core::resp::encode_request(&mut stream, &command.split(' ').collect::<Vec<_>>());
    }
    let mut link = accept_as_old_master(&listener);
    link.write_all(&stream).unwrap();
    wait_for("the last command", || client.integer("EXISTS last") == 1);
    assert_eq!(client.info("master_link_status"), "up");
    replica.wait_for_log("a master's stream may not run replicaof");
}

#[test]
fn pipelines_that_race_for_the_same_keys_reach_a_replica_in_the_order_that_they_ran() {
    let master = node(&["threads 4", "maxmemory 1gb"]);
    let replica = replica_of(&master, Product::Standfast);
    let write = |name: u64, mut client: crate::harness::Client| {
        let mut random = fastrand::Rng::with_seed(name);
        let mut request = |_| match (random.u8(..10), random.u8(..40)) {
            (0, key) => format!("GET text:{key}"),
            (1, key) => format!("LPOP list:{key}"),
            (2, key) => format!("INCR list:{key}:count"),
            (3..6, key) => format!("RPUSH list:{key} {name}"),
            (_, key) => format!("APPEND text:{key} {name}"),
        };
        (0..20).for_each(|_| _ = client.pipeline((0..500).map(&mut request)));
        client.expect("WAIT 1 0", ":1");
    };
    std::thread::scope(|scope| {
        for name in 0..4 {
            let client = master.client();
            scope.spawn(move || write(name, client));
        }
    });
    assert_eq!(contents(&replica), contents(&master));
}
