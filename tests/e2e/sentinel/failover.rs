//! Failovers as clients see them.

use redis::Commands;
use redis::sentinel::{SentinelClient, SentinelServerType};

use super::{Deployment, Extras, GROUP, OURS};
use crate::harness::{Product, Route, Router, Server, Writer, show, wait_for};

#[test]
fn the_redis_crate_writes_through_a_failover() {
    let mut deployment = Deployment::start(&OURS, &OURS);
    let urls = deployment.sentinels.iter().map(|s| format!("redis://{}", s.address())).collect();
    let mut sentinels =
        SentinelClient::build(urls, GROUP.to_owned(), None, SentinelServerType::Master).unwrap();
    let mut connection = None;
    let writer = Writer::with(move |key| {
        connection = connection.take().or_else(|| sentinels.get_connection().ok());
        connection.take_if(|master| master.set::<_, _, ()>(key, key).is_err());
        connection.is_some()
    });
    deployment.assert_survives_failover();
    writer.wait_for_more(20);
    let writes = writer.stop();
    let lost = writes.lost(deployment.route());
    // Replication is asynchronous, so only the writes just before the crash may be missing.
    let (first, last) = (&writes.keys[0], writes.keys.last().unwrap());
    assert!(!lost.contains(&first.as_str()) && !lost.contains(&last.as_str()), "{lost:?}");
}

#[test]
fn subscribers_hear_of_the_switch_and_the_old_master_returns_as_a_replica() {
    let mut deployment = Deployment::start(&OURS, &OURS);
    let mut subscriber = deployment.sentinels[2].client();
    subscriber.ok("SUBSCRIBE +switch-master");
    let new = deployment.fail_over();
    let (old_port, new_port) = (deployment.nodes[0].port(), deployment.nodes[new].port());
    let change = format!("main 127.0.0.1 {old_port} 127.0.0.1 {new_port}");
    assert_eq!(show(&subscriber.read()), format!("[message, +switch-master, {change}]"));

    deployment.nodes[0].start();
    deployment.wait_until_followed(new);
    let config = deployment.nodes[0].config();
    wait_for("the new role to be saved", || {
        std::fs::read_to_string(config).unwrap().contains(&deployment.nodes[new].replicaof())
    });
}

#[test]
fn a_frozen_master_is_replaced_and_demoted_when_it_thaws() {
    let mut deployment = Deployment::start(&OURS, &OURS);
    let set_timeout = |deployment: &Deployment, millis: u32| {
        for sentinel in &deployment.sentinels {
            sentinel.client().ok(&format!("SENTINEL SET main down-after-milliseconds {millis}"));
        }
    };
    deployment.nodes[0].freeze();
    set_timeout(&deployment, 2000);
    deployment.wait_for_successor(0);
    set_timeout(&deployment, 30_000);
    deployment.nodes[0].thaw();
    deployment.wait_until_followed(deployment.wait_for_successor(0));
}

#[test]
fn an_operator_can_replace_a_healthy_master() {
    let mut deployment = Deployment::start(&OURS, &OURS);
    deployment.sentinels[1].client().expect("SENTINEL FAILOVER main", "OK");
    deployment.wait_until_followed(deployment.wait_for_successor(0));
}

#[test]
fn restarted_sentinels_remember_who_they_are_and_who_the_master_is() {
    let mut deployment = Deployment::start(&OURS, &OURS);
    let second = deployment.fail_over();
    let id = deployment.sentinels[0].client().text("SENTINEL MYID");
    // What a sentinel learns from another reaches its file a moment later.
    deployment.sentinels[0].client().ok("SENTINEL FLUSHCONFIG");
    deployment.sentinels.iter_mut().for_each(|sentinel| sentinel.kill());
    deployment.sentinels[0].start();
    assert_eq!(deployment.master_named_by(&deployment.sentinels[0]), second);
    let mut client = deployment.sentinels[0].client();
    assert_eq!(client.text("SENTINEL MYID"), id);
    assert_eq!(client.map("SENTINEL MASTER main")["num-other-sentinels"], "2");

    deployment.sentinels[1..].iter_mut().for_each(|sentinel| sentinel.start());
    deployment.nodes[0].start();
    deployment.wait_until_followed(second);
    deployment.wait_for_discovery();
    deployment.assert_survives_failover();
}

#[test]
fn a_new_master_that_dies_at_once_is_replaced_too() {
    let mut deployment = Deployment::start(&OURS, &OURS);
    deployment.write("kept");
    deployment.nodes[0].kill();
    let second = deployment.wait_for_successor(0);
    deployment.nodes[second].kill();
    let third = deployment.wait_for_successor(second);
    assert_eq!(third, 3 - second);
    assert_eq!(Router::new(deployment.route()).ok("GET key").as_str(), Some("kept"));
}

#[test]
fn masters_that_die_together_are_all_replaced() {
    assert_all_are_replaced(Product::Standfast, 4, 4);
}

#[test]
#[ignore = "needs redis-server, and 2,000 open files"]
fn fifty_of_two_hundred_masters_die_together() {
    // So many debug builds of our node would leave the sentinels no processor.
    assert_all_are_replaced(Product::Redis7, 50, 200);
}

/// Only the masters that are to die get a replica.
fn assert_all_are_replaced(nodes: Product, deaths: usize, groups: usize) {
    let mut masters: Vec<_> = (0..groups).map(|_| Server::node(nodes, &[])).collect();
    let replicas: Vec<_> =
        masters[..deaths].iter().map(|it| Server::node(nodes, &[&it.replicaof()])).collect();
    replicas.iter().for_each(|replica| replica.wait_for_info("master_link_status", "up"));
    let monitor = |it: &Server| format!("sentinel monitor g{0} 127.0.0.1 {0} 2", it.port());
    let lines = masters.iter().map(monitor).collect::<Vec<_>>().join("\n");
    let sentinels = OURS.map(|ours| Server::sentinel(ours, &[&lines]));
    for sentinel in &sentinels {
        wait_for("discovery", || {
            let info = sentinel.client().text("INFO");
            let count = |text| info.matches(text).count();
            (count("slaves=1,"), count("sentinels=3")) == (deaths, groups)
        });
    }
    masters[..deaths].iter_mut().for_each(|master| master.process().signal(libc::SIGKILL));
    masters[..deaths].iter_mut().for_each(|master| _ = master.wait_exit());
    for master in &masters {
        Router::new(Route::sentinels(&sentinels, &format!("g{}", master.port())))
            .ok("SET key written");
    }
}

#[test]
fn a_name_that_does_not_resolve_holds_up_no_failover() {
    // No name server is asked for a name with an empty label.
    let sentinel_lines =
        &["sentinel resolve-hostnames yes", "sentinel known-replica main gone..invalid 1"];
    let extras = Extras { sentinel_lines, host: Some("localhost"), ..Extras::default() };
    Deployment::with(&OURS, &OURS, extras).assert_survives_failover();
}
