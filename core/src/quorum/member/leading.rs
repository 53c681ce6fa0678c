//! A member as the recorded master: its replicas' links, and the replies that wait for them.

use std::time::{Duration, Instant};

use super::{Member, Policy, Role};
use crate::id::ReplicationOffset;
use crate::quorum::leader::Leader;
use crate::quorum::{CopyId, Position, Record, Round, Slots, Ticket, Verdict};

impl Member {
    /// What a master shows a replica that connects: its record, and its tenure's number. The link
    /// must end with that tenure.
    pub fn offer(&self) -> Option<(&Record, u64)> {
        self.record().zip(self.leader().map(|leader| leader.tenure))
    }

    /// Says at which position the node begins to serve in `tenure`.
    pub fn begin_serving(&mut self, now: Instant, tenure: u64, position: Position) {
        self.as_leader(now, tenure, |leader, _| leader.took_over_at = Some(position));
    }

    /// Whether this master's tenure began with the loss of data being accepted.
    pub fn was_forced(&self) -> bool {
        self.leader().is_some_and(|leader| leader.was_forced)
    }

    /// Has this master, if it is the recorded one, change the record's slots (rule 9).
    pub fn record_slots(&mut self, now: Instant, slots: Slots) {
        self.as_leader(now, self.tenures, |leader, _| leader.slots = Some(slots));
    }

    /// A replica that took the offer of `tenure` has begun to get the stream.
    pub fn attach(&mut self, now: Instant, tenure: u64, copy: CopyId) {
        self.as_leader(now, tenure, |leader, _| leader.attach(copy, now));
    }

    /// [`Member::attach`], for a replica that knows only the first format of records.
    pub fn attach_legacy(&mut self, now: Instant, tenure: u64, copy: CopyId) {
        self.as_leader(now, tenure, |leader, _| {
            leader.attach(copy, now);
            leader.note_legacy(copy);
        });
    }

    /// A link that [`Member::attach`] told of has ended.
    pub fn detach(&mut self, now: Instant, tenure: u64, copy: CopyId) {
        self.as_leader(now, tenure, |leader, policy| leader.detach(copy, now, policy));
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

    /// While this master is stalled: how much of the stream its clients may see (rule 8).
    pub fn stalled_at(&self) -> Option<ReplicationOffset> {
        self.leader().filter(|leader| leader.is_stalled())?.safe_offset()
    }

    /// The latest round that the voters have vouched for, in place of the members.
    pub fn vouched(&self) -> Round {
        let leader = self.leader().zip(self.record());
        let leader = leader.filter(|(leader, record)| leader.missing_barrier(record).is_none());
        leader.map(|(leader, _)| leader.vouched()).unwrap_or_default()
    }

    /// Whether pending replies may go, provided that they show nothing past [`Member::stalled_at`].
    pub fn is_vouched_for(&self, ticket: Ticket) -> bool {
        ticket.tenure == self.tenures && !ticket.writes && ticket.round <= self.vouched()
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

    /// [`Member::start_round`], when the stream has reached `offset`.
    pub fn start_round_at(&mut self, tenure: u64, offset: ReplicationOffset) -> Option<Round> {
        let leader = self.leader_mut(tenure)?;
        let round = leader.start_round();
        leader.note_offset(offset);
        Some(round)
    }

    /// How many replicas the record lists, less those that this master has lost or has yet to meet.
    pub fn replicas_in_sync(&self) -> usize {
        let listed = self.record().map_or(0, |record| record.members.len().saturating_sub(1));
        self.leader().map_or(listed, |leader| leader.replicas_in_sync(self.now, self.policy))
    }

    /// For how long the oldest reply that waits has been waiting.
    pub fn commit_lag(&self, now: Instant) -> Duration {
        let leader = self.leader().filter(|leader| !leader.is_stalled());
        let since = leader.and_then(Leader::waiting_since);
        since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    pub(super) fn leader(&self) -> Option<&Leader> {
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
}
