//! How nodes join, move and leave.

use std::time::Duration;

use standfast_core::id::Id;

use super::Bus;
use crate::{Endpoint, Greeting, Header, Host, Node, Transfer};

/// How long gossip about a forgotten node is ignored, for the others to forget it too.
pub(super) const BAN: Duration = Duration::from_secs(60);

/// A cluster cannot use more masters than slots. The limit bounds what gossip can allocate.
const MAX_NODES: usize = 32_768;

impl Bus {
    /// Starts a handshake with whichever node listens at `endpoint`.
    pub(super) fn begin_handshake(&mut self, endpoint: Endpoint) {
        if self.nodes().iter().any(|node| node.in_handshake() && node.endpoint == endpoint) {
            return;
        }
        let until = self.now + self.settings.timeout().max(Duration::from_secs(1));
        let id = self.random_id();
        self.add_node(Node { handshake_until: Some(until), ..Node::new(id, endpoint) });
    }

    /// Handles the addresses in a ping or a meet that came from `peer` to `local`.
    pub(super) fn on_greeting(&mut self, header: &Header, kind: Greeting, peer: Host, local: Host) {
        // Short of being told, a node can only know its address from where others find it.
        let mine = self.myself().endpoint.host;
        let is_first = self.trusts(header.sender) && !std::mem::replace(&mut self.reached, true);
        let credible = kind == Greeting::Meet || !mine.is_known() || is_first;
        if credible && mine != local && !self.settings.announced.host.is_known() {
            tracing::info!("Other nodes reach this one at {local}");
            self.myself_mut().endpoint.host = local;
            self.topology_changed();
        }
        let mut endpoint = header.endpoint;
        if !endpoint.host.is_known() {
            endpoint.host = peer;
        }
        if self.trusts(header.sender) {
            self.relocate(header.sender, endpoint);
        } else if kind == Greeting::Meet
            && !self.members.contains(header.sender)
            && self.add_node(Node::new(header.sender, endpoint))
        {
            self.welcome(header.sender);
        }
    }

    /// Checks that a pong on the link to `expected` is from that node, or ends its handshake.
    /// Says whether the link now leads to the sender.
    pub(super) fn identify(&mut self, expected: Id, header: &Header) -> bool {
        let (node, sender) = (&self.members[expected], header.sender);
        if !node.in_handshake() {
            if sender != expected {
                tracing::warn!("Node {node} has lost its address to node {sender}");
                self.relocate(expected, Endpoint::default());
            }
            return sender == expected;
        }
        let mut endpoint = Endpoint { host: node.endpoint.host, ..header.endpoint };
        if header.endpoint.host.is_known() {
            endpoint.host = header.endpoint.host;
        }
        let is_new = !self.members.contains(sender);
        if is_new {
            self.members.insert(Node::new(sender, endpoint));
            self.transfer_link(expected, sender);
            self.welcome(sender);
        } else if self.trusts(sender) {
            self.relocate(sender, endpoint);
        }
        self.remove_node(expected);
        is_new
    }

    fn welcome(&mut self, id: Id) {
        tracing::info!("Met node {}", self.members[id]);
        self.banned.remove(&id);
        self.newcomers.push(id);
        self.announcement.request();
    }

    /// Says whether there was room.
    pub(super) fn add_node(&mut self, node: Node) -> bool {
        let (id, fits) = (node.id, self.nodes().len() < MAX_NODES);
        if fits {
            self.members.insert(node);
            self.durability.save_soon();
            self.tend(id);
        }
        fits
    }

    pub(super) fn relocate(&mut self, id: Id, endpoint: Endpoint) {
        let node = &mut self.members[id];
        if node.endpoint != endpoint {
            node.endpoint = endpoint;
            node.contact.reached = false;
            if endpoint.host.is_known() {
                tracing::info!("Node {id} has moved to {endpoint}");
            }
            self.topology_changed();
            self.redial(id);
        }
    }

    pub(super) fn learn_forgotten(&mut self, sender: Id, forgotten: &[(Id, Duration)]) {
        for &(id, ban) in forgotten {
            if id != sender && self.trusts(id) && self.myself().master() != Some(id) {
                self.ban(id, ban.min(BAN));
            }
        }
    }

    pub(super) fn ban(&mut self, id: Id, period: Duration) {
        tracing::info!("Forgetting node {}", self.members[id]);
        self.banned.insert(id, self.now + period);
        self.remove_node(id);
    }

    pub(super) fn remove_node(&mut self, id: Id) {
        let contact = &self.members[id].contact;
        let links = [contact.outbound.map(|outbound| outbound.link), contact.inbound];
        links.into_iter().flatten().for_each(|link| self.close(link));
        if let Some(at) = self.members.remove(id).contact.wake_at {
            self.timers.remove(&(at, id));
        }
        self.suspects.remove(&id);
        self.transfers.retain(|_, transfer| {
            ![Transfer::MigratingTo(id), Transfer::ImportingFrom(id)].contains(transfer)
        });
        self.topology_changed();
    }

    /// Moves a master and its replicas into a shard.
    pub(super) fn set_shard(&mut self, master: Id, shard: Id) {
        if self.members[master].shard != shard {
            for id in self.members[master].replicas.clone().into_iter().chain([master]) {
                self.members[id].shard = shard;
            }
            self.reconfigured = true;
            self.durability.save_soon();
        }
    }
}
