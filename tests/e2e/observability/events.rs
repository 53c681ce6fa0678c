//! `/v1/events`, and the metrics that count failovers.

use std::time::{Duration, Instant};

use serde_json::Value;

use super::metrics::Scrape;
use super::{Group, cluster, column, completed_failovers, get, list, wait_until_whole};
use crate::harness::Product::Standfast;
use crate::harness::{Server, wait_for, wait_for_some};

fn latest(server: &Server) -> Value {
    completed_failovers(server, 1).remove(0)
}

/// Whether a failover has these steps in this order, perhaps among others.
fn has_steps(failover: &Value, wanted: &[&str]) -> bool {
    let mut steps = list(&failover["steps"]).iter();
    wanted.iter().all(|&wanted| steps.any(|step| step["step"] == wanted))
}

fn leaders_story(group: &Group) -> Value {
    let mut stories = group.sentinels.iter().map(latest);
    stories.find(|story| has_steps(story, &["selected", "switched"])).expect("one has led")
}

#[test]
fn sentinels_and_nodes_tell_the_story_of_a_crash() {
    let mut group = Group::start("main", &[]);
    group.nodes[0].kill();
    let heir = group.wait_for_failovers(1);
    let story = wait_for_some("the other replica to follow", || {
        Some(leaders_story(&group)).filter(|story| has_steps(story, &["repointed"]))
    });
    let steps = ["silent", "suspected", "agreed", "stood", "elected", "selected", "switched"];
    assert!(has_steps(&story, &steps), "{story}");
    assert_eq!([&story["cause"], &story["group"]], ["crash", "main"]);
    assert_eq!([&story["from"], &story["to"]], [&group.nodes[0].address(), &heir.address()]);
    let switch = list(&story["steps"]).iter().find(|step| step["step"] == "switched").unwrap();
    assert_eq!(story["duration_seconds"], switch["after_seconds"]);
    let times = column(&story["steps"], "after_seconds");
    assert!(list(&times).iter().map(Value::as_f64).is_sorted(), "{story}");

    let scrapes: Vec<_> = group.sentinels.iter().map(Scrape::of).collect();
    let total = |name| scrapes.iter().map(|scrape| scrape.sum(name, &[])).sum::<f64>();
    assert_eq!(total("standfast_failovers_total"), 3.0);
    assert!(total("standfast_sentinel_elections_won_total") >= 1.0);
    assert!(total("standfast_failover_duration_seconds_count") >= 2.0);
    for node in &group.nodes[1..] {
        let seen = latest(node);
        assert_eq!([&seen["from"], &seen["to"]], [&story["from"], &story["to"]]);
    }
}

#[test]
fn a_handover_is_planned_and_a_silence_is_a_timeout() {
    let mut group = Group::start("main", &[]);
    group.sentinels[0].client().ok("SENTINEL FAILOVER main");
    let heir = group.wait_for_failovers(1).port();
    for server in [&group.sentinels[0], &group.nodes[0]] {
        assert_eq!(latest(server)["cause"], "planned");
    }
    assert!(has_steps(&latest(&group.sentinels[0]), &["requested", "stood", "switched"]));

    for sentinel in &group.sentinels {
        wait_until_whole(sentinel, 6);
        sentinel.client().ok("SENTINEL SET main down-after-milliseconds 2000");
    }
    group.nodes.iter_mut().find(|node| node.port() == heir).unwrap().freeze();
    group.wait_for_failovers(2);
    let story = leaders_story(&group);
    assert_eq!(story["cause"], "timeout");
    assert!(story["duration_seconds"].as_f64() >= Some(2.0), "{story}");
}

#[test]
fn a_master_that_comes_back_calls_the_failover_off() {
    let mut master = Server::node(Standfast, &[]);
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 1", master.port());
    let sentinel =
        Server::sentinel(Standfast, &[&monitor, "sentinel down-after-milliseconds main 500"]);
    let newest = || get(&sentinel, "/v1/events")["failovers"][0].clone();
    master.freeze();
    wait_for("the failover to find no replica", || {
        let story = newest();
        story["outcome"] == "in_progress" && has_steps(&story, &["aborted"])
    });
    assert_eq!(get(&sentinel, "/v1/topology")["groups"][0]["health"], "down");
    master.thaw();
    wait_for("it to be called off", || newest()["outcome"] == "called_off");
    assert_eq!(Scrape::of(&sentinel).sum("standfast_failovers_total", &[]), 0.0);
}

#[test]
fn every_cluster_node_tells_its_part_in_a_failover() {
    let mut nodes = cluster(&[]);
    nodes[0].kill();
    let stories: Vec<_> = nodes[1..].iter().map(latest).collect();
    for story in &stories {
        assert_eq!([&story["from"], &story["to"]], [&nodes[0].address(), &nodes[3].address()]);
    }
    let (voter, heir) = (&stories[0], &stories[2]);
    assert!(has_steps(voter, &["suspected", "agreed", "voted", "switched"]), "{voter}");
    assert!(has_steps(heir, &["agreed", "stood", "elected", "switched"]), "{heir}");
    assert_eq!(voter["cause"], "crash");
    let counted = |node| Scrape::of(node).sum("standfast_failovers_total", &[]);
    assert_eq!(nodes[1..].iter().map(counted).collect::<Vec<_>>(), [0.0, 0.0, 1.0, 0.0, 0.0]);
    assert_eq!(Scrape::of(&nodes[3]).sum("standfast_cluster_elections_won_total", &[]), 1.0);

    // An attempt lapses after five seconds, and an operator would then ask again.
    let mut asked = None::<Instant>;
    wait_for("the replica to take over", || {
        if asked.is_none_or(|at| at.elapsed() > Duration::from_secs(7)) {
            nodes[4].client().call("CLUSTER FAILOVER");
            asked = Some(Instant::now());
        }
        nodes[4].client().info("role") == "master"
    });
    for node in [&nodes[1], &nodes[4]] {
        let story = completed_failovers(node, 2).remove(0);
        assert!(story["cause"] == "planned" && has_steps(&story, &["requested"]), "{story}");
    }
}
