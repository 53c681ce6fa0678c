//! A cluster as it was found: all that planning knows.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Serialize;
use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};
use standfast_core::slot::Slot;

use super::error::refuse;
use super::{Info, Result, Slots, as_text};

/// How a plan names a node.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Peer {
    /// Its node ID.
    #[serde(serialize_with = "as_text")]
    pub id: Id,
    /// Where the tool reaches it.
    #[serde(serialize_with = "as_text")]
    pub address: Address,
    /// Where the other nodes reach it. The operator may have dialled a name, or `localhost`.
    #[serde(skip)]
    pub(super) announced: Address,
    #[serde(skip)]
    pub(super) bus_port: u16,
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address.fmt(f)
    }
}

/// A node as it describes itself or, if it does not answer, as another describes it.
#[derive(Clone, Debug)]
pub struct Node {
    /// Who and where it is.
    pub peer: Peer,
    /// The node that it replicates.
    pub master: Option<Id>,
    /// The slots that it claims.
    pub slots: Slots,
    /// Its `INFO` and `CLUSTER INFO`, or why it could not be asked.
    pub info: Result<Info, String>,
    /// Whether the cluster has agreed that it is down.
    pub failed: bool,
    pub(super) epoch: Epoch,
    pub(super) migrating: BTreeMap<Slot, Id>,
    pub(super) importing: BTreeMap<Slot, Id>,
    /// The other nodes that it knows.
    pub(super) knows: BTreeSet<Id>,
    /// A digest of who owns which slot, in its opinion.
    pub(super) ownership: u64,
}

impl Node {
    /// Whether it answered.
    pub fn is_reachable(&self) -> bool {
        self.info.is_ok()
    }

    /// Whether it replicates no other node.
    pub fn is_master(&self) -> bool {
        self.master.is_none()
    }

    /// `master` or `replica`.
    pub fn role(&self) -> &'static str {
        if self.is_master() { "master" } else { "replica" }
    }

    /// How many keys it holds, if it answered.
    pub fn keys(&self) -> Option<u64> {
        self.info.as_ref().ok().map(Info::keys)
    }

    /// Whether it answered, and reported this value for this field.
    pub(super) fn reports(&self, field: &str, value: &str) -> bool {
        self.info.as_ref().is_ok_and(|info| info.get(field) == Some(value))
    }

    pub(super) fn is_standfast(&self) -> bool {
        self.info.as_ref().is_ok_and(Info::is_standfast)
    }

    /// Redis after 8.2 counts no keys in a slot that it neither owns nor imports.
    pub(super) fn hides_stray_keys(&self) -> bool {
        let version = self.info.as_ref().ok().and_then(|info| info.get("redis_version"));
        let numbers = version.unwrap_or_default().split('.').map_while(|n| n.parse::<u32>().ok());
        numbers.take(2).gt([8, 2])
    }

    pub(super) fn id(&self) -> Id {
        self.peer.id
    }

    /// The machine that it runs on, as far as an address tells.
    pub(super) fn host(&self) -> &str {
        &self.peer.announced.host
    }

    pub(super) fn open_slots(&self) -> impl Iterator<Item = Slot> {
        self.migrating.keys().chain(self.importing.keys()).copied()
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.peer.fmt(f)
    }
}

/// For each slot with keys, the masters that hold keys of them, and how many.
pub type KeyCounts = BTreeMap<Slot, BTreeMap<Id, u64>>;

/// The nodes of one cluster.
#[derive(Clone, Debug)]
pub struct Topology {
    /// In order of address.
    pub nodes: Vec<Node>,
}

impl Topology {
    /// The masters, with or without slots.
    pub fn masters(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter().filter(|node| node.is_master())
    }

    /// The replicas of `master`.
    pub fn replicas(&self, master: &Node) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(move |node| node.master == Some(master.id()))
    }

    /// Each master followed by its replicas, and last any replica that has no such master.
    pub fn by_shard(&self) -> Vec<&Node> {
        let shards = self.masters().flat_map(|m| [m].into_iter().chain(self.replicas(m)));
        let is_adrift = |id| self.get(id).is_none_or(|master| !master.is_master());
        shards.chain(self.nodes.iter().filter(|node| node.master.is_some_and(is_adrift))).collect()
    }

    /// The node with this ID.
    pub fn get(&self, id: Id) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id() == id)
    }

    /// The nodes that answered.
    pub fn reachable(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter().filter(|node| node.is_reachable())
    }

    pub(super) fn reachable_masters(&self) -> impl Iterator<Item = &Node> + Clone {
        self.reachable().filter(|node| node.is_master())
    }

    /// The node that an operator means by an address, an ID, or the start of an ID.
    pub(super) fn find(&self, name: &str) -> Result<&Node> {
        let address = name.parse::<Address>().ok();
        let mut matches = self.nodes.iter().filter(|node| match &address {
            Some(address) => [&node.peer.address, &node.peer.announced].contains(&address),
            None => !name.is_empty() && node.id().as_str().starts_with(name),
        });
        match (matches.next(), matches.next()) {
            (Some(node), None) => Ok(node),
            (Some(_), Some(_)) => refuse!("{name:?} fits several nodes; give a whole node ID"),
            _ => refuse!("the cluster has no node {name:?}; `standfast cluster check` lists them"),
        }
    }

    /// As [`Self::find`], for a master that answers.
    pub(super) fn find_master(&self, name: &str) -> Result<&Node> {
        let node = self.find(name)?;
        if let Err(why) = &node.info {
            refuse!("{why}; bring it back, or name another master");
        }
        if !node.is_master() {
            refuse!("{node} is a replica; name a master");
        }
        Ok(node)
    }

    /// For each slot, by its index, the masters that claim it.
    pub(super) fn claimants(&self) -> Vec<Vec<&Node>> {
        let mut claimants = vec![Vec::new(); Slot::COUNT];
        // The claims of a silent node are hearsay, so they yield to those of a node that answers.
        let silent = self.masters().filter(|node| !node.is_reachable());
        for node in self.reachable_masters().chain(silent) {
            for slot in node.slots.iter() {
                let claimants = &mut claimants[slot.index()];
                if node.is_reachable() || claimants.is_empty() {
                    claimants.push(node);
                }
            }
        }
        claimants
    }
}

/// Topologies for the tests of planning. Node `n` has port `7000 + n`.
#[cfg(test)]
pub(super) mod fixture {
    use super::*;

    pub(crate) fn id(n: u8) -> Id {
        Id::from_bits([n; 20])
    }

    pub(crate) fn slot(number: usize) -> Slot {
        Slot::new(number).unwrap()
    }

    pub(crate) fn slots(range: std::ops::Range<usize>) -> Slots {
        range.map(slot).collect()
    }

    /// An empty node that knows no other.
    pub(crate) fn lone(n: u8, host: &str) -> Node {
        let address = Address::new(host, 7000 + u16::from(n));
        Node {
            peer: Peer { id: id(n), announced: address.clone(), address, bus_port: 0 },
            master: None,
            slots: Slots::default(),
            info: Ok(Info::parse("cluster_state:ok")),
            failed: false,
            epoch: Epoch(0),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            knows: BTreeSet::new(),
            ownership: 0,
        }
    }

    /// Masters with these numbers of slots, then a replica of each of the masters in `replicas`.
    pub(crate) fn cluster(shares: &[usize], replicas: &[u8]) -> Topology {
        let count = (shares.len() + replicas.len()) as u8;
        let mut nodes: Vec<_> = (0..count).map(|n| lone(n, "h")).collect();
        let mut next = 0;
        for (node, share) in nodes.iter_mut().zip(shares) {
            node.slots = slots(next..next + share);
            next += share;
        }
        for (node, &master) in nodes[shares.len()..].iter_mut().zip(replicas) {
            node.master = Some(id(master));
        }
        for node in &mut nodes {
            node.knows = (0..count).map(id).filter(|&other| other != node.id()).collect();
        }
        Topology { nodes }
    }

    pub(crate) const THIRDS: [usize; 3] = [5462, 5461, 5461];
}
