//! Brings any nodes to a given shape, a stage at a time.
//!
//! Nodes act on their own too: they fail over, and an emptied master turns into a replica. So each
//! stage is planned from a new survey, and from nothing else. That is also why a run that has been
//! interrupted can simply be repeated.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use standfast_core::id::Id;
use standfast_core::slot::Slot;

use super::create::share;
use super::{
    Duplicates, FailoverMode, Fix, Plan, Rebalance, Step, del_node, failover, fix, rebalance,
};
use crate::admin::error::refuse;
use crate::admin::{KeyCounts, Node, Problem, Result, Slots, Topology, problems};

/// How far, in percent, a master may be from an even share.
const THRESHOLD: f64 = 2.0;

/// What a cluster is to look like.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// How many masters share the slots.
    pub shards: usize,
    /// The fewest replicas of each.
    pub replicas: usize,
}

impl Shape {
    /// How many nodes it takes.
    pub fn size(self) -> usize {
        self.shards.saturating_mul(self.replicas.saturating_add(1))
    }
}

/// What comes next on the way to a [`Shape`].
#[derive(Debug, PartialEq)]
pub enum Stage {
    /// These steps.
    Act(Plan),
    /// Something that the nodes do by themselves.
    Await(String),
    /// Nothing: the cluster has the shape.
    Done,
}

/// The next stage in making the nodes `wanted`, which all answer, a cluster of this shape and
/// removing all others. `counts` is needed only if the slots have a problem.
pub fn ensure(
    topology: &Topology,
    counts: &KeyCounts,
    wanted: &BTreeSet<Id>,
    shape: Shape,
) -> Result<Stage> {
    let planner = Planner { topology, counts, wanted, shape };
    planner.require_one_cluster()?;
    let stages = [
        Planner::remove_dead,
        Planner::join,
        Planner::cover,
        Planner::hand_over,
        Planner::free_a_replica,
        Planner::place_replicas,
        Planner::await_copies,
        Planner::balance,
        Planner::remove_unwanted,
    ];
    let mut stages = stages.into_iter().map(|stage| stage(&planner));
    stages.find(|stage| !matches!(stage, Ok(Stage::Done))).unwrap_or(Ok(Stage::Done))
}

struct Planner<'a> {
    topology: &'a Topology,
    counts: &'a KeyCounts,
    wanted: &'a BTreeSet<Id>,
    shape: Shape,
}

impl<'a> Planner<'a> {
    fn is_wanted(&self, node: &Node) -> bool {
        self.wanted.contains(&node.id())
    }

    fn wanted(&self) -> impl Iterator<Item = &'a Node> {
        self.topology.nodes.iter().filter(|node| self.is_wanted(node))
    }

    fn replicas(&self, master: &Node) -> impl Iterator<Item = &'a Node> {
        let id = master.id();
        self.wanted().filter(move |node| node.master == Some(id))
    }

    fn act(&self, steps: Vec<Step>) -> Result<Stage> {
        Ok(if steps.is_empty() { Stage::Done } else { Stage::Act(Plan::new(self.topology, steps)) })
    }

    /// The masters of the shards: those with the most slots, and then empty ones on other hosts.
    fn masters(&self) -> Vec<&'a Node> {
        let mut candidates: Vec<_> = self.wanted().filter(|node| node.is_master()).collect();
        let mut chosen = Vec::<&Node>::new();
        while chosen.len() < self.shape.shards {
            let drawbacks = |node: &Node| {
                let neighbours = chosen.iter().filter(|other| other.host() == node.host()).count();
                (Reverse(node.slots.len()), self.replicas(node).next().is_none(), neighbours)
            };
            let best = (0..candidates.len()).min_by_key(|&i| drawbacks(candidates[i]));
            let Some(best) = best else { break };
            chosen.push(candidates.remove(best));
        }
        chosen
    }

    fn require_one_cluster(&self) -> Result<()> {
        let has_data = |node: &&Node| !node.slots.is_empty() || node.keys() > Some(0);
        let holders: Vec<_> = self.topology.reachable().filter(has_data).collect();
        let is_stranger = |a: &Node, b: &Node| {
            a.id() != b.id() && a.knows.is_disjoint(&b.knows) && !a.knows.contains(&b.id())
        };
        if let [first, rest @ ..] = &holders[..]
            && let Some(other) = rest.iter().find(|other| is_stranger(first, other))
        {
            refuse!(
                "{first} and {other} both have slots or keys, and are not in one cluster; leave one \
                 out or, if its data can go, send it FLUSHALL and CLUSTER RESET HARD"
            );
        }
        // Do not meet a removed node again: its old claim could win, and bring back stale data.
        for (member, outcast) in holders.iter().flat_map(|a| holders.iter().map(move |b| (a, b))) {
            let is_forgotten =
                outcast.knows.contains(&member.id()) && !member.knows.contains(&outcast.id());
            if is_forgotten && outcast.slots.iter().any(|slot| member.slots.contains(slot)) {
                refuse!(
                    "{outcast} was removed from the cluster, and still claims slots of {member}; \
                     send it FLUSHALL and CLUSTER RESET HARD"
                );
            }
        }
        Ok(())
    }

    /// Replaces and removes the nodes that are dead. The cluster must have found them failed too.
    fn remove_dead(&self) -> Result<Stage> {
        let silent = self.topology.nodes.iter().filter(|node| !node.is_reachable());
        let Some(dead) = silent.max_by_key(|node| node.slots.len()) else { return Ok(Stage::Done) };
        let heirs = self.topology.replicas(dead).filter(|node| node.is_reachable());
        let offset = |node: &&Node| node.info.as_ref().ok()?.parsed::<u64>("master_repl_offset");
        let heir = heirs.max_by_key(offset);
        let has_taken_over = |node: &Node| {
            node.is_reachable() && dead.slots.iter().any(|slot| node.slots.contains(slot))
        };
        if self.topology.nodes.iter().any(has_taken_over) {
            return Ok(Stage::Await(format!("the cluster to learn who has replaced {dead}")));
        }
        if !dead.slots.is_empty() && heir.is_none() {
            refuse!(
                "{dead} does not answer, and no replica has its {}; bring it back, or give up its \
                 keys with `standfast cluster fix --with-unreachable-masters`",
                dead.slots.describe()
            );
        }
        let is_agreed = dead.failed || dead.peer.announced.host.is_empty();
        Ok(match heir.filter(|_| !dead.slots.is_empty()) {
            _ if !is_agreed => Stage::Await(format!("the cluster to find that {dead} has failed")),
            Some(heir) => {
                Stage::Act(failover(self.topology, heir.id().as_str(), FailoverMode::Force)?)
            }
            None => Stage::Act(del_node(self.topology, dead.id().as_str())?),
        })
    }

    fn join(&self) -> Result<Stage> {
        let mut members: Vec<_> = self.topology.nodes.iter().collect();
        members.sort_by_key(|node| Reverse((node.knows.len(), node.slots.len())));
        let is_new =
            |&i: &usize| members[..i].iter().any(|old| !members[i].knows.contains(&old.id()));
        let nodes: Vec<_> =
            (0..members.len()).filter(is_new).map(|i| members[i].peer.clone()).collect();
        if !nodes.is_empty() {
            let members = members.iter().map(|node| node.peer.clone()).collect();
            return Ok(Stage::Act(Plan {
                steps: vec![Step::Join { nodes }],
                members,
                ..Plan::default()
            }));
        }
        let behind = members.iter().find(|node| node.knows.len() + 1 < members.len());
        Ok(behind.map_or(Stage::Done, |node| Stage::Await(format!("{node} to meet the others"))))
    }

    /// Gives every slot one owner, and closes those that an interrupted move has left open.
    fn cover(&self) -> Result<Stage> {
        let claimants = self.topology.claimants();
        let is_free = |slot: &Slot| claimants[slot.index()].is_empty();
        let masters = self.masters();
        if self.counts.is_empty()
            && masters.len() == self.shape.shards
            && Slot::all().any(|s| is_free(&s))
        {
            let (mut free, mut steps) = (Slot::all().filter(is_free), Vec::new());
            for (i, master) in masters.into_iter().enumerate() {
                let need = share(i, self.shape.shards).len().saturating_sub(master.slots.len());
                let slots: Slots = free.by_ref().take(need).collect();
                if !slots.is_empty() {
                    steps.push(Step::Assign {
                        node: master.peer.clone(),
                        slots,
                        epoch: i as u64 + 1,
                    });
                }
            }
            return self.act(steps);
        }
        match problems(self.topology, &KeyCounts::new()).into_iter().find(Problem::affects_slots) {
            None => Ok(Stage::Done),
            Some(Problem::Disagreement { .. }) => {
                Ok(Stage::Await("the nodes to agree on the slots".into()))
            }
            Some(problem) => {
                let wish = Fix { with_unreachable_masters: false, duplicates: Duplicates::Refuse };
                let plan = fix(self.topology, self.counts, wish)?;
                Ok(if plan.steps.is_empty() {
                    Stage::Await(format!("this to end: {problem}"))
                } else {
                    Stage::Act(plan)
                })
            }
        }
    }

    /// A master that is to leave passes its shard to a replica that stays, so that no key moves.
    fn hand_over(&self) -> Result<Stage> {
        let owners = self.topology.masters().filter(|node| !node.slots.is_empty());
        let (staying, leaving): (Vec<_>, Vec<_>) = owners.partition(|node| self.is_wanted(node));
        match leaving.into_iter().find_map(|master| self.replicas(master).next()) {
            Some(heir) if staying.len() < self.shape.shards => {
                failover(self.topology, heir.id().as_str(), FailoverMode::Coordinated)
                    .map(Stage::Act)
            }
            _ => Ok(Stage::Done),
        }
    }

    /// A replica can become the master of a new shard only by leaving, and joining again empty.
    fn free_a_replica(&self) -> Result<Stage> {
        let siblings = |node: &&Node| self.wanted().filter(|it| it.master == node.master).count();
        match self.wanted().filter(|node| !node.is_master()).max_by_key(siblings) {
            Some(spare) if self.masters().len() < self.shape.shards => {
                del_node(self.topology, spare.id().as_str()).map(Stage::Act)
            }
            _ => Ok(Stage::Done),
        }
    }

    /// Comes before any slot moves, so that a new shard's keys never have fewer copies.
    fn place_replicas(&self) -> Result<Stage> {
        let masters = self.masters();
        let mut shards: Vec<Vec<_>> =
            masters.iter().map(|it| self.replicas(it).collect()).collect();
        let is_needed =
            |node: &Node| !node.slots.is_empty() || masters.iter().any(|it| it.id() == node.id());
        let head =
            |node: &'a Node| node.master.and_then(|id| self.topology.get(id)).unwrap_or(node);
        let mut idle: Vec<_> = self.wanted().filter(|node| !is_needed(head(node))).collect();
        // Replicas first, so that a master without slots has none left when its own turn comes.
        idle.sort_by_key(|node| node.is_master());
        let mut steps = Vec::new();
        while let Some(poorest) = (0..shards.len()).min_by_key(|&i| shards[i].len()) {
            let is_short = shards[poorest].len() < self.shape.replicas;
            let richest = shards.iter_mut().max_by_key(|replicas| replicas.len());
            let surplus = richest.filter(|it| is_short && it.len() > self.shape.replicas);
            let pool = if idle.is_empty() { surplus } else { Some(&mut idle) };
            let Some(pool) = pool else { break };
            let master = masters[poorest];
            let drawbacks = |node: &Node| (node.is_master(), node.host() == master.host());
            let best = (0..pool.len()).min_by_key(|&i| drawbacks(pool[i])).unwrap_or_default();
            let node = pool.remove(best);
            steps.push(Step::Replicate { node: node.peer.clone(), master: master.peer.clone() });
            shards[poorest].push(node);
        }
        self.act(steps)
    }

    fn await_copies(&self) -> Result<Stage> {
        let is_ready = |node: &Node| {
            node.reports("cluster_state", "ok")
                && (node.is_master() || node.reports("master_link_status", "up"))
        };
        let late = self.wanted().find(|node| !is_ready(node));
        Ok(late
            .map_or(Stage::Done, |node| Stage::Await(format!("{node} to be in sync, and serving"))))
    }

    fn balance(&self) -> Result<Stage> {
        let masters = self.masters();
        let owners = self.topology.masters().filter(|node| !node.slots.is_empty());
        // Every owner gets the weight 0, which the 1 of each wanted master then overrides.
        let weights =
            owners.clone().map(|node| (node, 0.0)).chain(masters.iter().map(|&it| (it, 1.0)));
        let weights = weights.map(|(node, weight)| (node.id().to_string(), weight)).collect();
        let wish = Rebalance { weights, use_empty_masters: false, threshold: THRESHOLD };
        let new = masters.iter().filter(|node| node.slots.is_empty());
        let copies = new
            .zip(owners.cycle())
            .map(|(to, from)| Step::CopyFunctions { from: from.peer.clone(), to: to.peer.clone() });
        self.act(copies.chain(rebalance(self.topology, &wish, Duplicates::Refuse)?.steps).collect())
    }

    fn remove_unwanted(&self) -> Result<Stage> {
        let unwanted = self.topology.nodes.iter().filter(|node| !self.is_wanted(node));
        match unwanted.min_by_key(|node| node.is_master()) {
            Some(node) => del_node(self.topology, node.id().as_str()).map(Stage::Act),
            None => Ok(Stage::Done),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::outline;
    use super::*;
    use crate::admin::Info;
    use crate::admin::topology::fixture::*;

    fn next(mut topology: Topology, wanted: &[u8], shards: usize, replicas: usize) -> Vec<String> {
        for info in topology.nodes.iter_mut().filter_map(|node| node.info.as_mut().ok()) {
            *info = Info::parse("cluster_state:ok\nmaster_link_status:up");
        }
        let (wanted, shape) =
            (wanted.iter().copied().map(id).collect(), Shape { shards, replicas });
        match ensure(&topology, &KeyCounts::new(), &wanted, shape) {
            Ok(Stage::Act(plan)) => outline(Ok(plan)),
            Ok(Stage::Await(what)) => vec![format!("Wait for {what}")],
            Ok(Stage::Done) => Vec::new(),
            Err(refusal) => outline(Err(refusal)),
        }
    }

    #[test]
    fn a_cluster_in_shape_is_left_alone_and_replicas_are_evened_out() {
        assert_eq!(next(cluster(&THIRDS, &[0, 1, 2, 2]), &[0, 1, 2, 3, 4, 5, 6], 3, 1), [""; 0]);
        let lopsided = next(cluster(&THIRDS, &[0, 0, 2]), &[0, 1, 2, 3, 4, 5], 3, 1);
        assert_eq!(lopsided, ["Make h:7003 a replica of h:7001"]);
    }

    #[test]
    fn an_interrupted_creation_assigns_the_slots_that_are_left() {
        let expected = [
            "Assign 5462 slots (5461-10922) to h:7001",
            "Assign 5461 slots (10923-16383) to h:7002",
        ];
        assert_eq!(next(cluster(&[5461, 0, 0], &[]), &[0, 1, 2], 3, 0), expected);
    }

    #[test]
    fn a_leaving_master_hands_over_to_its_replica_unless_its_shard_goes_too() {
        let topology = || cluster(&THIRDS, &[0]);
        assert_eq!(next(topology(), &[1, 2, 3], 3, 0), ["Promote h:7003 in place of h:7000"]);
        assert!(next(topology(), &[1, 2, 3], 2, 0)[0].starts_with("Move 2731 slots"));
    }

    #[test]
    fn a_silent_master_is_replaced_only_once_it_has_failed_and_never_by_an_empty_node() {
        let silenced = |failed, replicas| {
            let mut topology = cluster(&[5462, 5461, 5461, 0], replicas);
            (topology.nodes[0].info, topology.nodes[0].failed) = (Err("down".into()), failed);
            next(topology, &[1, 2, 3, 4], 3, 0).remove(0)
        };
        assert!(silenced(false, &[0]).starts_with("Wait for the cluster to find"));
        assert_eq!(silenced(true, &[0]), "Promote h:7004 in place of h:7000");
        assert!(silenced(true, &[1]).contains("no replica has its 5462 slots"));
    }

    #[test]
    fn a_successor_that_not_all_have_heard_of_is_waited_for() {
        let mut topology = cluster(&[5462, 5461, 5461, 0], &[]);
        (topology.nodes[0].info, topology.nodes[0].failed) = (Err("down".into()), true);
        topology.nodes[3].slots = topology.nodes[0].slots.clone();
        assert!(next(topology, &[1, 2, 3], 3, 0)[0].starts_with("Wait for the cluster to learn"));
    }

    #[test]
    fn a_forgotten_node_does_not_bring_its_claim_back() {
        let mut topology = cluster(&THIRDS, &[]);
        let knows = [0, 1, 2].map(id).into();
        topology.nodes.push(Node { slots: slots(0..5), knows, ..lone(3, "h") });
        assert!(next(topology, &[0, 1, 2, 3], 4, 0)[0].contains("h:7003 was removed"));
    }

    #[test]
    fn two_clusters_are_not_merged() {
        let mut topology = cluster(&THIRDS, &[]);
        topology.nodes.push(Node { slots: slots(0..5), ..lone(3, "h") });
        assert!(next(topology, &[0, 1, 2, 3], 4, 0)[0].contains("are not in one cluster"));
    }
}
