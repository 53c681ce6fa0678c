//! Failure detection: from one node's suspicion to the verdict of a majority, and back.

use std::time::{Duration, Instant};

use standfast_core::id::Id;

use super::{Bus, Milestone};
use crate::{Body, Health, Node};

impl Bus {
    /// How many masters have recently said that they cannot reach a node.
    pub fn failure_reports(&self, node: &Node) -> usize {
        node.reports.iter().filter(|&(&reporter, &at)| self.report_counts(reporter, at)).count()
    }

    fn report_counts(&self, reporter: Id, at: Instant) -> bool {
        self.is_recent(at) && self.node(reporter).is_some_and(Node::is_voter)
    }

    fn is_recent(&self, at: Instant) -> bool {
        self.now < at + self.settings.timeout() * 2
    }

    /// When a node's silence becomes suspicious.
    ///
    /// Alone, this node waits until a ping has gone unanswered for the whole timeout. If another
    /// has already waited that long, it is enough to have heard nothing for as long either.
    /// Otherwise the verdict would wait for the masters that happened to ping last, by up to half
    /// the timeout.
    pub(super) fn suspicion_deadline(&self, node: &Node) -> Option<Instant> {
        let contact = &node.contact;
        let sent = contact.ping_sent.filter(|_| node.is_reachable() && !node.in_handshake())?;
        let timeout = self.settings.timeout();
        let accused = contact.accused_at.is_some_and(|at| self.is_recent(at));
        let unanswered = sent + if accused { self.settings.patience() } else { timeout };
        let silent = contact.heard_at.unwrap_or(sent) + timeout;
        Some(unanswered.max(silent).max(self.lenient_until))
    }

    /// If this process did not run for a while, the silence of others says nothing about them.
    pub(super) fn allow_for_stall(&mut self, stall: Duration) {
        if stall > self.settings.patience() {
            self.lenient_until = self.now + self.settings.patience();
        }
        if stall > self.settings.timeout() {
            tracing::warn!("The cluster bus did not run for {} ms", stall.as_millis());
            self.begin_rejoin();
        }
    }

    /// A node that used to answer and now refuses connections has no process any more. Waiting
    /// for the timeout only helps if no replica could take over, as the node may soon be back.
    pub(super) fn on_refusal(&mut self, id: Id) {
        let node = &self.members[id];
        let crashed = self.settings.failover_on_crash && node.contact.reached;
        if crashed && node.is_reachable() && self.is_replaceable(node) {
            self.mark(id, Milestone::Crashed);
            self.suspect(id, "it refuses connections");
        } else if crashed && node.has_failed() {
            self.mark(id, Milestone::Crashed);
        }
    }

    fn is_replaceable(&self, node: &Node) -> bool {
        let mut replicas = self.members.replicas_of(node);
        self.fails_over(node) && replicas.any(|it| !it.has_failed() && !it.no_failover)
    }

    pub(super) fn suspect(&mut self, id: Id, reason: &str) {
        tracing::info!("Suspecting node {}: {reason}", self.members[id]);
        self.set_health(id, Health::Suspected);
        if self.myself().is_voter() || self.myself().master() == Some(id) {
            self.alarm.request();
        }
        self.judge(id);
    }

    /// Tells the voters and the suspects' replicas at once, instead of with the next heartbeat.
    pub(super) fn raise_alarm(&mut self) {
        if !self.suspects.is_empty() {
            let bereft = |node: &Node| node.master().is_some_and(|id| self.suspects.contains(&id));
            self.tell(&self.others(|node| node.is_voter() || bereft(node)), &[]);
        }
    }

    /// Handles gossip that `accuser` cannot reach a node.
    pub(super) fn on_accusation(&mut self, accuser: Id, id: Id) {
        let counts = self.members[accuser].is_voter();
        let node = &mut self.members[id];
        let earlier = node.contact.accused_at.replace(self.now);
        if counts {
            node.reports.insert(accuser, self.now);
        }
        if node.has_failed() {
            return;
        }
        if node.is_reachable() {
            let idle = node.contact.ping_sent.is_none();
            if idle && earlier.is_none_or(|at| at + self.settings.patience() <= self.now) {
                self.ping(id);
            }
            self.tend(id);
        }
        self.judge(id);
    }

    /// Declares a suspect failed if a majority of the voters agree.
    fn judge(&mut self, id: Id) {
        let needed = self.members.quorum() - usize::from(self.myself().is_voter());
        let node = &mut self.members[id];
        if node.health != Health::Suspected || node.reports.len() < needed {
            return;
        }
        // Dropping what no longer counts keeps the next report from causing another pass.
        let mut reports = std::mem::take(&mut node.reports);
        reports.retain(|&reporter, &mut at| self.report_counts(reporter, at));
        let agreed = reports.len() >= needed;
        self.members[id].reports = reports;
        if agreed {
            // All voters get here at about the same moment. Each waits a little, and the first to
            // speak spares the rest, or a large cluster would drown in verdicts.
            let delay = self.random_delay(Duration::from_millis(2) * self.nodes().len() as u32);
            self.members[id].contact.verdict_at = Some(self.now + delay);
            self.condemn(id);
        }
    }

    /// Handles another node's word that a majority cannot reach `id`.
    pub(super) fn on_verdict(&mut self, id: Id) {
        if self.trusts(id) {
            self.members[id].contact.verdict_at = None;
            if !self.members[id].has_failed() {
                self.condemn(id);
            }
        }
    }

    fn condemn(&mut self, id: Id) {
        tracing::warn!("Node {} has failed", self.members[id]);
        self.set_health(id, Health::Failed { since: self.now });
        // On each link this goes ahead of the request for a vote, which would be refused without.
        if self.myself().master() == Some(id) {
            self.spread_verdict(id);
        }
        self.schedule(id);
    }

    pub(super) fn spread_verdict(&mut self, id: Id) {
        self.members[id].contact.verdict_at = None;
        self.send_to(&self.others(|node| node.id != id), Body::Fail(id));
    }

    /// Handles a node's answer to a ping.
    pub(super) fn on_answer(&mut self, id: Id) {
        let lead = self.draw_ping_lead();
        let contact = &mut self.members[id].contact;
        contact.ping_sent = None;
        contact.pong_received = Some(self.now);
        contact.ping_lead = lead;
        contact.reached = true;
        contact.failed_dials = 0;
        contact.verdict_at = None;
        let node = &self.members[id];
        let recovered = match node.health {
            Health::Reachable => false,
            Health::Suspected => true,
            // An election may be under way. It gets its time, so that all nodes see one outcome.
            Health::Failed { since } => !self.is_replaceable(node) || !self.is_recent(since),
        };
        if recovered {
            tracing::info!("Node {node} is reachable again");
            self.set_health(id, Health::Reachable);
        }
        self.schedule(id);
    }

    pub(super) fn set_health(&mut self, id: Id, health: Health) {
        self.mark_health(id, health);
        let had_failed = self.members[id].has_failed();
        self.members.set_health(id, health);
        if had_failed != self.members[id].has_failed() {
            self.topology_changed();
        }
        match health {
            Health::Suspected => self.suspects.insert(id),
            _ => self.suspects.remove(&id),
        };
    }
}
