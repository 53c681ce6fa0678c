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

#[test]
fn a_killed_client_takes_nothing_with_it() {
    let server = node(&["threads 1"]);
    let (_waiter, id) = blocked(&server, "BLPOP l 0");
    let mut client = server.client();
    check(
        &mut client,
        &format!("MULTI \n CLIENT KILL ID {id} \n RPUSH l a \n EXEC \n LLEN l => :1"),
    );
}

#[test]
fn a_paused_write_is_dropped_when_its_client_leaves() {
    let server = node(&[]);
    let mut client = server.client();
    client.ok("CLIENT PAUSE 600000 WRITE");
    let (writer, id) = blocked(&server, "SET k v");
    drop(writer);
    wait_for("it to go", || client.text(&format!("CLIENT LIST ID {id}")).is_empty());
    check(&mut client, "CLIENT UNPAUSE \n GET k => nil");
}

#[test]
fn a_client_of_the_unix_socket_is_shown_with_its_path() {
    use std::io::Write;

    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket").display().to_string();
    let server = node(&[&format!("unixsocket {path}")]);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.ok("MONITOR");
    let mut local = std::os::unix::net::UnixStream::connect(&path).unwrap();
    local.write_all(b"GET k\r\n").unwrap();
    assert!(show(&monitor.read()).contains(&format!("[0 unix:{path}]")));
    expect_within(&mut client, "CLIENT LIST", &format!(" addr={path}:0 laddr={path}:0 "));
    client.expect(&format!("CLIENT KILL LADDR {path}:0"), ":1");
}

#[test]
fn surplus_arguments_are_blamed_on_the_subcommand() {
    let server = node(&[]);
    for line in ["CLIENT PAUSE 0 WRITE x", "CLIENT UNBLOCK 9 ERROR x", "PUBSUB CHANNELS a b"] {
        server.client().expect_error(line, "ERR unknown subcommand or wrong number of arguments");
    }
}
