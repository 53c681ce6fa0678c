//! The keys of a slot that gossip gives to another shard.

use super::Cluster;
use crate::harness::Product::Standfast;
use crate::harness::{Server, wait_for, wait_for_some};

/// Has node 1 claim slots under the highest epoch, as a careless operator might.
fn usurp(cluster: &Cluster, range: &str) {
    let steps = ["DELSLOTSRANGE", "ADDSLOTSRANGE"].map(|step| format!("CLUSTER {step} {range}"));
    let mut client = cluster[1].client();
    client.call("CLUSTER BUMPEPOCH");
    client.pipeline(["MULTI", &steps[0], &steps[1], "EXEC"]);
}

/// A standalone node that has loaded the file in which `node` has saved so many keys in all.
fn rescued(node: &Server, keys: &str) -> Server {
    let file = wait_for_some("the keys to be saved", || {
        let mut client = node.client();
        client.try_field("CLUSTER INFO", "cluster_lost_keys").filter(|saved| saved == keys)?;
        client.try_field("CLUSTER INFO", "cluster_lost_keys_file")
    });
    node.wait_for_log(&file);
    let mut rescuer = Server::node(Standfast, &["save \"\""]);
    rescuer.kill();
    std::fs::copy(node.dir().join(file), rescuer.dir().join("dump.rdb")).unwrap();
    rescuer.started()
}

#[test]
fn keys_are_saved_in_a_file_before_their_master_deletes_them_or_becomes_a_replica() {
    let cluster = Cluster::of(Standfast, 3);
    // The keys are in slots 3300 and 3168.
    cluster[0].client().pipeline(["SET {b} first", "SET {f} second"]);
    usurp(&cluster, "3300 3300");
    let rescuer = rescued(&cluster[0], "1");
    rescuer.client().expect("GET {b}", "first");
    rescuer.client().expect("DBSIZE", ":1");
    wait_for("the key to be deleted", || cluster[0].client().integer("DBSIZE") == 1);

    usurp(&cluster, "0 5460");
    rescued(&cluster[0], "2").client().expect("GET {f}", "second");
    cluster[0].wait_for_info("master_link_status", "up");
}
