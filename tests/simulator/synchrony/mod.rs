//! Synchronous replication with clients, under random faults.
//!
//! The production members and voters run over a modelled stream. Beside them, and under the same
//! faults, an overseer gives out the roles: the production sentinels, the production bus, or whim.

mod checker;
mod cluster;
mod node;
mod sentinels;
mod stream;
mod whim;
mod world;

use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::quorum::Electorate;

use self::node::{Condition, Flaw, Role};
use self::world::{Failure, World};
use crate::faults::Fault;
use crate::network::Host;
use crate::seeds::for_each_seed;

const TIMEOUT: Duration = Duration::from_secs(1);

/// Whatever decides on failovers. It has a network of its own, which suffers the same faults.
trait Overseer {
    fn start(seed: u64) -> Self;

    /// How many hosts there are. Any of them may be asked to vote.
    fn hosts(&self) -> usize;

    /// The hosts of the group's data nodes.
    fn nodes(&self) -> Vec<Host>;

    fn inflict(&mut self, fault: &Fault);

    /// An operator asks for a failover, perhaps to this node.
    fn plan_failover(&mut self, heir: Host);

    fn run_for(&mut self, time: Duration);

    /// The role that a running node has been given.
    fn role(&self, node: Host) -> Role;

    /// A running node's electorate, if it may have changed.
    fn poll_electorate(&mut self, node: Host) -> Option<Electorate>;

    /// Takes a running node's word on itself.
    fn report(&mut self, node: Host, condition: Condition);
}

/// Members know a host by its number, as a port.
fn voter_at(host: Host) -> Address {
    Address::new("", host as u16)
}

fn keeps_the_promise<O: Overseer>(seeds: u64) {
    for_each_seed(seeds, |seed| World::<O>::new(seed, None).run().unwrap());
}

#[test]
fn histories_are_linearizable_under_sentinels() {
    keeps_the_promise::<sentinels::Sentinels>(100);
}

#[test]
fn histories_are_linearizable_in_a_cluster() {
    keeps_the_promise::<cluster::Cluster>(100);
}

#[test]
fn histories_are_linearizable_whoever_is_promoted() {
    keeps_the_promise::<whim::Whim>(300);
}

#[track_caller]
fn assert_caught(flaw: Flaw) {
    let is_caught =
        |seed| matches!(World::<whim::Whim>::new(seed, Some(flaw)).run(), Err(Failure::History(_)));
    assert!((1..=2000).any(is_caught), "no history shows {flaw:?}");
}

#[test]
fn the_check_catches_a_read_that_waits_for_no_round() {
    assert_caught(Flaw::ReadsAtOnce);
}

#[test]
fn the_check_catches_a_promoted_node_that_goes_on_confirming() {
    assert_caught(Flaw::ConfirmsAfterPromotion);
}

#[test]
fn the_check_catches_a_member_that_follows_anyone() {
    assert_caught(Flaw::FollowsAnyone);
}

#[test]
fn the_check_catches_a_copy_that_outlives_its_data() {
    assert_caught(Flaw::KeepsItsId);
}
