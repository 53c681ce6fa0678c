//! Asks the nodes what they are.

use std::collections::BTreeMap;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::id::Id;
use standfast_core::resp::Frame;
use standfast_core::slot::Slot;
use tokio::time::{Instant, sleep};

use super::error::refuse;
use super::session::words;
use super::view::{Entry, View};
use super::{
    Error, Info, KeyCounts, Node, Peer, Problem, Result, Session, Slots, Topology, problems,
};

/// How long gossip may take to spread a change before the difference counts as a problem.
const GOSSIP_TIME: Duration = Duration::from_secs(5);

impl Session {
    /// Describes the cluster that `seed` belongs to, as it is at this moment.
    pub async fn survey(&self, seed: &Address) -> Result<Topology> {
        let (first, view) = self.describe(seed.clone()).await?;
        let seed_id = first.id();
        let mut nodes = BTreeMap::from([(seed_id, first)]);
        let mut views = vec![view];
        // The seed may not have heard of everyone, so follow what the others know too.
        while !views.is_empty() {
            let mut news = BTreeMap::new();
            for entry in views.drain(..).flat_map(|view| view.others) {
                match nodes.get_mut(&entry.id) {
                    Some(seed) if entry.id == seed_id && !entry.address.host.is_empty() => {
                        seed.peer.announced = entry.address;
                        seed.failed |= entry.failed;
                    }
                    Some(_) => {}
                    None => _ = news.entry(entry.id).or_insert(entry),
                }
            }
            for (node, view) in self.concurrently(news.into_values(), Self::follow).await {
                nodes.insert(node.id(), node);
                views.extend(view);
            }
        }
        let mut nodes: Vec<_> = nodes.into_values().collect();
        nodes.sort_by(|a, b| a.peer.announced.cmp(&b.peer.announced));
        Ok(Topology { nodes })
    }

    /// As [`Self::survey`], but first gives gossip a moment to end any disagreement.
    pub async fn survey_settled(&self, seed: &Address) -> Result<Topology> {
        let start = Instant::now();
        loop {
            let topology = self.survey(seed).await?;
            let problems = problems(&topology, &KeyCounts::new());
            let unsettled = problems.iter().any(|p| matches!(p, Problem::Disagreement { .. }));
            if !unsettled || start.elapsed() > GOSSIP_TIME {
                return Ok(topology);
            }
            sleep(GOSSIP_TIME / 25).await;
        }
    }

    /// Describes each of these nodes, without following what they know.
    pub async fn inspect(&self, addresses: &[Address]) -> Result<Vec<Node>> {
        let describe = |session: Self, address| async move { session.describe(address).await };
        let described = self.concurrently(addresses.iter().cloned(), describe).await;
        described.into_iter().map(|result| Ok(result?.0)).collect()
    }

    /// Counts the keys of every slot on every master that answers.
    pub async fn count_keys(&self, topology: &Topology) -> Result<KeyCounts> {
        let slots = Slot::all().collect();
        let mut counts = KeyCounts::new();
        for node in topology.reachable_masters().filter(|node| node.keys() != Some(0)) {
            for (slot, keys) in self.keys_in_slots(&node.peer, &slots).await? {
                if keys > 0 {
                    counts.entry(slot).or_default().insert(node.id(), keys);
                }
            }
        }
        Ok(counts)
    }

    pub(super) async fn keys_in_slots(&self, on: &Peer, slots: &Slots) -> Result<Vec<(Slot, u64)>> {
        let commands = slots.iter().map(|slot| words!["CLUSTER", "COUNTKEYSINSLOT", slot]);
        let replies = self.call_all(&on.address, commands).await?;
        let count = |reply: &Frame| u64::try_from(reply.as_integer()?).ok();
        let counts = slots.iter().zip(&replies).map(|(slot, reply)| Some((slot, count(reply)?)));
        Self::understood(&on.address, "CLUSTER COUNTKEYSINSLOT", counts.collect())
    }

    pub(super) async fn view(&self, address: &Address) -> Result<View> {
        match self.call(address, &["CLUSTER", "NODES"]).await {
            Err(error) if error.says("cluster support") || error.says("unknown command") => {
                refuse!(
                    "{address} is not a cluster node; start it as standfast-cluster, or as Redis with \
                 `cluster-enabled yes`"
                )
            }
            reply => {
                Self::understood(address, "CLUSTER NODES", reply?.as_str().and_then(View::parse))
            }
        }
    }

    async fn describe(&self, address: Address) -> Result<(Node, View)> {
        let view = self.view(&address).await?;
        let replies = self.call_all(&address, [words!["INFO"], words!["CLUSTER", "INFO"]]).await?;
        let text: Vec<_> = replies.iter().filter_map(Frame::as_str).collect();
        let announced = self.resolved(&address).await?;
        let mut node = node(view.myself.clone(), Ok(Info::parse(&text.join("\n"))));
        node.peer = Peer { address, announced, ..node.peer };
        node.knows = view.others.iter().map(|entry| entry.id).collect();
        node.ownership = view.ownership();
        Ok((node, view))
    }

    /// Describes a node that another has mentioned, falling back on what that one said.
    async fn follow(self, hearsay: Entry) -> (Node, Option<View>) {
        match self.describe_as(hearsay.id, &hearsay.address).await {
            Ok((node, view)) => (Node { failed: hearsay.failed, ..node }, Some(view)),
            Err(error) => (node(hearsay, Err(error.to_string())), None),
        }
    }

    async fn describe_as(&self, id: Id, address: &Address) -> Result<(Node, View)> {
        if address.host.is_empty() {
            refuse!("the cluster has no address for node {id}");
        }
        let (node, view) = self.describe(address.clone()).await?;
        if node.id() != id {
            let cause = format!("another node has taken the place of {id}");
            return Err(Error::Unreachable { address: address.clone(), cause });
        }
        Ok((node, view))
    }
}

fn node(entry: Entry, info: Result<Info, String>) -> Node {
    let Entry { id, address, bus_port, master, failed, epoch, slots, migrating, importing } = entry;
    let peer = Peer { id, announced: address.clone(), address, bus_port };
    let knows = Default::default();
    Node { peer, master, slots, info, failed, epoch, migrating, importing, knows, ownership: 0 }
}
