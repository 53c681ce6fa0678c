//! Clusters whose members have names, while addresses change and name servers fail.

use super::Cluster;
use crate::harness::{Daemon, EVERYONE, Names, Product, Server, renumber, wait_for};

impl Cluster {
    /// Gives each node its name for good, and waits until all have saved the others'.
    fn announce_hostnames(&self) {
        for node in &self.nodes {
            let line = format!("cluster-announce-hostname {}", node.hostname());
            node.client().ok(&format!("CONFIG SET {line}"));
            node.configure(&line);
        }
        for node in &self.nodes {
            wait_for("the names to spread", || {
                let table = node.client().text("CLUSTER NODES");
                self.nodes.iter().all(|other| table.contains(&other.hostname()))
            });
            node.client().ok("CLUSTER SAVECONFIG");
        }
    }

    fn stop_and_move(&mut self, names: &Names) {
        self.stop_with_uneven_snapshots();
        renumber(&mut self.nodes, 1);
        names.publish(&self.nodes);
    }
}

#[test]
#[ignore = "needs root"]
fn nodes_with_new_ip_addresses_find_each_other_by_name() {
    Names::isolated(|names| {
        let mut cluster = Cluster::forgetful(Product::Standfast);
        cluster.announce_hostnames();
        cluster.stop_and_move(names);
        cluster.nodes.iter_mut().for_each(Server::start);
        cluster.assert_reunited();
    });
}

#[test]
#[ignore = "needs root"]
fn nodes_with_new_ip_addresses_find_each_other_through_one_name_for_all() {
    Names::isolated(|names| {
        let mut cluster = Cluster::forgetful(Product::Standfast);
        cluster.stop_and_move(names);
        cluster.start_with_seeds(|_| EVERYONE.into());
        cluster.assert_reunited();
    });
}

#[test]
#[ignore = "needs root"]
fn nodes_whose_old_addresses_went_to_strangers_find_each_other_by_name() {
    let start_pair = || {
        let node = |_| Server::prepare(Daemon::Cluster, Product::Standfast, &["cluster-port 7000"]);
        let mut nodes: Vec<_> = (0..2).map(node).collect();
        renumber(&mut nodes, 1);
        nodes.iter_mut().for_each(Server::start);
        Cluster { nodes }
    };
    Names::isolated(|names| {
        let mut pair = start_pair();
        pair[0].client().ok(&format!("CLUSTER MEET {} {} 7000", pair[1].ip(), pair[1].port()));
        pair.announce_hostnames();
        pair.nodes.iter_mut().for_each(Server::kill);
        let _strangers = start_pair();
        renumber(&mut pair.nodes, 2);
        pair.nodes.iter_mut().for_each(Server::start);
        pair.nodes.iter().for_each(|node| node.wait_for_log("has lost its address"));
        names.publish(&pair.nodes);
        pair.wait_for_addresses();
    });
}

#[test]
#[ignore = "needs root"]
fn neither_a_failover_nor_an_exit_needs_a_name_server() {
    for hangs in [false, true] {
        Names::isolated(|names| {
            let mut cluster = Cluster::of(Product::Standfast, 5);
            cluster.announce_hostnames();
            hangs.then(|| names.hang());
            // A missing member has the others look up its name.
            cluster[4].kill();
            hangs.then(|| names.wait_for_question());
            cluster[0].kill();
            cluster[3].wait_for_info("role", "master");
            cluster.wait_until_settled();
            cluster[3].client().ok("SET {b} written");
            assert!(cluster[2].terminate().success());
        });
    }
}
