//! A group with its sentinels, or a cluster: how it is made, and how to find its masters.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::resp::Frame;
use standfast_core::slot::Slot;

use crate::clients::List;
use crate::server::{Program, Server};
use crate::setup::{Setup, Shape, any_of};

/// What every group is called, as in most of the world.
pub(crate) const GROUP: &str = "mymaster";

pub(crate) struct Deployment {
    pub(crate) setup: &'static Setup,
    /// What its clients work on.
    pub(crate) lists: Vec<List>,
    /// Begins the names of its hosts.
    prefix: &'static str,
    servers: RefCell<Vec<&'static Server>>,
    launched: Cell<usize>,
}

impl Deployment {
    /// Starts the daemons. They still have to find each other.
    pub(crate) async fn create(setup: &'static Setup, prefix: &'static str) -> &'static Self {
        // Each shard gets a list, and the first gets two.
        let lists = (0..=setup.shards).map(|index| {
            let is_there = |tag: &String| {
                Slot::of(tag.as_bytes()).index() * setup.shards / Slot::COUNT
                    == index % setup.shards
            };
            let mut tags = (0..).map(|n| format!("{prefix}{n}")).filter(is_there);
            List::new(tags.nth(index / setup.shards).expect("tags abound"))
        });
        let (lists, servers, launched) = (lists.collect(), RefCell::default(), Cell::default());
        let this = Box::leak(Box::new(Self { setup, lists, prefix, servers, launched }));
        match setup.shape {
            Shape::Group => this.create_group(),
            Shape::Cluster => this.create_cluster().await,
        }
        this
    }

    fn create_group(&self) {
        let master = self.add_node(0, None);
        (0..self.setup.replicas).for_each(|_| _ = self.add_node(0, Some(master)));
        (0..3).for_each(|_| _ = self.add_sentinel(master));
    }

    async fn create_cluster(&self) {
        let Setup { shards, empty_shards, replicas, .. } = *self.setup;
        for shard in 0..shards + empty_shards {
            let master = self.add_node(shard, None);
            let nodes: Vec<_> = (0..replicas).map(|_| self.add_node(shard, None)).collect();
            tokio::time::sleep(Duration::from_millis(50)).await;
            if shard < shards {
                let [first, end] = [shard, shard + 1].map(|it| it * Slot::COUNT / shards);
                master.order(&format!("CLUSTER SET-CONFIG-EPOCH {}", shard + 1)).await;
                master.order(&format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1)).await;
            }
            if shard > 0 {
                self.nodes()[0].order(&format!("CLUSTER MEET {}", master.ip_and_port())).await;
            }
            for node in nodes {
                assert!(join(node, master).await, "{node} joins without faults");
            }
        }
    }

    pub(crate) fn add_node(&self, shard: usize, master: Option<&Server>) -> &'static Server {
        let mut configuration = self.setup.node_configuration();
        configuration.extend(master.map(|master| format!("replicaof {}\n", master.ip_and_port())));
        let program = match self.setup.shape {
            Shape::Group => Program::Node,
            Shape::Cluster => Program::ClusterNode,
        };
        self.add("node", program, shard, &configuration)
    }

    pub(crate) fn add_sentinel(&self, master: &Server) -> &'static Server {
        let timeout = self.setup.failure_timeout.as_millis();
        let configuration = format!(
            "sentinel monitor {GROUP} {} 2\nsentinel down-after-milliseconds {GROUP} {timeout}\n\
             sentinel failover-timeout {GROUP} 5000\n",
            master.ip_and_port()
        );
        self.add("sentinel", Program::Sentinel, 0, &configuration)
    }

    fn add(&self, kind: &str, program: Program, shard: usize, own: &str) -> &'static Server {
        self.launched.update(|launched| launched + 1);
        let name = format!("{}{kind}{}", self.prefix, self.launched.get());
        let server = Server::launch(name, program, shard, own);
        self.servers.borrow_mut().push(server);
        server
    }

    /// Takes a server away for good.
    pub(crate) fn remove(&self, server: &Server) {
        server.is_reserved.set(true);
        server.kill();
        self.servers.borrow_mut().retain(|other| *other != server);
    }

    pub(crate) fn servers(&self) -> Vec<&'static Server> {
        self.servers.borrow().clone()
    }

    pub(crate) fn nodes(&self) -> Vec<&'static Server> {
        self.servers().into_iter().filter(|it| it.program != Program::Sentinel).collect()
    }

    pub(crate) fn sentinels(&self) -> Vec<&'static Server> {
        self.servers().into_iter().filter(|it| it.program == Program::Sentinel).collect()
    }

    pub(crate) fn server_at(&self, address: &Address) -> Option<&'static Server> {
        self.servers().into_iter().find(|server| server.address() == *address)
    }

    /// The master of a list, as a random sentinel or cluster node has it.
    pub(crate) async fn master_of(&self, list: &List) -> Option<&'static Server> {
        let address = match self.setup.shape {
            Shape::Group => named_master(any_of(self.sentinels())?).await?,
            Shape::Cluster => {
                let owners = slot_owners(any_of(self.nodes())?).await?;
                let slot = list.slot().index();
                owners.into_iter().find(|(first, last, _)| (*first..=*last).contains(&slot))?.2
            }
        };
        self.server_at(&address)
    }
}

/// The address that a sentinel gives for the group's master.
pub(crate) async fn named_master(sentinel: &Server) -> Option<Address> {
    address(&sentinel.call(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {GROUP}")).await.ok()?)
}

/// The ranges of slots that a cluster node knows of, each with its master.
pub(crate) async fn slot_owners(node: &Server) -> Option<Vec<(usize, usize, Address)>> {
    let range = |range: &Frame| match range.as_array()? {
        [Frame::Integer(first), Frame::Integer(last), master, ..] => {
            Some((*first as usize, *last as usize, address(master)?))
        }
        _ => None,
    };
    let reply = node.call("CLUSTER SLOTS").await.ok()?;
    let mut ranges = reply.as_array()?.iter().map(range).collect::<Option<Vec<_>>>()?;
    ranges.sort();
    Some(ranges)
}

fn address(frame: &Frame) -> Option<Address> {
    let [host, port, ..] = frame.as_array()? else { return None };
    Some(Address::new(host.as_str()?, port.as_integer()?.try_into().ok()?))
}

/// Makes a new cluster node a replica, and says whether that has worked.
pub(crate) async fn join(node: &Server, master: &Server) -> bool {
    let Some(id) = master.text("CLUSTER MYID").await else { return false };
    master.order(&format!("CLUSTER MEET {}", node.ip_and_port())).await;
    for _ in 0..100 {
        tokio::time::sleep(Duration::from_millis(20)).await;
        if node.call(&format!("CLUSTER REPLICATE {id}")).await.is_ok() {
            return true;
        }
    }
    false
}
