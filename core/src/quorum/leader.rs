//! A recorded master's view of its replicas: whom it waits for, and what they have confirmed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::record::Barrier;
use super::{CopyId, Policy, Position, Record, Slots};
use crate::id::{Id, ReplicationOffset};

/// How long a member whose link has closed has to come back. It may also have been promoted, and
/// then this is its head start in the race for the record.
const RECONNECT_TIME: Duration = Duration::from_millis(200);
/// How long the members have to find a new master. One that is late joins again.
const ARRIVAL_TIME: Duration = Duration::from_millis(500);
/// How long the voters get to drop a silent member, before clients are no longer kept waiting.
const VOTE_TIME: Duration = Duration::from_secs(1);
const MAX_HEARTBEAT: Duration = Duration::from_secs(1);
/// For how many unconfirmed rounds the offsets are kept.
const MAX_OFFSETS: usize = 64;

/// The number of a marker that a master sends its replicas after all of its stream so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Round(pub u64);

/// What a reply waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub(super) tenure: u64,
    pub(super) round: Round,
    pub(super) writes: bool,
}

/// What is to become of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It waits.
    Pending,
    /// It may be sent.
    Confirmed,
    /// It must never be sent: its outcome is unknown.
    Failed,
}

/// How far a replica has come on its way into the in-sync set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Membership {
    /// Not waited for.
    Outside,
    /// Waited for, and fit to be proposed once it has confirmed this round.
    Joining(Round),
    /// In a proposal, so it may be in the next record, whatever becomes of it meanwhile.
    Proposed,
    Member,
}

#[derive(Debug)]
struct Follower {
    membership: Membership,
    /// A new link may open before the old one is known to be dead.
    links: usize,
    /// When it counts as gone, unless it has a link by then.
    due_back: Option<Instant>,
    /// Whether it has had a link in this tenure.
    has_arrived: bool,
    /// Whether it knows only the first format of records.
    is_legacy: bool,
    confirmed: Round,
    /// A round that it has yet to confirm, and since when that has been wanted.
    unconfirmed: Option<(Round, Instant)>,
}

impl Follower {
    fn new(membership: Membership) -> Self {
        let (links, due_back, has_arrived, is_legacy, confirmed, unconfirmed) = Default::default();
        Self { membership, links, due_back, has_arrived, is_legacy, confirmed, unconfirmed }
    }

    fn is_awaited(&self) -> bool {
        self.membership != Membership::Outside
    }

    /// When the master stops counting on this replica, unless it hears from it.
    fn deadline(&self, timeout: Duration) -> Option<Instant> {
        let silent = self.unconfirmed.map(|(_, since)| since + timeout);
        silent.into_iter().chain(self.due_back).min()
    }

    fn has_failed(&self, now: Instant, timeout: Duration) -> bool {
        self.deadline(timeout).is_some_and(|deadline| deadline <= now)
    }

    /// Whether the next record should name it.
    fn is_fit(&self, now: Instant, timeout: Duration) -> bool {
        match self.membership {
            _ if self.has_failed(now, timeout) => false,
            Membership::Outside => false,
            Membership::Joining(needed) => self.confirmed >= needed,
            Membership::Proposed | Membership::Member => true,
        }
    }
}

/// A master waits for a member that has failed, because the floor keeps it in the record (rule 7).
#[derive(Debug)]
struct Stall {
    /// For each voter, the latest round after whose start it has said that the record stands, and
    /// when it said so.
    vouches: BTreeMap<Id, (Round, Instant)>,
    /// The same for a majority, or nothing and the start of the stall.
    vouched: (Round, Instant),
    /// The latest round that the voters have been asked about.
    asked: Round,
}

/// What a master keeps for one tenure, as a Raft leader keeps its followers' progress for a term.
#[derive(Debug)]
pub(super) struct Leader {
    /// Counts the times that this process has become the recorded master.
    pub(super) tenure: u64,
    followers: BTreeMap<CopyId, Follower>,
    /// The latest round that anyone waits for, and the latest that may have been sent.
    wanted: Round,
    started: Round,
    wanted_at: Instant,
    /// Confirmed by all that are waited for.
    confirmed: Round,
    /// The same, at a time when there were `min-sync-replicas` of them.
    confirmed_by_enough: Round,
    /// The latest round that a link has started, and how much of the stream the unconfirmed ones
    /// follow at least.
    offsets: (Round, VecDeque<(Round, ReplicationOffset)>),
    /// How much of the stream a confirmed round has covered.
    confirmed_offset: Option<ReplicationOffset>,
    /// The position at which this master began to serve.
    pub(super) took_over_at: Option<Position>,
    has_floor: bool,
    stall: Option<Stall>,
    /// The slots that the record should list.
    pub(super) slots: Option<Slots>,
    /// Whether the tenure began with the loss of data being accepted.
    pub(super) was_forced: bool,
}

impl Leader {
    pub(super) fn new(tenure: u64, record: &Record, now: Instant, policy: Policy) -> Self {
        let [wanted, started, confirmed, confirmed_by_enough] = [Round(0); 4];
        let mut leader = Self {
            tenure,
            followers: BTreeMap::new(),
            wanted,
            started,
            wanted_at: now,
            confirmed,
            confirmed_by_enough,
            offsets: Default::default(),
            confirmed_offset: None,
            took_over_at: None,
            has_floor: false,
            stall: None,
            slots: None,
            was_forced: false,
        };
        leader.adopt(record);
        for follower in leader.followers.values_mut() {
            follower.due_back = Some(now + ARRIVAL_TIME.min(policy.timeout));
        }
        leader.want_round(now);
        leader
    }

    /// Brings the followers in line with a newly chosen record. That settles every proposal.
    pub(super) fn adopt(&mut self, record: &Record) {
        self.has_floor = !record.is_legacy;
        for follower in self.followers.values_mut() {
            if matches!(follower.membership, Membership::Member | Membership::Proposed) {
                follower.membership = Membership::Outside;
            }
        }
        for &copy in record.members.iter().filter(|&&copy| copy != record.master) {
            self.followers
                .entry(copy)
                .or_insert_with(|| Follower::new(Membership::Member))
                .membership = Membership::Member;
        }
    }

    /// Asks for a round that starts after now.
    pub(super) fn want_round(&mut self, now: Instant) -> Round {
        (self.wanted, self.wanted_at) = (Round(self.started.0 + 1), now);
        for follower in self.followers.values_mut() {
            follower.unconfirmed.get_or_insert((self.wanted, now));
        }
        self.wanted
    }

    pub(super) fn wanted(&self) -> Round {
        self.wanted
    }

    pub(super) fn start_round(&mut self) -> Round {
        self.started = self.wanted;
        self.started
    }

    /// Notes that the round which has started last follows the stream up to `offset`.
    pub(super) fn note_offset(&mut self, offset: ReplicationOffset) {
        let (latest, offsets) = &mut self.offsets;
        if std::mem::replace(latest, self.started) < self.started && offsets.len() < MAX_OFFSETS {
            offsets.push_back((self.started, offset));
        }
    }

    pub(super) fn attach(&mut self, copy: CopyId, now: Instant) {
        let follower =
            self.followers.entry(copy).or_insert_with(|| Follower::new(Membership::Outside));
        (follower.links, follower.due_back) = (follower.links + 1, None);
        (follower.has_arrived, follower.is_legacy) = (true, false);
        self.want_round(now);
    }

    pub(super) fn note_legacy(&mut self, copy: CopyId) {
        self.followers.entry(copy).and_modify(|follower| follower.is_legacy = true);
    }

    /// Whether every replica that counts or is connected has announced the second format.
    pub(super) fn are_followers_upgraded(&self) -> bool {
        self.followers.values().all(|follower| follower.has_arrived && !follower.is_legacy)
    }

    pub(super) fn detach(&mut self, copy: CopyId, now: Instant, policy: Policy) {
        if let Some(follower) = self.followers.get_mut(&copy) {
            follower.links = follower.links.saturating_sub(1);
            let due = now + RECONNECT_TIME.min(policy.timeout);
            follower.due_back = (follower.links == 0).then_some(due);
        }
    }

    pub(super) fn confirm(&mut self, copy: CopyId, round: Round, now: Instant, policy: Policy) {
        let Some(follower) = self.followers.get_mut(&copy).filter(|_| round <= self.started) else {
            return;
        };
        follower.confirmed = follower.confirmed.max(round);
        let Some((_, since)) = follower.unconfirmed.take_if(|(owed, _)| *owed <= round) else {
            return;
        };
        follower.unconfirmed = (self.wanted > round).then_some((self.wanted, now));
        if follower.membership == Membership::Outside {
            // A replica that is still catching up would hold every reply back.
            if now <= since + policy.timeout / 2 {
                follower.membership = Membership::Joining(self.confirmed);
            } else {
                self.want_round(now);
            }
        }
    }

    /// Takes every step that time and the followers' confirmations allow.
    pub(super) fn advance(&mut self, now: Instant, policy: Policy) {
        for follower in self.followers.values_mut() {
            if matches!(follower.membership, Membership::Joining(_))
                && follower.has_failed(now, policy.timeout)
            {
                follower.membership = Membership::Outside;
            }
        }
        self.followers.retain(|_, follower| follower.is_awaited() || follower.links > 0);
        if self.next_heartbeat(policy) <= now {
            self.want_round(now);
        }
        // With nobody to wait for, a round is over as soon as it is wanted.
        let slowest = self.awaited().map(|follower| follower.confirmed).min();
        let reached = slowest.unwrap_or_else(|| self.start_round());
        self.confirmed = self.confirmed.max(reached);
        if self.members().count() >= policy.min_replicas {
            self.confirmed_by_enough = self.confirmed_by_enough.max(reached);
        }
        while let Some((_, offset)) = self.offsets.1.pop_front_if(|(round, _)| *round <= reached) {
            self.confirmed_offset = Some(offset);
        }
        if self.is_below_floor(now, policy) && self.failed_members(now, policy).next().is_some() {
            let (vouches, vouched, asked) = (BTreeMap::new(), (Round(0), now), Round(0));
            self.stall.get_or_insert(Stall { vouches, vouched, asked });
        } else {
            self.stall = None;
        }
        assert!(
            [self.confirmed_by_enough, self.confirmed, self.started, self.wanted].is_sorted(),
            "a round is wanted, then started, and only then confirmed"
        );
    }

    /// Rounds go on while no client asks for any, so that a dead member is noticed.
    fn next_heartbeat(&self, policy: Policy) -> Instant {
        self.wanted_at + (policy.timeout / 4).min(MAX_HEARTBEAT)
    }

    fn awaited(&self) -> impl Iterator<Item = &Follower> {
        self.followers.values().filter(|follower| follower.is_awaited())
    }

    fn members(&self) -> impl Iterator<Item = (&CopyId, &Follower)> {
        self.followers.iter().filter(|(_, follower)| follower.membership == Membership::Member)
    }

    fn failed_members(
        &self,
        now: Instant,
        policy: Policy,
    ) -> impl Iterator<Item = (&CopyId, &Follower)> {
        self.members().filter(move |(_, follower)| follower.has_failed(now, policy.timeout))
    }

    fn fit(&self, now: Instant, policy: Policy) -> impl Iterator<Item = CopyId> {
        let fit = self.followers.iter().filter(move |(_, it)| it.is_fit(now, policy.timeout));
        fit.map(|(&copy, _)| copy)
    }

    fn is_below_floor(&self, now: Instant, policy: Policy) -> bool {
        self.has_floor && self.fit(now, policy).count() < policy.min_replicas
    }

    /// The members that are there to confirm a write.
    pub(super) fn replicas_in_sync(&self, now: Instant, policy: Policy) -> usize {
        let is_there = |it: &Follower| it.has_arrived && !it.has_failed(now, policy.timeout);
        self.members().filter(|(_, it)| !self.has_floor || is_there(it)).count()
    }

    pub(super) fn is_writable(&self, now: Instant, policy: Policy) -> bool {
        self.replicas_in_sync(now, policy) >= policy.min_replicas
    }

    /// The replicas that the next record should name. Below the floor, a member that has failed
    /// leaves only in exchange for a newcomer, and those whose links have closed leave first.
    pub(super) fn next_replicas(&self, now: Instant, policy: Policy) -> BTreeSet<CopyId> {
        let mut next: BTreeSet<_> = self.fit(now, policy).collect();
        if self.is_below_floor(now, policy) {
            let mut failed: Vec<_> = self.failed_members(now, policy).collect();
            failed.sort_by_key(|(_, follower)| follower.links == 0);
            let room = self.members().count().saturating_sub(next.len());
            next.extend(failed.into_iter().take(room).map(|(&copy, _)| copy));
        }
        next
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.stall.is_some()
    }

    /// How much of the stream every successor of this master must have.
    pub(super) fn safe_offset(&self) -> Option<ReplicationOffset> {
        self.confirmed_offset.or(self.took_over_at.map(|position| position.offset))
    }

    /// What `record` must say, and does not, before the voters can vouch for a read (rule 8).
    pub(super) fn missing_barrier(&self, record: &Record) -> Option<Barrier> {
        let position = self.took_over_at.filter(|_| self.confirmed_offset.is_none())?;
        let barrier = Some(Barrier { position, epoch: record.epoch });
        barrier.filter(|_| self.is_stalled() && barrier != record.barrier)
    }

    /// Whether a stalled master has reads that the voters have not been asked about.
    pub(super) fn must_ask_voters(&self) -> bool {
        self.stall.as_ref().is_some_and(|stall| stall.asked < self.wanted)
    }

    /// In a stall, starts the round that is wanted, for the voters to vouch for.
    pub(super) fn ask_voters(&mut self) -> Option<Round> {
        self.stall.as_mut()?.asked = self.wanted;
        Some(self.start_round())
    }

    /// A voter has said, after `round` started, that `record` stands.
    pub(super) fn note_vouch(&mut self, voter: Id, round: Round, now: Instant, record: &Record) {
        let Some(stall) = self.stall.as_mut().filter(|_| round <= self.started) else { return };
        stall.vouches.insert(voter, (round, now));
        stall.vouches.retain(|voter, _| record.voters.contains_key(voter));
        let (mut rounds, mut times): (Vec<_>, Vec<_>) = stall.vouches.values().copied().unzip();
        if let Some(index) = rounds.len().checked_sub(record.majority()) {
            rounds.sort_unstable();
            times.sort_unstable();
            stall.vouched = (rounds[index], times[index]);
        }
    }

    /// The latest round that the voters have vouched for in this stall.
    pub(super) fn vouched(&self) -> Round {
        self.stall.as_ref().map(|stall| stall.vouched.0).unwrap_or_default()
    }

    /// Notes that the voters are about to be sent a record.
    pub(super) fn propose(&mut self, record: &Record) {
        for (copy, follower) in &mut self.followers {
            if record.members.contains(copy) && follower.membership != Membership::Member {
                follower.membership = Membership::Proposed;
            }
        }
    }

    /// Whether a proposal of ours may yet add a member.
    pub(super) fn has_proposed(&self) -> bool {
        self.followers.values().any(|follower| follower.membership == Membership::Proposed)
    }

    /// Since when the oldest reply that waits has been waiting.
    pub(super) fn waiting_since(&self) -> Option<Instant> {
        self.awaited().filter_map(|follower| Some(follower.unconfirmed?.1)).min()
    }

    fn cut_off_at(&self, policy: Policy) -> Option<Instant> {
        match &self.stall {
            Some(stall) => Some(stall.vouched.1 + VOTE_TIME),
            None => self.waiting_since().map(|since| since + policy.timeout + VOTE_TIME),
        }
    }

    /// Whether a member is silent, and so are the voters.
    pub(super) fn is_cut_off(&self, now: Instant, policy: Policy) -> bool {
        self.cut_off_at(policy).is_some_and(|at| at <= now)
    }

    pub(super) fn verdict(&self, ticket: Ticket, now: Instant, policy: Policy) -> Verdict {
        if ticket.round <= if ticket.writes { self.confirmed_by_enough } else { self.confirmed } {
            Verdict::Confirmed
        } else if ticket.round <= self.confirmed
            || self.is_cut_off(now, policy)
            || ticket.writes && self.is_stalled()
        {
            Verdict::Failed
        } else {
            Verdict::Pending
        }
    }

    pub(super) fn confirmed(&self) -> Round {
        self.confirmed
    }

    pub(super) fn deadline(&self, now: Instant, policy: Policy) -> Instant {
        let failures = self.awaited().filter_map(|follower| follower.deadline(policy.timeout));
        let ahead = failures.chain(self.cut_off_at(policy)).filter(|&at| at > now);
        ahead.fold(self.next_heartbeat(policy), Instant::min)
    }
}
