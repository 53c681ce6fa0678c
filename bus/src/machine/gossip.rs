//! What nodes tell each other about third parties.

use std::time::Duration;

use standfast_core::id::Id;

use super::Bus;
use crate::{Gossip, Node, NodeFlags, Role};

/// The most entries in one heartbeat, suspects aside.
const MAX_ENTRIES: usize = 2048;

impl Bus {
    /// The subjects of an ordinary heartbeat: a tenth of the nodes, as Redis peers expect.
    pub(super) fn sample(&mut self) -> Vec<Id> {
        let nodes = self.members.all();
        let wanted = (nodes.len() / 10).clamp(3, MAX_ENTRIES);
        // Each node orders its table differently, so neighbours in it are as good as any.
        let (before, after) = nodes.split_at(self.rng.usize(..nodes.len()));
        let others = after.iter().chain(before).filter(|node| node.id != self.me);
        others.take(wanted).map(|node| node.id).collect()
    }

    /// The subjects of a first meeting, which lets a new node learn the cluster in one step.
    pub(super) fn everyone(&self) -> Vec<Id> {
        self.others(Node::is_reachable)
    }

    /// The entries about `subjects`, about every suspect, and about failures that concern `to`.
    pub(super) fn gossip_for(&self, to: Id, mut subjects: Vec<Id>) -> Vec<Gossip> {
        subjects.truncate(MAX_ENTRIES);
        let concerns = [Some(to), self.node(to).and_then(Node::master)];
        let failed =
            concerns.into_iter().filter_map(|id| self.node(id?).filter(|n| n.has_failed()));
        let ordinary = subjects.into_iter().filter_map(|id| self.node(id)).filter(|node| {
            let is_news = node.id != to && node.endpoint.host.is_known() && !node.in_handshake();
            // A node that is out of reach and has no slots is not worth spreading.
            is_news && (node.is_voter() || node.contact.outbound.is_some())
        });
        let suspects = self.suspects.iter().map(|&id| &self.members[id]);
        let seconds = |moment| self.wall_time(moment).seconds() as u32;
        let entry = |node: &Node| Gossip {
            id: node.id,
            endpoint: node.endpoint,
            flags: node.flags(),
            ping_sent: seconds(node.contact.ping_sent),
            pong_received: seconds(node.contact.pong_received),
        };
        let ordinary = ordinary.filter(|node| !self.suspects.contains(&node.id));
        ordinary.chain(suspects).chain(failed).map(entry).collect()
    }

    pub(super) fn learn_gossip(&mut self, sender: Id, entries: &[Gossip]) {
        for entry in entries {
            let unreachable = entry.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
            if !self.members.contains(entry.id) {
                self.discover(entry);
            } else if entry.id == sender || !self.trusts(entry.id) {
                continue;
            } else if unreachable {
                self.on_accusation(sender, entry.id);
            } else {
                self.on_good_report(sender, entry);
            }
        }
    }

    fn discover(&mut self, entry: &Gossip) {
        let unusable = entry.flags.intersects(NodeFlags::NO_ADDRESS | NodeFlags::HANDSHAKE);
        if unusable || !entry.endpoint.host.is_known() || self.banned.contains_key(&entry.id) {
            return;
        }
        let mut node = Node::new(entry.id, entry.endpoint);
        if entry.flags.contains(NodeFlags::REPLICA) {
            node.role = Role::Replica(None);
        }
        self.add_node(node);
    }

    fn on_good_report(&mut self, sender: Id, entry: &Gossip) {
        let age = self.wall_time(Some(self.now)).0 - i64::from(entry.pong_received) * 1000;
        let watched = self.myself().master() == Some(entry.id);
        let node = &mut self.members[entry.id];
        node.reports.remove(&sender);
        if !node.is_reachable() {
            // The sender reaches it and this node does not, perhaps because it has moved.
            if entry.endpoint.host.is_known() && !entry.flags.contains(NodeFlags::NO_ADDRESS) {
                self.relocate(entry.id, entry.endpoint);
            }
        } else if !watched && node.contact.ping_sent.is_none() && node.reports.is_empty() {
            // Another node's pong saves a ping. A time in the future means that clocks disagree.
            let age = u64::try_from(age).ok().map(Duration::from_millis);
            let answered = age.and_then(|age| self.now.checked_sub(age));
            node.contact.pong_received = node.contact.pong_received.max(answered);
        }
    }
}
