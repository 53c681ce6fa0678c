//! Commands that wait for a key.

use super::*;

#[test]
fn clients_are_served_in_order_of_arrival_and_one_that_left_takes_nothing() {
    let server = node(&[]);
    let [mut first, gone, mut second] = [(); 3].map(|()| blocked(&server, "BLPOP other l 0").0);
    drop(gone);
    server.wait_for_info("blocked_clients", "2");
    check(&mut server.client(), "RPUSH l a b c => :3 \n LRANGE l 0 -1 => [c]");
    first.expect_next("[l, a]");
    second.expect_next("[l, b]");
}

#[test]
fn a_wait_times_out_and_never_begins_in_a_transaction() {
    let server = node(&[]);
    let mut client = server.client();
    check(&mut client, "BLPOP l 0.01 => nil \n XREAD BLOCK 10 STREAMS s $ => nil");
    check(&mut client, "MULTI \n BLPOP l 0 \n BZPOPMIN z 0 \n EXEC => [nil, nil]");
}

#[test]
fn a_waiter_sees_only_the_end_of_a_transaction_and_only_its_own_type() {
    let server = node(&[]);
    let ((mut waiter, _), mut client) = (blocked(&server, "BLPOP k 0"), server.client());
    check(&mut client, "MULTI \n RPUSH k brief \n DEL k \n EXEC \n SET k string \n ZADD z 1 m");
    check(&mut client, "RENAME z k \n RPUSH l lasting \n RENAME l k");
    waiter.expect_next("[k, lasting]");
}

#[test]
fn client_unblock_ends_a_wait_either_way() {
    let server = node(&[]);
    for (how, reply) in [("", "nil"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
        let (mut waiter, id) = blocked(&server, "BRPOP l 0");
        server.client().expect(&format!("CLIENT UNBLOCK {id} {how}"), ":1");
        waiter.expect_next(reply);
        server.client().expect(&format!("CLIENT UNBLOCK {id}"), ":0");
    }
}

#[test]
fn becoming_a_replica_releases_waiters() {
    let (server, master) = (node(&[]), node(&[]));
    let (mut waiter, _) = blocked(&server, "BLPOP l 0");
    server.client().ok(&master.replicaof());
    assert!(show(&waiter.read()).starts_with("-UNBLOCKED force unblock"));
}

#[test]
fn an_element_travels_down_a_chain_of_moves_here_and_on_the_replica() {
    let master = node(&[]);
    let replica = replica_of(&master);
    let chain =
        ["c d", "a b", "b c"].map(|keys| blocked(&master, &format!("BLMOVE {keys} LEFT LEFT 0")));
    check(&mut master.client(), "RPUSH a x \n KEYS * => [d]");
    chain.into_iter().for_each(|(mut waiter, _)| waiter.expect_next("x"));
    wait_until_identical(&master, &replica);
}

#[test]
fn a_groups_reader_learns_that_its_stream_is_gone() {
    let server = node(&[]);
    for removal in ["DEL s", "FLUSHALL", "XGROUP DESTROY s g"] {
        server.client().ok("XGROUP CREATE s g $ MKSTREAM");
        let (mut reader, _) = blocked(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        server.client().ok(removal);
        assert!(show(&reader.read()).starts_with("-NOGROUP"), "{removal}");
    }
}
