//! The rules one at a time. The simulator tries them together, under faults.

use std::time::{Duration, Instant};

use super::*;
use crate::address::Address;
use crate::id::Id;
use crate::settings::Settings;
use crate::time::UnixMillis;

const TIMEOUT: Duration = Duration::from_secs(1);

struct World {
    now: Instant,
    voters: Vec<Voter>,
    seeds: u64,
}

fn voter(number: u8) -> Voter {
    Voter::new(Id::from_bits([number; 20]))
}

impl World {
    fn new() -> Self {
        Self { now: Instant::now(), voters: (0..3).map(voter).collect(), seeds: 0 }
    }

    fn node(&mut self) -> Member {
        self.seeds += 1;
        let policy = Policy { timeout: TIMEOUT, min_replicas: 1 };
        let mut member = Member::new(self.now, UnixMillis(0), self.seeds, policy, None);
        let voters = (0..3).map(|port| Address::new("voter", port)).collect();
        member.set_electorate(self.now, Electorate { group: "g".into(), voters, minimum: 2 });
        member
    }

    /// Lets time pass, and then a member talk to the voters that it can reach until it is done.
    fn run(&mut self, member: &mut Member, elapsed: Duration, reachable: &[u16]) {
        self.now += elapsed;
        member.handle_timeout(self.now);
        while self.exchange(member, reachable) {}
    }

    /// Carries one request and its responses, if one is due.
    fn exchange(&mut self, member: &mut Member, reachable: &[u16]) -> bool {
        let Some((request, recipients)) = member.poll_requests() else { return false };
        for address in recipients.into_iter().filter(|to| reachable.contains(&to.port)) {
            let (response, _) =
                self.voters[usize::from(address.port)].handle(request.clone()).unwrap();
            member.handle_answer(self.now, address, Answer::Response(response.into()));
        }
        true
    }

    fn settle(&mut self, member: &mut Member) {
        self.run(member, Duration::ZERO, &[0, 1, 2]);
    }

    fn confirm(&self, master: &mut Member, replica: &Member) {
        let tenure = master.offer().unwrap().1;
        let round = master.start_round(tenure).unwrap();
        master.confirm(self.now, tenure, replica.persistent_state().copy, round);
    }

    fn join(&mut self, master: &mut Member, replica: &mut Member) {
        let (record, tenure) = master.offer().unwrap();
        assert!(replica.consider(self.now, Offer::Record(record.clone().into())));
        master.attach(self.now, tenure, replica.persistent_state().copy);
        self.confirm(master, replica);
        self.settle(master);
        replica.learn(self.now, master.offer().unwrap().0.clone());
    }

    /// A master with two replicas in sync.
    fn group(&mut self) -> [Member; 3] {
        let [mut master, mut a, mut b] = [(); 3].map(|()| self.node());
        master.promote(self.now);
        self.settle(&mut master);
        self.join(&mut master, &mut a);
        self.join(&mut master, &mut b);
        assert_eq!(master.standing(), Standing::Serving { tenure: 1, writable: true });
        [master, a, b]
    }
}

#[test]
fn a_reply_waits_for_every_member() {
    let mut world = World::new();
    let [mut master, a, b] = world.group();
    let ticket = master.ticket(world.now, 1, true);
    world.confirm(&mut master, &a);
    assert_eq!(master.verdict(ticket), Verdict::Pending);
    world.confirm(&mut master, &b);
    assert_eq!(master.verdict(ticket), Verdict::Confirmed);
}

#[test]
fn a_silent_member_is_waited_for_until_the_voters_have_dropped_it() {
    let mut world = World::new();
    let [mut master, a, mut b] = world.group();
    let ticket = master.ticket(world.now, 1, true);
    world.confirm(&mut master, &a);
    world.run(&mut master, TIMEOUT, &[0]);
    assert_eq!(master.verdict(ticket), Verdict::Pending);
    world.run(&mut master, TIMEOUT / 5, &[0, 1]);
    assert_eq!(master.verdict(ticket), Verdict::Confirmed);
    b.promote(world.now);
    world.settle(&mut b);
    assert_eq!(b.standing(), Standing::Refusing(Obstacle::NotInSync));
}

#[test]
fn a_replaced_master_confirms_nothing() {
    let mut world = World::new();
    let [mut master, mut a, b] = world.group();
    a.promote(world.now);
    world.run(&mut a, Duration::ZERO, &[1, 2]);
    assert!(matches!(a.standing(), Standing::Serving { writable: true, .. }));
    let ticket = master.ticket(world.now, 1, false);
    world.confirm(&mut master, &b);
    world.run(&mut master, TIMEOUT, &[0, 1]);
    assert_eq!(master.verdict(ticket), Verdict::Failed);
    assert_eq!(master.standing(), Standing::Refusing(Obstacle::Replaced));
}

#[test]
fn a_write_fails_with_the_last_replica_but_a_read_does_not() {
    let mut world = World::new();
    let [mut master, ..] = world.group();
    let [write, read] = [true, false].map(|writes| master.ticket(world.now, 1, writes));
    world.run(&mut master, TIMEOUT, &[0, 1, 2]);
    assert_eq!([write, read].map(|it| master.verdict(it)), [Verdict::Failed, Verdict::Confirmed]);
    assert_eq!(master.standing(), Standing::Serving { tenure: 1, writable: false });
}

#[test]
fn a_master_that_restarts_empty_neither_serves_nor_feeds_members_unless_forced() {
    let mut world = World::new();
    let ([_, mut a, _], mut restarted) = (world.group(), world.node());
    restarted.promote(world.now);
    world.settle(&mut restarted);
    assert_eq!(restarted.standing(), Standing::Refusing(Obstacle::NotInSync));
    assert!(restarted.offer().is_none() && !a.consider(world.now, Offer::Outsider));
    restarted.accept_data_loss(world.now).unwrap();
    world.join(&mut restarted, &mut a);
    assert!(matches!(restarted.standing(), Standing::Serving { writable: true, .. }));
}

#[test]
fn a_voter_that_lost_its_disk_counts_only_once_it_is_recorded() {
    for is_recorded in [false, true] {
        let mut world = World::new();
        let [mut master, mut a, b] = world.group();
        world.voters[0] = voter(9);
        for _ in 0..if is_recorded { 4 } else { 0 } {
            [&a, &b].into_iter().for_each(|replica| world.confirm(&mut master, replica));
            world.run(&mut master, TIMEOUT / 2, &[0, 1, 2]);
        }
        a.promote(world.now);
        world.run(&mut a, Duration::ZERO, &[0, 1]);
        assert_eq!(a.offer().is_some(), is_recorded);
    }
}

#[test]
fn a_member_keeps_its_data_from_another_groups_master() {
    let mut world = World::new();
    let [master, mut a, _] = world.group();
    let other = Record { group: "other".into(), ..master.offer().unwrap().0.clone() };
    assert!(!a.consider(world.now, Offer::Record(other.into())) && a.is_in_sync());
}

#[test]
fn a_replica_takes_over_although_its_master_told_nobody_that_it_was_admitted() {
    let mut world = World::new();
    let [mut master, mut replica] = [(); 2].map(|()| world.node());
    master.promote(world.now);
    world.settle(&mut master);
    assert!(replica.consider(world.now, Offer::Record(master.offer().unwrap().0.clone().into())));
    master.attach(world.now, 1, replica.persistent_state().copy);
    world.confirm(&mut master, &replica);
    while master.offer().unwrap().0.members().len() == 1 {
        world.exchange(&mut master, &[0, 1, 2]);
    }
    assert!(!replica.consider(world.now, Offer::Unrecorded));
    (0..2).for_each(|_| world.run(&mut replica, TIMEOUT, &[0, 1]));
    assert!(replica.is_in_sync());
}

#[test]
fn the_first_record_needs_every_voter() {
    let mut world = World::new();
    let mut master = world.node();
    master.promote(world.now);
    world.run(&mut master, 2 * TIMEOUT, &[0, 1]);
    assert_eq!(master.standing(), Standing::Refusing(Obstacle::NoVoters));
    master.handle_answer(world.now, Address::new("voter", 2), Answer::Foreign);
    assert_eq!(master.standing(), Standing::Refusing(Obstacle::ForeignVoter));
}

#[tokio::test]
async fn a_ballot_box_remembers_through_a_restart_and_refuses_a_damaged_file() {
    let dir = tempfile::tempdir().unwrap();
    let settings = Settings { dir: dir.path().into(), ..Settings::default() };
    let [mut master, ..] = World::new().group();
    master.follow(Instant::now(), false);
    let request = serde_json::to_vec(&master.poll_requests().unwrap().0).unwrap();
    let told = BallotBox::open(&settings).unwrap().vote(&request).await.unwrap();
    let reopened = BallotBox::open(&settings).unwrap();
    assert_eq!(reopened.vote(br#"{"group":"g","step":"Ask"}"#).await.unwrap(), told);
    assert!(reopened.vote(b"{").await.is_err());
    std::fs::write(dir.path().join("standfast-6379.votes"), "{").unwrap();
    assert!(BallotBox::open(&settings).is_err());
}
