//! The rules one at a time. The simulator tries them together, under faults.

use std::time::{Duration, Instant};

use super::report::Board;
use super::*;
use crate::address::Address;
use crate::id::{Epoch, Id, ReplicationOffset};
use crate::settings::Settings;
use crate::time::UnixMillis;

const TIMEOUT: Duration = Duration::from_secs(1);

struct World {
    now: Instant,
    voters: Vec<Voter>,
    boards: [Board; 3],
    seeds: u64,
}

fn voter(number: u8) -> Voter {
    Voter::new(Id::from_bits([number; 20]))
}

fn at(epoch: u64, offset: u64) -> Position {
    Position { epoch: Epoch(epoch), offset: ReplicationOffset(offset) }
}

fn leads(member: &Member) -> bool {
    member.offer().is_some()
}

impl World {
    fn new() -> Self {
        let (voters, boards) = ((0..3).map(voter).collect(), Default::default());
        Self { now: Instant::now(), voters, boards, seeds: 0 }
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
            let index = usize::from(address.port);
            let seat = self.voters[index].seat_for(&request);
            let (mut response, _) = self.voters[index].handle(request.clone()).unwrap();
            if let Some(report) = request.report.clone() {
                response.reports = self.boards[index].exchange(self.now, seat, report);
            }
            member.handle_answer(self.now, address, Answer::Response(response.into()));
        }
        true
    }

    /// Lets some nodes talk to the voters in turn, for a while.
    fn converse(&mut self, members: &mut [&mut Member], time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now += Duration::from_millis(50);
            members.iter_mut().for_each(|member| self.settle(member));
        }
    }

    /// A new process with the data of `old`, as far as `offset`.
    fn restart(&mut self, old: &Member, rating: Rating, offset: u64) -> Member {
        let PersistentState { copy, record } = old.persistent_state().clone();
        let mut member = self.node().inheriting(vec![Former { copy, rating }], record);
        member.set_position(at(1, offset), 0);
        member
    }

    fn settle(&mut self, member: &mut Member) {
        self.run(member, Duration::ZERO, &[0, 1, 2]);
    }

    fn confirm(&self, master: &mut Member, replica: &Member) {
        let tenure = master.offer().unwrap().1;
        let round = master.start_round_at(tenure, ReplicationOffset(0)).unwrap();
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
        master.begin_serving(self.now, 1, at(0, 0));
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
    assert!(leads(&a));
    let ticket = master.ticket(world.now, 1, false);
    world.confirm(&mut master, &b);
    world.run(&mut master, TIMEOUT, &[0, 1]);
    assert_eq!(master.verdict(ticket), Verdict::Failed);
    assert!(master.standing().is_hopeless());
}

#[test]
fn a_master_without_replicas_keeps_them_listed_and_reads_by_the_voters() {
    let mut world = World::new();
    let [mut master, mut a, _] = world.group();
    let [write, read] = [true, false].map(|writes| master.ticket(world.now, 1, writes));
    world.run(&mut master, TIMEOUT, &[0]);
    assert_eq!([write, read].map(|it| master.verdict(it)), [Verdict::Failed, Verdict::Pending]);
    assert_eq!(master.standing(), Standing::Serving { tenure: 1, writable: false });
    assert!(!master.is_vouched_for(read));
    world.run(&mut master, TIMEOUT / 5, &[0, 1]);
    assert!(master.is_vouched_for(read) && !master.is_vouched_for(write));
    a.promote(world.now);
    world.run(&mut a, Duration::ZERO, &[1, 2]);
    let late = master.ticket(world.now, 1, false);
    world.settle(&mut master);
    assert!(leads(&a) && !master.is_vouched_for(late));
}

#[test]
fn a_member_that_lacks_what_a_stalled_master_has_shown_cannot_take_over() {
    let mut world = World::new();
    let [_, mut ahead, mut behind] = world.group();
    ahead.promote(world.now);
    world.settle(&mut ahead);
    ahead.begin_serving(world.now, 1, at(1, 100));
    world.run(&mut ahead, TIMEOUT, &[0, 1, 2]);
    behind.follow(world.now, false);
    for (offset, may_take_over) in [(99, false), (100, true)] {
        behind.set_position(at(1, offset), 0);
        world.run(&mut behind, TIMEOUT / 5, &[0, 1, 2]);
        assert_eq!(behind.is_in_sync(), may_take_over);
    }
}

#[test]
fn a_crashed_copy_takes_over_only_after_a_comparison_that_it_wins() {
    for (own, other, leads_after) in [(100, 100, true), (100, 90, true), (90, 100, false)] {
        let mut world = World::new();
        let [master, a, _] = world.group();
        let mut first = world.restart(&master, Rating::Crashed, own);
        first.promote(world.now);
        world.converse(&mut [&mut first], 5 * TIMEOUT);
        assert_eq!(first.standing(), Standing::Refusing(Obstacle::NotCompared));
        let mut second = world.restart(&a, Rating::Crashed, other);
        world.converse(&mut [&mut first, &mut second], TIMEOUT);
        assert_eq!((leads(&first), first.is_in_sync()), (leads_after, leads_after));
    }
}

#[test]
fn two_clones_of_one_copy_do_not_vouch_for_each_other() {
    let mut world = World::new();
    let [_, a, _] = world.group();
    let [mut first, mut second] = [(); 2].map(|()| world.restart(&a, Rating::Crashed, 5));
    first.promote(world.now);
    world.converse(&mut [&mut first, &mut second], 5 * TIMEOUT);
    assert_eq!(first.standing(), Standing::Refusing(Obstacle::NotCompared));
}

#[test]
fn other_copies_do_not_vouch_for_a_copied_member_but_the_original_does() {
    let mut world = World::new();
    let [master, a, b] = world.group();
    let mut copy = world.restart(&a, Rating::Copied, 5);
    let [mut second, mut third] = [master, b].map(|old| world.restart(&old, Rating::Copied, 3));
    copy.promote(world.now);
    world.converse(&mut [&mut copy, &mut second, &mut third], 5 * TIMEOUT);
    assert_eq!(copy.standing(), Standing::Refusing(Obstacle::NotCompared));
    let mut original = world.restart(&a, Rating::Crashed, 5);
    world.converse(&mut [&mut copy, &mut second, &mut third, &mut original], TIMEOUT);
    assert!(leads(&copy));
}

#[test]
fn an_heir_does_not_take_its_own_former_id_for_a_second_copy() {
    let mut world = World::new();
    let [mut master, mut replica] = [(); 2].map(|()| world.node());
    master.promote(world.now);
    world.settle(&mut master);
    master.begin_serving(world.now, 1, at(0, 0));
    world.join(&mut master, &mut replica);
    let mut heir = world.restart(&replica, Rating::Crashed, 0);
    world.confirm(&mut master, &replica);
    let (record, tenure) = master.offer().unwrap();
    assert!(heir.consider(world.now, Offer::Record(record.clone().into())));
    master.attach(world.now, tenure, heir.persistent_state().copy);
    world.confirm(&mut master, &replica);
    world.confirm(&mut master, &heir);
    world.settle(&mut master);
    heir.learn(world.now, master.offer().unwrap().0.clone());
    assert_eq!(master.offer().unwrap().0.members().len(), 3);
    heir.promote(world.now);
    world.settle(&mut heir);
    assert!(heir.offer().unwrap().0.members().contains(&master.persistent_state().copy));
}

#[test]
fn a_member_confirms_nothing_once_it_has_seen_a_fence() {
    let mut world = World::new();
    let [_, a, mut b] = world.group();
    let mut clone = world.restart(&a, Rating::Crashed, 0);
    clone.promote(world.now);
    world.settle(&mut clone);
    assert!(b.may_confirm(world.now));
    world.converse(&mut [&mut b], TIMEOUT / 2);
    assert!(!b.may_confirm(world.now));
}

#[test]
fn a_node_that_merely_starts_as_a_master_deposes_nobody() {
    let mut world = World::new();
    let [mut master, a, _] = world.group();
    let mut restarted = world.restart(&a, Rating::Whole, 0);
    restarted.resume(world.now);
    world.converse(&mut [&mut master, &mut restarted], 5 * TIMEOUT);
    assert!(leads(&master) && restarted.standing().is_hopeless());
}

#[test]
fn lossy_copies_wait_unless_the_longest_may_recover_by_itself() {
    let mut world = World::new();
    let [master, a, b] = world.group();
    let [mut short, mut long, mut empty] =
        [(master, 5), (a, 9), (b, 0)].map(|(old, end)| world.restart(&old, Rating::Lossy, end));
    short.promote(world.now);
    long.promote(world.now);
    world.converse(&mut [&mut short, &mut long, &mut empty], 20 * TIMEOUT);
    assert!(!leads(&short) && !leads(&long));
    assert!(short.objection_to_loss().unwrap().contains("position 1:9 against 1:5"));
    assert_eq!(long.objection_to_loss(), None);
    [&mut short, &mut long].into_iter().for_each(|member| member.set_auto_recovery(true));
    world.converse(&mut [&mut short, &mut long, &mut empty], TIMEOUT);
    assert!(!leads(&short) && leads(&long) && long.was_forced());
}

#[test]
fn neither_a_voter_nor_a_node_takes_a_namesake_for_its_own_group() {
    let (mut world, mut other) = (World::new(), World { seeds: 100, ..World::new() });
    let ([mut master, ..], [mut stranger, ..]) = (world.group(), other.group());
    world.run(&mut stranger, TIMEOUT / 5, &[0, 1, 2]);
    world.run(&mut master, 2 * TIMEOUT, &[0, 1, 2]);
    assert!(leads(&master) && leads(&stranger));
    let mut unlisted =
        world.node().inheriting(Vec::new(), master.persistent_state().record.clone());
    unlisted.set_position(at(1, 5), 0);
    assert!(
        !unlisted.consider(world.now, Offer::Record(stranger.offer().unwrap().0.clone().into()))
    );
}

#[test]
fn a_second_name_leads_to_the_same_record() {
    let mut world = World::new();
    let [mut master, ..] = world.group();
    master.set_names(vec!["g".into(), "other".into()]);
    world.settle(&mut master);
    let (mut empty, voters) = (world.node(), (0..3).map(|port| Address::new("voter", port)));
    empty.set_names(vec!["other".into()]);
    empty.set_electorate(
        world.now,
        Electorate { group: "other".into(), voters: voters.collect(), minimum: 2 },
    );
    empty.promote(world.now);
    world.settle(&mut empty);
    assert_eq!(empty.standing(), Standing::Refusing(Obstacle::NotInSync));
}

#[test]
fn only_a_record_without_an_id_has_the_field_that_the_first_release_needs() {
    let [master, ..] = World::new().group();
    let record = master.offer().unwrap().0;
    for is_legacy in [false, true] {
        let record = Record { is_legacy, ..record.clone() };
        let text = serde_json::to_string(&record).unwrap();
        assert_eq!(text.contains(r#""members""#), is_legacy);
        assert_eq!(serde_json::from_str::<Record>(&text).unwrap(), record);
    }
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
