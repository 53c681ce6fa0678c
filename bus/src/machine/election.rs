//! A replica's bid to replace its master.
//!
//! Redis sleeps for half a second or more, in the hope that the verdict on the master and the
//! offsets of the other replicas get around meanwhile. Here the replica sends the verdict itself,
//! asks the others for their offsets, and stands as soon as they have answered.

use std::time::{Duration, Instant};

use standfast_core::id::{Epoch, Id};

use super::{Bus, Event, Milestone};
use crate::node::Dialect;
use crate::{Body, Header, Message, Node};

/// The head start of each better replica: enough for a Redis one to sleep and then win.
const RANK_DELAY: Duration = Duration::from_millis(1250);

/// How long the first request for votes gets before a second is made. It doubles from there.
const FIRST_RETRY: Duration = Duration::from_millis(40);

#[derive(Debug)]
pub(super) struct Election {
    began: Instant,
    attempts: u32,
    /// When the next request may be made, as far as the earlier ones are concerned.
    retry_at: Instant,
    wake_at: Option<Instant>,
    /// A new request does not cancel the earlier ones, so slow voters are never outrun.
    ballots: Vec<Ballot>,
}

#[derive(Debug)]
struct Ballot {
    epoch: Epoch,
    closes_at: Instant,
    voters: Vec<Id>,
}

impl Election {
    fn new(now: Instant) -> Self {
        Self { began: now, attempts: 0, retry_at: now, wake_at: None, ballots: Vec::new() }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.wake_at
    }
}

impl Bus {
    pub(super) fn advance_election(&mut self) {
        let manual = self.manual_failover_is_ready();
        if !self.may_stand(manual) {
            self.election = None;
            return;
        }
        let mut election = self.election.take().unwrap_or_else(|| {
            self.canvass();
            Election::new(self.now)
        });
        let turn = if manual { election.began } else { self.my_turn(election.began) };
        if turn.max(election.retry_at) <= self.now {
            self.request_votes(&mut election, manual);
        }
        election.wake_at = Some(turn.max(election.retry_at));
        self.election = Some(election);
    }

    fn may_stand(&self, manual: bool) -> bool {
        let Some(master) = self.myself().master().map(|id| &self.members[id]) else { return false };
        let automatic = || {
            let is_due = master.has_failed() && self.fails_over(master);
            is_due && !self.myself().no_failover && self.data_is_recent()
        };
        // Redis would not step down for a successor that takes no slots from it.
        let yields = master.is_voter() || (master.is_master() && !master.is_foreign());
        yields && self.members.coverage().voters > 0 && (manual || automatic())
    }

    /// Whether a master's failure starts an election. One without slots may be about to claim some,
    /// and only the in-sync record would keep it from doing so after it has been replaced. That
    /// risk is taken during an import, whose source keeps the slots sealed until it has an answer.
    pub(super) fn fails_over(&self, master: &Node) -> bool {
        let is_importing = self.moves.importing && master.id == self.my_head().id;
        master.is_voter()
            || (master.is_master() && (self.settings.sync_replication || is_importing))
    }

    fn data_is_recent(&self) -> bool {
        let settings = &self.settings;
        // The first timeout is what it took to notice the failure.
        let allowed = (settings.timeout())
            .saturating_mul(settings.replica_validity_factor.saturating_add(1))
            .saturating_add(settings.replica_ping_period);
        settings.replica_validity_factor == 0
            || self.fitness.in_sync
            || self.in_sync_at.is_some_and(|at| self.now.saturating_duration_since(at) <= allowed)
    }

    /// The other replicas that might stand.
    fn rivals(&self) -> impl Iterator<Item = &Node> {
        let siblings = self.members.replicas_of(self.my_head());
        let may_stand = |node: &Node| !node.no_failover && self.takes_part(node);
        siblings.filter(move |node| node.id != self.me && node.is_reachable() && may_stand(node))
    }

    /// Exchanges offsets with the other replicas.
    fn canvass(&mut self) {
        let rivals: Vec<_> = self.rivals().map(|node| node.id).collect();
        rivals.into_iter().for_each(|id| self.ping(id));
    }

    /// When this replica may stand: once the others have answered, and the better ones have had
    /// their chance.
    fn my_turn(&self, began: Instant) -> Instant {
        let (mut wait, mut rank) = (Duration::ZERO, 0);
        for rival in self.rivals().filter(|rival| rival.link().is_some()) {
            let answered = rival.contact.heard_at.is_some_and(|at| at >= began);
            if !answered {
                wait = self.settings.patience();
            }
            // Among equals the smaller ID goes first, unless it is a server that would sleep.
            let wins_ties = answered && rival.id < self.me && rival.dialect == Dialect::Standfast;
            let mine = self.replication.offset;
            rank += u32::from(rival.offset > mine || (rival.offset == mine && wins_ties));
        }
        began + wait.max(RANK_DELAY * rank)
    }

    fn request_votes(&mut self, election: &mut Election, manual: bool) {
        let epoch = self.choose_epoch(election.attempts);
        self.current_epoch = epoch;
        tracing::info!("Asking for votes to replace {} in epoch {epoch}", self.my_head());
        self.mark(self.my_head().id, Milestone::Stood(epoch));
        let life = (self.settings.timeout() * 2).max(Duration::from_secs(2));
        election.ballots.retain(|ballot| ballot.closes_at > self.now);
        election.ballots.push(Ballot { epoch, closes_at: self.now + life, voters: Vec::new() });
        let backoff = (FIRST_RETRY * (1 << election.attempts.min(10))).min(life / 2);
        election.retry_at = self.now + backoff + self.random_delay(backoff / 2);
        election.attempts = election.attempts.saturating_add(1);

        let voters = self.links_to(&self.others(Node::is_voter));
        let mut header = self.header();
        // Voters refuse a claim to slots that they have given to a rival. This node would wait for
        // ever, as it does not yield recorded slots and its master cannot outbid the rival.
        if let Some(contested) = self.contested_slots() {
            header.slots = header.slots.without(contested);
        }
        self.send(voters, Message { header, body: Body::VoteRequest { manual } });
        // If two replicas each took itself for the better one, this leaves one for the next round.
        self.canvass();
    }

    /// A voter has one vote in each epoch, so shards that stand in the same one split the vote.
    /// When that may happen, each shard takes the next epoch that is congruent to its position
    /// among the shards. Then any number of elections can succeed side by side.
    fn choose_epoch(&self, attempts: u32) -> Epoch {
        let next = self.current_epoch.next();
        let master = self.my_head();
        let voters = || self.nodes().iter().filter(|node| node.is_voter());
        let troubled = |node: &Node| !node.is_reachable() || node.link().is_none();
        if attempts == 0 && !voters().any(|node| node.id != master.id && troubled(node)) {
            return next;
        }
        let first_slot = |node: &Node| node.slots.slots().next();
        let position = voters().filter(|node| first_slot(node) < first_slot(master)).count() as u64;
        let shards = self.members.coverage().voters as u64;
        Epoch(next.0.saturating_add((position + shards - next.0 % shards) % shards))
    }

    pub(super) fn on_vote(&mut self, header: &Header) {
        let (epoch, voter) = (header.current_epoch, header.sender);
        let Some(election) = &mut self.election else { return };
        let mut open = election.ballots.iter_mut().filter(|ballot| ballot.closes_at > self.now);
        let Some(ballot) = open.find(|ballot| ballot.epoch == epoch) else { return };
        if self.members[voter].is_voter() && !ballot.voters.contains(&voter) {
            ballot.voters.push(voter);
        }
        // A master that has moved to a later epoch since would win its slots back.
        let votes = ballot.voters.len();
        if votes >= self.members.quorum() && epoch > self.my_head().config_epoch {
            tracing::warn!("Won the election of epoch {epoch}: replacing {}", self.my_head());
            self.mark(self.my_head().id, Milestone::Won { votes });
            self.take_over(epoch);
            self.events.push_back(Event::Elected(epoch));
        }
    }
}
