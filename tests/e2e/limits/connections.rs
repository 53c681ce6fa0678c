//! How many connections there can be, for how long, and at what cost.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use super::*;
use crate::harness::{show, wait_for_some};

#[test]
fn a_client_beyond_maxclients_is_told_so() {
    withstands(&ALL, &["maxclients 4"], |server| {
        let answers = |mut client: Client| {
            (client.try_call("PING").ok()?.as_str() == Some("PONG")).then_some(client)
        };
        let admit = || wait_for_some("room for a client", || answers(server.client()));
        let mut admitted = vec![admit(), admit(), admit()];
        for _ in 0..50 {
            let mut refused = server.client();
            refused.expect_next("-ERR max number of clients reached");
            refused.expect_closed();
        }
        admitted.pop();
        admit();
    });
}

#[test]
fn maxclients_cannot_be_raised_beyond_the_files_that_may_be_open() {
    let server = start(Daemon::Node, &["maxclients 10"]);
    let refusal = show(&server.client().call("CONFIG SET maxclients 4000000000"));
    assert!(refusal.contains("not able to handle the specified number of clients"), "{refusal}");
    server.client().ok("CONFIG SET maxclients 20");
}

#[test]
fn the_idle_timeout_closes_the_silent_and_spares_subscribers() {
    let abuse = |server: &Server| {
        let mut subscriber = server.client();
        subscriber.ok("SUBSCRIBE c");
        let [mut silent, mut unfinished, mut deaf] = [(); 3].map(|()| server.client());
        unfinished.send_raw("*2\r\n$4\r\nPI");
        deaf.send_raw(request(&["PING", &"x".repeat(MB)]).repeat(16));
        silent.expect_closed();
        unfinished.expect_closed();
        server.wait_for_info("connected_clients", "3");
        subscriber.expect("PING", "[pong, ]");
    };
    withstands(&ALL, &["timeout 2"], abuse);
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_ends_a_daemon() {
    withstands(&ALL, &[], |server| {
        let (usage, mut early) = (Usage::of(server), member(server));
        let few = Some(usage.descriptors() + 5);
        let process = Pid::from_raw(server.process_id() as i32);
        prlimit(process, Resource::Nofile, Rlimit { current: few, maximum: few }).unwrap();
        let mut queued: Vec<_> = (0..20).map(|_| server.client()).collect();
        server.wait_for_log("cannot accept a client");
        let is_cluster = early.info("redis_mode") == "cluster";
        let others = [1000, 10_000].into_iter().take(1 + usize::from(is_cluster));
        queued.extend(others.map(|offset| Client::connect(server.port() + offset).unwrap()));

        // That nothing happens can be seen only over some time.
        let (before, period) = (usage.cpu(), Duration::from_secs(1));
        thread::sleep(period);
        assert!(usage.cpu() - before < period / 5, "it spins");
        early.expect("PING", "PONG");
        assert_eq!(server.log().matches("cannot accept a client").count(), 1);
        drop(queued);
        server.client().expect("PING", "PONG");
        assert_eq!(server.http_get("/healthz").status, 200);
    });
}

/// Opens `count` connections, and sees what each costs when it is idle: at first, after small
/// requests, and after a large one.
fn assert_idle_connections_are_cheap(daemon: Daemon, count: u64, measure: fn(&Server) -> u64) {
    let server = start(daemon, &[&format!("maxclients {}", count + 10)]);
    let before = measure(&server);
    let mut clients: Vec<_> = (0..count).map(|_| server.client()).collect();
    let (pings, large) = (request(&["PING"]).repeat(3), request(&["PING", &"x".repeat(40_000)]));
    for (what, bytes, replies) in
        [("nothing", &vec![], 0), ("pings", &pings, 3), ("40 kB", &large, 1)]
    {
        for client in &mut clients {
            client.send_raw(bytes);
            (0..replies).for_each(|_| _ = client.read());
        }
        server.wait_for_info("connected_clients", &(count + 1).to_string());
        let mut each = 0;
        wait_for(&format!("{daemon:?} to keep little for clients that sent {what}"), || {
            each = measure(&server).saturating_sub(before) / count;
            each <= 10_000
        });
        println!("{daemon:?}: {each} bytes for each client that sent {what}");
    }
}

#[test]
fn an_idle_connection_keeps_at_most_10_kb_allocated() {
    let allocated = |server: &Server| server.client().info("used_memory").parse().unwrap();
    assert_idle_connections_are_cheap(Daemon::Node, 200, allocated);
}

#[test]
#[ignore = "needs a hard limit of 11,000 open files"]
fn ten_thousand_idle_connections_keep_at_most_10_kb_each_resident() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    for daemon in ALL {
        assert_idle_connections_are_cheap(daemon, 10_000, |server| Usage::of(server).resident());
    }
}
