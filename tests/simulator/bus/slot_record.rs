//! Gossip must come to agree with the shards' records. The tests play the voters who keep those.

use standfast_bus::{FailoverMode, Fitness, Moves, SlotChange, SlotRecord, SlotSet};
use standfast_core::id::Epoch;
use standfast_core::slot::Slot;

use super::world::{TIMEOUT, World, slots};
use crate::faults::Fault;
use crate::network::Host;
use crate::seeds::for_each_seed;

impl World {
    /// Three shards whose records list their slots. Shard `n` has hosts `n`, `n + 3` and `n + 6`.
    fn recorded(seed: u64) -> Self {
        let mut world = Self::cluster(seed, 3, 2);
        for host in 0..9 {
            world.reconfigure(host, |settings| settings.sync_replication = true);
            world.record(host, &world.slots_of(host % 3), host < 3);
        }
        world
    }

    fn record(&mut self, host: Host, slots: &SlotSet, is_master: bool) {
        let record = SlotRecord { slots: Some(slots.clone()), is_master, was_forced: false };
        self.operate(host, |bus, now| bus.set_slot_record(now, Some(record)));
    }

    /// Records what a master has asked for, and tells these of its replicas too.
    fn grant_wish(&mut self, master: Host, replicas: &[Host]) {
        let wanted = self.hosts[master].wanted.clone().expect("the master has a wish");
        self.record(master, &wanted, true);
        replicas.iter().for_each(|&replica| self.record(replica, &wanted, false));
    }

    fn slots_of(&self, host: Host) -> SlotSet {
        self.bus(host).myself().slots.clone()
    }

    /// Takes the bus through the steps of an atomic move. Only `told` hear of the source's record.
    fn move_slots(&mut self, moved: &SlotSet, source: Host, told: &[Host], target: Host) {
        self.operate(source, |bus, _| bus.offer(moved.clone()));
        let (rival, owner) = (self.bus(source).myself().config_epoch, self.hosts[target].id);
        let epoch = self.operate(target, |bus, now| {
            bus.pin(moved.clone());
            bus.claim_imported(now, moved, rival).unwrap()
        });
        self.grant_wish(target, &[target + 3, target + 6]);
        self.operate(source, |bus, now| {
            bus.learn_owner(now, owner, epoch, moved);
            bus.set_moves(now, Moves { released: moved.clone(), importing: false, any: true });
        });
        self.grant_wish(source, told);
        self.operate(target, |bus, _| bus.pin(SlotSet::default()));
    }

    fn settle_move(&mut self, source: Host) {
        self.operate(source, |bus, now| {
            bus.offer(SlotSet::default());
            bus.set_moves(now, Moves::default());
        });
    }

    fn await_owner(&mut self, slot: u16, owner: Host) {
        let (slot, id) = (Slot::new(slot).unwrap(), self.hosts[owner].id);
        self.run_until("all agree on the owner", |world| {
            world.is_settled() && world.buses().all(|bus| bus.owners().get(slot) == Some(id))
        });
    }
}

#[test]
fn a_stale_replica_that_takes_over_does_not_get_a_moved_slot_back() {
    for_each_seed(6, |seed| {
        let mut world = World::recorded(seed);
        world.inflict(&Fault::Partition(vec![6]));
        world.move_slots(&slots(0, 9), 0, &[3], 1);
        world.settle_move(0);
        world.operate(6, |bus, now| {
            bus.failover(now, FailoverMode::Takeover).unwrap();
            // Its epoch is now above the target's.
            assert!(bus.claim_imported(now, &SlotSet::default(), Epoch(100)).is_some());
        });
        world.inflict(&Fault::Heal);
        world.run_until("the target has outbid it", |world| {
            world.bus(1).myself().config_epoch > Epoch(101)
        });
        world.record(6, &slots(10, 5460), false);
        world.await_owner(0, 1);
        assert!(world.hosts[1].lost.is_empty());
    });
}

#[test]
fn a_successor_that_missed_an_import_gets_the_whole_shard_once_it_is_recorded() {
    for_each_seed(6, |seed| {
        let mut world = World::recorded(seed);
        let before = world.slots_of(1);
        world.move_slots(&slots(0, 9), 0, &[3, 6], 1);
        world.settle_move(0);
        world.await_owner(0, 1);
        world.record(4, &before, false);
        world.operate(4, |bus, now| bus.failover(now, FailoverMode::Takeover)).unwrap();
        assert_eq!(world.slots_of(4), before);
        world.run_until("the old master has stepped down", |world| {
            !world.bus(1).myself().is_master()
        });
        world.record(4, &before.with(&slots(0, 9)), true);
        world.await_owner(0, 4);
    });
}

#[test]
fn a_slot_that_is_given_to_the_wrong_node_goes_back_to_its_recorded_owner() {
    let mut world = World::recorded(1);
    let (before, change) =
        (world.slots_of(1), SlotChange::Owner { id: world.hosts[1].id, has_keys: false });
    world.operate(1, |bus, now| {
        bus.set_slot(now, Slot::new(0).unwrap(), change).unwrap();
        bus.bump_epoch(now);
    });
    world.grant_wish(1, &[]);
    world.await_owner(0, 0);
    assert_eq!(world.hosts[1].wanted, Some(before));
    assert!(world.hosts[0].lost.is_empty());
}

#[test]
fn a_slot_in_two_records_is_reported_and_costs_few_epochs_and_no_keys() {
    let mut world = World::recorded(2);
    world.record(1, &world.slots_of(1).with(&slots(0, 0)), true);
    world.run_for(TIMEOUT * 10);
    for host in [0, 1] {
        assert_eq!(world.bus(host).disputed_slots(), Some(&slots(0, 0)));
        assert!(world.hosts[host].lost.is_empty() && world.bus(host).current_epoch() < Epoch(50));
    }
    world.operate(1, |bus, now| bus.delete_slots(now, &slots(0, 0))).unwrap();
    world.grant_wish(1, &[]);
    world.await_owner(0, 0);
    world.run_until("the dispute is over", |world| {
        world.buses().all(|bus| bus.disputed_slots().is_none())
    });
}

#[test]
fn a_shard_that_gives_away_its_last_slot_stays_whole_until_the_move_is_settled() {
    let mut world = World::recorded(3);
    world.move_slots(&world.slots_of(0), 0, &[3, 6], 1);
    world.await_owner(0, 1);
    world.run_for(TIMEOUT * 2);
    assert_eq!(world.bus(0).myself().replicas.len(), 2);
    world.settle_move(0);
    world.run_until("the shard has joined the target", |world| {
        world.bus(1).myself().replicas.len() == 5
    });
}

#[test]
fn an_unfit_master_is_replaced_by_a_replica_that_it_cannot_reach() {
    for_each_seed(4, |seed| {
        let mut world = World::recorded(seed);
        for replica in [3, 6] {
            world.network.cut(0, replica);
            world.network.cut(replica, 0);
        }
        world.run_for(TIMEOUT * 2);
        world.operate(0, |bus, now| {
            bus.set_fitness(now, Fitness { unfit: true, ..Fitness::default() })
        });
        let took = world.run_until("a replica has taken over", |world| {
            [3, 6].iter().any(|&host| world.bus(host).myself().is_voter())
        });
        assert!(took < TIMEOUT / 2, "{took:?}");
    });
}
