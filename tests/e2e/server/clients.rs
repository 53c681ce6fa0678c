//! Pausing, silencing, closing and resetting connections.

use super::*;

#[test]
fn a_write_pause_holds_writes_and_lets_reads_through() {
    let server = node(&[]);
    let mut client = server.client();
    client.ok("CLIENT PAUSE 600000 WRITE");
    let (mut writer, _) = blocked(&server, "SET k v");
    check(&mut client, "GET k => nil \n CLIENT UNPAUSE");
    writer.expect_next("OK");
}

#[test]
fn a_full_pause_holds_reads_until_it_runs_out() {
    let server = node(&[]);
    let start = std::time::Instant::now();
    check(&mut server.client(), "CLIENT PAUSE 200 \n GET k => nil");
    assert!(start.elapsed().as_millis() >= 200);
}

#[test]
fn replies_can_be_skipped_or_turned_off_and_an_acknowledgement_gets_none() {
    let server = node(&[]);
    let mut client = server.client();
    ["CLIENT REPLY SKIP", "INCR n", "REPLCONF ACK 1"].iter().for_each(|line| client.send(line));
    client.expect("INCR n", ":2");
    ["CLIENT REPLY OFF", "INCR n", "NONSENSE"].iter().for_each(|line| client.send(line));
    check(&mut client, "CLIENT REPLY ON => OK \n GET n => 3");
}

#[test]
fn kill_closes_the_clients_that_match_even_while_they_wait() {
    let server = node(&[]);
    let ((mut waiter, id), mut subscriber) = (blocked(&server, "BLPOP l 0"), server.client());
    subscriber.ok("SUBSCRIBE c");
    let mut client = server.client();
    check(&mut client, &format!("CLIENT KILL TYPE pubsub => :1 \n CLIENT KILL ID {id} => :1"));
    subscriber.expect_closed();
    waiter.expect_closed();
    check(&mut client, "RPUSH l a \n LLEN l => :1");
}

#[test]
fn reset_undoes_every_state() {
    let server = node(&[]);
    let mut client = server.client();
    check(
        &mut client,
        "HELLO 3 SETNAME me \n SELECT 1 \n CLIENT TRACKING ON \n CLIENT NO-EVICT ON",
    );
    check(&mut client, "WATCH k \n GET k \n SUBSCRIBE c \n MULTI \n RESET => RESET");
    client.ok("MONITOR");
    client.send("RESET");
    while show(&client.read()) != "RESET" {}
    server.client().ok("SET k v");
    for part in [" name= ", " flags=N db=0 sub=0 ", " multi=-1 ", " redir=-1 resp=2 "] {
        expect_within(&mut client, "CLIENT INFO", part);
    }
    assert_eq!(figure(&mut client, "tracking_total_keys"), 0);
}
