//! Sentinels, and the masters and replicas that they watch.

mod commands;
mod failover;
mod isolation;
mod moves;
mod names;
mod options;
mod planned;
mod restarts;
#[cfg(target_os = "linux")]
mod soak;
mod with_redis;

use crate::harness::{Client, Product, Route, Server, wait_for, wait_for_some};

const GROUP: &str = "main";
const OURS: [Product; 3] = [Product::Standfast; 3];

/// A master, its replicas and their sentinels.
struct Deployment {
    nodes: Vec<Server>,
    sentinels: Vec<Server>,
    /// What every process wants in `AUTH`, if anything.
    password: Option<&'static str>,
}

/// What a deployment has besides the usual.
#[derive(Default)]
struct Extras<'a> {
    node_lines: &'a [&'a str],
    sentinel_lines: &'a [&'a str],
    /// The name by which the master is known, instead of its IP address.
    host: Option<&'a str>,
    password: Option<&'static str>,
}

impl Deployment {
    fn start(nodes: &[Product], sentinels: &[Product]) -> Self {
        Self::with(nodes, sentinels, Extras::default())
    }

    /// Starts everything, the first node as master, and waits until all know each other.
    fn with(nodes: &[Product], sentinels: &[Product], extras: Extras<'_>) -> Self {
        let Extras { node_lines, sentinel_lines, host, password } = extras;
        let master = Server::node(nodes[0], node_lines);
        let at = format!("{} {}", host.unwrap_or("127.0.0.1"), master.port());
        let replicaof = format!("replicaof {at}");
        let replica = |&product| Server::node(product, &[node_lines, &[&replicaof]].concat());
        let nodes = [master].into_iter().chain(nodes[1..].iter().map(replica)).collect();
        let mut deployment = Self { nodes, sentinels: Vec::new(), password };
        deployment.wait_until_followed(0);
        // Redis lists a replica as online only at its next tick, and hands over to none before.
        wait_for("the master to list its replicas as online", || {
            let info = deployment.client(&deployment.nodes[0]).text("INFO replication");
            info.matches("state=online").count() == deployment.nodes.len() - 1
        });

        let monitor = format!("sentinel monitor {GROUP} {at} {}", sentinels.len() / 2 + 1);
        for &product in sentinels {
            // Ours notice a crash without a timeout, so theirs can be too long to fire by mistake.
            let down_after = if product == Product::Standfast { 30_000 } else { 2000 };
            let down_after = format!("sentinel down-after-milliseconds {GROUP} {down_after}");
            let usual = [&monitor, &down_after, "sentinel failover-timeout main 5000"];
            deployment
                .sentinels
                .push(Server::sentinel(product, &[&usual, sentinel_lines].concat()));
        }
        deployment.wait_for_discovery();
        deployment
    }

    fn client(&self, server: &Server) -> Client {
        let mut client = server.client();
        self.password.map(|password| client.ok(&format!("AUTH {password}")));
        client
    }

    /// A field of a node's `INFO`. Sentinels disconnect clients, so asking may fail.
    fn info(&self, node: &Server, field: &str) -> Option<String> {
        let mut client = node.try_client().ok()?;
        if let Some(password) = self.password {
            client.try_call(&format!("AUTH {password}")).ok()?;
        }
        client.try_info(field)
    }

    fn wait_for_discovery(&self) {
        for sentinel in &self.sentinels {
            wait_for("a sentinel to reach every member", || {
                let mut client = self.client(sentinel);
                let replicas = client.list("SENTINEL REPLICAS main");
                let peers = client.list("SENTINEL SENTINELS main");
                let count = |all: &[String], text| all.iter().filter(|m| m.contains(text)).count();
                count(&replicas, "master-link-status, ok,") == self.nodes.len() - 1
                    && count(&peers, "flags, sentinel,") == self.sentinels.len() - 1
            });
        }
    }

    /// The node that a sentinel names as the master.
    fn master_named_by(&self, sentinel: &Server) -> usize {
        let address = self.client(sentinel).list("SENTINEL GET-MASTER-ADDR-BY-NAME main");
        self.nodes.iter().position(|node| node.port().to_string() == address[1]).unwrap()
    }

    /// Waits until every sentinel names the same master, and it is not `old`.
    fn wait_for_successor(&self, old: usize) -> usize {
        wait_for_some("the sentinels to agree on a new master", || {
            let named: Vec<_> = self.sentinels.iter().map(|s| self.master_named_by(s)).collect();
            named.iter().all(|&node| node == named[0] && node != old).then_some(named[0])
        })
    }

    /// Waits until every other running node is in sync with `master`.
    fn wait_until_followed(&mut self, master: usize) {
        let port = self.nodes[master].port().to_string();
        for index in (0..self.nodes.len()).filter(|&index| index != master) {
            if self.nodes[index].is_running() {
                let has = |field, value: &str| {
                    self.info(&self.nodes[index], field).as_deref() == Some(value)
                };
                wait_for("a replica to follow the master", || {
                    has("master_port", &port) && has("master_link_status", "up")
                });
            }
        }
    }

    /// Kills the master, and returns the node that the others then follow.
    fn fail_over(&mut self) -> usize {
        let old = self.master_named_by(&self.sentinels[0]);
        self.nodes[old].kill();
        let new = self.wait_for_successor(old);
        self.wait_until_followed(new);
        new
    }

    /// Writes, fails over, and checks that the data has survived and that writes go on.
    fn assert_survives_failover(&mut self) {
        let old = self.master_named_by(&self.sentinels[0]);
        let mut client = self.client(&self.nodes[old]);
        client.ok("SET before kept");
        assert_eq!(
            client.integer(&format!("WAIT {} 0", self.nodes.len() - 1)) as usize,
            self.nodes.len() - 1
        );
        let new = self.fail_over();
        let mut client = self.client(&self.nodes[new]);
        client.expect("GET before", "kept");
        client.ok("SET after written");
    }

    fn route(&self) -> Route {
        Route::sentinels(&self.sentinels, GROUP)
    }
}
