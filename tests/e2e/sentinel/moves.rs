//! Processes that come back at new addresses, or as new processes.

use std::fs;

use super::{Deployment, Extras, OURS};
use crate::harness::{Daemon, Product, Server, show, wait_for, wait_for_some};

const QUICK: &str = "sentinel down-after-milliseconds main 2000";

impl Deployment {
    /// Starts nodes that are told only where the sentinels are.
    fn seeded(mut nodes: Vec<Server>, mut sentinels: Vec<Server>) -> Self {
        let seeds: Vec<_> = sentinels.iter().map(|it| format!("localhost:{}", it.port())).collect();
        for server in nodes.iter_mut().chain(&mut sentinels) {
            server.configure(&format!("sentinel-seeds {}", seeds.join(" ")));
            server.start();
        }
        Self { nodes, sentinels, password: None }
    }

    fn wait_for_one_master(&mut self) -> usize {
        let master = wait_for_some("a master", || {
            self.nodes.iter().position(|node| {
                node.try_call("SET probe written").is_some_and(|it| show(&it) == "OK")
            })
        });
        self.wait_until_followed(master);
        master
    }
}

#[test]
fn the_first_start_of_an_empty_group_picks_one_master() {
    let nodes = Vec::from(OURS.map(|ours| Server::prepare(Daemon::Node, ours, &[])));
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 2", nodes[1].port());
    let sentinels = OURS.map(|ours| Server::prepare(Daemon::Sentinel, ours, &[&monitor]));
    let mut deployment = Deployment::seeded(nodes, sentinels.into());
    deployment.wait_for_one_master();
    deployment.wait_for_discovery();
    deployment.assert_survives_failover();
}

#[test]
fn a_group_in_which_everything_has_moved_comes_together_around_the_latest_data() {
    let mut old = Deployment::forgetful(&OURS, &OURS, &[]);
    old.stop_with_uneven_snapshots();
    let moved = |sentinel: &Server| {
        let config = fs::read_to_string(sentinel.config()).unwrap();
        let known = config.lines().filter(|line| line.starts_with("sentinel "));
        sentinel.moved(&[], &known.chain([QUICK]).collect::<Vec<_>>())
    };
    let nodes = old.nodes.iter().map(|node| node.moved(&["dump.rdb"], &[])).collect();
    let mut new = Deployment::seeded(nodes, old.sentinels.iter().map(moved).collect());
    assert_eq!(new.wait_for_one_master(), 2);
    new.assert_everywhere(2, "latest");
    new.wait_for_discovery();
}

#[test]
fn sentinels_that_were_replaced_do_not_outvote_the_living() {
    let extras = Extras { sentinel_lines: &[QUICK], ..Extras::default() };
    let mut deployment = Deployment::with(&OURS[..2], &OURS, extras);
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 2", deployment.nodes[0].port());
    for index in 0..3 {
        deployment.sentinels[index] = Server::sentinel(Product::Standfast, &[&monitor, QUICK]);
        deployment.wait_for_discovery();
        for sentinel in &deployment.sentinels {
            wait_for("the dead sentinel to be forgotten", || {
                sentinel.client().map("SENTINEL MASTER main")["num-other-sentinels"] == "2"
            });
        }
    }
    deployment.assert_survives_failover();
}
