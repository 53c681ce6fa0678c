//! One data node's part in synchronous replication.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::electorate::{Contact, Electorate, KnownVoters};
use super::leader::{Leader, Round, Ticket, Verdict};
use super::message::{Acceptor, Answer, Ballot, Offer, Request, Response, Step};
use super::proposal::{Progress, Proposal};
use super::record::{CopyId, Lineage, Record};
use super::standing::{Obstacle, Standing};
use crate::address::Address;
use crate::id::{Epoch, Id};
use crate::time::UnixMillis;

/// How often the voters are asked while something hangs on their answer, and otherwise.
const URGENT_POLL: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_secs(1);
/// How long a new master keeps clients waiting, rather than refusing them, while it gets ready.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// The settings that a member goes by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    /// The silence after which a member is dropped.
    pub timeout: Duration,
    /// The fewest replicas in sync with which writes go on.
    pub min_replicas: usize,
}

/// What a member must remember to be the same copy after a restart.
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
    Claiming(Id),
    /// The master that the latest record names, by this claim.
    Leading(Id, Leader),
    /// A former master that has seen a later one's record, and is not yet a replica.
    Replaced,
}

/// Decides, for one data node, whom it may follow, whether it may serve, and when a reply may go.
///
/// After each call, the driver sends what [`Member::poll_requests`] gives, and calls
/// [`Member::handle_timeout`] when [`Member::poll_timeout`] says.
#[derive(Debug)]
pub struct Member {
    persistent: PersistentState,
    policy: Policy,
    known_voters: KnownVoters,
    role: Role,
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
    /// Starts as a replica without a link. Give a `persistent` state only if the data is all that it
    /// was when that was saved. `seed` must differ from one start to the next.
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
            policy,
            known_voters: KnownVoters::default(),
            role: Role::Replica { linked: false },
            settling_until: None,
            tenures: 0,
            proposal: None,
            poll_at: now,
            now,
            started: (now, wall_time),
            rng,
        }
    }

    /// This node's copy, and the latest record.
    pub fn persistent_state(&self) -> &PersistentState {
        &self.persistent
    }

    #[doc(hidden)]
    pub fn memory(&self) -> &PersistentState {
        self.persistent_state()
    }

    /// Whether the latest record that this node knows names it.
    pub fn is_in_sync(&self) -> bool {
        self.record().is_some_and(|record| record.members.contains(&self.persistent.copy))
    }

    /// Whether promoting this node could give the group a master that serves.
    pub fn is_promotable(&self) -> bool {
        self.record().is_none() || self.is_in_sync()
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
            Role::Replaced => Obstacle::Replaced,
            Role::Claiming(_) if !self.is_promotable() => Obstacle::NotInSync,
            _ if self.settling_until.is_some() => return Standing::Settling,
            Role::Claiming(_) if self.record().is_some() => Obstacle::NoMajority,
            Role::Claiming(_) if self.has_foreign_voter() => Obstacle::ForeignVoter,
            Role::Claiming(_) => Obstacle::NoVoters,
            Role::Leading(_, leader) if leader.is_cut_off(self.now, self.policy) => {
                Obstacle::CutOff
            }
            Role::Leading(_, leader) => {
                let writable = leader.replicas_in_sync() >= self.policy.min_replicas;
                return Standing::Serving { tenure: leader.tenure, writable };
            }
        };
        Standing::Refusing(obstacle)
    }

    /// Applies changed settings.
    pub fn configure(&mut self, now: Instant, policy: Policy) {
        self.step(now, |member| member.policy = policy);
    }

    /// Takes note of who should be voting. A node that has moved to another group is a new copy.
    pub fn set_electorate(&mut self, now: Instant, electorate: Electorate) {
        self.step(now, |member| {
            let old = member.known_voters.electorate.replace(electorate.clone());
            let moved = old.as_ref().is_none_or(|old| old.group != electorate.group);
            if moved && member.record().is_some_and(|record| record.group != electorate.group) {
                member.become_new_copy(None);
            }
            if old != Some(electorate) {
                member.poll_at = now;
                member.proposal.take_if(|_| member.persistent.record.is_none());
            }
        });
    }

    /// Makes this node a master. It must have stopped confirming rounds already (rule 2).
    pub fn promote(&mut self, now: Instant) {
        self.step(now, Self::begin_claim);
    }

    /// Makes this node a replica, or says whether a replica has its master's stream.
    pub fn follow(&mut self, now: Instant, linked: bool) {
        self.step(now, |member| {
            if !matches!(member.role, Role::Replica { linked: before } if before == linked) {
                (member.role, member.poll_at) = (Role::Replica { linked }, now);
                (member.proposal, member.settling_until) = (None, None);
            }
        });
    }

    /// The operator's word that this node, a master, is to serve with whatever data it has.
    pub fn accept_data_loss(&mut self, now: Instant) -> Result<(), &'static str> {
        self.step(now, |member| {
            match member.standing() {
                Standing::Following => return Err("this node is a replica; promote it first"),
                Standing::Serving { .. } => return Err("this node is serving already"),
                Standing::Settling | Standing::Refusing(_) => {}
            }
            let known = member.record().cloned().ok_or("this group has no record to replace")?;
            let voters =
                Some(member.known_voters.answering_voters()).filter(|voters| !voters.is_empty());
            let voters = voters.ok_or("no voter has answered yet")?;
            let claim = member.begin_claim();
            let mut record = member.first_record(known.group, claim, voters);
            (record.line.forced, record.epoch) =
                (known.line.forced.saturating_add(1), known.epoch.next());
            member.learn_record(record);
            Ok(())
        })
    }

    /// What a master shows a replica that connects: its record, and its tenure's number. The link
    /// must end with that tenure.
    pub fn offer(&self) -> Option<(&Record, u64)> {
        self.record().zip(self.leader().map(|leader| leader.tenure))
    }

    /// Decides whether this replica may take data from a node that has made this offer (rule 5).
    pub fn consider(&mut self, now: Instant, offer: Offer) -> bool {
        self.step(now, |member| match (offer, member.record()) {
            (Offer::Record(offer), Some(known)) if offer.group == known.group => {
                let is_current = offer.term() >= known.term();
                member.learn_record(*offer);
                is_current
            }
            (Offer::Record(offer), None) => {
                member.learn_record(*offer);
                true
            }
            (_, None) => true,
            // A member must not replace its data with a stranger's. Even another group's master
            // may turn up at the address of ours.
            _ if member.is_in_sync() => false,
            // This copy may be a member in a later record than it knows of. So it keeps its data
            // until a recorded master can say.
            (Offer::Unrecorded, _) => false,
            // The sync will replace this copy's data. It takes a new ID first, or such a later record
            // would let it take over with the wrong data.
            (Offer::Record(offer), _) => {
                member.become_new_copy(Some(*offer));
                true
            }
            (Offer::Outsider, known) => {
                member.become_new_copy(known.cloned());
                true
            }
        })
    }

    /// Takes note of a record that the master has sent.
    pub fn learn(&mut self, now: Instant, record: Record) {
        self.step(now, |member| member.learn_record(record));
    }

    /// Says that this replica's data may differ from its master's. It goes on under a new ID.
    pub fn spoil(&mut self, now: Instant) {
        self.step(now, |member| {
            let known = member.persistent.record.take();
            member.become_new_copy(known);
        });
    }

    /// A replica that took the offer of `tenure` has begun to get the stream.
    pub fn attach(&mut self, now: Instant, tenure: u64, copy: CopyId) {
        self.as_leader(now, tenure, |leader, _| leader.attach(copy, now));
    }

    /// A link that [`Member::attach`] told of has ended.
    pub fn detach(&mut self, now: Instant, tenure: u64, copy: CopyId) {
        self.as_leader(now, tenure, |leader, _| leader.detach(copy, now));
    }

    /// A replica has applied everything before a round's marker, and still follows us.
    pub fn confirm(&mut self, now: Instant, tenure: u64, copy: CopyId, round: Round) {
        self.as_leader(now, tenure, |leader, policy| leader.confirm(copy, round, now, policy));
    }

    /// A ticket for the replies to commands that have run in `tenure` (rule 1).
    pub fn ticket(&mut self, now: Instant, tenure: u64, writes: bool) -> Ticket {
        let round = self.as_leader(now, tenure, |leader, _| leader.want_round(now));
        Ticket { tenure, round: round.unwrap_or_default(), writes }
    }

    /// What is to become of the replies that hold a ticket.
    pub fn verdict(&self, ticket: Ticket) -> Verdict {
        let leader = self.leader().filter(|leader| leader.tenure == ticket.tenure);
        leader.map_or(Verdict::Failed, |leader| leader.verdict(ticket, self.now, self.policy))
    }

    /// The latest round that is wanted, and the latest that is confirmed. Each link must send the
    /// first when it changes, and verdicts may change with the second or with the standing.
    pub fn rounds(&self) -> (Round, Round) {
        self.leader().map(|leader| (leader.wanted(), leader.confirmed())).unwrap_or_default()
    }

    /// Starts the round that is wanted. A link sends its marker after the whole of the stream as
    /// it is once this has returned.
    pub fn start_round(&mut self, tenure: u64) -> Option<Round> {
        self.leader_mut(tenure).map(Leader::start_round)
    }

    /// For how long the oldest reply that waits has been waiting.
    pub fn commit_lag(&self, now: Instant) -> Duration {
        let since = self.leader().and_then(Leader::waiting_since);
        since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    /// Takes what came of a request.
    pub fn handle_answer(&mut self, now: Instant, from: Address, answer: Answer) {
        self.step(now, |member| match answer {
            Answer::Foreign => _ = member.known_voters.contacts.insert(from, Contact::Foreign),
            Answer::Response(response) => member.handle_response(from, *response),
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

    /// A request that is due, and the voters to send it to. It replaces any that is still unsent,
    /// and may be lost.
    pub fn poll_requests(&mut self) -> Option<(Request, BTreeSet<Address>)> {
        if self.poll_at > self.now {
            return None;
        }
        if let Some(outbid) = self.proposal.as_ref().and_then(|proposal| proposal.outbid) {
            self.proposal = self.new_proposal(outbid.saturating_add(1));
        }
        let is_urgent = self.proposal.is_some()
            || matches!(self.role, Role::Claiming(_) | Role::Replica { linked: false });
        // The jitter keeps two proposers from outbidding each other for ever.
        let period = if is_urgent { URGENT_POLL } else { POLL };
        self.poll_at = self.now + period.mul_f64(0.5 + self.rng.f64());
        if matches!(self.role, Role::Replica { linked: true }) {
            return None;
        }
        let step = self.proposal.as_ref().map_or(Step::Ask, Proposal::step);
        let (group, chosen) = (self.group()?.to_owned(), self.persistent.record.clone());
        let recipients = self.known_voters.recipients(chosen.as_ref());
        Some((Request { group, chosen, step }, recipients))
    }

    fn record(&self) -> Option<&Record> {
        self.persistent.record.as_ref()
    }

    fn group(&self) -> Option<&str> {
        self.record().map(|record| &record.group[..]).or(self.known_voters.group())
    }

    fn leader(&self) -> Option<&Leader> {
        if let Role::Leading(_, leader) = &self.role { Some(leader) } else { None }
    }

    fn leader_mut(&mut self, tenure: u64) -> Option<&mut Leader> {
        match &mut self.role {
            Role::Leading(_, leader) if leader.tenure == tenure => Some(leader),
            _ => None,
        }
    }

    fn as_leader<T>(
        &mut self,
        now: Instant,
        tenure: u64,
        input: impl FnOnce(&mut Leader, Policy) -> T,
    ) -> Option<T> {
        let policy = self.policy;
        self.step(now, |member| member.leader_mut(tenure).map(|leader| input(leader, policy)))
    }

    /// Runs one input, and then whatever follows from it.
    fn step<T>(&mut self, now: Instant, input: impl FnOnce(&mut Self) -> T) -> T {
        self.now = self.now.max(now);
        let (copy, position) = (self.persistent.copy, self.record().map(Record::position));
        let outcome = input(self);
        assert!(
            self.record().map(Record::position) >= position || self.persistent.copy != copy,
            "a copy never goes back to an earlier record"
        );
        if let Role::Leading(claim, leader) = &mut self.role {
            let recorded = self.persistent.record.as_ref().map(|record| record.claim);
            assert_eq!(recorded, Some(*claim), "a master leads only while the record names it");
            leader.advance(self.now, self.policy);
        }
        let is_ready =
            self.leader().is_some_and(|t| t.replicas_in_sync() >= self.policy.min_replicas);
        self.settling_until.take_if(|until| is_ready || *until <= self.now);
        if self.proposal.is_none() && self.wants_change() {
            self.proposal = self.new_proposal(1);
            self.poll_at = self.now;
        }
        outcome
    }

    fn begin_claim(&mut self) -> Id {
        let claim = random_id(&mut self.rng);
        (self.role, self.proposal, self.poll_at) = (Role::Claiming(claim), None, self.now);
        self.settling_until = Some(self.now + SETTLING_TIME);
        claim
    }

    fn become_new_copy(&mut self, record: Option<Record>) {
        self.persistent = PersistentState { copy: CopyId(random_id(&mut self.rng)), record };
        if !matches!(self.role, Role::Replica { .. }) {
            self.begin_claim();
        }
    }

    fn learn_record(&mut self, record: Record) {
        if !record.supersedes(self.record()) {
            return;
        }
        match &mut self.role {
            Role::Claiming(claim) if *claim == record.claim => {
                self.tenures += 1;
                self.role = Role::Leading(*claim, Leader::new(self.tenures, &record, self.now));
            }
            Role::Leading(claim, leader) if *claim == record.claim => leader.adopt(&record),
            Role::Leading(..) => self.role = Role::Replaced,
            Role::Claiming(_) | Role::Replica { .. } | Role::Replaced => {}
        }
        // The voters are told at once, so that a replica that asks them gets the truth.
        (self.persistent.record, self.proposal, self.poll_at) = (Some(record), None, self.now);
    }

    fn handle_response(&mut self, from: Address, response: Response) {
        if self.group() != Some(&response.group) {
            return;
        }
        let contact = Contact::Voter(response.voter);
        if self.known_voters.contacts.insert(from, contact) != Some(contact)
            && self.record().is_none()
        {
            // A first record needs every voter, so it must not wait for one that has been replaced.
            self.proposal = None;
        }
        if let Some(chosen) = response.seat.chosen.clone() {
            self.learn_record(chosen);
        }
        let Some(mut proposal) = self.proposal.take() else {
            return self.complete_own_admission(&response.seat);
        };
        match proposal.handle(response) {
            Progress::None => {}
            Progress::Chosen(record) => return self.learn_record(record),
            Progress::Prepared(inherited) => {
                let Some(record) = inherited.or_else(|| self.next_record()) else { return };
                if let Role::Leading(_, leader) = &mut self.role {
                    leader.propose(&record);
                }
                proposal.propose(record);
                self.poll_at = self.now;
            }
        }
        self.proposal = Some(proposal);
    }

    /// A master may have died just as the voters chose a record that admits this copy. No other
    /// member may be left to find that out, so this one completes the proposal.
    fn complete_own_admission(&mut self, seat: &Acceptor) {
        let Some((ballot, next)) = &seat.accepted else { return };
        let is_next = self.record().is_some() && seat.chosen.as_ref() == self.record();
        let has_no_master =
            matches!(self.role, Role::Claiming(_) | Role::Replica { linked: false });
        if is_next
            && has_no_master
            && !self.is_in_sync()
            && next.members.contains(&self.persistent.copy)
        {
            self.proposal = self.new_proposal(ballot.number.saturating_add(1));
        }
    }

    fn new_proposal(&mut self, number: u64) -> Option<Proposal> {
        let ballot = Ballot { number, attempt: random_id(&mut self.rng) };
        Some(match self.record() {
            Some(record) => Proposal::after(record, ballot),
            None => {
                Proposal::first(self.known_voters.founding_voters()?.into_keys().collect(), ballot)
            }
        })
    }

    fn wants_change(&self) -> bool {
        match (&self.role, self.record()) {
            (Role::Claiming(_), None) => self.known_voters.founding_voters().is_some(),
            // A node that has left the group must not take its record along.
            (Role::Claiming(_), Some(record)) => {
                self.is_in_sync() && self.known_voters.group() == Some(&record.group)
            }
            (Role::Leading(_, leader), Some(record)) => {
                let fit = leader.next_replicas(self.now, self.policy);
                let recorded = record.members.iter().filter(|&&copy| copy != record.master);
                leader.has_proposed()
                    || !fit.iter().eq(recorded)
                    || self.known_voters.next_voters(record).is_some()
            }
            _ => false,
        }
    }

    /// The record that this node would have the voters choose.
    fn next_record(&self) -> Option<Record> {
        let me = self.persistent.copy;
        let Some(record) = self.record() else {
            let Role::Claiming(claim) = self.role else { return None };
            return Some(self.first_record(
                self.group()?.to_owned(),
                claim,
                self.known_voters.founding_voters()?,
            ));
        };
        let version = record.version.checked_add(1)?;
        let voters = self.known_voters.next_voters(record).unwrap_or_else(|| record.voters.clone());
        let mut next = Record { version, voters, ..record.clone() };
        match &self.role {
            Role::Claiming(claim) if self.is_in_sync() => {
                // The other members stay, so that they can take over if this node fails at once.
                next.members.remove(&record.master);
                (next.master, next.claim, next.epoch) = (me, *claim, record.epoch.next());
            }
            Role::Leading(_, leader) => next.members = leader.next_replicas(self.now, self.policy),
            _ => return None,
        }
        next.members.insert(me);
        assert!(next.supersedes(Some(record)) && next.term() >= record.term());
        Some(next)
    }

    fn first_record(&self, group: String, claim: Id, voters: BTreeMap<Id, Address>) -> Record {
        let (start, wall_time) = self.started;
        let founded = Reverse(wall_time.0.saturating_add((self.now - start).as_millis() as i64));
        let (line, master) = (Lineage { forced: 0, founded, founder: claim }, self.persistent.copy);
        Record {
            group,
            line,
            version: 1,
            epoch: Epoch(1),
            claim,
            master,
            members: [master].into(),
            voters,
        }
    }
}

fn random_id(rng: &mut fastrand::Rng) -> Id {
    Id::from_bits(std::array::from_fn(|_| rng.u8(..)))
}
