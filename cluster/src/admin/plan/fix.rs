//! Mends slots that are open, unserved or claimed twice, and keeps every key.
//!
//! Each such slot gets one owner. Keys elsewhere are sent to it, and are never just dropped.
//! A node deletes its keys of a slot that it loses to another's claim, so a slot is taken from
//! a master that claims it only by moving it.

use std::collections::BTreeMap;

use standfast_core::id::Id;
use standfast_core::slot::Slot;

use super::{Duplicates, Plan, Step};
use crate::admin::error::refuse;
use crate::admin::{KeyCounts, Node, Peer, Result, Topology};

/// How far `fix` may go.
#[derive(Clone, Copy, Debug)]
pub struct Fix {
    /// Whether to give up on masters that do not answer, and on the keys that they hold.
    pub with_unreachable_masters: bool,
    /// What to do about a stray key whose owner has another value for it.
    pub duplicates: Duplicates,
}

/// What is done about a slot, in the order in which it must be done: a node that is importing a
/// slot ignores news of its owner, and none moves keys while it takes any slot to be unserved.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Repair<'a> {
    Close(&'a Peer),
    Cover(&'a Peer),
    /// From a master that claims the slot too.
    Merge(&'a Peer, &'a Peer),
    /// Closes what was merged. Any sooner, the master would hear of the owner and drop its keys.
    Release(&'a Peer),
    /// A migration that had begun.
    Finish(&'a Peer, &'a Peer),
    Gather(&'a Peer, &'a Peer),
}

/// Mends the cluster. `counts` covers every slot.
pub fn fix(topology: &Topology, counts: &KeyCounts, options: Fix) -> Result<Plan> {
    let warnings = abandoned_masters(topology, options)?;
    let mut claimants = topology.claimants();
    claimants.iter_mut().for_each(|nodes| nodes.retain(|node| node.is_reachable()));
    let no_keys = BTreeMap::new();
    let case = |slot| SlotState { topology, slot, keys: counts.get(&slot).unwrap_or(&no_keys) };

    let mut repairs = BTreeMap::<Repair<'_>, Vec<Slot>>::new();
    let mut note = |slot, needed: Vec<_>| {
        needed.into_iter().for_each(|repair| repairs.entry(repair).or_default().push(slot));
    };
    let mut vacant = Vec::new();
    for slot in Slot::all() {
        match case(slot).repairs(&claimants[slot.index()]) {
            Some(needed) => note(slot, needed),
            None => vacant.push(slot),
        }
    }
    for (owner, share) in share_out(topology, &vacant) {
        for &slot in share {
            note(slot, case(slot).give_to(owner));
        }
    }
    let steps = repairs.into_iter().map(|(repair, slots)| step(repair, slots, options.duplicates));
    Ok(Plan::new(topology, steps.collect()).until_all_serve().warn(warnings))
}

/// Refuses to go on without a master that may hold keys, unless told to.
fn abandoned_masters(topology: &Topology, options: Fix) -> Result<Vec<String>> {
    if topology.reachable_masters().next().is_none() {
        refuse!("no master answers; promote replicas with `standfast cluster failover --takeover`");
    }
    let mut warnings = Vec::new();
    for master in topology.masters() {
        let Err(why) = &master.info else { continue };
        let awaited =
            topology.nodes.iter().any(|n| n.migrating.values().any(|&to| to == master.id()));
        if master.slots.is_empty() && !awaited {
            continue;
        }
        let heir = topology.replicas(master).find(|replica| replica.is_reachable());
        match heir.filter(|_| !master.slots.is_empty()) {
            _ if options.with_unreachable_masters => {}
            Some(heir) => refuse!(
                "{why}; start it again, or promote its replica with `standfast cluster failover \
                 --force {heir}`"
            ),
            None => refuse!(
                "{why}; start it again or, if its keys are gone for good, add \
                 --with-unreachable-masters"
            ),
        }
        warnings.push(format!("the keys that only {master} and its replicas hold are given up"));
    }
    Ok(warnings)
}

/// One slot, and where its keys are.
#[derive(Clone, Copy)]
struct SlotState<'a> {
    topology: &'a Topology,
    slot: Slot,
    keys: &'a BTreeMap<Id, u64>,
}

impl<'a> SlotState<'a> {
    /// `None` when no master has more right to the slot than any other.
    fn repairs(self, claimants: &[&'a Node]) -> Option<Vec<Repair<'a>>> {
        // Gossip would let the highest epoch win, so any other choice would race with it.
        let Some(&owner) = claimants.iter().max_by_key(|node| node.epoch) else {
            let involved = self.masters().filter(|node| self.holds(node) || self.imports(node));
            let heir =
                involved.max_by_key(|node| (self.imports(node), self.keys.get(&node.id())))?;
            return Some(self.give_to(heir));
        };
        let target = self.target(owner).filter(|_| claimants.len() == 1);
        Some(self.settle_on(owner, target))
    }

    /// Makes `heir` the owner of a slot that has none.
    fn give_to(self, heir: &'a Node) -> Vec<Repair<'a>> {
        let mut repairs = self.settle_on(heir, None);
        repairs.push(Repair::Cover(&heir.peer));
        repairs
    }

    /// Where the slot was going, if the move got far enough to be worth finishing.
    fn target(self, owner: &Node) -> Option<&'a Node> {
        let named = self.topology.get(*owner.migrating.get(&self.slot)?)?;
        // The target may have failed over since.
        let target = named.master.and_then(|id| self.topology.get(id)).unwrap_or(named);
        let begun = self.holds(target) || self.imports(target) || target.hides_stray_keys();
        (begun && target.is_reachable() && target.id() != owner.id()).then_some(target)
    }

    /// Brings every key to `owner`, or on to `target` if the slot is on its way there.
    fn settle_on(self, owner: &'a Node, target: Option<&'a Node>) -> Vec<Repair<'a>> {
        let home = target.unwrap_or(owner);
        let mut repairs = Vec::new();
        for node in self.masters() {
            let is_party = [owner.id(), home.id()].contains(&node.id());
            let is_open = self.imports(node) || node.migrating.contains_key(&self.slot);
            if !is_party && node.slots.contains(self.slot) {
                repairs.push(Repair::Merge(&node.peer, &home.peer));
                repairs.extend(self.imports(node).then_some(Repair::Release(&node.peer)));
                continue;
            }
            if is_open && !(is_party && target.is_some()) {
                repairs.push(Repair::Close(&node.peer));
            }
            if !is_party && self.holds(node) {
                repairs.push(Repair::Gather(&node.peer, &home.peer));
            }
        }
        repairs.extend(target.map(|target| Repair::Finish(&owner.peer, &target.peer)));
        repairs
    }

    fn masters(self) -> impl Iterator<Item = &'a Node> {
        self.topology.reachable_masters()
    }

    fn holds(self, node: &Node) -> bool {
        self.keys.contains_key(&node.id())
    }

    fn imports(self, node: &Node) -> bool {
        node.importing.contains_key(&self.slot)
    }
}

/// Divides slots that have no keys into runs, so that the smallest masters grow.
fn share_out<'a, 's>(topology: &'a Topology, vacant: &'s [Slot]) -> Vec<(&'a Node, &'s [Slot])> {
    let mut shares: Vec<_> = topology.reachable_masters().map(|node| (node, 0)).collect();
    for _ in vacant {
        let smallest = shares.iter_mut().min_by_key(|(node, share)| node.slots.len() + share);
        smallest.into_iter().for_each(|(_, share)| *share += 1);
    }
    let mut rest = vacant;
    shares.into_iter().filter_map(|(node, share)| Some((node, rest.split_off(..share)?))).collect()
}

fn step(repair: Repair<'_>, slots: Vec<Slot>, duplicates: Duplicates) -> Step {
    let slots = slots.into_iter().collect();
    match repair {
        Repair::Cover(node) => Step::Cover { node: node.clone(), slots },
        Repair::Close(node) | Repair::Release(node) => Step::Close { node: node.clone(), slots },
        Repair::Merge(from, to) => {
            Step::Move { from: from.clone(), to: to.clone(), slots, duplicates, atomic: false }
        }
        // A key on both sides is one whose transfer was cut short. The source has served it
        // ever since, so the target's copy is at best the same.
        Repair::Finish(from, to) => Step::Move {
            atomic: false,
            from: from.clone(),
            to: to.clone(),
            slots,
            duplicates: Duplicates::Replace,
        },
        Repair::Gather(from, to) => {
            Step::Gather { from: from.clone(), to: to.clone(), slots, duplicates }
        }
    }
}

#[cfg(test)]
mod tests {
    use standfast_core::id::Epoch;

    use super::super::{assert_refused, outline};
    use super::*;
    use crate::admin::topology::fixture::*;

    const CAREFUL: Fix = Fix { with_unreachable_masters: false, duplicates: Duplicates::Refuse };

    /// The repair of a cluster in which node 0 owns slot 0, whose keys are on `holders`.
    fn fixed(holders: &[u8], damage: impl Fn(&mut [Node])) -> Vec<String> {
        let mut topology = cluster(&THIRDS, &[1]);
        damage(&mut topology.nodes);
        let keys = holders.iter().map(|&n| (id(n), u64::from(n) + 1)).collect();
        outline(fix(&topology, &[(slot(0), keys)].into(), CAREFUL))
    }

    fn migrating(nodes: &mut [Node]) {
        nodes[0].migrating.insert(slot(0), id(1));
    }

    fn importing(nodes: &mut [Node]) {
        nodes[1].importing.insert(slot(0), id(0));
    }

    #[test]
    fn a_sound_cluster_needs_nothing() {
        assert_eq!(fixed(&[0], |_| {}), [""; 0]);
    }

    #[test]
    fn a_migration_under_way_is_finished() {
        let finished = ["Move slot 0 from h:7000 to h:7001"];
        assert_eq!(fixed(&[0], |nodes| _ = (migrating(nodes), importing(nodes))), finished);
        assert_eq!(fixed(&[0, 1], migrating), finished);
        let to_demoted = |nodes: &mut [Node]| _ = nodes[0].migrating.insert(slot(0), id(3));
        assert_eq!(fixed(&[0, 1], to_demoted), finished);
    }

    #[test]
    fn a_migration_that_one_side_forgot_is_rolled_back() {
        assert_eq!(fixed(&[0], migrating), ["Mark slot 0 as stable on h:7000"]);
        let expected = [
            "Mark slot 0 as stable on h:7001",
            "Send the stray keys of slot 0 from h:7001 to h:7000",
        ];
        assert_eq!(fixed(&[0, 1], importing), expected);
    }

    #[test]
    fn a_migration_is_finished_if_its_target_would_not_show_the_keys() {
        for (version, verb) in [("8.2.3", "Mark"), ("8.4.0", "Move"), ("10.0.0", "Move")] {
            let steps = fixed(&[0], |nodes| {
                migrating(nodes);
                nodes[1].info = Ok(crate::admin::Info::parse(&format!("redis_version:{version}")));
            });
            assert!(steps[0].starts_with(verb), "{version}: {steps:?}");
        }
    }

    #[test]
    fn an_unserved_slot_goes_where_most_of_its_keys_are() {
        let expected = [
            "Make h:7002 the owner of slot 0",
            "Send the stray keys of slot 0 from h:7000 to h:7002",
        ];
        assert_eq!(fixed(&[0, 2], |nodes| nodes[0].slots = slots(1..5462)), expected);
    }

    #[test]
    fn a_slot_claimed_twice_is_moved_to_the_higher_epoch() {
        let contest = |nodes: &mut [Node]| {
            nodes[1].slots = nodes[1].slots.iter().chain([slot(0)]).collect();
            nodes[0].epoch = Epoch(9);
        };
        assert_eq!(fixed(&[0, 1], contest), ["Move slot 0 from h:7001 to h:7000"]);
    }

    #[test]
    fn a_silent_masters_slots_are_given_away_only_when_asked() {
        let mut topology = cluster(&[8000, 8284, 100], &[]);
        topology.nodes[2].info = Err("cannot reach h:7002".into());
        assert_refused(fix(&topology, &KeyCounts::new(), CAREFUL), "--with-unreachable-masters");
        let reckless = Fix { with_unreachable_masters: true, ..CAREFUL };
        let expected = ["Make h:7000 the owner of 100 slots (16284-16383)"];
        assert_eq!(outline(fix(&topology, &KeyCounts::new(), reckless)), expected);
    }

    #[test]
    fn a_slot_is_not_closed_while_its_moved_keys_are_out_of_reach() {
        let mut topology = cluster(&[16384, 0], &[]);
        migrating(&mut topology.nodes);
        topology.nodes[1].info = Err("cannot reach h:7001".into());
        assert_refused(fix(&topology, &KeyCounts::new(), CAREFUL), "start it again");
    }
}
