//! Moving slots, and adding and removing nodes, while clients write.

use redis::Commands;

use super::{Cluster, lone_node};
use crate::harness::{Product::Standfast, Writer, show, wait_for};

#[test]
fn a_reshard_under_writes_loses_and_doubles_nothing() {
    let cluster = Cluster::of(Standfast, 3);
    cluster[0].client().pipeline((0..200).map(|n| format!("SET {{b}}old:{n} x")));
    let mut connection = cluster.connect();
    let writer = Writer::with(move |key| {
        let created = connection.set::<_, _, ()>(format!("{{b}}{key}"), key);
        created.and_then(|()| connection.incr::<_, _, ()>("{b}count", 1)).is_ok()
    });
    for (from, to) in [(0, 1), (1, 2), (2, 0), (0, 1)] {
        writer.wait_for_more(10);
        cluster.move_slot(3300, from, to);
        cluster.wait_until_settled();
    }
    let writes = writer.stop();
    assert_eq!(writes.failures, 0);
    cluster[1].client().expect("GET {b}count", &writes.keys.len().to_string());
    let sizes = [0, 1, 2].map(|node| cluster[node].client().integer("DBSIZE") as usize);
    assert_eq!(sizes, [0, 200 + writes.keys.len() + 1, 0]);
}

#[test]
fn a_shard_is_added_and_removed_under_writes() {
    let mut cluster = Cluster::of(Standfast, 3);
    cluster[0].client().ok("SET {b} kept");
    let writer = cluster.writer();
    let [master, replica] = [(); 2].map(|()| cluster.add(lone_node(Standfast, &[])));
    cluster.replicate(replica, master);
    cluster.wait_until_settled();
    (3290..3310).for_each(|slot| cluster.move_slot(slot, 0, master));
    cluster.wait_until_settled();
    cluster[master].client().expect("GET {b}", "kept");
    wait_for("the replica to have it", || cluster[replica].client().integer("DBSIZE") > 0);

    (3290..3310).for_each(|slot| cluster.move_slot(slot, master, 1));
    cluster.wait_until_settled();
    for leaving in [replica, master] {
        // One node is told, and it tells the others.
        cluster[0].client().ok(&format!("CLUSTER FORGET {}", cluster.id(leaving)));
        cluster.nodes.remove(leaving);
    }
    cluster.wait_until_settled();
    assert_eq!(cluster[2].client().text("CLUSTER NODES").lines().count(), 3);
    cluster[1].client().expect("GET {b}", "kept");
    cluster.assert_none_lost(writer);
}

#[test]
fn a_master_that_loses_a_slot_drops_its_keys_and_redirects_those_who_wait() {
    let cluster = Cluster::of(Standfast, 4);
    cluster[0].client().pipeline(["SET {b} stale", "SET {06S} kept"]);
    let mut waiting = cluster[0].client();
    waiting.send("BLPOP {b}list 0");
    cluster[0].wait_for_info("blocked_clients", "1");
    cluster[1].client().ok(&format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster.id(0)));
    cluster[1].client().ok(&format!("CLUSTER SETSLOT 3300 NODE {}", cluster.id(1)));
    waiting.expect_next(&format!("-MOVED 3300 {}", cluster[1].address()));
    for node in [0, 3] {
        wait_for("the key to go", || show(&cluster[node].client().call("KEYS *")) == "[{06S}]");
    }
}
