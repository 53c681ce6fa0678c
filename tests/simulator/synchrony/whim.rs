//! An overseer that promotes and repoints nodes at random, and changes the voters. Safety must not
//! depend on the sense of sentinels and elections, and this tries far more than they would.

use std::time::Duration;

use fastrand::Rng;
use standfast_core::quorum::Electorate;

use super::node::{Condition, Role};
use super::{Overseer, voter_at};
use crate::faults::Fault;
use crate::network::Host;

/// The nodes are the first hosts, and three of the others vote.
const NODES: usize = 3;
const HOSTS: usize = NODES + 4;

pub(super) struct Whim {
    rng: Rng,
    roles: [Role; NODES],
    /// `None` while a node is down.
    conditions: [Option<Condition>; NODES],
    /// The node that it wants for the master, and the host that it does not want for a voter.
    favourite: Host,
    outcast: Host,
    /// The outcast that each node has been told of.
    told: [Option<Host>; NODES],
}

impl Overseer for Whim {
    fn start(seed: u64) -> Self {
        let roles = [Role::Master, Role::Replica(0), Role::Replica(0)];
        let (conditions, told) = Default::default();
        Self { rng: Rng::with_seed(seed), roles, conditions, favourite: 0, outcast: NODES, told }
    }

    fn hosts(&self) -> usize {
        HOSTS
    }

    fn nodes(&self) -> Vec<Host> {
        (0..NODES).collect()
    }

    fn inflict(&mut self, fault: &Fault) {
        if let Fault::Crash(node @ ..NODES) | Fault::Restart(node @ ..NODES) = *fault {
            (self.conditions[node], self.told[node]) = (None, None);
        }
        match self.rng.u8(..8) {
            0 => self.outcast = self.rng.usize(NODES..HOSTS),
            1 | 2 => {
                let heir = self.rng.usize(..NODES);
                self.plan_failover(heir);
            }
            _ => {}
        }
    }

    fn plan_failover(&mut self, heir: Host) {
        (self.favourite, self.roles[heir]) = (heir, Role::Master);
    }

    /// Now and then, it sets one node right.
    fn run_for(&mut self, _: Duration) {
        let node = self.rng.usize(..NODES * 16);
        let Some(Some(condition)) = self.conditions.get(node) else { return };
        let is_vacant = self.conditions[self.favourite].is_none_or(|it| it.unfit);
        if is_vacant && condition.promotable && !condition.unfit {
            self.plan_failover(node);
        } else if node != self.favourite {
            self.roles[node] = Role::Replica(self.favourite);
        }
    }

    fn role(&self, node: Host) -> Role {
        self.roles[node]
    }

    fn poll_electorate(&mut self, node: Host) -> Option<Electorate> {
        (self.told[node].replace(self.outcast) != Some(self.outcast)).then(|| {
            let voters = (NODES..HOSTS).filter(|&host| host != self.outcast).map(voter_at);
            Electorate { group: "g".into(), voters: voters.collect(), minimum: 3 }
        })
    }

    fn report(&mut self, node: Host, condition: Condition) {
        self.conditions[node] = Some(condition);
    }
}
