//! The cluster bus under random faults, and in the situations that it is designed for.

mod failover;
mod membership;
mod moves;
mod referee;
mod scale;
mod slot_record;
mod world;

use std::time::Duration;

use standfast_bus::{Bus, FailoverMode};

use self::world::{TIMEOUT, World};
use crate::faults::Fault;
use crate::seeds::{for_each_seed, replaying};

#[test]
fn any_faults_leave_one_winner_per_epoch_and_one_owner_per_slot() {
    for_each_seed(40, endure_faults);
}

#[test]
fn a_node_that_is_led_to_a_replica_goes_on_to_its_master() {
    endure_faults(1174);
}

#[test]
fn any_faults_leave_a_shard_without_slots_with_one_master() {
    for_each_seed(12, |seed| {
        let mut world = World::with_empty_shard(seed, 2);
        suffer(&mut world);
        world.run_until("the empty shard has one master", |world| {
            let is_empty = |bus: &&Bus| bus.myself().is_master() && !bus.myself().is_voter();
            world.is_settled() && world.buses().filter(is_empty).count() == 1
        });
    });
}

fn endure_faults(seed: u64) {
    let (shards, replicas) = [(3, 1), (3, 2), (5, 1)][seed as usize % 3];
    let mut world = World::cluster(seed, shards, replicas);
    suffer(&mut world);
    world.run_until("every replica follows an owner", |world| {
        world.buses().all(|bus| bus.my_head().is_voter()) && world.is_settled()
    });
}

/// Inflicts faults and failovers at random, and then lets the cluster recover.
fn suffer(world: &mut World) {
    world.disk_delay = Duration::from_millis(world.rng.u64(1..60));
    let size = world.hosts.len();
    for _ in 0..25 {
        let fault = Fault::random(&mut world.rng, size);
        if replaying() {
            eprintln!("{:?}: {fault:?}", world.network.elapsed());
        }
        world.inflict(&fault);
        let host = world.rng.usize(..size);
        if world.rng.u8(..4) == 0 && world.network.is_running(host) {
            let mode = [FailoverMode::Coordinated, FailoverMode::Force][world.rng.usize(..2)];
            // A master refuses, and so does a replica that has lost its master.
            let _refusal = world.operate(host, |bus, now| bus.failover(now, mode));
        }
        // Short pauses land the next fault in the middle of an election.
        let longest = [TIMEOUT / 20, TIMEOUT * 2][world.rng.usize(..2)];
        let pause = longest.mul_f64(world.rng.f64());
        world.run_for(pause);
    }
    world.inflict(&Fault::Heal);
    for host in 0..size {
        if !world.network.is_running(host) {
            world.inflict(&Fault::Restart(host));
        }
    }
    world.run_until("all agree on one owner for each slot", World::is_settled);
}
