//! Makes a cluster of empty nodes, or carries on where an earlier attempt stopped.

use std::collections::{BTreeMap, BTreeSet};

use standfast_core::slot::Slot;

use super::placement::{Shard, place};
use super::{Plan, Step, require_sound};
use crate::admin::error::refuse;
use crate::admin::{Error, Node, Result, Slots, Topology, list};

/// With fewer, no majority is left to replace a master that fails.
const MIN_MASTERS: usize = 3;

/// Forms `nodes` into a cluster in which each master has `replicas` replicas.
pub fn create(nodes: Vec<Node>, replicas: usize) -> Result<Plan> {
    let shard_size = replicas.saturating_add(1);
    let count = nodes.len() / shard_size;
    if !(MIN_MASTERS..=Slot::COUNT).contains(&count) {
        refuse!(
            "a cluster has at least {MIN_MASTERS} masters, which with --replicas {replicas} takes \
             {} nodes, not {}",
            shard_size.saturating_mul(MIN_MASTERS),
            nodes.len()
        );
    }
    require_no_strangers(&nodes)?;
    let topology = Topology { nodes };
    let joined = topology.nodes.iter().all(|node| node.knows.len() + 1 == topology.nodes.len());
    if joined && has_shape(&topology, count) {
        return require_sound(&topology).map(|()| Plan::default());
    }

    let shards = place(&topology.nodes, count);
    let (mut steps, mut replications) = (Vec::new(), Vec::new());
    for (i, Shard { master, replicas }) in shards.iter().enumerate() {
        let slots = share(i, count);
        if master.slots != slots || master.knows.is_empty() && master.keys() != Some(0) {
            require_empty(master)?;
            steps.push(Step::Assign { node: master.peer.clone(), slots, epoch: i as u64 + 1 });
        }
        for replica in replicas.iter().filter(|replica| replica.master != Some(master.id())) {
            require_empty(replica)?;
            let (node, master) = (replica.peer.clone(), master.peer.clone());
            replications.push(Step::Replicate { node, master });
        }
    }
    if !joined {
        steps.push(Step::Join { nodes: topology.nodes.iter().map(|n| n.peer.clone()).collect() });
    }
    steps.extend(replications);
    Ok(Plan::new(&topology, steps).until_all_serve().warn(colocation_warning(&shards)))
}

/// Whether the cluster has been formed, though slots may have moved and roles changed since.
fn has_shape(topology: &Topology, count: usize) -> bool {
    topology.masters().count() == count && topology.masters().all(|node| !node.slots.is_empty())
}

/// The `i`th of `count` even shares of the slots. The bounds round as `redis-cli`'s do.
pub(super) fn share(i: usize, count: usize) -> Slots {
    let bound = |i: usize| (2 * i * Slot::COUNT + count) / (2 * count);
    (bound(i)..bound(i + 1)).filter_map(Slot::new).collect()
}

pub(in crate::admin) fn require_distinct(nodes: &[Node]) -> Result<()> {
    let mut named = BTreeMap::new();
    for node in nodes {
        if let Some(twin) = named.insert(node.id(), node) {
            refuse!(
                "{twin} and {node} have the same node ID; name each node once, and give each its \
                 own nodes.conf"
            );
        }
    }
    Ok(())
}

fn require_no_strangers(nodes: &[Node]) -> Result<()> {
    require_distinct(nodes)?;
    let named: BTreeSet<_> = nodes.iter().map(Node::id).collect();
    match nodes.iter().find(|node| !node.knows.is_subset(&named)) {
        Some(node) => Err(belongs_elsewhere(node)),
        None => Ok(()),
    }
}

pub(super) fn belongs_elsewhere(node: &Node) -> Error {
    Error::Refused(format!(
        "{node} is not empty: it belongs to a cluster with other nodes; take it out with \
         `standfast cluster del-node`, or use another node"
    ))
}

/// Refuses a node that has anything to lose.
pub(super) fn require_empty(node: &Node) -> Result<()> {
    let what = match node.keys() {
        _ if !node.is_master() => "it is a replica".to_owned(),
        Some(keys @ 1..) => format!("it holds {keys} keys"),
        _ if !node.slots.is_empty() => format!("it owns {}", node.slots.describe()),
        _ => return Ok(()),
    };
    refuse!(
        "{node} is not empty: {what}; use another node or, if its data can go, send it FLUSHALL \
         and CLUSTER RESET HARD"
    )
}

fn colocation_warning(shards: &[Shard<'_>]) -> Option<String> {
    let hosts: BTreeSet<_> = shards.iter().flat_map(Shard::nodes).map(Node::host).collect();
    let crowded = shards.iter().filter(|shard| shard.is_crowded());
    match crowded.map(|shard| shard.master).collect::<Vec<_>>() {
        masters if masters.is_empty() => None,
        _ if hosts.len() == 1 => Some("all nodes are on one host, and will fail with it".into()),
        masters => Some(format!("too few hosts: a replica shares its host with {}", list(masters))),
    }
}

#[cfg(test)]
mod tests {
    use super::super::{assert_refused, outline};
    use super::*;
    use crate::admin::Info;
    use crate::admin::topology::fixture::*;

    fn empty_nodes(count: u8) -> Vec<Node> {
        (0..count).map(|n| lone(n, "h")).collect()
    }

    #[test]
    fn slots_are_divided_evenly_and_spare_nodes_become_replicas() {
        let expected = [
            "Assign 5461 slots (0-5460) to h:7000",
            "Assign 5462 slots (5461-10922) to h:7001",
            "Assign 5461 slots (10923-16383) to h:7002",
            "Join h:7000, h:7001, h:7002, h:7003, h:7004, h:7005, h:7006 to the cluster",
            "Make h:7003 a replica of h:7000",
            "Make h:7006 a replica of h:7000",
            "Make h:7004 a replica of h:7001",
            "Make h:7005 a replica of h:7002",
        ];
        assert_eq!(outline(create(empty_nodes(7), 1)), expected);
    }

    #[test]
    fn a_formed_cluster_is_left_alone_whatever_its_roles_and_data() {
        let mut nodes = cluster(&[1, 16_000, 383], &[2, 0, 1]).nodes;
        nodes[0].info = Ok(Info::parse("db0:keys=5"));
        nodes.reverse();
        assert_eq!(create(nodes.clone(), 1).unwrap().steps, []);
        assert_refused(create(nodes, 0), "is not empty");
    }

    #[test]
    fn an_interrupted_attempt_is_finished() {
        let mut nodes = cluster(&[5461, 5462, 5461], &[0, 1, 2]).nodes;
        nodes[5].master = None;
        assert_eq!(outline(create(nodes, 1)), ["Make h:7005 a replica of h:7002"]);
    }

    #[test]
    fn a_node_with_anything_to_lose_is_refused() {
        let spoiled = |spoil: fn(&mut Node)| {
            let mut nodes = empty_nodes(3);
            spoil(&mut nodes[1]);
            create(nodes, 0)
        };
        assert_refused(spoiled(|node| node.info = Ok(Info::parse("db0:keys=5"))), "holds 5 keys");
        assert_refused(spoiled(|node| node.slots = slots(0..1)), "owns slot 0");
        assert_refused(spoiled(|node| node.knows = [id(9)].into()), "belongs to a cluster");
        assert_refused(spoiled(|node| node.peer.id = id(0)), "same node ID");
        assert_refused(create(empty_nodes(5), 1), "takes 6 nodes, not 5");
        assert_refused(create(empty_nodes(5), usize::MAX), "at least 3 masters");
    }
}
