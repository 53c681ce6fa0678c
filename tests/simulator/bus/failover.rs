//! How fast a master is replaced, and by whom. Times are simulated, so they are exact.

use std::time::Duration;

use standfast_bus::{
    Body, FailoverMode, Fitness, Greeting, Header, Heartbeat, Message, Moves, NodeFlags,
};
use standfast_core::id::{Epoch, ReplicationOffset};

use super::world::{TIMEOUT, World, slots};
use crate::faults::Fault;
use crate::network::Host;
use crate::seeds::for_each_seed;

const MOMENT: Duration = Duration::from_millis(50);

impl World {
    fn serves(&self, host: Host) -> bool {
        self.network.is_running(host)
            && self.bus(host).myself().is_voter()
            && self.bus(host).is_up()
    }

    /// Runs until one of these hosts is a serving master, and says which and after how long.
    fn successor(&mut self, hosts: &[Host]) -> (Host, Duration) {
        let find = |world: &Self| hosts.iter().copied().find(|&host| world.serves(host));
        let took = self.run_until("a replica has taken over", |world| find(world).is_some());
        (find(self).unwrap(), took)
    }

    fn fail_over(&mut self, host: Host, mode: FailoverMode) {
        self.operate(host, |bus, now| bus.failover(now, mode)).unwrap();
    }
}

#[test]
fn a_crashed_master_is_replaced_at_once_by_its_most_current_replica() {
    for_each_seed(8, |seed| {
        let mut world = World::cluster(seed, 3, 2);
        world.hosts[6].replication.offset = ReplicationOffset(101);
        world.inflict(&Fault::Crash(0));
        let (winner, took) = world.successor(&[3, 6]);
        assert!(winner == 6 && took < MOMENT, "host {winner} after {took:?}");
    });
}

#[test]
fn a_silent_master_is_replaced_just_after_the_timeout() {
    for_each_seed(8, |seed| {
        let mut world = World::cluster(seed, 3, 2);
        world.inflict(&Fault::Partition(vec![0]));
        let (_, took) = world.successor(&[3, 6]);
        assert!(TIMEOUT <= took + MOMENT && took < TIMEOUT * 11 / 10 + MOMENT, "{took:?}");
        world.run_until("the old master stops serving", |world| !world.serves(0));
        assert_eq!(world.referee.elections(), 1);
    });
}

#[test]
fn a_master_without_slots_is_replaced_and_then_follows_its_successor() {
    for_each_seed(8, |seed| {
        let mut world = World::with_empty_shard(seed, 2);
        world.hosts[7].replication.offset = ReplicationOffset(101);
        let heir = world.hosts[7].id;
        let follows = |world: &World, host| world.bus(host).myself().master() == Some(heir);
        world.inflict(&Fault::Crash(3));
        assert!(world.run_until("its sibling follows", |world| follows(world, 11)) < MOMENT);
        world.inflict(&Fault::Restart(3));
        world.run_until("the old master follows", |world| follows(world, 3));
    });
}

#[test]
fn without_sync_replication_a_master_without_slots_is_replaced_only_on_request() {
    let mut world = World::with_empty_shard(1, 1);
    (0..8).for_each(|host| world.reconfigure(host, |it| it.sync_replication = false));
    world.inflict(&Fault::Crash(3));
    world.run_for(TIMEOUT * 4);
    assert!(!world.bus(7).myself().is_master());
    world.operate(7, |bus, now| bus.failover(now, FailoverMode::Force)).unwrap();
    world.run_until("the replica takes over", |world| world.bus(7).myself().is_master());
}

#[test]
fn nobody_stands_in_a_cluster_without_voters() {
    let mut world = World::strangers(1, 2);
    let master = world.hosts[0].id;
    world.meet(1, 0);
    world.run_until("they have met", |world| world.bus(1).node(master).is_some());
    world.operate(1, |bus, now| bus.replicate(now, master, false)).unwrap();
    world.operate(1, |bus, now| bus.failover(now, FailoverMode::Force)).unwrap();
    world.run_for(TIMEOUT * 4);
    assert_eq!(world.bus(1).myself().master(), Some(master));
}

#[test]
fn a_replica_that_has_missed_its_masters_first_claim_is_told_by_the_voters() {
    for_each_seed(8, |seed| {
        let mut world = World::with_empty_shard(seed, 1);
        let (imported, rival) = (slots(0, 9), world.bus(0).myself().config_epoch);
        world.inflict(&Fault::Partition(vec![7]));
        world.operate(3, |bus, now| bus.claim_imported(now, &imported, rival)).unwrap();
        world.run_until("the source yields", |world| world.bus(0).coverage().voters == 4);
        world.run_for(MOMENT);
        world.inflict(&Fault::Crash(3));
        world.inflict(&Fault::Heal);
        world.successor(&[7]);
        assert_eq!(world.bus(7).myself().slots, imported);
    });
}

#[test]
fn without_failover_on_crash_a_crash_is_a_timeout() {
    let mut world = World::cluster(1, 3, 1);
    (0..6).for_each(|host| world.reconfigure(host, |it| it.failover_on_crash = false));
    world.inflict(&Fault::Crash(0));
    assert!(world.successor(&[3]).1 + MOMENT >= TIMEOUT);
}

#[test]
fn a_silence_shorter_than_the_timeout_changes_nothing() {
    for_each_seed(8, |seed| {
        let mut world = World::cluster(seed, 3, 1);
        world.inflict(&Fault::Partition(vec![0]));
        world.run_for(TIMEOUT * 6 / 10);
        world.inflict(&Fault::Heal);
        world.run_for(TIMEOUT * 2);
        assert_eq!(world.referee.elections(), 0);
    });
}

#[test]
fn a_master_without_replicas_may_restart_without_bringing_the_cluster_down() {
    let mut world = World::cluster(1, 3, 0);
    world.inflict(&Fault::Crash(0));
    world.run_for(TIMEOUT / 2);
    assert!(world.serves(1) && world.serves(2));
    world.inflict(&Fault::Restart(0));
    assert!(world.successor(&[0]).1 < MOMENT);
}

#[test]
fn a_second_failover_is_as_fast_as_the_first() {
    for_each_seed(8, |seed| {
        let mut world = World::cluster(seed, 3, 2);
        world.inflict(&Fault::Crash(0));
        let (first, _) = world.successor(&[3, 6]);
        world.run_for(Duration::from_millis(seed));
        world.inflict(&Fault::Crash(first));
        let (_, took) = world.successor(&[3, 6]);
        assert!(took < MOMENT * 7, "{took:?}");
    });
}

#[test]
fn masters_that_crash_together_are_all_replaced_at_once() {
    for_each_seed(3, |seed| {
        let mut world = World::cluster(seed, 11, 1);
        (0..5).for_each(|host| world.inflict(&Fault::Crash(host)));
        let took = world.run_until("all are replaced", |world| (11..16).all(|h| world.serves(h)));
        assert!(took < MOMENT * 2, "{took:?}");
    });
}

#[test]
fn a_returning_master_never_serves_and_is_demoted_at_first_contact() {
    for_each_seed(8, |seed| {
        let mut world = World::cluster(seed, 3, 1);
        world.inflict(&Fault::Crash(0));
        world.successor(&[3]);
        world.inflict(&Fault::Restart(0));
        let took = world.run_until("the old master is a replica", |world| {
            assert!(!world.serves(0));
            world.bus(0).myself().master() == Some(world.hosts[3].id)
        });
        assert!(took < MOMENT, "{took:?}");
    });
}

#[test]
fn a_replica_that_never_had_the_data_does_not_stand() {
    let mut world = World::cluster(1, 3, 1);
    world.hosts[3].replication.linked = false;
    world.inflict(&Fault::Restart(3));
    world.run_for(TIMEOUT);
    world.inflict(&Fault::Crash(0));
    world.run_for(TIMEOUT * 3);
    assert_eq!(world.referee.elections(), 0);
    world.fail_over(3, FailoverMode::Force);
    world.successor(&[3]);
}

#[test]
fn a_replica_that_must_not_fail_over_leaves_it_to_a_worse_one() {
    let mut world = World::cluster(1, 3, 2);
    world.hosts[3].replication.offset = ReplicationOffset(101);
    world.reconfigure(3, |it| it.replica_no_failover = true);
    world.run_for(MOMENT);
    world.inflict(&Fault::Crash(0));
    let (winner, took) = world.successor(&[3, 6]);
    assert!(winner == 6 && took < MOMENT, "host {winner} after {took:?}");
}

#[test]
fn a_handover_waits_until_the_replica_has_every_write() {
    let mut world = World::cluster(1, 3, 1);
    world.hosts[0].replication.offset = ReplicationOffset(200);
    world.fail_over(3, FailoverMode::Coordinated);
    world.run_for(TIMEOUT);
    assert!(world.hosts[0].paused && !world.serves(3));
    world.hosts[3].replication.offset = ReplicationOffset(200);
    let took = world.run_until("the roles are swapped", |world| {
        assert!(world.buses().all(|bus| bus.is_up()));
        assert!(world.hosts[0].paused || !world.serves(0));
        world.serves(3) && !world.hosts[0].paused
    });
    assert!(took < MOMENT, "{took:?}");
}

#[test]
fn a_handover_that_stalls_is_given_up_by_both() {
    let mut world = World::cluster(1, 3, 1);
    world.hosts[0].replication.offset = ReplicationOffset(200);
    world.fail_over(3, FailoverMode::Coordinated);
    world.run_until("writes pause", |world| world.hosts[0].paused);
    world.run_until("writes resume", |world| !world.hosts[0].paused);
    world.hosts[3].replication.offset = ReplicationOffset(200);
    world.run_for(TIMEOUT);
    assert!(world.serves(0) && !world.serves(3));
}

#[test]
fn two_handovers_at_once_make_one_failover() {
    for_each_seed(4, |seed| {
        let mut world = World::cluster(seed, 3, 2);
        [3, 6].into_iter().for_each(|host| world.fail_over(host, FailoverMode::Coordinated));
        world.run_for(TIMEOUT * 7);
        assert!(world.referee.elections() == 1 && world.is_settled());
    });
}

#[test]
fn a_takeover_needs_no_majority() {
    let mut world = World::cluster(1, 3, 1);
    (0..2).for_each(|host| world.inflict(&Fault::Crash(host)));
    world.run_for(TIMEOUT * 3);
    assert!(world.referee.elections() == 0 && !world.serves(2));
    world.fail_over(3, FailoverMode::Takeover);
    world.run_until("the cluster is back", World::is_settled);
}

#[test]
fn a_master_that_is_unfit_is_replaced_at_once_by_a_replica_that_is_willing() {
    for_each_seed(8, |seed| {
        let mut world = World::cluster(seed, 3, 2);
        world.operate(3, |bus, now| {
            bus.set_fitness(now, Fitness { unpromotable: true, ..Fitness::default() })
        });
        world.run_for(MOMENT);
        world.operate(0, |bus, now| {
            bus.set_fitness(now, Fitness { unfit: true, ..Fitness::default() })
        });
        let (winner, took) = world.successor(&[3, 6]);
        assert!(winner == 6 && took < MOMENT, "host {winner} after {took:?}");
        world.run_until("the old master follows", |world| world.bus(0).myself().master().is_some());
    });
}

#[test]
fn a_shutdown_and_an_operator_make_one_handover_and_the_cluster_stays_up() {
    for_each_seed(8, |seed| {
        let mut world = World::cluster(seed, 3, 2);
        world.operate(0, |bus, now| {
            bus.set_fitness(now, Fitness { leaving: true, ..Fitness::default() })
        });
        if seed % 2 == 0 {
            world.fail_over(3, FailoverMode::Coordinated);
        }
        let took = world.run_until("a replica has taken over", |world| {
            assert!(world.buses().all(|bus| bus.is_up()));
            world.serves(3) || world.serves(6)
        });
        assert!(took < MOMENT, "{took:?}");
        world.run_for(TIMEOUT * 7);
        assert!(world.referee.elections() == 1 && world.is_settled());
    });
}

#[test]
fn a_master_without_slots_is_replaced_if_it_was_importing_some() {
    let mut world = World::with_empty_shard(1, 1);
    (0..8).for_each(|host| world.reconfigure(host, |settings| settings.sync_replication = false));
    world.inflict(&Fault::Crash(3));
    world.run_for(TIMEOUT * 3);
    assert!(!world.bus(7).myself().is_master());
    let moves = Moves { importing: true, any: true, ..Moves::default() };
    world.operate(7, |bus, now| bus.set_moves(now, moves));
    world.run_until("the replica has taken over", |world| world.bus(7).myself().is_master());
}

#[test]
fn a_peer_that_announces_the_largest_epoch_stops_no_failover() {
    let mut world = World::cluster(1, 3, 1);
    for host in 0..6 {
        let (peer, local) = (world.ips[(host + 1) % 6], world.ips[host]);
        let sender = world.bus((host + 1) % 6).myself();
        let header = Header {
            sender: sender.id,
            endpoint: sender.endpoint,
            flags: NodeFlags::MASTER,
            master: None,
            current_epoch: Epoch(u64::MAX),
            config_epoch: Epoch(u64::MAX),
            slots: slots(0, 16383),
            offset: sender.offset,
            cluster_down: false,
            paused: false,
            reads_extensions: true,
            standfast: true,
        };
        let body = Body::Heartbeat(Greeting::Pong, Heartbeat::default());
        world.operate(host, |bus, now| {
            let link = bus.accepted(now, peer, local);
            bus.receive(now, link, Message { header, body });
        });
    }
    world.run_for(TIMEOUT);
    for (master, replica) in [(0, 3), (1, 4)] {
        world.inflict(&Fault::Crash(master));
        world.successor(&[replica]);
    }
}
