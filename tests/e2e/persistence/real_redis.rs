//! Files and payloads, to and from real servers.

use super::*;
use crate::harness::Daemon;

const PEERS: [Product; 3] = [Product::Redis7, Product::Redis8, Product::Valkey9];

#[test]
#[ignore = "needs Redis 7, Redis 8 and Valkey 9"]
fn a_directory_is_handed_back_and_forth() {
    let modes = [["appendonly no", ""], ["appendonly yes", "save ''"]];
    let commands_only = ["appendonly yes", "aof-use-rdb-preamble no"];
    for (peer, lines) in
        PEERS.iter().flat_map(|&p| [modes[0], modes[1], commands_only].map(|l| (p, l)))
    {
        let mut server = Server::node(peer, &lines);
        write_every_type(&server);
        for product in [Product::Standfast, peer, Product::Standfast, peer] {
            if server.client().integer("INCR swaps") <= 2 && lines != modes[0] {
                server.client().ok("BGREWRITEAOF");
                wait_until_idle(&server);
            }
            server.client().pipeline(["MULTI", "RPUSH list3 more", "SPOP set600", "EXEC"]);
            let before = everything(&server);
            assert!(server.terminate().success());
            server.restart_as(product);
            assert_eq!(everything(&server), before, "{product:?} after {peer:?} with {lines:?}");
        }
    }
}

#[test]
#[ignore = "needs Redis 7, Redis 8 and Valkey 9"]
fn every_type_migrates_there_and_back() {
    for peer in PEERS {
        let (ours, theirs) = (node(&[]), Server::node(peer, &["sanitize-dump-payload yes"]));
        let keys = write_every_type(&ours).join(" ");
        // What is left of a time to live travels, and not the exact moment.
        ours.client().pipeline(["PERSIST binary", "SELECT 9", "FLUSHDB"]);
        let before = everything(&ours);
        for (source, target) in [(&ours, &theirs), (&theirs, &ours)] {
            source.client().expect(&migrate::to(target, &format!("'' 0 60000 KEYS {keys}")), "OK");
            assert_eq!(source.client().integer("DBSIZE"), 0);
            assert_eq!(everything(target), before, "{peer:?}");
        }
    }
}

#[test]
#[ignore = "needs Redis 8 and Valkey 9"]
fn hash_fields_keep_their_expiry() {
    let expiries = |server: &Server| {
        let reads = ["small", "large"].map(|key| format!("HPEXPIRETIME {key} FIELDS 3 a b c"));
        server.client().pipeline(reads)
    };
    for peer in [Product::Redis8, Product::Valkey9] {
        let mut server = Server::node(peer, &[]);
        for (key, value) in [("small", "v".to_owned()), ("large", "v".repeat(100))] {
            let mut client = server.client();
            client.ok(&format!("HSET {key} a {value} b 2 c 3"));
            client.ok(&format!("HPEXPIREAT {key} 4000000000000 FIELDS 1 a"));
            client.ok(&format!("HPEXPIREAT {key} 4000000000777 FIELDS 1 c"));
        }
        let before = expiries(&server);
        for product in [Product::Standfast, Product::Redis8] {
            server.terminate();
            server.restart_as(product);
            assert_eq!(expiries(&server), before, "{product:?} after {peer:?}");
        }
    }
}

#[test]
#[ignore = "needs Redis 7"]
fn functions_survive_a_stay() {
    let mut server = Server::node(Product::Redis7, &[]);
    let code = "#!lua name=library\nredis.register_function('answer', function() return 42 end)";
    server.client().call_args(&[b"FUNCTION", b"LOAD", code.as_bytes()]);
    for product in [Product::Standfast, Product::Redis7] {
        server.terminate();
        server.restart_as(product);
    }
    server.client().expect("FCALL answer 0", ":42");
}

#[test]
#[ignore = "needs Redis 8.8"]
fn what_only_redis_8_can_keep_stops_the_start_and_stays_in_the_file() {
    let release = ["XREADGROUP GROUP g c STREAMS s >", "XNACK s g FAIL IDS 1 1-1"];
    for (writes, reason) in [
        (&["ARSET a 3 x"][..], "has no arrays"),
        (&["XADD s IDMP producer message * f v"], "`XADD IDMP`"),
        (&release, "`XNACK`"),
    ] {
        let mut server = Server::node(Product::Redis8, &[]);
        for write in ["XADD s 1-1 f v", "XGROUP CREATE s g 0"].iter().chain(writes) {
            server.client().ok(write);
        }
        assert!(server.terminate().success());
        let file = server.dir().join("dump.rdb");
        let saved = std::fs::read(&file).unwrap();
        let mut ours = Server::prepare(Daemon::Node, Product::Standfast, &[]);
        let copy = ours.dir().join("dump.rdb");
        std::fs::write(&copy, &saved).unwrap();
        ours.spawn();
        assert!(!ours.wait_exit().success() && ours.log().contains(reason), "{reason}");
        assert_eq!(std::fs::read(copy).unwrap(), saved);
    }
}
