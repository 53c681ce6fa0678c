//! One data node's part in synchronous replication.
//!
//! This file has its state and its roles. `following` is what it does as a replica, `leading` as
//! the recorded master, and `takeover` on the way there. `voting` talks to the voters.

mod following;
mod leading;
mod takeover;
mod voting;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use self::takeover::Claim;
use super::electorate::{Electorate, KnownVoters};
use super::leader::Leader;
use super::proposal::Proposal;
use super::record::{Record, Term};
use super::report::Reports;
use super::standing::{Obstacle, Standing};
use super::{CopyId, Former, Position};
use crate::address::Address;
use crate::id::Id;
use crate::time::UnixMillis;

/// The settings that a member goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// The silence after which a member is dropped.
    pub timeout: Duration,
    /// The fewest replicas in sync with which writes go on.
    pub min_replicas: usize,
}

/// Who a member is, and what it knows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PersistentState {
    /// The ID of this node's data.
    pub copy: CopyId,
    /// The latest record that it knows of.
    pub record: Option<Record>,
}

#[derive(Debug)]
enum Role {
    Replica {
        linked: bool,
    },
    /// Promoted, and yet to be named by a record that carries this claim.
    Claiming(Claim),
    /// The master that the latest record names, by this claim.
    Leading(Id, Box<Leader>),
    /// A master that has seen another's record, and is not yet a replica.
    Replaced,
}

/// Decides, for one data node, whom it may follow, whether it may serve, and when a reply may go.
///
/// After each call, the driver sends what [`Member::poll_requests`] gives, and calls
/// [`Member::handle_timeout`] when [`Member::poll_timeout`] says.
#[derive(Debug)]
pub struct Member {
    persistent: PersistentState,
    /// The IDs that the data had before, until a record lists the present one.
    former: Vec<Former>,
    /// Those IDs afterwards. A record may list one for a moment more, beside the present one.
    retired: Vec<CopyId>,
    /// What the driver has last said of the data.
    position: Position,
    keys: u64,
    address: Option<Address>,
    policy: Policy,
    recovers_by_itself: bool,
    known_voters: KnownVoters,
    /// What the group's other nodes have said lately.
    peers: Reports,
    /// Those of them that this node can connect to, while the master is stalled.
    reaches: Option<BTreeSet<CopyId>>,
    /// The furthest that a comparison has found another member to be.
    furthest: Option<Position>,
    role: Role,
    /// The master whose offer this copy has taken.
    enlisted: Option<Term>,
    /// When this node last had a link's news: a round, or its start or end.
    link_news: Instant,
    /// Since when no master has given a sign of life, although the voters have.
    vacant_since: Instant,
    /// Until when a new master's clients wait instead of being refused.
    settling_until: Option<Instant>,
    /// How often this process has become the recorded master. Each time is a *tenure*, and its
    /// number keeps the tickets and links of one from counting in the next.
    tenures: u64,
    proposal: Option<Proposal>,
    /// When the voters are next sent the proposal's step, or asked what is new.
    poll_at: Instant,
    now: Instant,
    started: (Instant, UnixMillis),
    rng: fastrand::Rng,
}

impl Member {
    /// Starts as a replica without a link. The copy in `persistent` counts as whole, and no other
    /// process may have its ID. `seed` must differ from one start to the next.
    pub fn new(
        now: Instant,
        wall_time: UnixMillis,
        seed: u64,
        policy: Policy,
        persistent: Option<PersistentState>,
    ) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            persistent: persistent.unwrap_or_else(|| PersistentState {
                copy: CopyId(random_id(&mut rng)),
                record: None,
            }),
            former: Vec::new(),
            retired: Vec::new(),
            position: Position::default(),
            keys: 0,
            address: None,
            policy,
            recovers_by_itself: false,
            known_voters: KnownVoters::default(),
            peers: Reports::default(),
            reaches: None,
            furthest: None,
            role: Role::Replica { linked: false },
            enlisted: None,
            link_news: now,
            vacant_since: now,
            settling_until: None,
            tenures: 0,
            proposal: None,
            poll_at: now,
            now,
            started: (now, wall_time),
            rng,
        }
    }

    /// Gives a new member what an earlier process knew of the same data.
    pub fn inheriting(mut self, former: Vec<Former>, record: Option<Record>) -> Self {
        (self.former, self.persistent.record) = (former, record);
        self
    }

    /// This node's copy, and the latest record.
    pub fn persistent_state(&self) -> &PersistentState {
        &self.persistent
    }

    #[doc(hidden)]
    pub fn memory(&self) -> &PersistentState {
        self.persistent_state()
    }

    /// The IDs that the data had before, for as long as a record may list one.
    pub fn former(&self) -> &[Former] {
        &self.former
    }

    /// The ID under which the latest record lists this node's data, if it does.
    pub fn listing(&self) -> Option<Former> {
        self.record()?.listing(self.persistent.copy, &self.former)
    }

    /// Whether the data is that of the group whose record this node knows.
    pub fn has_group_data(&self) -> bool {
        self.record().is_some() && self.position.epoch.0 > 0 || self.listing().is_some()
    }

    /// Whether a server that should be voting is not Standfast's.
    pub fn has_foreign_voter(&self) -> bool {
        self.known_voters.has_foreign_voter()
    }

    /// Whether so many voters have left, or lost their disks, that no next record can be chosen.
    pub fn has_lost_voters(&self) -> bool {
        self.record().is_some_and(|record| self.known_voters.has_lost_majority(record))
    }

    /// What the node does with commands on its data.
    pub fn standing(&self) -> Standing {
        let obstacle = match &self.role {
            Role::Replica { .. } => return Standing::Following,
            Role::Replaced | Role::Claiming(_) if !self.is_eligible() && !self.sees_master() => {
                Obstacle::NotInSync
            }
            Role::Replaced => Obstacle::Replaced,
            Role::Claiming(_) if !self.is_eligible() => Obstacle::NotInSync,
            _ if self.settling_until.is_some() => return Standing::Settling,
            Role::Claiming(claim) if self.awaits_comparison(claim) => Obstacle::NotCompared,
            Role::Claiming(_) if self.record().is_some() => Obstacle::NoMajority,
            Role::Claiming(_) if self.has_foreign_voter() => Obstacle::ForeignVoter,
            Role::Claiming(_) => Obstacle::NoVoters,
            Role::Leading(_, leader) if leader.is_cut_off(self.now, self.policy) => {
                Obstacle::CutOff
            }
            Role::Leading(_, leader) => {
                let writable = leader.is_writable(self.now, self.policy);
                return Standing::Serving { tenure: leader.tenure, writable };
            }
        };
        Standing::Refusing(obstacle)
    }

    /// Applies changed settings.
    pub fn configure(&mut self, now: Instant, policy: Policy) {
        self.step(now, |member| member.policy = policy);
    }

    /// Says whether the longest copy takes over when no member can.
    pub fn set_auto_recovery(&mut self, is_on: bool) {
        self.recovers_by_itself = is_on;
    }

    /// Says how far the data reaches. Call it before [`Member::poll_requests`] and a promotion.
    pub fn set_position(&mut self, position: Position, keys: u64) {
        (self.position, self.keys) = (position, keys);
    }

    /// Says where the other nodes can reach this one.
    pub fn set_address(&mut self, address: Address) {
        self.address = Some(address);
    }

    /// Says under which names sentinels watch this node. Names are then only labels.
    pub fn set_names(&mut self, names: Vec<String>) {
        if self.known_voters.names != names {
            (self.known_voters.names, self.poll_at) = (names, self.now);
        }
    }

    /// Takes note of who should be voting. A node that has moved to another shard is a new copy.
    pub fn set_electorate(&mut self, now: Instant, electorate: Electorate) {
        self.step(now, |member| {
            let old = member.known_voters.electorate.replace(electorate.clone());
            let moved = old.as_ref().is_none_or(|old| old.group != electorate.group);
            let is_watched = !member.known_voters.names.is_empty();
            let goes_by_name = |record: &&Record| record.is_legacy || !is_watched;
            let record = member.record().filter(goes_by_name);
            if moved && record.is_some_and(|record| record.group != electorate.group) {
                member.become_new_copy(None);
            }
            if old != Some(electorate) {
                member.poll_at = now;
                member.proposal.take_if(|_| member.persistent.record.is_none());
            }
        });
    }

    /// Does what has become due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.step(now, |_| {});
    }

    /// When [`Member::handle_timeout`] is next needed.
    pub fn poll_timeout(&self) -> Instant {
        let deadline = self.leader().map(|leader| leader.deadline(self.now, self.policy));
        deadline.into_iter().chain(self.settling_until).fold(self.poll_at, Instant::min)
    }

    fn record(&self) -> Option<&Record> {
        self.persistent.record.as_ref()
    }

    /// Runs one input, and then whatever follows from it.
    fn step<T>(&mut self, now: Instant, input: impl FnOnce(&mut Self) -> T) -> T {
        self.now = self.now.max(now);
        self.peers.expire(self.now);
        let (copy, rank) = (self.persistent.copy, self.record().map(Record::rank));
        let outcome = input(self);
        assert!(
            self.record().map(Record::rank) >= rank || self.persistent.copy != copy,
            "a copy never goes back to an earlier record"
        );
        if let Role::Leading(claim, leader) = &mut self.role {
            let recorded = self.persistent.record.as_ref().map(|record| record.claim);
            assert_eq!(recorded, Some(*claim), "a master leads only while the record names it");
            leader.advance(self.now, self.policy);
            if leader.must_ask_voters() {
                self.poll_at = self.now;
            }
        } else {
            self.review_claim();
        }
        let is_ready = self.leader().is_some_and(|it| it.is_writable(self.now, self.policy));
        self.settling_until.take_if(|until| is_ready || *until <= self.now);
        if self.proposal.is_none() && self.wants_change() {
            self.proposal = self.new_proposal(1);
            self.poll_at = self.now;
        }
        outcome
    }

    fn become_new_copy(&mut self, record: Option<Record>) {
        self.persistent = PersistentState { copy: CopyId(random_id(&mut self.rng)), record };
        (self.former, self.peers, self.furthest, self.enlisted, self.proposal) = Default::default();
        self.vacant_since = self.now;
        if !matches!(self.role, Role::Replica { .. }) {
            self.begin_claim(true);
        }
    }

    fn learn_record(&mut self, record: Record) {
        if !record.supersedes(self.record()) {
            return;
        }
        match &mut self.role {
            Role::Claiming(claim) if claim.id == record.claim => {
                self.tenures += 1;
                let mut leader = Leader::new(self.tenures, &record, self.now, self.policy);
                leader.was_forced = claim.is_forced;
                self.role = Role::Leading(claim.id, leader.into());
            }
            Role::Claiming(claim) if claim.has_lost_fence(&record) => self.role = Role::Replaced,
            Role::Leading(claim, leader) if *claim == record.claim => leader.adopt(&record),
            Role::Leading(..) => self.role = Role::Replaced,
            Role::Claiming(_) | Role::Replica { .. } | Role::Replaced => {}
        }
        if record.members.contains(&self.persistent.copy) {
            self.retired.extend(self.former.drain(..).map(|former| former.copy));
            self.furthest = None;
        }
        // The voters are told at once, so that a replica that asks them gets the truth.
        (self.persistent.record, self.proposal, self.poll_at) = (Some(record), None, self.now);
        self.vacant_since = self.now;
    }
}

fn random_id(rng: &mut fastrand::Rng) -> Id {
    Id::from_bits(std::array::from_fn(|_| rng.u8(..)))
}
