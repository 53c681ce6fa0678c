//! Processes that come back at new addresses, or as new processes.

use std::fs;

use super::{Deployment, Extras, OURS};
use crate::harness::{Daemon, Product, Server, renumber, show, wait_for, wait_for_some};

pub(super) const QUICK: &str = "sentinel down-after-milliseconds main 2000";

impl Deployment {
    /// Starts nodes that are told only where the sentinels are.
    pub(super) fn seeded(
        mut nodes: Vec<Server>,
        mut sentinels: Vec<Server>,
        host: fn(&Server) -> String,
    ) -> Self {
        let seeds: Vec<_> =
            sentinels.iter().map(|it| format!("{}:{}", host(it), it.port())).collect();
        for server in nodes.iter_mut().chain(&mut sentinels) {
            server.configure(&format!("sentinel-seeds {}", seeds.join(" ")));
            server.start();
        }
        Self { nodes, sentinels, password: None }
    }

    pub(super) fn wait_for_writable(&self) -> usize {
        wait_for_some("a master", || {
            self.nodes.iter().position(|node| {
                node.try_call("SET probe written").is_some_and(|it| show(&it) == "OK")
            })
        })
    }

    fn wait_for_one_master(&mut self) -> usize {
        let master = self.wait_for_writable();
        self.wait_until_followed(master);
        master
    }

    /// Checks that a group that was stopped with uneven snapshots is whole at its new addresses.
    pub(super) fn assert_reunited(&mut self) {
        let master = self.wait_for_one_master();
        self.assert_everywhere(master, "latest");
        self.wait_for_discovery();
        self.assert_survives_failover();
    }
}

#[test]
fn the_first_start_of_an_empty_group_picks_one_master() {
    let nodes = Vec::from(OURS.map(|ours| Server::prepare(Daemon::Node, ours, &[])));
    let monitor = format!("sentinel monitor main 127.0.0.1 {} 2", nodes[1].port());
    let sentinels = OURS.map(|ours| Server::prepare(Daemon::Sentinel, ours, &[&monitor]));
    let mut deployment = Deployment::seeded(nodes, sentinels.into(), |_| "localhost".into());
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
    let sentinels = old.sentinels.iter().map(moved).collect();
    let mut new = Deployment::seeded(nodes, sentinels, |_| "localhost".into());
    assert_eq!(new.wait_for_one_master(), 2);
    new.assert_everywhere(2, "latest");
    new.wait_for_discovery();
}

#[test]
fn a_group_with_new_ip_addresses_meets_again_through_seeds() {
    let mut old = Deployment::forgetful(&OURS, &OURS, &[]);
    old.stop_with_uneven_snapshots();
    renumber(old.nodes.iter_mut().chain(&mut old.sentinels), 1);
    old.sentinels.iter().for_each(|sentinel| sentinel.configure(QUICK));
    Deployment::seeded(old.nodes, old.sentinels, |it| it.ip().to_string()).assert_reunited();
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
