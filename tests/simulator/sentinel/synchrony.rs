//! Groups with `sync-replication`, whose nodes say which group they are of and who may serve.

use standfast_core::resp::Frame;

use super::node::SyncFields;
use super::world::{Layout, PORT, World, address_of};
use super::{MASTER, MOMENT, REPLICAS, await_successor, seconds};
use crate::faults::Fault;
use crate::network::Host;
use crate::seeds::for_each_seed;

const NODES: [Host; 3] = [MASTER, REPLICAS[0], REPLICAS[1]];
const OURS: SyncFields =
    SyncFields { group: 1, epoch: 1, is_recorded: false, is_member: true, offset: 0 };
/// The master of another deployment, whose record is later than any of ours.
const FOREIGN: SyncFields = SyncFields { group: 2, epoch: 9, is_recorded: true, ..OURS };

impl World {
    fn synchronous(seed: u64) -> Self {
        let mut world = Self::settled(seed, Layout::USUAL);
        for host in NODES {
            world.node(host).disk.snapshot = Some(0);
            world.node(host).sync = Some(SyncFields { is_recorded: host == MASTER, ..OURS });
        }
        world.run_for(seconds(11));
        world
    }

    /// Changes a node's role and what it knows, without the sentinels.
    fn set_node(&mut self, host: Host, master: Option<Host>, sync: SyncFields) {
        let node = self.nodes.get_mut(&host).unwrap();
        (node.master, node.sync, node.restarted) = (master, Some(sync), false);
        node.received.clear();
        node.alert(&mut self.network);
    }

    fn tell_all(&mut self, line: &str) {
        for sentinel in 0..self.layout.sentinels {
            assert!(!matches!(self.command(sentinel, line), Frame::Error(_)), "{line}");
        }
    }

    fn was_sent(&self, host: Host, command: &str) -> bool {
        self.nodes[&host].received.contains(command)
    }
}

/// A hello from an unknown sentinel, at the address of the last one.
fn hello(epoch: u64, master: Host) -> String {
    let (id, sender, master) = ("f".repeat(40), address_of(2).host, address_of(master).host);
    format!("PUBLISH __sentinel__:hello {sender},{PORT},{id},{epoch},g000,{master},{PORT},{epoch}")
}

#[test]
fn a_node_of_another_group_is_left_alone_and_never_promoted() {
    for_each_seed(10, |seed| {
        let mut world = World::synchronous(seed);
        world.inflict(Fault::Restart(REPLICAS[0]));
        world.set_node(REPLICAS[0], None, FOREIGN);
        world.run_for(seconds(12));
        world.inflict(Fault::Crash(MASTER));
        assert_eq!(await_successor(&mut world, MASTER, MOMENT), REPLICAS[1]);
        world.run_for(seconds(12));
        for command in ["SLAVEOF", "PUBLISH", "STANDFAST", "KILL"] {
            assert!(!world.was_sent(REPLICAS[0], command), "{command}");
        }
    });
}

#[test]
fn a_master_whose_address_has_passed_to_another_group_is_replaced() {
    for_each_seed(10, |seed| {
        let mut world = World::synchronous(seed);
        world.set_node(MASTER, None, FOREIGN);
        await_successor(&mut world, MASTER, 2 * MOMENT);
        world.run_for(seconds(12));
        assert!(!world.was_sent(MASTER, "SLAVEOF"));
    });
}

#[test]
fn an_identity_outlasts_a_reset_but_not_a_removal() {
    let mut world = World::synchronous(1);
    let is_master_up =
        |world: &World| world.watchers[0].machine.status(world.network.now()).groups[0].master.up;
    REPLICAS.into_iter().for_each(|host| world.inflict(Fault::Crash(host)));
    world.tell_all("SENTINEL RESET g000");
    world.set_node(MASTER, None, FOREIGN);
    world.run_for(seconds(1));
    assert!(!is_master_up(&world));
    world.tell_all("SENTINEL REMOVE g000");
    world.tell_all(&format!("SENTINEL MONITOR g000 {} {PORT} 2", address_of(MASTER).host));
    world.run_for(seconds(1));
    assert!(is_master_up(&world));
}

#[test]
fn an_unknown_sentinel_that_names_an_unknown_master_is_not_believed() {
    let mut world = World::synchronous(1);
    world.command(0, &hello(50, 98));
    assert_eq!((world.count("+switch-master"), world.count("+new-epoch")), (0, 0));
}

#[test]
fn a_node_that_has_taken_over_by_itself_becomes_the_master_and_keeps_its_clients() {
    for_each_seed(10, |seed| {
        let mut world = World::synchronous(seed);
        world.set_node(REPLICAS[1], None, SyncFields { epoch: 2, is_recorded: true, ..OURS });
        assert_eq!(await_successor(&mut world, MASTER, 3 * MOMENT), REPLICAS[1]);
        world.run_until("demotion", seconds(1), World::is_in_order);
        assert!(!world.was_sent(REPLICAS[1], "KILL"));
    });
}

#[test]
fn a_master_that_serves_is_not_demoted_for_a_successor_that_cannot_take_over() {
    let mut world = World::synchronous(1);
    (0..3).for_each(|sentinel| world.inflict(Fault::Cut(sentinel, MASTER)));
    await_successor(&mut world, MASTER, seconds(2));
    world.inflict(Fault::Heal);
    world.run_until("return", seconds(8), |it| it.is_in_order() && it.masters() == [Some(MASTER)]);
}

#[test]
fn sentinels_that_are_given_a_replica_find_its_master() {
    for_each_seed(10, |seed| {
        let mut world = World::synchronous(seed);
        world.tell_all("SENTINEL REMOVE g000");
        world.tell_all(&format!("SENTINEL MONITOR g000 {} {PORT} 2", address_of(REPLICAS[0]).host));
        assert_eq!(await_successor(&mut world, REPLICAS[0], seconds(5)), MASTER);
        assert!(world.is_in_order() && !world.was_sent(MASTER, "KILL"));
    });
}

#[test]
fn the_only_member_is_promoted_again_a_second_after_its_demotion() {
    let mut world = World::synchronous(1);
    REPLICAS.into_iter().for_each(|host| world.inflict(Fault::Crash(host)));
    world.set_node(MASTER, Some(REPLICAS[0]), OURS);
    world.run_for(5 * MOMENT);
    assert!(!world.is_in_order());
    world.run_until("promotion", seconds(1), World::is_in_order);
}

#[test]
fn restarted_members_are_compared_by_position_and_do_not_wait_for_the_master() {
    for best in REPLICAS {
        let mut world = World::synchronous(1);
        for host in REPLICAS {
            let node = world.node(host);
            node.sync = Some(SyncFields { offset: u64::from(host == best), ..OURS });
            (node.offset, node.restarted) = (u64::from(host != best), true);
        }
        world.inflict(Fault::Crash(MASTER));
        assert_eq!(await_successor(&mut world, MASTER, 3 * MOMENT), best);
    }
}

#[test]
fn members_that_introduce_themselves_after_a_reset_do_not_displace_the_dead_master() {
    let mut world = World::synchronous(1);
    world.tell_all("SENTINEL RESET g000");
    world.inflict(Fault::Crash(MASTER));
    for host in REPLICAS {
        world.tell_all(&format!("STANDFAST JOIN g000 {} {PORT}", address_of(host).host));
    }
    await_successor(&mut world, MASTER, seconds(8));
    world.run_for(seconds(3));
    let status = world.watchers[0].machine.status(world.network.now());
    assert_eq!(status.groups[0].replicas.len(), 2);
}

#[test]
fn the_highest_epoch_from_a_peer_does_not_stop_failovers() {
    let mut world = World::settled(1, Layout::USUAL);
    let (highest, master, id) = (i64::MAX, address_of(MASTER).host, "f".repeat(40));
    world.command(0, &hello(highest.unsigned_abs(), REPLICAS[0]));
    world.tell_all(&format!("SENTINEL is-master-down-by-addr {master} {PORT} {highest} {id}"));
    assert_eq!((world.count("+switch-master"), world.count("+vote-for-leader")), (0, 0));
    world.inflict(Fault::Crash(MASTER));
    await_successor(&mut world, MASTER, seconds(3));
}
