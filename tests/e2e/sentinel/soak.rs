//! A group under [`crate::soak`].

use super::{Deployment, Extras, OURS};
use crate::harness::{Server, show, wait_for};
use crate::soak::{self, NODE_LINES, Soaked};

impl Soaked for Deployment {
    fn shards(&self) -> Vec<(&'static str, Vec<usize>)> {
        vec![("a", (0..self.nodes.len()).collect())]
    }

    fn nodes(&mut self) -> &mut [Server] {
        &mut self.nodes
    }

    fn processes(&self) -> Vec<&Server> {
        self.nodes.iter().chain(&self.sentinels).collect()
    }

    fn settle(&mut self) {
        wait_for("the group to settle", || {
            let master = self.master_named_by(&self.sentinels[0]);
            let port = self.nodes[master].port().to_string();
            let has = |node, field, value: &str| self.info(node, field).as_deref() == Some(value);
            let follows =
                |node| has(node, "master_port", &port) && has(node, "master_link_status", "up");
            self.sentinels.iter().all(|sentinel| self.master_named_by(sentinel) == master)
                && has(&self.nodes[master], "role", "master")
                && self.nodes.iter().filter(|node| follows(node)).count() == self.nodes.len() - 1
        });
        self.wait_for_discovery();
    }

    fn hand_over(&mut self, _: usize) {
        wait_for("a sentinel to begin a failover", || {
            show(&self.sentinels[0].client().call("SENTINEL FAILOVER main COORDINATED")) == "OK"
        });
    }
}

#[test]
#[ignore = "takes $STANDFAST_SOAK_SECONDS"]
fn a_long_load_with_failovers_leaks_nothing() {
    let sentinel_lines = &["sentinel down-after-milliseconds main 2000"];
    let extras = Extras { node_lines: &NODE_LINES, sentinel_lines, ..Extras::default() };
    soak::run(&mut Deployment::with(&OURS, &OURS, extras));
}
