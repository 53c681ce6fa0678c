//! The production sentinels as the overseer.

use std::time::Duration;

use standfast_core::quorum::Electorate;

use super::node::{Condition, Role};
use super::{Overseer, voter_at};
use crate::faults::Fault;
use crate::network::Host;
use crate::sentinel::node::Synchrony;
use crate::sentinel::world::{Layout, World};

pub(super) struct Sentinels(World);

impl Overseer for Sentinels {
    fn start(seed: u64) -> Self {
        let (nodes_per_group, failover_on_crash) =
            (3 - usize::from(seed.is_multiple_of(4)), !seed.is_multiple_of(5));
        let layout =
            Layout { nodes_per_group, failover_on_crash, synchronous: true, ..Layout::USUAL };
        Self(World::settled(seed, layout))
    }

    fn hosts(&self) -> usize {
        self.0.layout.hosts()
    }

    fn nodes(&self) -> Vec<Host> {
        self.0.layout.nodes(0).collect()
    }

    fn inflict(&mut self, fault: &Fault) {
        self.0.inflict(fault.clone());
    }

    fn plan_failover(&mut self, heir: Host) {
        let sentinel = heir % self.0.layout.sentinels;
        if self.0.network.is_awake(sentinel) {
            self.0.command(sentinel, "SENTINEL FAILOVER g000");
        }
    }

    fn run_for(&mut self, time: Duration) {
        self.0.run_for(time);
    }

    fn role(&self, node: Host) -> Role {
        let node = &self.0.nodes[&node];
        match node.master {
            Some(master) => Role::Replica(master),
            None if node.restarted => Role::Undecided,
            None => Role::Master,
        }
    }

    fn poll_electorate(&mut self, node: Host) -> Option<Electorate> {
        let voters = self.0.node(node).briefing.take()?.into_iter().map(voter_at).collect();
        Some(Electorate { group: "g000".into(), voters, minimum: self.0.layout.quorum })
    }

    fn report(&mut self, node: Host, condition: Condition) {
        let Condition { offset, in_sync, promotable, unfit, .. } = condition;
        let node = self.0.nodes.get_mut(&node).expect("it is a node");
        node.offset = offset;
        node.set_synchrony(&mut self.0.network, Synchrony { in_sync, promotable, unfit });
    }
}
