//! The production bus as the overseer. Only the first shard has data; the others vote, and fail
//! over too.

use std::time::Duration;

use standfast_bus::{FailoverMode, Fitness, Replication, Settings};
use standfast_core::id::ReplicationOffset;
use standfast_core::quorum::Electorate;

use super::node::{Condition, Role};
use super::{Overseer, voter_at};
use crate::bus::world::World;
use crate::faults::Fault;
use crate::network::Host;

const SHARDS: usize = 3;

pub(super) struct Cluster(World);

impl Overseer for Cluster {
    fn start(seed: u64) -> Self {
        let mut world = World::cluster(seed, SHARDS, 1 + usize::from(seed.is_multiple_of(4)));
        for host in 0..world.hosts.len() {
            let settings = Settings {
                sync_replication: true,
                allow_replica_migration: false,
                ..world.hosts[host].settings.clone()
            };
            world.hosts[host].settings = settings.clone();
            world.operate(host, |bus, now| bus.configure(now, settings));
        }
        Self(world)
    }

    fn hosts(&self) -> usize {
        self.0.hosts.len()
    }

    fn nodes(&self) -> Vec<Host> {
        (0..self.hosts()).step_by(SHARDS).collect()
    }

    fn inflict(&mut self, fault: &Fault) {
        self.0.inflict(fault);
    }

    fn plan_failover(&mut self, heir: Host) {
        use FailoverMode::{Coordinated, Force};
        let mode = [Coordinated, Force][self.0.rng.usize(..2)];
        // Half of them change the voters instead.
        let host = heir + self.0.rng.usize(..2);
        if self.0.network.is_awake(host) {
            // A master refuses, and so does a replica that has lost its master.
            let _refusal = self.0.operate(host, |bus, now| bus.failover(now, mode));
        }
    }

    fn run_for(&mut self, time: Duration) {
        self.0.run_for(time);
    }

    fn role(&self, node: Host) -> Role {
        let host_of = |id| self.0.hosts.iter().position(|host| host.id == id).expect("a member");
        self.0.bus(node).myself().master().map_or(Role::Master, |id| Role::Replica(host_of(id)))
    }

    fn poll_electorate(&mut self, node: Host) -> Option<Electorate> {
        std::mem::take(&mut self.0.hosts[node].reconfigured).then(|| {
            let electorate = self.0.bus(node).electorate();
            let host_at = |ip: &str| self.0.ips.iter().position(|it| Ok(*it) == ip.parse());
            let voters = electorate.voters.iter().filter_map(|it| host_at(&it.host)).map(voter_at);
            Electorate { voters: voters.collect(), ..electorate }
        })
    }

    fn report(&mut self, node: Host, condition: Condition) {
        let Condition { offset, linked, in_sync, promotable, unfit } = condition;
        self.0.hosts[node].replication = Replication { offset: ReplicationOffset(offset), linked };
        let fitness = Fitness { unfit, in_sync, unpromotable: !promotable, leaving: false };
        self.0.operate(node, |bus, now| bus.set_fitness(now, fitness));
    }
}
