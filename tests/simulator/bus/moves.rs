//! Clusters that stop as a whole, and start again at the same addresses or at others.

use standfast_core::address::Address;

use super::world::{NOWHERE, TIMEOUT, World, ip};
use crate::faults::Fault;
use crate::seeds::for_each_seed;

impl World {
    fn restart_in_any_order(&mut self, while_down: impl FnOnce(&mut Self)) {
        let mut hosts: Vec<_> = (0..self.hosts.len()).collect();
        hosts.iter().for_each(|&host| self.inflict(&Fault::Crash(host)));
        self.run_for(TIMEOUT);
        while_down(self);
        self.rng.shuffle(&mut hosts);
        for host in hosts {
            let pause = TIMEOUT.mul_f64(2.0 * self.rng.f64());
            self.run_for(pause);
            self.inflict(&Fault::Restart(host));
        }
    }

    /// Has each node that misses a member look at every address, as seeds or names would.
    fn search(&mut self) {
        let seeds: Vec<_> = self.ips.iter().map(|ip| Address::new(ip.to_string(), 16379)).collect();
        for host in 0..self.hosts.len() {
            if self.bus(host).missing().next().is_some() {
                self.operate(host, |bus, now| bus.search(now, seeds.clone()));
            }
        }
        self.run_for(TIMEOUT);
    }

    fn assert_whole(&mut self) {
        self.run_until("all have found each other", |world| {
            world.is_settled() && world.buses().all(|bus| bus.missing().next().is_none())
        });
        assert_eq!(self.buses().filter(|bus| bus.myself().is_voter()).count(), 3);
    }
}

#[test]
fn after_a_stop_of_everything_each_shard_has_one_master_in_any_order() {
    for_each_seed(12, |seed| {
        let mut world = World::cluster(seed, 3, 1);
        world.restart_in_any_order(|_| ());
        world.assert_whole();
    });
}

#[test]
fn nodes_that_all_have_new_addresses_find_each_other_even_at_each_others_old_ones() {
    for_each_seed(24, |seed| {
        let mut world = World::cluster(seed, 3, 1);
        world.restart_in_any_order(|world| {
            // None, half or all of the old addresses are given out again.
            let first = [6, 3, 0][seed as usize % 3];
            world.ips = (first..first + 6).map(ip).collect();
            world.rng.shuffle(&mut world.ips);
            if seed % 2 == 0 {
                (0..6).for_each(|host| world.network.cut(host, NOWHERE));
            }
        });
        (0..3).for_each(|_| world.search());
        world.assert_whole();
    });
}
