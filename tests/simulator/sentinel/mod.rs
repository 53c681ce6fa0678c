//! Sentinels that watch modelled Redis nodes. Every run checks that an epoch has one leader.

mod node;
mod outages;
mod synchrony;
mod watcher;
mod world;

use std::time::Duration;

use standfast_core::resp::Frame;
use world::{DOWN_AFTER, Layout, World, address_of};

use crate::faults::Fault;
use crate::network::Host;
use crate::seeds::for_each_seed;

/// The hosts of [`Layout::USUAL`] that come after its three sentinels.
const MASTER: Host = 3;
const REPLICAS: [Host; 2] = [4, 5];
/// What a step may take that waits for no timeout.
const MOMENT: Duration = Duration::from_millis(100);

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[track_caller]
fn await_successor(world: &mut World, old: Host, limit: Duration) -> Host {
    world.run_until("new master", limit, |w| w.masters()[0].is_some_and(|master| master != old));
    world.masters()[0].unwrap()
}

#[test]
fn any_faults_end_in_one_master_after_healing() {
    for_each_seed(40, |seed| {
        let sentinels = [3, 3, 4, 5][seed as usize % 4];
        let layout = Layout {
            sentinels,
            quorum: 1 + seed as usize / 4 % (sentinels - 1),
            groups: 1 + usize::from(seed % 7 == 0),
            failover_on_crash: seed % 5 != 0,
            ..Layout::USUAL
        };
        let mut world = World::settled(seed, layout);
        for _ in 0..25 {
            let fault = match (world.rng.u8(..8), world.masters_as_seen_by(0)[0]) {
                (0, master) => Fault::Crash(master),
                (1, master) => Fault::Partition(vec![master]),
                _ => Fault::random(&mut world.rng, layout.hosts()),
            };
            world.inflict(fault);
            let save_time = Duration::from_millis([1, 5, 50, 500][world.rng.usize(..4)]);
            world.watchers[world.rng.usize(..sentinels)].save_time = save_time;
            // Short pauses land the next fault in the middle of an election.
            let longest = [30, 300, 3000][world.rng.usize(..3)];
            let pause = Duration::from_millis(world.rng.u64(..longest));
            world.run_for(pause);
        }
        world.inflict(Fault::Heal);
        for host in 0..layout.hosts() {
            if !world.network.is_running(host) {
                world.inflict(Fault::Restart(host));
            }
        }
        // Orders that were held up by a cut are still to arrive.
        world.run_for(seconds(3));
        world.run_until("agreement", seconds(60), World::is_in_order);
        let masters = world.masters();
        world.run_for(seconds(10));
        assert!(world.is_in_order() && world.masters() == masters, "the agreement did not last");
    });
}

#[test]
fn a_seed_replays_exactly() {
    let run = || {
        let mut world = World::settled(1, Layout::USUAL);
        world.inflict(Fault::Crash(MASTER));
        await_successor(&mut world, MASTER, MOMENT);
        world.events
    };
    assert_eq!(run(), run());
}

#[test]
fn a_crashed_master_is_replaced_at_once_and_so_is_its_successor() {
    for_each_seed(20, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        world.inflict(Fault::Crash(MASTER));
        let second = await_successor(&mut world, MASTER, MOMENT);
        world.inflict(Fault::Crash(second));
        await_successor(&mut world, second, 2 * MOMENT);
        assert_eq!(world.count("+promoted-slave"), 2);
    });
}

#[test]
fn a_silent_master_is_replaced_just_after_the_timeout_and_demoted_on_its_return() {
    for_each_seed(20, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        world.inflict(Fault::Partition(vec![MASTER]));
        world.run_for(DOWN_AFTER - MOMENT / 10);
        assert_eq!(world.count("+sdown"), 0);
        await_successor(&mut world, MASTER, 2 * MOMENT);
        world.run_for(seconds(2));
        world.inflict(Fault::Heal);
        world.run_until("demotion", 6 * MOMENT, World::is_in_order);
    });
}

#[test]
fn without_failover_on_crash_a_crash_waits_for_the_timeout() {
    let mut world = World::settled(1, Layout { failover_on_crash: false, ..Layout::USUAL });
    world.inflict(Fault::Crash(MASTER));
    world.run_for(DOWN_AFTER - MOMENT);
    assert_eq!(world.count("+sdown"), 0);
    await_successor(&mut world, MASTER, 2 * MOMENT);
}

#[test]
fn neither_a_broken_link_nor_a_master_that_was_never_reached_is_a_crash() {
    let mut world = World::settled(1, Layout::USUAL);
    (0..3).for_each(|sentinel| world.inflict(Fault::Reset(sentinel, MASTER)));
    world.run_for(seconds(2));
    world.inflict(Fault::Crash(MASTER));
    (0..3).for_each(|sentinel| world.inflict(Fault::Restart(sentinel)));
    world.run_for(DOWN_AFTER - MOMENT);
    assert_eq!(world.count("+sdown"), 0);
}

#[test]
fn the_choice_goes_by_priority_and_then_by_the_latest_offset() {
    for (priorities, offsets, best) in [
        ([100, 100], [7, 8], 1),
        ([100, 100], [8, 7], 0),
        ([100, 10], [8, 7], 1),
        ([100, 0], [7, 8], 0),
    ] {
        let mut world = World::settled(1, Layout::USUAL);
        for (n, replica) in REPLICAS.into_iter().enumerate() {
            let node = world.node(replica);
            (node.disk.priority, node.offset) = (priorities[n], offsets[n]);
        }
        world.inflict(Fault::Crash(MASTER));
        assert_eq!(await_successor(&mut world, MASTER, MOMENT), REPLICAS[best]);
    }
}

#[test]
fn a_failover_that_found_no_replica_resumes_when_one_returns() {
    let mut world = World::settled(1, Layout::USUAL);
    [REPLICAS[0], REPLICAS[1], MASTER].into_iter().for_each(|h| world.inflict(Fault::Crash(h)));
    world.run_for(seconds(1));
    assert_eq!(world.count("-failover-abort-no-good-slave"), 1);
    world.inflict(Fault::Restart(REPLICAS[1]));
    assert_eq!(await_successor(&mut world, MASTER, 4 * MOMENT), REPLICAS[1]);
}

#[test]
fn a_minority_does_not_fail_over_even_with_its_quorum() {
    let mut world = World::settled(1, Layout { quorum: 1, ..Layout::USUAL });
    world.inflict(Fault::Partition(vec![0, REPLICAS[0]]));
    world.run_for(seconds(25));
    assert!(world.count("+try-failover") > 0);
    assert_eq!(world.count("+elected-leader"), 0);
}

#[test]
fn a_split_vote_is_settled_without_a_timeout() {
    for_each_seed(20, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        // With disks this slow, all three have stood before any hears of the others.
        world.watchers.iter_mut().for_each(|watcher| watcher.save_time = MOMENT / 2);
        world.inflict(Fault::Crash(MASTER));
        world.run_for(MOMENT / 2);
        world.watchers.iter_mut().for_each(|watcher| watcher.save_time = MOMENT / 50);
        await_successor(&mut world, MASTER, 7 * MOMENT);
        assert!(world.count("-failover-abort-not-elected") > 0);
    });
}

#[test]
fn a_leader_that_dies_at_any_step_is_replaced() {
    for_each_seed(20, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        world.inflict(Fault::Crash(MASTER));
        world.run_until("leader", MOMENT, |world| world.count("+elected-leader") > 0);
        let pause = Duration::from_micros(world.rng.u64(..5000));
        world.run_for(pause);
        let leader = world.events.iter().find(|(_, e)| e.channel == "+elected-leader").unwrap().0;
        world.inflict(Fault::Crash(leader));
        world.run_until("new master", 3 * MOMENT, World::is_in_order);
    });
}

#[test]
fn replicas_are_repointed_parallel_syncs_at_a_time() {
    let mut world = World::settled(1, Layout { nodes_per_group: 6, ..Layout::USUAL });
    (0..3).for_each(|sentinel| drop(world.command(sentinel, "SENTINEL SET g000 parallel-syncs 2")));
    // No replica can finish its sync, so none makes room for the next.
    let replicas = MASTER + 1..world.layout.hosts();
    for replica in replicas.clone() {
        replicas.clone().for_each(|other| world.inflict(Fault::Cut(replica, other)));
    }
    world.inflict(Fault::Crash(MASTER));
    world.run_for(seconds(3));
    assert_eq!((world.count("+slave-reconf-sent"), world.count("+fix-slave-config")), (2, 0));
    world.inflict(Fault::Heal);
    world.run_until("end", seconds(2), |world| world.count("+failover-end") == 1);
    assert!(world.is_in_order());
}

#[test]
fn a_second_master_is_not_demoted_early_without_the_word_of_a_majority() {
    let mut world = World::settled(1, Layout::USUAL);
    world.inflict(Fault::Crash(MASTER));
    await_successor(&mut world, MASTER, MOMENT);
    for fault in [Fault::Crash(1), Fault::Crash(2), Fault::Restart(MASTER)] {
        world.inflict(fault);
    }
    world.run_for(seconds(7));
    assert_eq!(world.count("+convert-to-slave"), 0);
    world.run_until("demotion", seconds(2), World::is_in_order);
}

#[test]
fn a_vote_is_remembered_through_a_restart() {
    let mut world = World::settled(1, Layout::USUAL);
    let ask = |world: &mut World, candidate: &str| {
        let (master, id) = (address_of(MASTER), candidate.repeat(40));
        let line =
            format!("SENTINEL is-master-down-by-addr {} {} 9 {id}", master.host, master.port);
        world.command(0, &line).as_array().unwrap()[1].as_str() == Some(&id)
    };
    assert!(ask(&mut world, "a"));
    world.run_for(seconds(1));
    assert!(!ask(&mut world, "b"));
    world.inflict(Fault::Restart(0));
    assert!(!ask(&mut world, "b"));
}

#[test]
fn sentinels_that_cannot_save_elect_nobody_until_they_can() {
    let mut world = World::settled(1, Layout::USUAL);
    world.watchers[1..].iter_mut().for_each(|watcher| watcher.disk_full = true);
    world.inflict(Fault::Crash(MASTER));
    world.run_for(seconds(8));
    assert_eq!(world.count("+elected-leader"), 0);
    world.watchers.iter_mut().for_each(|watcher| watcher.disk_full = false);
    await_successor(&mut world, MASTER, seconds(4));
}

#[test]
fn a_slow_disk_delays_only_its_own_sentinels_vote() {
    for_each_seed(6, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        world.watchers[0].save_time = seconds(5);
        world.command(0, "SENTINEL FLUSHCONFIG");
        world.run_for(seconds(3));
        assert_eq!(world.count("+sdown"), 0);
        world.inflict(Fault::Crash(MASTER));
        await_successor(&mut world, MASTER, 2 * MOMENT);
        world.run_for(seconds(10));
        assert_eq!(world.count("+tilt"), 0);
    });
}

#[test]
fn a_forced_failover_swaps_the_roles_and_is_not_undone() {
    for_each_seed(10, |seed| {
        let mut world = World::settled(seed, Layout::USUAL);
        assert_eq!(world.command(1, "SENTINEL FAILOVER g000"), Frame::Simple("OK".into()));
        let successor = await_successor(&mut world, MASTER, MOMENT);
        world.run_until("demotion", MOMENT, World::is_in_order);
        world.run_for(seconds(10));
        assert_eq!(world.masters(), [Some(successor)]);
    });
}

#[test]
fn a_stalled_sentinel_tilts_and_acts_again_after_thirty_seconds() {
    let mut world = World::settled(1, Layout { sentinels: 1, quorum: 1, ..Layout::USUAL });
    world.watchers[0].frozen_until = world.network.now() + seconds(3);
    world.inflict(Fault::Crash(1));
    world.run_for(seconds(32));
    assert_eq!((world.count("+tilt"), world.count("+sdown")), (1, 0));
    await_successor(&mut world, 1, seconds(2));
    assert_eq!(world.count("-tilt"), 1);
}

#[test]
fn a_sentinel_does_not_blame_the_master_for_its_own_short_stall() {
    let mut world = World::settled(1, Layout { sentinels: 1, quorum: 1, ..Layout::USUAL });
    world.inflict(Fault::Cut(1, 0));
    world.run_for(2 * MOMENT);
    world.watchers[0].frozen_until = world.network.now() + DOWN_AFTER + 5 * MOMENT;
    world.run_for(DOWN_AFTER + 5 * MOMENT);
    world.inflict(Fault::Heal);
    world.run_for(seconds(2));
    assert_eq!(world.count("+odown"), 0);
}

#[test]
fn a_restarted_master_that_loads_for_too_long_is_replaced() {
    let mut world = World::settled(1, Layout { failover_on_crash: false, ..Layout::USUAL });
    for sentinel in 0..3 {
        world.command(sentinel, "SENTINEL SET g000 master-reboot-down-after-period 3000");
    }
    world.inflict(Fault::Restart(MASTER));
    world.node(MASTER).loading = true;
    world.run_for(seconds(3) - MOMENT);
    assert_eq!((world.count("+reboot"), world.count("+sdown")), (3, 0));
    await_successor(&mut world, MASTER, 4 * MOMENT);
}

#[test]
fn fifty_of_two_hundred_masters_fail_together() {
    for_each_seed(1, |seed| {
        let layout = Layout { groups: 200, ..Layout::USUAL };
        let mut world = World::settled(seed, layout);
        let failed: Vec<_> = (0..50).map(|group| layout.nodes(group).start).collect();
        world.inflict(Fault::Partition(failed.clone()));
        world.run_for(DOWN_AFTER + 5 * MOMENT);
        assert!(world.masters().iter().all(|master| master.is_some_and(|m| !failed.contains(&m))));
    });
}
