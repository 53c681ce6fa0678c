//! Joining, leaving, and moving slots and replicas.

use standfast_bus::{SlotChange, Transfer};
use standfast_core::id::Epoch;
use standfast_core::slot::Slot;

use super::world::{TIMEOUT, World, slots};
use crate::faults::Fault;
use crate::seeds::for_each_seed;

#[test]
fn one_meeting_each_forms_a_cluster_at_once() {
    let mut world = World::strangers(1, 20);
    world.operate(7, |bus, now| bus.add_slots(now, &slots(0, Slot::COUNT - 1))).unwrap();
    (1..20).for_each(|host| world.meet(0, host));
    let took = world.run_until("all know each other", World::is_settled);
    assert!(took < TIMEOUT / 4, "{took:?}");
}

#[test]
fn a_late_heartbeat_from_a_new_replica_does_not_unseat_its_empty_master() {
    for_each_seed(200, |seed| {
        let mut world = World::strangers(seed, 3);
        let master = world.hosts[0].id;
        world.operate(2, |bus, now| bus.set_config_epoch(now, Epoch(9))).unwrap();
        [(1, 0), (2, 0), (2, 1)].into_iter().for_each(|(host, other)| world.meet(host, other));
        world.run_until("the replica has joined", |world| world.bus(2).node(master).is_some());
        world.operate(2, |bus, now| bus.replicate(now, master, false)).unwrap();
        world.run_for(TIMEOUT);
        assert!(world.bus(0).myself().is_master());
        assert_eq!(world.bus(2).myself().master(), Some(master));
    });
}

#[test]
fn a_forgotten_node_is_forgotten_everywhere_and_cannot_ping_its_way_back() {
    let mut world = World::cluster(1, 3, 1);
    let id = world.hosts[5].id;
    world.operate(0, |bus, now| bus.forget(now, id)).unwrap();
    world.run_for(TIMEOUT * 65);
    assert!((0..5).all(|host| world.bus(host).node(id).is_none()));
}

#[test]
fn a_meeting_with_nobody_is_given_up() {
    let mut world = World::strangers(1, 2);
    world.inflict(&Fault::Crash(1));
    world.meet(0, 1);
    world.meet(0, 0);
    assert_eq!(world.bus(0).nodes().len(), 3);
    world.run_for(TIMEOUT * 2);
    assert_eq!(world.bus(0).nodes().len(), 1);
}

#[test]
fn a_moved_slot_gets_its_new_owner_everywhere() {
    for_each_seed(4, |seed| {
        let mut world = World::cluster(seed, 3, 1);
        let (source, target) = (world.hosts[0].id, world.hosts[1].id);
        for slot in slots(0, 20).slots() {
            let owner = SlotChange::Owner { id: target, has_keys: false };
            for (host, change) in [
                (1, SlotChange::Open(Transfer::ImportingFrom(source))),
                (0, SlotChange::Open(Transfer::MigratingTo(target))),
                (1, owner),
                (0, owner),
            ] {
                world.operate(host, |bus, now| bus.set_slot(now, slot, change)).unwrap();
                world.run_for(TIMEOUT / 2000);
            }
        }
        world.run_until("all agree", World::is_settled);
        assert_eq!(world.bus(5).node(target).unwrap().slots.count(), 5461 + 21);
        assert!(world.buses().all(|bus| bus.transfers().is_empty()));
    });
}

#[test]
fn one_spare_replica_moves_to_a_master_that_has_lost_its_own() {
    for_each_seed(3, |seed| {
        let mut world = World::cluster(seed, 3, 2);
        [3, 6].into_iter().for_each(|host| world.inflict(&Fault::Crash(host)));
        world.run_for(TIMEOUT * 15);
        let orphan = Some(world.hosts[0].id);
        assert_eq!(world.buses().filter(|bus| bus.myself().master() == orphan).count(), 1);
    });
}
