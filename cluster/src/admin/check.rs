//! Finds what is wrong with a cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Serialize;
use standfast_core::slot::Slot;

use super::{KeyCounts, Node, Peer, Slots, Topology, list};

/// Something that is wrong with a cluster.
#[derive(Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Problem {
    Unreachable { node: Peer, slots: Slots, cause: String },
    Disagreement { nodes: Vec<Peer> },
    Migrating { node: Peer, slots: Slots },
    Importing { node: Peer, slots: Slots },
    Uncovered { slots: Slots },
    MultipleOwners { nodes: Vec<Peer>, slots: Slots },
    StrayKeys { node: Peer, slots: Slots, keys: u64 },
    Down { nodes: Vec<Peer> },
}

impl Problem {
    /// Whether it concerns slots, and not only a node that has none.
    pub fn affects_slots(&self) -> bool {
        !matches!(self, Self::Unreachable { slots, .. } if slots.is_empty())
    }

    /// What to do about it.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Unreachable { slots, .. } if slots.is_empty() => {
                "start it again, or remove it with `standfast cluster del-node`"
            }
            Self::Unreachable { .. } => {
                "start it again, or promote its replica with `standfast cluster failover --force`"
            }
            Self::Disagreement { .. } | Self::Down { .. } => {
                "if it lasts, see that the nodes can reach each other's bus ports"
            }
            _ => "run `standfast cluster fix`",
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&match self {
            Self::Unreachable { slots, cause, .. } if slots.is_empty() => cause.clone(),
            Self::Unreachable { slots, cause, .. } => {
                format!("{cause}, and it owns {}", slots.describe())
            }
            Self::Disagreement { nodes } => {
                format!("the other nodes see different slot owners than {}", list(nodes))
            }
            Self::Migrating { node, slots } => format!("{node} is migrating {}", slots.describe()),
            Self::Importing { node, slots } => format!("{node} is importing {}", slots.describe()),
            Self::Uncovered { slots } => format!("no master serves {}", slots.describe()),
            Self::MultipleOwners { nodes, slots } => {
                format!("{} each claim {}", list(nodes), slots.describe())
            }
            Self::StrayKeys { node, slots, keys } => {
                format!("{node} holds {keys} keys of {} that it does not own", slots.describe())
            }
            Self::Down { nodes } => format!("the cluster is down according to {}", list(nodes)),
        })
    }
}

/// All that is wrong. Stray keys are found only if `counts` has been taken.
pub fn problems(topology: &Topology, counts: &KeyCounts) -> Vec<Problem> {
    let mut problems = Vec::new();
    for node in &topology.nodes {
        problems.extend(node_problems(node, counts));
    }
    problems.extend(coverage(topology));
    problems.extend(disagreement(topology));
    let down = topology.reachable().filter(|node| node.reports("cluster_state", "fail"));
    let nodes: Vec<_> = down.map(|node| node.peer.clone()).collect();
    if !nodes.is_empty() {
        problems.push(Problem::Down { nodes });
    }
    problems
}

fn node_problems(node: &Node, counts: &KeyCounts) -> Vec<Problem> {
    let peer = || node.peer.clone();
    if let Err(cause) = node.info.clone() {
        return vec![Problem::Unreachable { node: peer(), slots: node.slots.clone(), cause }];
    }
    let mut problems = Vec::new();
    // Valkey's replicas repeat their master's open slots.
    if node.is_master() && !node.migrating.is_empty() {
        let slots = node.migrating.keys().copied().collect();
        problems.push(Problem::Migrating { node: peer(), slots });
    }
    if node.is_master() && !node.importing.is_empty() {
        let slots = node.importing.keys().copied().collect();
        problems.push(Problem::Importing { node: peer(), slots });
    }
    let strays = counts
        .iter()
        .filter(|(slot, _)| !node.slots.contains(**slot) && !node.importing.contains_key(slot))
        .filter_map(|(slot, holders)| Some((*slot, *holders.get(&node.id())?)));
    let (slots, keys): (Vec<_>, Vec<_>) = strays.unzip();
    if !slots.is_empty() {
        let (slots, keys) = (slots.into_iter().collect(), keys.iter().sum());
        problems.push(Problem::StrayKeys { node: peer(), slots, keys });
    }
    problems
}

fn coverage(topology: &Topology) -> impl Iterator<Item = Problem> {
    let mut faults = BTreeMap::<Vec<Peer>, Vec<Slot>>::new();
    for (slot, claimants) in Slot::all().zip(topology.claimants()).filter(|(_, c)| c.len() != 1) {
        faults
            .entry(claimants.iter().map(|node| node.peer.clone()).collect())
            .or_default()
            .push(slot);
    }
    faults.into_iter().map(|(nodes, slots)| match (nodes, slots.into_iter().collect()) {
        (nodes, slots) if nodes.is_empty() => Problem::Uncovered { slots },
        (nodes, slots) => Problem::MultipleOwners { nodes, slots },
    })
}

/// Names the nodes outside the largest camp.
fn disagreement(topology: &Topology) -> Option<Problem> {
    let mut camps = BTreeMap::<u64, Vec<Peer>>::new();
    for node in topology.reachable() {
        camps.entry(node.ownership).or_default().push(node.peer.clone());
    }
    let mut camps: Vec<_> = camps.into_values().collect();
    camps.sort_by_key(Vec::len);
    camps.pop();
    (!camps.is_empty()).then(|| Problem::Disagreement { nodes: camps.concat() })
}

/// What works now, but would not survive a failure.
pub fn warnings(topology: &Topology) -> Vec<String> {
    let hosts: BTreeSet<_> = topology.reachable().map(Node::host).collect();
    let mut warnings = Vec::new();
    for master in topology.reachable_masters().filter(|node| !node.slots.is_empty()) {
        let replicas: Vec<_> = topology.replicas(master).filter(|r| r.is_reachable()).collect();
        if replicas.is_empty() {
            warnings.push(format!("{master} has no replica"));
        } else if hosts.len() > 1 && replicas.iter().all(|r| r.host() == master.host()) {
            warnings.push(format!("{master} has no replica on another host"));
        }
        let unlinked = replicas.iter().filter(|r| r.reports("master_link_status", "down"));
        warnings.extend(unlinked.map(|replica| format!("{replica} is not in sync with {master}")));
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::super::topology::fixture::*;
    use super::*;

    #[test]
    fn a_sound_cluster_has_no_problem() {
        let topology = cluster(&THIRDS, &[0, 1]);
        assert_eq!(problems(&topology, &[(slot(0), [(id(0), 9)].into())].into()), []);
        assert_eq!(warnings(&topology), ["h:7002 has no replica"]);
    }

    #[test]
    fn each_kind_of_problem_is_named() {
        let mut topology = cluster(&[100, 100, 16_000], &[0]);
        topology.nodes[0].migrating.insert(slot(5), id(1));
        topology.nodes[1].importing.insert(slot(5), id(0));
        topology.nodes[1].slots = slots(98..200);
        topology.nodes[2].ownership = 1;
        topology.nodes[3].info = Err("cannot reach h:7003".into());
        let counts = [(slot(5), [(id(1), 1), (id(2), 4)].into())].into();
        let found: Vec<_> = problems(&topology, &counts).iter().map(Problem::to_string).collect();
        let expected = [
            "h:7000 is migrating slot 5",
            "h:7001 is importing slot 5",
            "h:7002 holds 4 keys of slot 5 that it does not own",
            "cannot reach h:7003",
            "no master serves 184 slots (16200-16383)",
            "h:7000, h:7001 each claim 2 slots (98-99)",
            "the other nodes see different slot owners than h:7002",
        ];
        assert_eq!(found, expected);
    }
}
