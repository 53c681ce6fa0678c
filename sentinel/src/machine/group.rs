//! One master, its replicas, and the other sentinels that watch them.
//!
//! [`Group::advance`] takes every step that the group's state allows. It runs after each piece of
//! news and at each deadline, so no step waits for a tick. The steps are in the modules beside
//! this one: `detection`, `election`, `choice`, `failover`, `handover`, `repair` and the rest.

use std::iter;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};
use standfast_core::resp::Frame;
use standfast_metrics::FailoverStats;

use super::GroupName;
use super::context::{Context, Task};
use super::disk::Revision;
use super::election::{Hold, Vote};
use super::failover::Failover;
use super::handover::Plan;
use super::io::Severity::{self, Notice, Warning};
use super::link::{LinkId, Purpose, Request};
use super::node::Node;
use super::peer::Peer;
use super::report::Report;
use super::roster::Survey;
use crate::config::{GroupConfig, Policy};

/// The most replicas, and the most peers, that a group keeps track of.
const MAX_MEMBERS: usize = 512;
pub(super) const INFO_PERIOD: Duration = Duration::from_secs(10);
const URGENT_INFO_PERIOD: Duration = Duration::from_secs(1);
const MAX_PING_PERIOD: Duration = Duration::from_secs(1);
const MIN_PING_PERIOD: Duration = Duration::from_millis(5);

#[derive(Debug)]
pub(super) struct Group {
    pub(super) name: GroupName,
    /// The ID that `sync-replication` has given the group. Once known, it never changes.
    pub(super) identity: Option<Id>,
    pub(super) policy: Policy,
    pub(super) config_epoch: Epoch,
    /// When this sentinel took that epoch on.
    pub(super) configured: Instant,
    pub(super) master: Node,
    pub(super) replicas: Vec<Node>,
    pub(super) peers: Vec<Peer>,
    /// When the master was found to have restarted, until it serves again.
    pub(super) rebooted: Option<Instant>,
    /// Since when a quorum has agreed that the master is down.
    pub(super) agreed_down_since: Option<Instant>,
    pub(super) vote: Vote,
    /// The last change to the vote or to the configuration epoch.
    revision: Revision,
    pub(super) hold: Hold,
    /// How many elections in a row have had no winner.
    pub(super) splits: u32,
    pub(super) failover: Failover,
    /// When the peers were last asked whether a stray replica may be corrected.
    pub(super) consulted: Option<Instant>,
    /// The wish to replace a master that is not down.
    pub(super) plan: Option<Plan>,
    /// When a master that was shutting down was last replaced.
    pub(super) left: Option<Instant>,
    /// Whether the master has restarted under the present configuration.
    pub(super) master_restarted: bool,
    /// The latest survey of which sentinels the peers know.
    pub(super) surveyed: Option<Survey>,
    pub(super) seeds_greeted: Option<Instant>,
    pub(super) elections: u64,
    pub(super) elections_won: u64,
    pub(super) failovers: FailoverStats,
}

impl Group {
    pub(super) fn new(ctx: &mut Context, name: GroupName, config: GroupConfig) -> Self {
        let mut group = Self {
            name,
            identity: None,
            policy: config.policy,
            config_epoch: config.config_epoch,
            configured: ctx.now(),
            master: Node::new(ctx, config.master),
            replicas: Vec::new(),
            peers: Vec::new(),
            rebooted: None,
            agreed_down_since: None,
            vote: Vote { epoch: config.leader_epoch, leader: None },
            revision: ctx.disk.note_change(),
            hold: Hold::None,
            splits: 0,
            failover: Failover::Idle,
            consulted: None,
            plan: None,
            left: None,
            master_restarted: false,
            surveyed: None,
            seeds_greeted: None,
            elections: 0,
            elections_won: 0,
            failovers: FailoverStats::default(),
        };
        for address in config.replicas {
            group.add_replica(ctx, address);
        }
        for (address, id) in config.peers {
            group.add_peer(ctx, address, id);
        }
        group.tune(ctx);
        group
    }

    pub(super) fn config(&self, ctx: &Context) -> GroupConfig {
        GroupConfig {
            master: ctx.lasting_address(self.master.link),
            policy: self.policy.clone(),
            config_epoch: self.config_epoch,
            leader_epoch: self.vote.epoch,
            replicas: self.replicas.iter().map(|node| ctx.lasting_address(node.link)).collect(),
            peers: self.established().map(|p| (ctx.lasting_address(p.link), p.id)).collect(),
        }
    }

    /// Has a new vote or configuration saved. Until it is, no other sentinel hears of it.
    pub(super) fn commit(&mut self, ctx: &mut Context) {
        self.revision = ctx.disk.note_change();
    }

    pub(super) fn is_durable(&self, ctx: &Context) -> bool {
        ctx.disk.holds(self.revision)
    }

    pub(super) fn release(&self, ctx: &mut Context) {
        self.nodes().for_each(|node| node.release(ctx, &self.name));
        self.peers.iter().for_each(|peer| ctx.release(peer.link, &self.name));
    }

    /// Brings the links in line with the members and the options, and has the group advanced.
    pub(super) fn tune(&self, ctx: &mut Context) {
        let mut tune = |link, period| ctx.tune(link, &self.name, &self.policy, period);
        for node in self.nodes() {
            let is_master = node.link == self.master.link;
            tune(node.link, if is_master { self.heartbeat() } else { self.ping_period(2) });
            tune(node.hello_link, MAX_PING_PERIOD);
        }
        self.peers.iter().for_each(|peer| tune(peer.link, self.ping_period(2)));
        ctx.wake(Task::Group(self.name.clone()));
    }

    /// How often the master is pinged. Its silence is noticed this much after the timeout, at most.
    pub(super) fn heartbeat(&self) -> Duration {
        self.ping_period(10)
    }

    fn ping_period(&self, pings_per_timeout: u32) -> Duration {
        (self.policy.down_after / pings_per_timeout).clamp(MIN_PING_PERIOD, MAX_PING_PERIOD)
    }

    /// The master, then the replicas.
    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node> {
        iter::once(&self.master).chain(&self.replicas)
    }

    pub(super) fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        iter::once(&mut self.master).chain(&mut self.replicas)
    }

    pub(super) fn node_mut(&mut self, link: LinkId) -> Option<&mut Node> {
        self.nodes_mut().find(|node| node.link == link)
    }

    pub(super) fn peer_mut(&mut self, link: LinkId) -> Option<&mut Peer> {
        self.peers.iter_mut().find(|peer| peer.link == link)
    }

    /// More than half of the known sentinels, this one included.
    pub(super) fn majority(&self) -> usize {
        self.peers.len().div_ceil(2) + 1
    }

    /// How many votes a leader needs.
    pub(super) fn votes_needed(&self) -> usize {
        self.majority().max(self.policy.quorum)
    }

    /// Whether enough sentinels are in reach to elect a leader.
    pub(super) fn can_elect(&self, ctx: &Context) -> bool {
        1 + self.peers.iter().filter(|peer| peer.down_since.is_none()).count()
            >= self.votes_needed()
            && ctx.tilt_since.is_none()
    }

    /// Adds a replica, unless it is known or there is no room.
    pub(super) fn add_replica(&mut self, ctx: &mut Context, address: Address) -> Option<LinkId> {
        if self.replicas.len() >= MAX_MEMBERS || self.nodes().any(|n| n.is_at(ctx, &address)) {
            return None;
        }
        self.replicas.push(Node::new(ctx, address));
        self.replicas.last().map(|node| node.link)
    }

    /// Adds a peer, unless its ID or its address is known or there is no room.
    pub(super) fn add_peer(&mut self, ctx: &mut Context, at: Address, id: Id) -> Option<LinkId> {
        let known = |peer: &Peer| peer.id == id || ctx.link(peer.link).leads_to(&at);
        if id == ctx.id || self.peers.len() >= MAX_MEMBERS || self.peers.iter().any(known) {
            return None;
        }
        let link = ctx.acquire(at, Purpose::Peer);
        self.peers.push(Peer::new(id, link, ctx.now()));
        Some(link)
    }

    pub(super) fn advance(&mut self, ctx: &mut Context) {
        if ctx.tilt_since.is_none() {
            self.detect_failures(ctx);
            self.review_plan(ctx);
            self.advance_failover(ctx);
            self.ask_peers(ctx);
            self.repair(ctx);
            self.review_peers(ctx);
        }
        self.record_calm(ctx);
        self.brief_nodes(ctx);
        self.send_hellos(ctx);
        let troubled = self.master.down_since.is_some() || self.failover.is_under_way();
        for node in self.nodes_mut() {
            let urgent = troubled || node.upstream().is_some_and(|upstream| !upstream.connected);
            node.refresh(ctx, if urgent { URGENT_INFO_PERIOD } else { INFO_PERIOD });
        }
    }

    pub(super) fn handle_opened(&mut self, ctx: &mut Context, link: LinkId) {
        self.doubt_node(ctx, link);
        if let Some(peer) = self.peer_mut(link) {
            (peer.hello_sent, peer.asked) = (None, None);
        } else if let Some(node) = self.node_mut(link) {
            (node.opened, node.hello_sent, node.briefing) = (ctx.now(), None, None);
            node.stir(ctx);
        }
    }

    pub(super) fn handle_reply(
        &mut self,
        ctx: &mut Context,
        link: LinkId,
        (request, asked): (&Request, Instant),
        reply: &Frame,
    ) {
        match request {
            Request::Info => {
                let text = String::from_utf8_lossy(reply.as_bytes().unwrap_or_default());
                if let Some(report) = Report::parse(text.into_owned(), asked)
                    && self.check_node(ctx, link, &report)
                {
                    self.discover_upstream(ctx, link, &report);
                    self.handle_report(ctx, link, report);
                }
            }
            Request::Order => self.handle_order_reply(ctx, link, reply),
            Request::Opinion(_, ballot) => self.handle_opinion(ctx, link, asked, *ballot, reply),
            Request::View(_) => self.handle_view(link, asked, reply),
            Request::Roster(_) => self.handle_roster(link, asked, reply),
            Request::Handover => self.handle_handover_reply(ctx, reply),
            Request::Notice | Request::Auth | Request::Subscribe | Request::Ping => {}
        }
    }

    fn handle_order_reply(&mut self, ctx: &mut Context, link: LinkId, reply: &Frame) {
        let Some(node) = self.node_mut(link) else { return };
        node.stir(ctx);
        if let Frame::Error(error) = reply {
            return tracing::warn!(
                "{} refused to change its role: {error}",
                ctx.link(link).address
            );
        }
        // A longer text says that it followed this master already.
        if reply.as_str() == Some("OK") && !node.keeps_clients {
            node.dismiss_clients(ctx);
        }
        node.save_role(ctx);
    }

    fn handle_report(&mut self, ctx: &mut Context, link: LinkId, report: Report) {
        let is_master = link == self.master.link;
        let Some(node) = self.node_mut(link) else { return };
        let before = node.report.take();
        let rebooted = before.as_ref().is_some_and(|before| before.run_id != report.run_id);
        let was_master = before.as_ref().map_or(is_master, Report::is_master);
        if rebooted || before.as_ref().is_none_or(|before| before.follows() != report.follows()) {
            node.role_since = ctx.now();
            node.turned = before.is_some() && !rebooted;
        }
        node.priority = report.upstream.as_ref().map_or(node.priority, |u| u.priority);
        // With `sync-replication`, a node also introduces itself just because it has no master.
        node.newcomer &= before.is_some() || report.sync.is_none() || report.restarted;
        let took_over = report.serves() && !before.as_ref().is_some_and(Report::serves);
        let (says_master, listed) = (report.is_master(), report.replicas.clone());
        node.report = Some(report);

        if rebooted {
            self.event(ctx, Notice, "+reboot", link);
            self.rebooted = if is_master { Some(ctx.now()) } else { self.rebooted };
            self.master_restarted |= is_master;
        }
        if is_master && (rebooted || says_master != was_master) {
            self.replicas.iter_mut().for_each(|replica| replica.stir(ctx));
        }
        if took_over && !is_master {
            self.master.stir(ctx);
        }
        if says_master != was_master {
            let channel = if says_master == is_master { "+role-change" } else { "-role-change" };
            let role = if says_master { "master" } else { "slave" };
            let message = format!("{} new reported role is {role}", self.describe(ctx, link));
            self.notify(ctx, Notice, channel, message);
        }
        if is_master && says_master {
            listed.into_iter().for_each(|address| self.discover_replica(ctx, address, false));
        }
        self.merge_duplicate(ctx, link);
    }

    pub(super) fn discover_replica(&mut self, ctx: &mut Context, address: Address, newcomer: bool) {
        if ctx.options.admits(&address)
            && let Some(link) = self.add_replica(ctx, address)
        {
            self.node_mut(link).into_iter().for_each(|node| node.newcomer = newcomer);
            self.tune(ctx);
            self.event(ctx, Notice, "+slave", link);
            ctx.save();
        }
    }

    /// Keeps one entry for a process that is known under two addresses. Otherwise the master
    /// could be taken for a stray replica, and be told to follow itself.
    fn merge_duplicate(&mut self, ctx: &mut Context, link: LinkId) {
        let Some(run_id) = self.node_mut(link).and_then(|node| node.run_id()) else { return };
        let same = |(_, node): &(usize, &Node)| node.run_id() == Some(run_id);
        let twins: Vec<_> =
            self.nodes().enumerate().filter(same).map(|(i, n)| (i, n.link)).collect();
        let [(_, kept), (position, _), ..] = twins[..] else { return };
        let duplicate = self.replicas.remove(position - 1);
        let alias = ctx.link(duplicate.link).address.clone();
        if let Some(node) = self.node_mut(kept) {
            node.add_alias(alias, ctx.now());
        }
        duplicate.release(ctx, &self.name);
        ctx.save();
    }

    /// Publishes an event about the member at the end of `link`.
    pub(super) fn event(
        &self,
        ctx: &mut Context,
        severity: Severity,
        channel: &'static str,
        link: LinkId,
    ) {
        self.record_event(ctx, channel, link);
        self.notify(ctx, severity, channel, self.describe(ctx, link));
    }

    /// Publishes a warning about the master, with `details` after its description.
    pub(super) fn warn(&self, ctx: &mut Context, channel: &'static str, details: &str) {
        self.record_event(ctx, channel, self.master.link);
        let message = format!("master {} {details}", self.label(ctx));
        self.notify(ctx, Warning, channel, message.trim_end().to_owned());
    }

    pub(super) fn notify(
        &self,
        ctx: &mut Context,
        severity: Severity,
        channel: &'static str,
        message: String,
    ) {
        if severity == Warning {
            ctx.run_script(&self.policy.notification_script, &[channel, &message]);
        }
        ctx.publish(severity, channel, message);
    }

    /// A member, in the words that events use.
    pub(super) fn describe(&self, ctx: &Context, link: LinkId) -> String {
        let address = ctx.public_address(link);
        let Address { host, port } = &address;
        match self.peers.iter().find(|peer| peer.link == link) {
            Some(peer) => format!("sentinel {} {host} {port} @ {}", peer.id, self.label(ctx)),
            None if link == self.master.link => format!("master {} {host} {port}", self.name),
            None => format!("slave {address} {host} {port} @ {}", self.label(ctx)),
        }
    }

    /// The group's name and master. The events of one failover all name the master that failed.
    fn label(&self, ctx: &Context) -> String {
        let Address { host, port } = match &self.failover {
            Failover::Repointing(repointing) => repointing.old_master.clone(),
            _ => ctx.public_address(self.master.link),
        };
        format!("{} {host} {port}", self.name)
    }
}
