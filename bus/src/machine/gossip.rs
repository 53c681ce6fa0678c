//! What nodes tell each other about third parties.

use std::time::Duration;

use standfast_core::id::Id;

use super::Bus;
use crate::{Gossip, Health, Node, NodeFlags, Role};

/// The most entries in one heartbeat, suspects aside.
const MAX_ENTRIES: usize = 2048;

/// The least entries in an ordinary heartbeat.
const MIN_SAMPLE: usize = 3;

/// How many heartbeats in a second carry a full sample. That is several times what a cluster of any
/// size needs to keep its news fresh, and spares it the gossip of a burst, as when all nodes meet.
pub(super) const SAMPLES_PER_SECOND: u32 = 100;

/// Whom a heartbeat gossips about, besides the suspects.
#[derive(Clone, Copy)]
pub(super) enum Subjects<'a> {
    /// A tenth of the nodes, as Redis peers expect.
    Sample,
    /// For a first meeting, which lets a new node learn the cluster in one step.
    Everyone,
    These(&'a [Id]),
}

impl Subjects<'_> {
    pub(super) const NONE: Self = Self::These(&[]);
}

impl Bus {
    /// The entries about `subjects`, about every suspect, and about failures that concern `to`.
    pub(super) fn gossip_for(&mut self, to: Id, subjects: Subjects<'_>) -> Vec<Gossip> {
        match subjects {
            Subjects::Sample => {
                let count = self.nodes().len();
                let wanted = if self.samples_left > 0 { count / 10 } else { 0 };
                self.samples_left = self.samples_left.saturating_sub(1);
                // Each node orders its table differently, so neighbours in it are as good as any.
                let start = self.rng.usize(..count);
                let (before, after) = self.nodes().split_at(start);
                let others = after.iter().chain(before).filter(|node| node.id != self.me);
                self.entries(to, others.take(wanted.max(MIN_SAMPLE)))
            }
            Subjects::Everyone => {
                let others = self.nodes().iter().filter(|node| node.id != self.me);
                self.entries(to, others.filter(|node| node.is_reachable()))
            }
            Subjects::These(ids) => self.entries(to, ids.iter().filter_map(|&id| self.node(id))),
        }
    }

    fn entries<'a>(&'a self, to: Id, subjects: impl Iterator<Item = &'a Node>) -> Vec<Gossip> {
        let ordinary = subjects.take(MAX_ENTRIES).filter(|node| {
            let is_news = node.id != to && node.endpoint.host.is_known() && !node.in_handshake();
            // A node that is out of reach and has no slots is not worth spreading.
            let is_of_use = node.is_voter() || node.contact.outbound.is_some();
            is_news && is_of_use && node.health != Health::Suspected
        });
        let suspects = self.suspects.iter().map(|&id| &self.members[id]);
        let concerns = [Some(to), self.node(to).and_then(Node::master)];
        let failed =
            concerns.into_iter().filter_map(|id| self.node(id?).filter(|n| n.has_failed()));
        let seconds = |moment| self.wall_time(moment).seconds() as u32;
        let entry = |node: &Node| Gossip {
            id: node.id,
            endpoint: node.endpoint,
            flags: node.flags(),
            ping_sent: seconds(node.contact.ping_sent),
            pong_received: seconds(node.contact.pong_received),
        };
        ordinary.chain(suspects).chain(failed).map(entry).collect()
    }

    pub(super) fn learn_gossip(&mut self, sender: Id, entries: &[Gossip]) {
        let wall_time = self.wall_time(Some(self.now));
        let watched = self.myself().master();
        for entry in entries {
            let Some(node) = self.members.get_mut(entry.id) else {
                self.discover(entry);
                continue;
            };
            if entry.id == sender || entry.id == self.me || node.in_handshake() {
                continue;
            }
            if entry.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED) {
                self.on_accusation(sender, entry.id);
                continue;
            }
            if !node.reports.is_empty() {
                node.reports.remove(&sender);
            }
            let is_idle = node.contact.ping_sent.is_none() && node.reports.is_empty();
            if !node.is_reachable() {
                // The sender reaches it and this node does not, perhaps because it has moved.
                if entry.endpoint.host.is_known() && !entry.flags.contains(NodeFlags::NO_ADDRESS) {
                    self.relocate(entry.id, entry.endpoint);
                }
            } else if is_idle && watched != Some(entry.id) {
                // Another node's pong saves a ping. A time in the future means that clocks disagree.
                let age = u64::try_from(wall_time.0 - i64::from(entry.pong_received) * 1000);
                let answered =
                    age.ok().and_then(|ms| self.now.checked_sub(Duration::from_millis(ms)));
                node.contact.pong_received = node.contact.pong_received.max(answered);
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
}
