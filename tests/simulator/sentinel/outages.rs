//! Planned changes, restarts, and sentinels that come and go.

use standfast_core::resp::Frame;

use super::node::{Node, NodeDisk};
use super::world::{Layout, PORT, World, address_of};
use super::{MASTER, MOMENT, REPLICAS, await_successor, seconds};
use crate::faults::Fault;
use crate::network::Host;
use crate::seeds::for_each_seed;

const NODES: [Host; 3] = [MASTER, REPLICAS[0], REPLICAS[1]];

impl World {
    /// A group of Standfast's nodes at offset 1000, with snapshots from these offsets.
    fn with_snapshots(seed: u64, snapshots: [u64; 3]) -> Self {
        let mut world = Self::settled(seed, Layout { failover_on_crash: false, ..Layout::USUAL });
        for (host, snapshot) in NODES.into_iter().zip(snapshots) {
            (world.node(host).offset, world.node(host).disk.snapshot) = (1000, Some(snapshot));
        }
        world.run_for(seconds(11));
        world
    }

    /// The one node that takes writes, once the others follow it.
    fn serving(&self) -> Option<Host> {
        self.masters()[0].filter(|master| self.is_in_order() && !self.nodes[master].restarted)
    }

    fn peers_of(&self, sentinel: Host) -> usize {
        self.watchers[sentinel].machine.status(self.network.now()).groups[0].sentinels.len()
    }

    fn pause_up_to(&mut self, longest: std::time::Duration) {
        let pause = longest.mul_f64(self.rng.f64());
        self.run_for(pause);
    }
}

#[test]
fn requests_to_all_sentinels_at_once_make_one_failover() {
    for_each_seed(30, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        for sentinel in 0..2 + seed as usize % 2 {
            world.command(sentinel, "SENTINEL FAILOVER g000");
        }
        await_successor(&mut world, MASTER, 5 * MOMENT);
        world.run_for(seconds(10));
        assert!(world.is_in_order());
        assert_eq!((world.count("+promoted-slave"), world.count("+odown")), (1, 0));
        assert_eq!(world.count("+failover-state-send-slaveof-noone"), 0);
    });
}

#[test]
fn a_shutdown_and_an_operator_make_one_failover() {
    for_each_seed(30, |seed| {
        let mut world = World::with_snapshots(seed, [0; 3]);
        world.nodes.get_mut(&MASTER).unwrap().leave(&mut world.network);
        world.pause_up_to(MOMENT / 2);
        world.command(seed as usize % 3, "SENTINEL FAILOVER g000 COORDINATED");
        await_successor(&mut world, MASTER, 5 * MOMENT);
        world.run_for(seconds(10));
        assert!(world.is_in_order() && world.count("+promoted-slave") == 1);
    });
}

#[test]
fn an_operator_needs_neither_the_master_nor_a_majority() {
    let mut world = World::settled(1, Layout::USUAL);
    world.inflict(Fault::Partition(vec![1, 2, MASTER]));
    assert_eq!(world.command(0, "SENTINEL FAILOVER g000"), Frame::Simple("OK".into()));
    world.run_until("promotion", seconds(2), |world| world.masters_as_seen_by(0) != [MASTER]);
}

#[test]
fn a_handover_is_finished_if_its_leader_dies_at_any_step() {
    for_each_seed(30, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        world.command(0, "SENTINEL FAILOVER g000");
        world.pause_up_to(MOMENT / 4);
        world.inflict(Fault::Crash(0));
        world.run_for(MOMENT);
        world.run_until("order", seconds(3), World::is_in_order);
    });
}

#[test]
fn a_master_that_restarts_is_replaced_unless_it_has_everything() {
    for_each_seed(12, |seed| {
        let snapshot = [0, 999, 1000][seed as usize % 3];
        let mut world = World::with_snapshots(seed, [snapshot, 0, 0]);
        world.inflict(Fault::Restart(MASTER));
        world.run_until("a master", 3 * MOMENT, |world| world.serving().is_some());
        assert_eq!(world.serving() == Some(MASTER), snapshot == 1000);
    });
}

#[test]
fn after_a_stop_of_everything_the_latest_data_wins_in_any_order() {
    for_each_seed(30, |seed| {
        let mut snapshots = [500, 600, 700];
        snapshots.rotate_left(seed as usize % 3);
        let mut world = World::with_snapshots(seed, snapshots);
        let mut hosts: Vec<_> = (0..world.layout.hosts()).collect();
        hosts.iter().for_each(|&host| world.inflict(Fault::Crash(host)));
        world.rng.shuffle(&mut hosts);
        for host in hosts {
            world.pause_up_to(seconds(3));
            world.inflict(Fault::Restart(host));
        }
        world.run_until("a master", seconds(2), |world| world.serving().is_some());
        assert_eq!(world.nodes[&world.serving().unwrap()].offset, 700);
    });
}

#[test]
fn a_group_with_new_addresses_meets_through_seeds_around_the_latest_data() {
    for_each_seed(20, |seed| {
        // Sentinels 0 to 2 come back as 3 to 5, and nodes 6 to 8 as 9 to 11.
        let mut world = World::settled(seed, Layout { sentinels: 6, spares: 3, ..Layout::USUAL });
        (0..9).for_each(|host| world.inflict(Fault::Crash(host)));
        world.layout.nodes_per_group = 6;
        let mut nodes = [9, 10, 11];
        for new in nodes {
            let snapshot = Some(500 + (seed + new as u64) % 3 * 100);
            let disk = NodeDisk { snapshot, ..world.nodes[&(new - 3)].disk };
            world.nodes.insert(new, Node::start(disk, 0));
            world.inflict(Fault::Crash(new));
        }
        for new in 3..6 {
            world.pause_up_to(seconds(2));
            world.watchers[new].disk = world.watchers[new - 3].disk.clone();
            world.inflict(Fault::Restart(new));
            let (now, seeds) = (world.network.now(), (3..6).map(address_of).collect());
            world.watchers[new].machine.handle_seeds(now, seeds);
        }
        world.rng.shuffle(&mut nodes);
        for node in nodes {
            world.pause_up_to(seconds(3));
            world.inflict(Fault::Restart(node));
            let join = format!("STANDFAST JOIN g000 {} {PORT}", address_of(node).host);
            (3..6).for_each(|it| assert_eq!(world.command(it, &join), Frame::Simple("OK".into())));
        }
        world.run_until("a master", seconds(5), |world| world.serving().is_some());
        assert_eq!(world.nodes[&world.serving().unwrap()].offset, 700);
        assert_eq!([3, 4, 5].map(|sentinel| world.peers_of(sentinel)), [2; 3]);
    });
}

#[test]
fn a_restarted_master_goes_on_when_its_replicas_are_gone() {
    let mut world = World::with_snapshots(1, [500; 3]);
    REPLICAS.into_iter().for_each(|host| world.inflict(Fault::Crash(host)));
    world.inflict(Fault::Restart(MASTER));
    world.run_until("the master", seconds(11), |world| world.serving() == Some(MASTER));
}

#[test]
fn replaced_sentinels_are_forgotten_but_those_that_are_only_down_are_not() {
    for_each_seed(10, |seed| {
        let layout = Layout { sentinels: 8, spares: 5, ..Layout::USUAL };
        let mut world = World::settled(seed, layout);
        for old in 0..5 {
            world.inflict(Fault::Crash(old));
            world.run_for(seconds(3));
            assert_eq!(world.peers_of(old + 1), 2);
            world.inflict(Fault::Restart(old + 3));
            world.run_for(seconds(5));
        }
        assert_eq!([5, 6, 7].map(|sentinel| world.peers_of(sentinel)), [2; 3]);
        let master = layout.nodes(0).start;
        world.inflict(Fault::Crash(master));
        await_successor(&mut world, master, 2 * MOMENT);
    });
}

#[test]
fn forgotten_sentinels_cannot_elect_beside_those_who_forgot_them() {
    for_each_seed(20, |seed| {
        let layout = Layout { sentinels: 5, ..Layout::USUAL };
        let (mut world, master) = (World::settled(seed, layout), layout.nodes(0).start);
        world.inflict(Fault::Partition(vec![3, 4]));
        world.run_for(seconds(6));
        assert_eq!([0, 1, 2, 3].map(|sentinel| world.peers_of(sentinel)), [2, 2, 2, 4]);
        // Three of the old five on one side, and two of the new three on the other.
        world.inflict(Fault::Crash(master));
        world.inflict(Fault::Heal);
        world.inflict(Fault::Partition(vec![2, 3, 4, master + 2]));
        world.run_for(seconds(20));
        let led = |side: &[Host]| {
            world
                .events
                .iter()
                .any(|(host, it)| it.channel == "+elected-leader" && side.contains(host))
        };
        assert!(led(&[0, 1]) && !led(&[2, 3, 4]));
    });
}
