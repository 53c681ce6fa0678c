//! Keeps a link open to every other node, and a ping going on each.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use standfast_core::id::Id;
use standfast_core::time::UnixMillis;

use super::gossip::Subjects;
use super::{Bus, Io};
use crate::node::{Dialect, Outbound};
use crate::{Greeting, Host, Node};

/// Names a connection between the bus and its driver. None is ever used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u64);

/// Why a link ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closure {
    /// The other host answered that nothing listens on the port.
    Refused,
    /// Any other reason.
    Broken,
}

/// A link to a known node, for `CLUSTER LINKS`.
#[derive(Clone, Copy, Debug)]
pub struct LinkInfo {
    /// The link.
    pub link: LinkId,
    /// The node at its other end.
    pub node: Id,
    /// Whether this node opened it.
    pub outbound: bool,
    /// When it was opened.
    pub created: UnixMillis,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Link {
    To(Id),
    /// To whoever listens at this host.
    Probe(Host),
    From {
        peer: Host,
        local: Host,
        since: Instant,
        node: Option<Id>,
    },
}

#[derive(Debug, Default)]
pub(super) struct Links {
    open: HashMap<LinkId, Link>,
    opened: u64,
}

impl Links {
    pub(super) fn get(&self, link: LinkId) -> Option<Link> {
        self.open.get(&link).copied()
    }

    pub(super) fn add(&mut self, link: Link) -> LinkId {
        self.opened += 1;
        self.open.insert(LinkId(self.opened), link);
        LinkId(self.opened)
    }
}

impl Bus {
    /// Registers a connection that came from `peer` to this node's address `local`.
    pub fn accepted(&mut self, now: Instant, peer: IpAddr, local: IpAddr) -> LinkId {
        self.links.add(Link::From {
            peer: peer.into(),
            local: local.into(),
            since: now,
            node: None,
        })
    }

    /// Reports that an [`Io::Dial`] has succeeded.
    pub fn connected(&mut self, now: Instant, link: LinkId) {
        self.step(now, |bus| {
            if let Some(Link::Probe(_)) = bus.links.get(link) {
                bus.send_heartbeat(link, bus.me, Greeting::Ping, Subjects::NONE);
            }
            let Some(Link::To(id)) = bus.links.get(link) else { return };
            if let Some(outbound) = &mut bus.members[id].contact.outbound {
                outbound.connected = true;
            }
            bus.ping(id);
        });
    }

    /// Reports that a link has ended, or could not be made.
    pub fn closed(&mut self, now: Instant, link: LinkId, closure: Closure) {
        self.step(now, |bus| {
            let Some(Link::To(id)) = bus.forget_link(link) else { return };
            // The first attempts come quickly, because a refusal is what reveals a crash.
            let longest = (bus.settings.timeout() / 10).min(Duration::from_secs(1));
            let contact = &mut bus.members[id].contact;
            let delay = Duration::from_millis((1 << contact.failed_dials.min(10)) - 1);
            contact.redial_at = Some(bus.now + delay.min(longest));
            contact.failed_dials = contact.failed_dials.saturating_add(1);
            if closure == Closure::Refused {
                bus.on_refusal(id);
            }
            bus.tend(id);
        });
    }

    /// The links to and from known nodes.
    pub fn links(&self) -> impl Iterator<Item = LinkInfo> {
        self.nodes().iter().flat_map(move |node| {
            let to = node.contact.outbound.map(|outbound| (outbound.link, true, outbound.since));
            let from = node.contact.inbound.and_then(|link| match self.links.get(link)? {
                Link::From { since, .. } => Some((link, false, since)),
                Link::To(_) | Link::Probe(_) => None,
            });
            to.into_iter().chain(from).map(move |(link, outbound, since)| LinkInfo {
                link,
                node: node.id,
                outbound,
                created: self.wall_time(Some(since)),
            })
        })
    }

    /// Does whatever is due for another node, and sets its timer.
    pub(super) fn tend(&mut self, id: Id) {
        let now = self.now;
        let due = |moment: Option<Instant>| moment.is_some_and(|moment| moment <= now);
        if due(self.members[id].handshake_until) {
            tracing::warn!("Nothing answered CLUSTER MEET at {}", self.members[id].endpoint);
            return self.remove_node(id);
        }
        if due(self.dial_deadline(&self.members[id])) {
            self.redial(id);
        }
        if due(self.ping_deadline(&self.members[id])) {
            self.ping(id);
        }
        if due(self.suspicion_deadline(&self.members[id])) {
            self.suspect(id, "it does not answer");
        }
        if due(self.members[id].contact.verdict_at) {
            self.spread_verdict(id);
        }
        self.schedule(id);
    }

    /// Sets a node's timer, after a change in anything that its deadlines depend on.
    pub(super) fn schedule(&mut self, id: Id) {
        let node = &self.members[id];
        let deadlines = [
            node.handshake_until,
            self.dial_deadline(node),
            self.ping_deadline(node),
            self.suspicion_deadline(node),
            node.contact.verdict_at,
        ];
        let next = deadlines.into_iter().flatten().min();
        let former = std::mem::replace(&mut self.members[id].contact.wake_at, next);
        if former != next {
            former.map(|at| self.timers.remove(&(at, id)));
            self.timers.extend(next.map(|at| (at, id)));
        }
    }

    /// When to open a link, or to replace one that may be dead without the kernel knowing.
    fn dial_deadline(&self, node: &Node) -> Option<Instant> {
        let (contact, timeout) = (&node.contact, self.settings.timeout());
        let Some(outbound) = contact.outbound else {
            let worth_trying = node.endpoint.host.is_known() || contact.ping_sent.is_none();
            return worth_trying.then(|| contact.redial_at.unwrap_or(self.now));
        };
        let sent = contact.ping_sent?;
        let silent = sent.max(contact.heard_at.unwrap_or(sent)) + timeout / 2;
        Some(silent.min(sent + timeout * 2).max(outbound.since + timeout))
    }

    fn ping_deadline(&self, node: &Node) -> Option<Instant> {
        if node.contact.ping_sent.is_some() || node.link().is_none() {
            return None;
        }
        // A replica watches its own master closely, and so starts the clock on a failure for the
        // whole cluster, at a cost that does not grow with the cluster.
        let timeout = self.settings.timeout();
        let interval = match self.myself().master() == Some(node.id) {
            true => (timeout / 10).min(Duration::from_secs(1)),
            false => (timeout / 2).saturating_sub(node.contact.ping_lead),
        };
        Some(node.contact.pong_received.map_or(self.now, |pong| self.on_the_beat(pong + interval)))
    }

    /// Nodes that have answered at one moment would be pinged at one moment ever after, by all the
    /// others. With this lead a few pings go first, and the gossip of their answers spares the rest.
    pub(super) fn draw_ping_lead(&mut self) -> Duration {
        let exponential = -(1.0 - self.rng.f64()).ln();
        (self.settings.timeout() / 40).mul_f64(exponential.abs().min(10.0))
    }

    /// Pings a node, if there is a link to it.
    pub(super) fn ping(&mut self, id: Id) {
        let node = &mut self.members[id];
        let Some(link) = node.link() else { return };
        node.contact.ping_sent.get_or_insert(self.now);
        match node.in_handshake() {
            true => self.send_heartbeat(link, id, Greeting::Meet, Subjects::Everyone),
            false => self.send_heartbeat(link, id, Greeting::Ping, Subjects::Sample),
        }
        self.schedule(id);
    }

    /// Pings the longest unheard of a few random nodes, which keeps gossip moving when the timeout
    /// is long.
    pub(super) fn ping_someone(&mut self) {
        let nodes = self.members.all();
        let drawn = (0..5).map(|_| &nodes[self.rng.usize(..nodes.len())]);
        let idle = drawn.filter(|node| node.link().is_some() && node.contact.ping_sent.is_none());
        if let Some(id) = idle.min_by_key(|node| node.contact.pong_received).map(|node| node.id) {
            self.ping(id);
        }
    }

    /// Opens a new link to a node. The wait for its answer starts now, link or no link.
    pub(super) fn redial(&mut self, id: Id) {
        if let Some(outbound) = self.members[id].contact.outbound {
            self.close(outbound.link);
        }
        let node = &mut self.members[id];
        node.contact.ping_sent.get_or_insert(self.now);
        if node.endpoint.host.is_known() {
            let link = self.links.add(Link::To(id));
            node.contact.outbound = Some(Outbound { link, since: self.now, connected: false });
            self.outbox.ready.push_back(Io::Dial(link, node.endpoint.bus_address()));
        }
        self.schedule(id);
    }

    /// Notes that a link was opened by this node's peer, which has thereby given up any other.
    pub(super) fn attribute_link(&mut self, link: LinkId, id: Id) {
        let Some(Link::From { node: node @ None, .. }) = self.links.open.get_mut(&link) else {
            return;
        };
        *node = Some(id);
        if let Some(former) = self.members[id].contact.inbound {
            self.close(former);
        }
        self.members[id].contact.inbound = Some(link);
        // The node is back, so there is no point in waiting out a delay or a lost SYN.
        let outbound = self.members[id].contact.outbound;
        let patience = self.settings.patience();
        if outbound.is_none_or(|link| !link.connected && link.since + patience <= self.now) {
            self.redial(id);
        }
    }

    /// Hands an established link over to the node that turned out to be at its other end.
    pub(super) fn transfer_link(&mut self, from: Id, to: Id) {
        if let Some(outbound) = self.members[from].contact.outbound.take() {
            self.links.open.insert(outbound.link, Link::To(to));
            self.members[to].contact.outbound = Some(outbound);
        }
    }

    pub(super) fn close(&mut self, link: LinkId) {
        self.forget_link(link);
        self.outbox.ready.push_back(Io::Close(link));
    }

    fn forget_link(&mut self, id: LinkId) -> Option<Link> {
        let link = self.links.open.remove(&id)?;
        match link {
            Link::To(node) => {
                self.members[node].contact.outbound = None;
                // Whatever answers the next link may be another program, with the same identity.
                self.members[node].dialect = Dialect::Unknown;
            }
            Link::From { node: Some(node), .. } => self.members[node].contact.inbound = None,
            Link::From { node: None, .. } | Link::Probe(_) => {}
        }
        Some(link)
    }
}
