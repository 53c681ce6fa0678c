//! Removes a master that still has slots.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::moves::reach;
use super::{Duplicates, Plan, del_node, require_sound};
use crate::admin::error::refuse;
use crate::admin::{Info, Node, Result, Slots, Topology};

/// Gives a node's slots to the masters that have the fewest, and then removes it.
pub fn drain_node(topology: &Topology, name: &str) -> Result<Plan> {
    let node = topology.find(name)?;
    if node.slots.is_empty() || !node.is_reachable() {
        return del_node(topology, name);
    }
    require_sound(topology)?;
    let is_heir = |other: &&Node| other.id() != node.id() && !other.slots.is_empty();
    let heirs: Vec<_> = topology.reachable_masters().filter(is_heir).collect();
    let mut shares: BinaryHeap<_> =
        heirs.iter().enumerate().map(|(i, heir)| Reverse((heir.slots.len(), i))).collect();
    for _ in node.slots.iter() {
        match shares.peek_mut() {
            Some(mut smallest) => smallest.0.0 += 1,
            None => refuse!("{node} is the only master with slots; first give another some"),
        }
    }
    let mut goals: Vec<_> =
        shares.into_iter().map(|Reverse((share, i))| (heirs[i], share)).collect();
    goals.sort_by_key(|(heir, _)| &heir.peer.announced);
    goals.push((node, 0));

    let mut drained = topology.clone();
    for emptied in drained.nodes.iter_mut().filter(|other| other.id() == node.id()) {
        (emptied.slots, emptied.info) = (Slots::default(), Ok(Info::default()));
    }
    let mut plan = del_node(&drained, name)?;
    plan.steps.splice(..0, reach(topology, &goals, Duplicates::Refuse).steps);
    Ok(plan)
}

#[cfg(test)]
mod tests {
    use super::super::{assert_refused, outline};
    use super::*;
    use crate::admin::topology::fixture::*;

    #[test]
    fn only_the_drained_slots_move_and_the_smallest_masters_get_them() {
        let steps = outline(drain_node(&cluster(&[3000, 8384, 3000, 2000], &[0]), "h:7000"));
        let expected = [
            "Move 1000 slots (0-999) from h:7000 to h:7002",
            "Move 2000 slots (1000-2999) from h:7000 to h:7003",
            "Make h:7004 a replica of h:7001",
        ];
        assert_eq!(steps[..3], expected);
        assert!(steps[3].starts_with("Remove h:7000"));
        assert_refused(drain_node(&cluster(&[16384, 0], &[]), "h:7000"), "the only master");
    }
}
