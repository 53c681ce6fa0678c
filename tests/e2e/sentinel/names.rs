//! Groups whose members know each other by name, while addresses change and name servers fail.

use super::moves::QUICK;
use super::{Deployment, OURS};
use crate::harness::{Daemon, EVERYONE, Names, Product, Server, renumber, wait_for};

const FORGETFUL: &str = "save \"\"";
const ANNOUNCE: &str = "sentinel announce-hostnames yes";

impl Deployment {
    /// A group in whose configuration files no member is known by its IP address.
    fn named(names: &Names, node_lines: &[&str], sentinel_lines: &[&str]) -> Self {
        let prepare = |daemon, lines| OURS.map(|ours| Server::prepare(daemon, ours, lines)).into();
        let mut group = Self {
            nodes: prepare(Daemon::Node, node_lines),
            sentinels: prepare(Daemon::Sentinel, &["sentinel resolve-hostnames yes"]),
            password: None,
        };
        group.move_to_subnet(1, names);
        let master = format!("{} {}", group.nodes[0].hostname(), group.nodes[0].port());
        group.nodes[1..].iter().for_each(|node| node.configure(&format!("replicaof {master}")));
        for node in &mut group.nodes {
            node.configure(&format!("replica-announce-ip {}", node.hostname()));
            node.start();
        }
        group.wait_until_followed(0);
        for sentinel in &mut group.sentinels {
            sentinel.configure(&format!("sentinel announce-ip {}", sentinel.hostname()));
            sentinel.configure(&format!("sentinel monitor main {master} 2"));
            sentinel_lines.iter().for_each(|line| sentinel.configure(line));
            sentinel.start();
        }
        group.wait_for_discovery();
        group.wait_until_watched();
        group
    }

    fn move_to_subnet(&mut self, subnet: u8, names: &Names) {
        renumber(self.nodes.iter_mut().chain(&mut self.sentinels), subnet);
        names.publish(self.nodes.iter().chain(&self.sentinels));
    }
}

#[test]
#[ignore = "needs root"]
fn a_group_with_new_ip_addresses_meets_again_by_name() {
    Names::isolated(|names| {
        let mut group = Deployment::named(names, &[FORGETFUL], &[ANNOUNCE]);
        group.stop_with_uneven_snapshots();
        group.move_to_subnet(2, names);
        group.sentinels.iter_mut().chain(&mut group.nodes).for_each(Server::start);
        group.assert_reunited();
    });
}

#[test]
#[ignore = "needs root"]
fn a_group_with_new_ip_addresses_meets_again_through_one_name_for_all() {
    Names::isolated(|names| {
        let mut old = Deployment::forgetful(&OURS, &OURS, &[]);
        old.stop_with_uneven_snapshots();
        old.move_to_subnet(1, names);
        old.sentinels.iter().for_each(|sentinel| sentinel.configure(QUICK));
        Deployment::seeded(old.nodes, old.sentinels, |_| EVERYONE.into()).assert_reunited();
    });
}

#[test]
#[ignore = "needs root"]
fn a_failover_needs_no_name_server() {
    for hangs in [false, true] {
        Names::isolated(|names| {
            let mut group = Deployment::named(names, &[FORGETFUL], &[]);
            hangs.then(|| names.hang());
            names.publish([]);
            group.assert_survives_failover();
            hangs.then(|| names.wait_for_question());
        });
    }
}

#[test]
#[ignore = "needs root"]
fn a_synchronous_failover_needs_no_name_server() {
    Names::isolated(|names| {
        let mut group = Deployment::named(names, &["sync-replication yes"], &[]);
        for replica in &group.nodes[1..] {
            wait_for("a replica that may be promoted", || {
                replica.client().try_info("slave_unpromotable").is_none()
            });
        }
        group.wait_for_writable();
        names.hang();
        names.publish([]);
        group.fail_over();
        group.wait_for_writable();
    });
}

#[test]
#[ignore = "needs root"]
fn a_failover_does_not_wait_for_the_name_of_the_dead_master() {
    for hangs in [false, true] {
        Names::isolated(|names| {
            let mut group = Deployment::named(names, &[FORGETFUL], &[ANNOUNCE]);
            names.publish(group.nodes[1..].iter().chain(&group.sentinels));
            hangs.then(|| names.hang());
            group.assert_survives_failover();
            hangs.then(|| names.wait_for_question());
        });
    }
}

#[test]
#[ignore = "needs root"]
fn a_replica_that_is_given_a_name_follows_once_the_name_server_is_back() {
    Names::isolated(|names| {
        let mut group = Deployment::named(names, &[FORGETFUL], &[ANNOUNCE]);
        names.hang();
        names.publish([]);
        group.nodes[0].kill();
        let new = group.wait_for_successor(0);
        group.nodes[3 - new].wait_for_info("master_host", &group.nodes[new].hostname());
        assert_eq!(group.wait_for_writable(), new);
        names.publish(&group.nodes);
        group.wait_until_followed(new);
    });
}

#[test]
#[ignore = "needs root"]
fn a_look_up_that_hangs_holds_up_no_exit() {
    for (daemon, line) in [
        (Daemon::Node, "replicaof gone.test 6379"),
        (Daemon::Node, "sentinel-seeds gone.test:26379"),
        (Daemon::Sentinel, "sentinel-seeds gone.test:26379"),
    ] {
        Names::isolated(|names| {
            names.hang();
            let mut server = Server::prepare(daemon, Product::Standfast, &[line]).started();
            names.wait_for_question();
            assert!(server.terminate().success());
        });
    }
}
