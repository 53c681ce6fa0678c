//! A member's requests to the voters, and the records that it proposes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::takeover::Stage;
use super::{Member, Role, random_id};
use crate::address::Address;
use crate::id::{Epoch, Id};
use crate::quorum::Record;
use crate::quorum::electorate::{Contact, LastAnswer};
use crate::quorum::leader::Leader;
use crate::quorum::message::{Acceptor, Answer, Ballot, FORMAT, Request, Response, Step};
use crate::quorum::proposal::{Progress, Proposal};
use crate::quorum::record::Lineage;
use crate::quorum::report::{Activity, Report};

/// How often the voters are asked while something hangs on their answer, and otherwise.
const URGENT_POLL: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_secs(1);

impl Member {
    /// A request that is due, and the voters to send it to. It replaces any that is still unsent,
    /// and may be lost.
    pub fn poll_requests(&mut self) -> Option<(Request, BTreeSet<Address>)> {
        if self.poll_at > self.now {
            return None;
        }
        if let Some(outbid) = self.proposal.as_ref().and_then(|proposal| proposal.outbid) {
            self.proposal = self.new_proposal(outbid.saturating_add(1));
        }
        if matches!(self.role, Role::Replica { .. }) && !self.is_adrift() {
            self.poll_at = self.now + self.tolerated_silence() / 2;
            return None;
        }
        let serial = match &mut self.role {
            Role::Leading(_, leader) => leader.ask_voters().map(|round| (leader.tenure, round)),
            _ => None,
        };
        let is_urgent = self.proposal.is_some() || serial.is_some() || self.is_adrift();
        // The jitter keeps two proposers from outbidding each other for ever.
        let period = if is_urgent { URGENT_POLL } else { POLL };
        self.poll_at = self.now + period.mul_f64(0.5 + self.rng.f64());
        let step = self.proposal.as_ref().map_or(Step::Ask, Proposal::step);
        let (group, chosen) = (self.group()?.to_owned(), self.persistent.record.clone());
        let recipients = self.known_voters.recipients(chosen.as_ref());
        let (names, report) = match &chosen {
            Some(record) if record.is_legacy && !self.known_voters.are_upgraded(record) => {
                Default::default()
            }
            _ => (self.known_voters.names.clone(), Some(self.report())),
        };
        Some((Request { group, chosen, step, names, report, serial }, recipients))
    }

    pub(super) fn report(&self) -> Report {
        Report {
            copy: self.persistent.copy,
            former: self.former.clone(),
            term: self.record().map(Record::term),
            position: self.position,
            keys: self.keys,
            activity: match &self.role {
                Role::Replica { .. } => Activity::Following,
                Role::Claiming(_) => Activity::Claiming,
                Role::Replaced => Activity::Replaced,
                Role::Leading(_, leader) if leader.is_stalled() => Activity::Stalled,
                Role::Leading(..) => Activity::Serving,
            },
            address: self.address.clone(),
            reaches: self.reaches.clone(),
        }
    }

    fn group(&self) -> Option<&str> {
        self.record().map(|record| &record.group[..]).or(self.known_voters.group())
    }

    /// Takes what came of a request.
    pub fn handle_answer(&mut self, now: Instant, from: Address, answer: Answer) {
        self.step(now, |member| match answer {
            Answer::Foreign => _ = member.known_voters.contacts.insert(from, Contact::Foreign),
            Answer::Response(response) => member.handle_response(from, *response),
        });
    }

    fn handle_response(&mut self, from: Address, mut response: Response) {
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
        let answer = LastAnswer { at: self.now, is_legacy: response.format < FORMAT };
        self.known_voters.answers.insert(response.voter, answer);
        if let Some(chosen) = response.seat.chosen.clone() {
            self.learn_record(chosen);
        }
        self.take_reports(&mut response);
        self.count_vouch(&response);
        let Some(mut proposal) = self.proposal.take() else {
            return self.settle_open_proposal(&response.seat);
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

    fn take_reports(&mut self, response: &mut Response) {
        for (report, age) in response.reports.drain(..) {
            let made = self.now.checked_sub(Duration::from_millis(age.into()));
            // A report from before this start may be this node's own, under another ID.
            let may_be_own = report.activity == Activity::Loading
                || self.former.iter().any(|it| it.copy == report.copy);
            let is_own = |made: &Instant| *made < self.started.0 && may_be_own;
            if let Some(made) = made.filter(|made| !is_own(made)) {
                self.peers.add(report, made);
            }
        }
    }

    /// Counts a voter's word that the record stands, and that it has accepted no takeover (rule 8).
    fn count_vouch(&mut self, Response { voter, seat, serial, .. }: &Response) {
        if let (Role::Leading(claim, leader), Some(record)) =
            (&mut self.role, &self.persistent.record)
            && let Some((tenure, round)) = *serial
            && tenure == leader.tenure
            && seat.chosen.as_ref() == Some(record)
            && seat.accepted.as_ref().is_none_or(|(_, next)| next.claim == *claim)
        {
            leader.note_vouch(*voter, round, self.now, record);
        }
    }

    /// Completes a proposal whose author may have died, if this node cannot go on otherwise: one
    /// that admits this copy, or one that keeps a voter from vouching for this stalled master.
    fn settle_open_proposal(&mut self, seat: &Acceptor) {
        let Some((ballot, next)) = &seat.accepted else { return };
        let is_next = self.record().is_some() && seat.chosen.as_ref() == self.record();
        let admits_me = self.is_adrift()
            && self.listing().is_none()
            && next.listing(self.persistent.copy, &self.former).is_some();
        if is_next && (admits_me || self.leader().is_some_and(Leader::is_stalled)) {
            self.proposal = self.new_proposal(ballot.number.saturating_add(1));
        }
    }

    pub(super) fn new_proposal(&mut self, number: u64) -> Option<Proposal> {
        let ballot = Ballot { number, attempt: random_id(&mut self.rng) };
        Some(match self.record() {
            Some(record) => Proposal::after(record, ballot),
            None => {
                Proposal::first(self.known_voters.founding_voters()?.into_keys().collect(), ballot)
            }
        })
    }

    pub(super) fn wants_change(&self) -> bool {
        match (&self.role, self.record()) {
            (Role::Claiming(_), None) => self.known_voters.founding_voters().is_some(),
            (Role::Claiming(claim), Some(record)) => self.next_stage(claim, record).is_some(),
            (Role::Leading(_, leader), Some(record)) => {
                let fit = leader.next_replicas(self.now, self.policy);
                let recorded = record.members.iter().filter(|&&copy| copy != record.master);
                leader.has_proposed()
                    || !fit.iter().eq(recorded)
                    || self.known_voters.next_voters(record).is_some()
                    || self.may_upgrade(leader, record)
                    || leader.missing_barrier(record).is_some()
                    || !record.is_legacy && leader.slots.is_some() && leader.slots != record.slots
            }
            _ => false,
        }
    }

    fn may_upgrade(&self, leader: &Leader, record: &Record) -> bool {
        record.is_legacy
            && self.known_voters.are_upgraded(record)
            && leader.are_followers_upgraded()
    }

    /// The record that this node would have the voters choose.
    fn next_record(&mut self) -> Option<Record> {
        let Some(record) = self.record() else {
            let Role::Claiming(claim) = &self.role else { return None };
            let (group, voters) = (self.group()?.to_owned(), self.known_voters.founding_voters()?);
            return Some(self.first_record(group, claim.id, voters));
        };
        let version = record.version.checked_add(1)?;
        let voters = self.known_voters.next_voters(record).unwrap_or_else(|| record.voters.clone());
        let (mut next, mut is_forced) = (Record { version, voters, ..record.clone() }, false);
        match &self.role {
            Role::Claiming(claim) => {
                let stage = self.next_stage(claim, record)?;
                self.stake_claim(claim, stage, &mut next);
                is_forced = stage == Stage::Recovery;
            }
            Role::Leading(_, leader) => {
                next.members = leader.next_replicas(self.now, self.policy);
                next.members.insert(self.persistent.copy);
                next.is_legacy &= !self.may_upgrade(leader, record);
                next.barrier = leader.missing_barrier(record).or(record.barrier);
                next.slots = leader.slots.clone().filter(|_| !next.is_legacy).or(next.slots);
            }
            _ => return None,
        }
        assert!(next.supersedes(Some(record)) && next.term() >= record.term());
        if let Role::Claiming(claim) = &mut self.role {
            claim.is_forced |= is_forced;
        }
        Some(next)
    }

    pub(super) fn first_record(
        &self,
        group: String,
        claim: Id,
        voters: BTreeMap<Id, Address>,
    ) -> Record {
        let (start, wall_time) = self.started;
        let founded = Reverse(wall_time.0.saturating_add((self.now - start).as_millis() as i64));
        let (line, master) = (Lineage { forced: 0, founded, founder: claim }, self.persistent.copy);
        Record {
            group,
            line,
            version: 1,
            // The data may be from an earlier group, and positions must not go back.
            epoch: Epoch::next(self.position.epoch),
            claim,
            master,
            members: [master].into(),
            voters,
            is_legacy: self.known_voters.has_legacy_voter(),
            slots: None,
            barrier: None,
        }
    }
}
