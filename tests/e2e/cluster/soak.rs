//! A cluster under [`crate::soak`].

use super::Cluster;
use crate::harness::{Product, Server};
use crate::soak::{self, NODE_LINES, Soaked};

impl Soaked for Cluster {
    fn shards(&self) -> Vec<(&'static str, Vec<usize>)> {
        ["b", "c", "a"]
            .into_iter()
            .zip(0..)
            .map(|(tag, first)| (tag, vec![first, first + 3]))
            .collect()
    }

    fn nodes(&mut self) -> &mut [Server] {
        &mut self.nodes
    }

    fn processes(&self) -> Vec<&Server> {
        self.nodes.iter().collect()
    }

    fn settle(&mut self) {
        self.wait_until_settled();
    }

    fn hand_over(&mut self, replica: usize) {
        self.switch_to(replica);
    }
}

#[test]
#[ignore = "takes $STANDFAST_SOAK_SECONDS"]
fn a_long_load_with_failovers_leaks_nothing() {
    let lines = [&NODE_LINES[..], &["cluster-node-timeout 2000"]].concat();
    soak::run(&mut Cluster::start(&[Product::Standfast; 6], &lines));
}
