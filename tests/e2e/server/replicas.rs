//! What a replica's own clients see and do.

use super::*;

#[test]
fn a_writable_replica_expires_its_own_keys_and_leaves_its_masters() {
    let master = node(&[]);
    let replica = replica_of(&master);
    let (mut upstream, mut client) = (master.client(), replica.client());
    check(&mut upstream, "DEBUG SET-ACTIVE-EXPIRE 0 \n SET theirs v PX 1 \n WAIT 1 0");
    check(
        &mut client,
        "CONFIG SET replica-read-only no \n DEBUG SET-ACTIVE-EXPIRE 0 \n MULTI
         SET kept v PX 1 \n PERSIST kept \n SET taken v PX 1 \n SET far v EX 1000
         HSET h a 1 b 2 \n HPEXPIRE h 1 FIELDS 1 a \n SET own v PX 2 \n MOVE own 1 \n EXEC",
    );
    check(&mut upstream, "SET taken w \n WAIT 1 0");
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    replica.wait_for_info("slave_expires_tracked_keys", "1");
    check(&mut client, "DBSIZE => :5 \n GET kept => v \n GET taken => w \n HLEN h => :1");
    check(&mut client, "SELECT 1 \n DBSIZE => :0");
}

#[test]
fn both_ends_count_the_traffic_of_replication() {
    let master = node(&[]);
    let (mut upstream, value) = (master.client(), "v".repeat(10_000));
    check(&mut upstream, &format!("CONFIG SET rdbcompression no \n SET snapshot {value}"));
    let replica = replica_of(&master);
    check(&mut upstream, &format!("SET stream {value} \n WAIT 1 0"));
    assert!(figure(&mut replica.client(), "total_net_repl_input_bytes") > 20_000);
    wait_for("the count", || figure(&mut upstream, "total_net_repl_output_bytes") > 20_000);
}
