//! Chooses which slots move where.

use std::collections::BTreeMap;

use standfast_core::slot::Slot;

use super::{Duplicates, Plan, Step, require_sound};
use crate::admin::error::refuse;
use crate::admin::{Node, Result, Slots, Topology};

/// Moves `count` slots to one master from those in `from`, or from all others if it is empty.
/// Each source gives in proportion to what it has.
pub fn reshard(
    topology: &Topology,
    from: &[String],
    to: &str,
    count: usize,
    duplicates: Duplicates,
) -> Result<Plan> {
    require_sound(topology)?;
    let target = topology.find_master(to)?;
    let named = from.iter().map(|name| topology.find_master(name).map(Node::id));
    let named = named.collect::<Result<Vec<_>>>()?;
    if named.contains(&target.id()) {
        refuse!("{target} is both a source and the target; take it out of --from");
    }
    let is_source = |node: &&Node| match named[..] {
        [] => node.id() != target.id(),
        _ => named.contains(&node.id()),
    };
    let sources: Vec<_> = topology.reachable_masters().filter(is_source).collect();
    let available: usize = sources.iter().map(|node| node.slots.len()).sum();
    if count > available {
        refuse!("the sources own {available} slots, so --slots cannot be {count}");
    }
    let weights: Vec<_> = sources.iter().map(|node| node.slots.len() as f64).collect();
    let given = sources.iter().zip(apportion(count, &weights));
    let mut goals: Vec<_> = given.map(|(&node, given)| (node, node.slots.len() - given)).collect();
    goals.push((target, target.slots.len() + count));
    Ok(reach(topology, &goals, duplicates))
}

/// What counts as balanced.
#[derive(Debug)]
pub struct Rebalance {
    /// Nodes, as the operator named them, whose weight is not 1.
    pub weights: Vec<(String, f64)>,
    /// Whether masters without slots take part. One that is given a weight always does.
    pub use_empty_masters: bool,
    /// Nothing moves unless a master is further from its share than this percentage.
    pub threshold: f64,
}

/// Gives each master a number of slots in proportion to its weight, moving as few as it can.
pub fn rebalance(topology: &Topology, wish: &Rebalance, duplicates: Duplicates) -> Result<Plan> {
    require_sound(topology)?;
    let mut named = BTreeMap::new();
    for (name, weight) in &wish.weights {
        named.insert(topology.find_master(name)?.id(), *weight);
    }
    let (mut masters, idle): (Vec<_>, Vec<_>) = topology.reachable_masters().partition(|node| {
        wish.use_empty_masters || !node.slots.is_empty() || named.contains_key(&node.id())
    });
    // A slot left over by rounding goes to a master that may have it already.
    masters.sort_by_key(|node| std::cmp::Reverse(node.slots.len()));
    let weights: Vec<_> =
        masters.iter().map(|node| *named.get(&node.id()).unwrap_or(&1.0)).collect();
    if weights.iter().any(|&weight| weight < 0.0) || !weights.iter().sum::<f64>().is_normal() {
        refuse!("weights must be finite and not negative, and at least one must be above 0");
    }
    let goals: Vec<_> = masters.into_iter().zip(apportion(Slot::COUNT, &weights)).collect();
    let unbalanced = goals.iter().any(|&(node, goal)| {
        let off = node.slots.len().abs_diff(goal) as f64;
        off > 0.0 && (node.slots.is_empty() || off * 100.0 > wish.threshold * goal as f64)
    });
    let plan = reach(topology, if unbalanced { &goals } else { &[] }, duplicates);
    Ok(plan.warn(idle.iter().map(|node| {
        format!("{node} has no slots and gets none; add --use-empty-masters to include it")
    })))
}

/// The moves that bring each master to its number of slots. The goals keep the total as it is.
pub(super) fn reach(topology: &Topology, goals: &[(&Node, usize)], duplicates: Duplicates) -> Plan {
    let needs = goals.iter().map(|&(node, goal)| (node, goal.saturating_sub(node.slots.len())));
    let mut needs: Vec<_> = needs.collect();
    let is_all_ours = |master: &Node| {
        let replicas = topology.replicas(master).filter(|node| node.is_reachable());
        replicas.chain([master]).all(Node::is_standfast)
    };
    let mut steps = Vec::new();
    for &(source, goal) in goals {
        let mut surplus = source.slots.iter().take(source.slots.len().saturating_sub(goal));
        for (target, need) in &mut needs {
            let slots: Slots = surplus.by_ref().take(*need).collect();
            *need -= slots.len();
            if !slots.is_empty() {
                let (from, to) = (source.peer.clone(), target.peer.clone());
                let atomic = is_all_ours(source) && is_all_ours(target);
                steps.push(Step::Move { from, to, slots, duplicates, atomic });
            }
        }
    }
    let emptied = goals.iter().filter(|(node, goal)| *goal == 0 && !node.slots.is_empty());
    Plan::new(topology, steps).warn(emptied.map(|(node, _)| {
        format!("{node} gives up its last slot, and may then turn itself into a replica")
    }))
}

/// Divides `total` in proportion to `weights`. What rounding leaves goes to the largest
/// remainders, and among equals to the first.
fn apportion(total: usize, weights: &[f64]) -> Vec<usize> {
    let sum: f64 = weights.iter().sum();
    let exact: Vec<_> = weights.iter().map(|weight| weight / sum * total as f64).collect();
    let mut shares: Vec<_> = exact.iter().map(|&share| share as usize).collect();
    let mut order: Vec<_> = (0..shares.len()).collect();
    order.sort_by(|&a, &b| exact[b].fract().total_cmp(&exact[a].fract()));
    let left = total.saturating_sub(shares.iter().sum());
    order.into_iter().take(left).for_each(|i| shares[i] += 1);
    shares
}

#[cfg(test)]
mod tests {
    use super::super::{assert_refused, outline};
    use super::*;
    use crate::admin::topology::fixture::*;

    fn resharded(topology: &Topology, from: &[&str], to: &str, count: usize) -> Result<Plan> {
        let from: Vec<_> = from.iter().map(ToString::to_string).collect();
        reshard(topology, &from, to, count, Duplicates::Refuse)
    }

    fn rebalanced(shares: &[usize], weights: &[(&str, f64)], use_empty: bool) -> Result<Plan> {
        let weights = weights.iter().map(|&(name, weight)| (name.to_owned(), weight)).collect();
        let wish = Rebalance { weights, use_empty_masters: use_empty, threshold: 2.0 };
        rebalance(&cluster(shares, &[]), &wish, Duplicates::Refuse)
    }

    #[test]
    fn sources_give_in_proportion_to_what_they_have() {
        let expected = [
            "Move 75 slots (0-74) from h:7000 to h:7002",
            "Move 25 slots (12288-12312) from h:7001 to h:7002",
        ];
        assert_eq!(
            outline(resharded(&cluster(&[12288, 4096, 0], &[]), &[], "0202", 100)),
            expected
        );
    }

    #[test]
    fn a_move_is_atomic_only_between_shards_that_are_all_ours() {
        let mut topology = cluster(&THIRDS, &[1]);
        topology.nodes[..3].iter_mut().for_each(|node| {
            node.info = Ok(crate::admin::Info::parse("cluster_state:ok\nstandfast_version:1"));
        });
        let steps = outline(resharded(&topology, &[], "02", 2));
        assert_eq!(
            steps.iter().map(|it| it.ends_with("atomically")).collect::<Vec<_>>(),
            [true, false]
        );
    }

    #[test]
    fn a_reshard_that_cannot_be_done_is_refused() {
        let mut topology = cluster(&THIRDS, &[0]);
        assert_refused(resharded(&topology, &["01"], "02", 5462), "own 5461 slots");
        assert_refused(resharded(&topology, &["01"], "h:7001", 1), "both a source and the target");
        assert_refused(resharded(&topology, &[], "03", 1), "is a replica");
        assert_refused(resharded(&topology, &[], "0", 1), "several nodes");
        assert_refused(resharded(&topology, &[], "ff", 1), "no node");
        topology.nodes[3].info = Err("down".into());
        assert!(resharded(&topology, &[], "02", 1).is_ok());
        topology.nodes[0].migrating.insert(slot(1), id(1));
        assert_refused(resharded(&topology, &[], "02", 1), "standfast cluster fix");
    }

    #[test]
    fn a_cluster_within_the_threshold_is_left_alone() {
        assert_eq!(rebalanced(&[5500, 5461, 5423], &[], false).unwrap().steps, []);
        let expected = ["Move 238 slots (0-237) from h:7000 to h:7002"];
        assert_eq!(outline(rebalanced(&[5700, 5461, 5223], &[], false)), expected);
    }

    #[test]
    fn empty_masters_get_slots_only_when_asked() {
        assert_eq!(rebalanced(&[16384, 0], &[], false).unwrap().steps, []);
        let expected = ["Move 8192 slots (0-8191) from h:7000 to h:7001"];
        assert_eq!(outline(rebalanced(&[16384, 0], &[], true)), expected);
        assert_eq!(outline(rebalanced(&[16384, 0], &[("01", 1.0)], false)), expected);
    }

    #[test]
    fn a_weight_of_zero_drains_a_master() {
        let expected = [
            "Move 6827 slots (0-6826) from h:7000 to h:7001",
            "Move 1365 slots (6827-8191) from h:7000 to h:7002",
        ];
        let weights = [("00", 0.0), ("01", 2.0)];
        assert_eq!(outline(rebalanced(&[8192, 4096, 4096], &weights, false)), expected);
        for weight in [0.0, -1.0, f64::NAN, f64::INFINITY] {
            assert_refused(rebalanced(&[16384], &[("00", weight)], false), "weights must be");
        }
    }

    #[test]
    fn shares_add_up_and_never_exceed_what_a_source_has() {
        for parts in 1..60 {
            let has: Vec<usize> = (0..parts).map(|i| (i * 37 + parts) % 101).collect();
            let weights: Vec<_> = has.iter().map(|&n| n as f64).collect();
            let all: usize = has.iter().sum();
            for total in [1, all / 3, all - 1, all] {
                let shares = apportion(total, &weights);
                assert_eq!(shares.iter().sum::<usize>(), total);
                assert!(shares.iter().zip(&has).all(|(share, has)| share <= has));
            }
        }
    }
}
