//! Cluster nodes, alone and beside Redis's.

mod commands;
mod failover;
mod files;
mod hangs;
mod interop;
mod lost_slots;
mod migration;
mod migration_faults;
mod names;
mod outages;
mod redirection;
mod scaling;
#[cfg(target_os = "linux")]
mod soak;
mod strangers;

use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

use redis::Commands;
use redis::cluster::{ClusterClient, ClusterClientBuilder, ClusterConnection};

use crate::harness::{Acknowledged, Product, Route, Server, Writer, show, wait_for};

/// The slots of the three first masters. The tags `{b}`, `{c}` and `{a}` fall into them, in that
/// order, at 3300, 7365 and 15495.
const RANGES: [&str; 3] = ["0 5460", "5461 10922", "10923 16383"];

/// Long enough that no stall of a loaded machine passes for a failure.
const TIMEOUT: &str = "cluster-node-timeout 10000";

/// Nodes 0 to 2 start as masters, and each further node `i` as a replica of node `i % 3`.
struct Cluster {
    nodes: Vec<Server>,
}

impl Cluster {
    fn of(product: Product, count: usize) -> Self {
        Self::start(&vec![product; count], &[])
    }

    fn start(products: &[Product], lines: &[&str]) -> Self {
        let mut cluster = Self { nodes: Vec::new() };
        for (index, &product) in products.iter().enumerate() {
            let node = lone_node(product, lines);
            node.client().ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            if let Some(range) = RANGES.get(index) {
                node.client().ok(&format!("CLUSTER ADDSLOTSRANGE {range}"));
            }
            cluster.add(node);
        }
        (3..products.len()).for_each(|index| cluster.replicate(index, index % 3));
        cluster.wait_until_settled();
        cluster
    }

    /// Introduces a node to all the others, and returns its index.
    fn add(&mut self, node: Server) -> usize {
        for other in &self.nodes {
            node.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", other.port()));
        }
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn id(&self, index: usize) -> String {
        self[index].client().text("CLUSTER MYID")
    }

    fn replicate(&self, replica: usize, master: usize) {
        let command = format!("CLUSTER REPLICATE {}", self.id(master));
        wait_for(&command, || show(&self[replica].client().call(&command)) == "OK");
    }

    fn running(&self) -> impl Iterator<Item = &Server> {
        self.nodes.iter().filter(|node| node.try_call("PING").is_some())
    }

    /// Waits until the running nodes serve and agree, and each replica among them has its data.
    fn wait_until_settled(&self) {
        wait_for("the cluster to settle", || {
            let views: Option<Vec<_>> = self.running().map(settled_view).collect();
            views.is_some_and(|views| views.iter().all(|view| *view == views[0]))
        });
    }

    /// Makes a replica the master of its shard, the planned way.
    fn switch_to(&self, replica: usize) {
        // Redis sends its vote on its own link to the replica, and asks for votes on the replica's.
        wait_for("every link to and from the replica", || self.is_linked_both_ways(replica));
        // An attempt that lapses all the same does so after five seconds. An operator asks again.
        let mut asked = None::<Instant>;
        wait_for("the replica to take over", || {
            if asked.is_none_or(|at| at.elapsed() > Duration::from_secs(7)) {
                self[replica].client().call("CLUSTER FAILOVER");
                asked = Some(Instant::now());
            }
            self[replica].client().info("role") == "master"
        });
        self.wait_until_settled();
    }

    fn is_linked_both_ways(&self, index: usize) -> bool {
        let is_linked = |from: &Server, to: &str| {
            let table = from.client().text("CLUSTER NODES");
            table.lines().any(|line| line.starts_with(to) && line.contains(" connected"))
        };
        let id = self.id(index);
        self.running().all(|node| {
            is_linked(node, &id) && is_linked(&self[index], &node.client().text("CLUSTER MYID"))
        })
    }

    /// Moves a slot key by key, as `redis-cli --cluster reshard` does.
    fn move_slot(&self, slot: u16, from: usize, to: usize) {
        self.open_slot(slot, from, to);
        let mut source = self[from].client();
        while let keys @ [_, ..] = &source.list(&format!("CLUSTER GETKEYSINSLOT {slot} 10"))[..] {
            let port = self[to].port();
            source.ok(&format!("MIGRATE 127.0.0.1 {port} \"\" 0 60000 KEYS {}", keys.join(" ")));
        }
        let close = format!("CLUSTER SETSLOT {slot} NODE {}", self.id(to));
        self[to].client().ok(&close);
        // A source that has lost its last slot may be a replica by now, and then refuses.
        source.call(&close);
    }

    fn open_slot(&self, slot: u16, from: usize, to: usize) {
        self[to].client().ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.id(from)));
        self[from].client().ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.id(to)));
    }

    /// A cluster client of the `redis` crate.
    fn client(&self) -> ClusterClient {
        let urls = self.nodes.iter().map(|node| format!("redis://{}", node.address()));
        ClusterClientBuilder::new(urls).min_retry_wait(5).max_retry_wait(50).build().unwrap()
    }

    fn connect(&self) -> ClusterConnection {
        self.client().get_connection().unwrap()
    }

    /// Writes to all shards through the `redis` crate's cluster client.
    ///
    /// That client reads the slots from the first of its connections, and never mends one that
    /// carries no commands. Once that node has restarted as a replica, each `MOVED` ends in a
    /// broken pipe, with Redis too. So the writer connects anew after an error.
    fn writer(&self) -> Writer {
        let (client, mut connection) = (self.client(), self.connect());
        Writer::with(move |key| {
            let written = connection.set::<_, _, ()>(key, key).is_ok();
            if !written && let Ok(fresh) = client.get_connection() {
                connection = fresh;
            }
            written
        })
    }

    fn assert_none_lost(&self, writer: Writer) -> Acknowledged {
        writer.wait_for_more(20);
        let writes = writer.stop();
        writes.assert_none_lost(Route::nodes(&self.nodes));
        writes
    }

    /// Replaces every process of a six-node cluster, without a moment's loss of any shard.
    fn roll(&mut self, masters: [usize; 3], product: Product, writer: &Writer) {
        for master in masters {
            let replica = (master + 3) % 6;
            self.replace(replica, product);
            self.switch_to(replica);
            self.replace(master, product);
            writer.wait_for_more(20);
        }
    }

    fn replace(&mut self, index: usize, product: Product) {
        assert!(self[index].terminate().success());
        self[index].restart_as(product);
        self.wait_until_settled();
    }
}

impl Index<usize> for Cluster {
    type Output = Server;

    fn index(&self, index: usize) -> &Server {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Server {
        &mut self.nodes[index]
    }
}

fn lone_node(product: Product, lines: &[&str]) -> Server {
    Server::cluster(product, &[&[TIMEOUT], lines].concat())
}

/// Each node's ID, master and slots as `node` sees them, unless `node` is not ready.
fn settled_view(node: &Server) -> Option<Vec<String>> {
    let mut client = node.client();
    let up = client.try_field("CLUSTER INFO", "cluster_state")? == "ok";
    let in_sync = client.try_info("master_link_status").is_none_or(|status| status == "up");
    let table = client.text("CLUSTER NODES");
    let mut view: Vec<_> = (table.lines().map(|line| line.split(' ').collect::<Vec<_>>()))
        .map(|fields| {
            let slots = fields[8..].iter().filter(|word| !word.starts_with('['));
            format!("{} {} {:?}", fields[0], fields[3], slots.collect::<Vec<_>>())
        })
        .collect();
    view.sort();
    let mine = table.lines().find(|line| line.contains("myself"))?;
    let role = if mine.contains(",master") { "master" } else { "slave" };
    (up && in_sync && client.try_info("role")? == role).then_some(view)
}
