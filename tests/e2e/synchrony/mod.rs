//! Synchronous replication, under Sentinel and in a cluster.

/// Makes a module of each `fn(Mode)`, with one test for each mode.
macro_rules! in_each_mode {
    ($($(#[$attribute:meta])* $name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::synchrony::Mode;

            #[test]
            $(#[$attribute])*
            fn sentinel() {
                super::$name(Mode::Sentinel);
            }

            #[test]
            $(#[$attribute])*
            fn cluster() {
                super::$name(Mode::Cluster);
            }
        }
    )+};
}

mod chaos;
mod damage;
#[path = "../../common/history.rs"]
mod history;
mod recover;
mod replies;
mod restarts;
mod sentinels;
mod slots;
mod votes;
mod with_redis;

use crate::harness::{Client, Daemon, Product, Server, show, wait_for, wait_for_some};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Sentinel,
    Cluster,
}

/// What to deploy.
#[derive(Clone, Copy)]
struct Plan<'a> {
    mode: Mode,
    replicas: usize,
    /// For the data nodes.
    lines: &'a [&'a str],
    timeout_ms: u32,
    /// Whether the processes reach each other at an IP address each, instead of at 127.0.0.1.
    own_hosts: bool,
}

impl<'a> Plan<'a> {
    /// Crashes are noticed at once, so the timeout can be too long to fire by mistake.
    fn new(mode: Mode, replicas: usize, lines: &'a [&'a str]) -> Self {
        Self { mode, replicas, lines, timeout_ms: 30_000, own_hosts: false }
    }

    /// The nodes are numbered first, and then the other voters.
    fn host(&self, process: usize) -> String {
        format!("127.0.0.{}", if self.own_hosts { 10 + process } else { 1 })
    }

    fn server(&self, process: usize, daemon: Daemon, lines: &[&str]) -> Server {
        let server = Server::prepare(daemon, Product::Standfast, lines);
        if self.own_hosts {
            let host = self.host(process);
            server.configure(&format!("bind {host} 127.0.0.1\nbind-source-addr {host}"));
            server.configure("protected-mode no");
        }
        if daemon != Daemon::Sentinel {
            server.configure("sync-replication yes\nsave \"\"");
            self.lines.iter().for_each(|line| server.configure(line));
        }
        server.started()
    }

    /// Starts everything, and waits until all nodes are in sync.
    fn deploy(self) -> Group {
        let mut nodes = match self.mode {
            Mode::Sentinel => self.watched_group(),
            Mode::Cluster => self.cluster(),
        };
        let voters = nodes.split_off(1 + self.replicas);
        let group = Group { nodes, voters };
        group.wait_until_whole();
        group
    }

    fn watched_group(&self) -> Vec<Server> {
        let mut all = vec![self.server(0, Daemon::Node, &[])];
        let master = format!("{} {}", self.host(0), all[0].port());
        let replicaof = format!("replicaof {master}");
        all.extend((1..=self.replicas).map(|n| self.server(n, Daemon::Node, &[&replicaof])));
        all[0].wait_for_info("connected_slaves", &self.replicas.to_string());
        let lines = [
            &format!("sentinel monitor main {master} 2"),
            &format!("sentinel down-after-milliseconds main {}", self.timeout_ms),
            "sentinel failover-timeout main 5000",
        ];
        all.extend((1..=3).map(|n| self.server(self.replicas + n, Daemon::Sentinel, &lines)));
        for sentinel in &all[1 + self.replicas..] {
            wait_for("a sentinel to know everyone", || {
                let known = format!("slaves={},sentinels=3", self.replicas);
                sentinel.client().info("master0").ends_with(&known)
            });
        }
        all
    }

    /// The group has the keys that are tagged `{b}`. Two more masters are there to vote.
    fn cluster(&self) -> Vec<Server> {
        let timeout = format!("cluster-node-timeout {}", self.timeout_ms);
        let lines = [&timeout, "cluster-allow-replica-migration no"];
        let all: Vec<_> =
            (0..self.replicas + 3).map(|n| self.server(n, Daemon::Cluster, &lines)).collect();
        let masters = [0, self.replicas + 1, self.replicas + 2];
        for (n, slots) in masters.into_iter().zip(["0 5460", "5461 10922", "10923 16383"]) {
            all[n].client().ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", n + 1));
            all[n].client().ok(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
        for (n, node) in all.iter().enumerate() {
            for other in &all[..n] {
                other.client().ok(&format!("CLUSTER MEET {} {}", self.host(n), node.port()));
            }
        }
        all[1..=self.replicas].iter().for_each(|replica| replicate(replica, &all[0]));
        for node in &all {
            wait_for("a node to know the replicas", || {
                node.client().text("CLUSTER NODES").matches("slave").count() == self.replicas
            });
        }
        all
    }
}

fn replicate(replica: &Server, master: &Server) {
    let command = format!("CLUSTER REPLICATE {}", master.client().text("CLUSTER MYID"));
    wait_for(&command, || show(&replica.client().call(&command)) == "OK");
}

/// A field of `INFO`, or nothing if the server does not answer.
fn field(server: &Server, name: &str) -> String {
    let client = Client::connect(server.port()).ok();
    client.and_then(|mut client| client.try_field("INFO replication", name)).unwrap_or_default()
}

/// The first node starts as the master.
struct Group {
    nodes: Vec<Server>,
    /// The sentinels, or the cluster's other masters.
    voters: Vec<Server>,
}

impl Group {
    /// Waits until a node takes writes.
    fn master(&self) -> usize {
        let takes_writes = |node: &Server| {
            node.try_call("SET {b}probe 1").is_some_and(|reply| show(&reply) == "OK")
        };
        wait_for_some("a master that takes writes", || self.nodes.iter().position(takes_writes))
    }

    /// Waits until every node and every voter is recorded, and returns the master.
    fn wait_until_whole(&self) -> usize {
        wait_for_some("every node to be in sync", || {
            let master = self.master();
            let members = field(&self.nodes[master], "sync_members");
            let is_member = |node: &Server| {
                members.contains(&field(node, "sync_copy"))
                    && field(node, "sync_member") == "1"
                    && field(node, "sync_members") == members
            };
            let has_voters = field(&self.nodes[master], "sync_voters") == "3";
            (has_voters && self.nodes.iter().all(is_member)).then_some(master)
        })
    }

    /// Waits until a master answers a command as expected. Sentinels disconnect clients.
    #[track_caller]
    fn expect(&self, line: &str, expected: &str) {
        let reply = wait_for_some(line, || self.nodes[self.master()].try_call(line));
        assert_eq!(show(&reply), expected, "{line}");
    }
}
