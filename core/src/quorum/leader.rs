//! A recorded master's view of its replicas: whom it waits for, and what they have confirmed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::{CopyId, Policy, Record};

/// How long a member whose link has closed has to come back. It may also have been promoted, and
/// then this is its head start in the race for the record.
const RECONNECT_TIME: Duration = Duration::from_millis(200);
/// How long the voters get to drop a silent member, before clients are no longer kept waiting.
const VOTE_TIME: Duration = Duration::from_secs(1);
const MAX_HEARTBEAT: Duration = Duration::from_secs(1);

/// The number of a marker that a master sends its replicas after all of its stream so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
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
    lost_at: Option<Instant>,
    confirmed: Round,
    /// A round that it has yet to confirm, and since when that has been wanted.
    unconfirmed: Option<(Round, Instant)>,
}

impl Follower {
    fn new(membership: Membership) -> Self {
        Self { membership, links: 0, lost_at: None, confirmed: Round(0), unconfirmed: None }
    }

    fn is_awaited(&self) -> bool {
        self.membership != Membership::Outside
    }

    /// When the master stops counting on this replica, unless it hears from it.
    fn deadline(&self, timeout: Duration) -> Option<Instant> {
        let silent = self.unconfirmed.map(|(_, since)| since + timeout);
        silent.into_iter().chain(self.lost_at.map(|at| at + RECONNECT_TIME.min(timeout))).min()
    }

    fn has_failed(&self, now: Instant, timeout: Duration) -> bool {
        self.deadline(timeout).is_some_and(|deadline| deadline <= now)
    }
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
}

impl Leader {
    pub(super) fn new(tenure: u64, record: &Record, now: Instant) -> Self {
        let [wanted, started, confirmed, confirmed_by_enough] = [Round(0); 4];
        let followers = BTreeMap::new();
        let mut leader = Self {
            tenure,
            followers,
            wanted,
            started,
            wanted_at: now,
            confirmed,
            confirmed_by_enough,
        };
        leader.adopt(record);
        leader.want_round(now);
        leader
    }

    /// Brings the followers in line with a newly chosen record. That settles every proposal.
    pub(super) fn adopt(&mut self, record: &Record) {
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

    pub(super) fn attach(&mut self, copy: CopyId, now: Instant) {
        let follower =
            self.followers.entry(copy).or_insert_with(|| Follower::new(Membership::Outside));
        (follower.links, follower.lost_at) = (follower.links + 1, None);
        self.want_round(now);
    }

    pub(super) fn detach(&mut self, copy: CopyId, now: Instant) {
        if let Some(follower) = self.followers.get_mut(&copy) {
            follower.links = follower.links.saturating_sub(1);
            follower.lost_at = (follower.links == 0).then_some(now);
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
        if self.replicas_in_sync() >= policy.min_replicas {
            self.confirmed_by_enough = self.confirmed_by_enough.max(reached);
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

    pub(super) fn replicas_in_sync(&self) -> usize {
        self.followers.values().filter(|follower| follower.membership == Membership::Member).count()
    }

    /// The replicas that the next record should name.
    pub(super) fn next_replicas(&self, now: Instant, policy: Policy) -> BTreeSet<CopyId> {
        let is_fit = |follower: &Follower| match follower.membership {
            _ if follower.has_failed(now, policy.timeout) => false,
            Membership::Outside => false,
            Membership::Joining(needed) => follower.confirmed >= needed,
            Membership::Proposed | Membership::Member => true,
        };
        self.followers
            .iter()
            .filter(|(_, follower)| is_fit(follower))
            .map(|(&copy, _)| copy)
            .collect()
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
        self.waiting_since().map(|since| since + policy.timeout + VOTE_TIME)
    }

    /// Whether a member is silent and the voters have not dropped it.
    pub(super) fn is_cut_off(&self, now: Instant, policy: Policy) -> bool {
        self.cut_off_at(policy).is_some_and(|at| at <= now)
    }

    pub(super) fn verdict(&self, ticket: Ticket, now: Instant, policy: Policy) -> Verdict {
        if ticket.round <= if ticket.writes { self.confirmed_by_enough } else { self.confirmed } {
            Verdict::Confirmed
        } else if ticket.round <= self.confirmed || self.is_cut_off(now, policy) {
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
