//! What goes into `nodes.conf`, and when.
//!
//! What this node learns about others is saved in the background, as gossip would bring it back.
//! What it promises is different. A vote or a request for votes waits until it is on disk, and so
//! does every message while this node's own claim to slots is not.

use std::time::{Duration, Instant};

use super::outbox::Paced;
use super::{Bus, Io};
use crate::{Health, Node, NodeFlags, NodeLine, NodesConf, Role, SlotRange, Transfer};

const RETRY_DELAY: Duration = Duration::from_millis(500);

/// Numbers the saves, from 1.
pub(super) type Revision = u64;

#[derive(Debug)]
pub(super) struct Durability {
    next: Paced,
    /// The last save that was handed to the driver.
    started: Revision,
    in_progress: bool,
    /// The last save that succeeded.
    saved: Revision,
    /// The first save that holds this node's present role, slots and config epoch.
    claim: Revision,
}

impl Durability {
    pub(super) fn new(now: Instant) -> Self {
        Self { next: Paced::new(now), started: 0, in_progress: false, saved: 0, claim: 0 }
    }

    pub(super) fn save_soon(&mut self) {
        self.next.request();
    }

    /// Asks for a save without delay, and says which one will hold the present state.
    pub(super) fn save_now(&mut self, now: Instant) -> Revision {
        let failing = !self.in_progress && self.saved < self.started;
        if !failing {
            self.next.request_at(now);
        }
        self.started + 1
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.next.deadline().filter(|_| !self.in_progress)
    }
}

impl Bus {
    /// Reports the outcome of an [`Io::Save`]. One that failed is tried again.
    pub fn saved(&mut self, now: Instant, succeeded: bool) {
        self.step(now, |bus| {
            let durability = &mut bus.durability;
            durability.in_progress = false;
            if succeeded {
                durability.saved = durability.started;
                bus.outbox.release(durability.saved);
            } else {
                durability.next.request_at(now + RETRY_DELAY);
            }
        });
    }

    /// Asks for a save, and says which [`Io::Save`] will hold the present state, counting from 1.
    pub fn save(&mut self, now: Instant) -> u64 {
        self.step(now, |bus| bus.durability.save_now(bus.now))
    }

    /// What this node would remember if it were saved now.
    pub fn nodes_conf(&self) -> NodesConf {
        let others = self.others(|_| true);
        NodesConf {
            myself: self.describe(self.myself()),
            others: others.into_iter().map(|id| self.describe(&self.members[id])).collect(),
            current_epoch: self.current_epoch,
            last_vote_epoch: self.votes.latest(),
            given_away: self.given_away.clone(),
        }
    }

    /// A node's line in `CLUSTER NODES`.
    pub fn describe(&self, node: &Node) -> NodeLine {
        let is_me = node.id == self.me;
        let mut flags = node.flags();
        if is_me {
            flags = (flags - NodeFlags::NO_ADDRESS) | NodeFlags::MYSELF;
        }
        let transfers = self.transfers.iter().take_while(|_| is_me);
        NodeLine {
            id: node.id,
            endpoint: node.endpoint,
            hostname: node.hostname.clone(),
            nodename: node.nodename.clone(),
            shard: Some(node.shard),
            flags,
            master: node.master(),
            ping_sent: self.wall_time(node.contact.ping_sent),
            pong_received: self.wall_time(node.contact.pong_received),
            config_epoch: self.members.head_of(node).config_epoch,
            connected: is_me || node.link().is_some(),
            slots: node.slots.clone(),
            transfers: transfers.map(|(&slot, &transfer)| (slot, transfer)).collect(),
        }
    }

    /// Notes a change in this node's own role, slots or config epoch.
    pub(super) fn claim_changed(&mut self) {
        self.topology_changed();
        self.durability.claim = self.durability.save_now(self.now);
    }

    pub(super) fn claim_is_saved(&self) -> bool {
        self.durability.claim <= self.durability.saved
    }

    pub(super) fn save_if_due(&mut self, pause: Duration) {
        let durability = &mut self.durability;
        // Learning comes in bursts, and one write can cover a whole burst.
        if !durability.in_progress && durability.next.fire(self.now, pause * 5) {
            durability.in_progress = true;
            durability.started += 1;
            // Keys that come from now on may be the only copies.
            let open = self.transfers.keys().map(|&slot| SlotRange::from(slot)).collect();
            self.given_away = self.given_away.without(&self.my_head().slots).without(&open);
            self.outbox.ready.push_back(Io::Save(Box::new(self.nodes_conf())));
        }
    }

    pub(super) fn restore(&mut self, conf: NodesConf) {
        let NodesConf { myself, others, given_away, .. } = conf;
        self.given_away = given_away;
        let met = others.iter().filter(|line| !line.flags.contains(NodeFlags::HANDSHAKE));
        let lines: Vec<_> = [&myself].into_iter().chain(met).collect();
        for line in &lines {
            self.members.insert(self.restored_node(line));
            self.current_epoch = self.current_epoch.max(line.config_epoch);
        }
        for line in &lines {
            if line.flags.contains(NodeFlags::REPLICA) {
                let master = line.master.filter(|&master| self.members.contains(master));
                self.members.set_role(line.id, Role::Replica(master));
            } else {
                line.slots.ranges().for_each(|range| self.members.assign(range, Some(line.id)));
            }
        }
        // A master's shard ID is not in the file unless it is this node's, which it shares.
        if let Some(shard) = myself.shard {
            self.set_shard(self.my_head().id, shard);
        }
        let open = myself.transfers.iter().copied().filter(|(_, transfer)| {
            let (Transfer::MigratingTo(id) | Transfer::ImportingFrom(id)) = *transfer;
            self.members.contains(id)
        });
        self.transfers = open.collect();
        self.others(|_| true).into_iter().for_each(|id| self.tend(id));
    }

    fn restored_node(&self, line: &NodeLine) -> Node {
        let has_failed = line.flags.contains(NodeFlags::FAILED) && line.id != self.me;
        Node {
            hostname: line.hostname.clone(),
            nodename: line.nodename.clone(),
            shard: line.shard.unwrap_or(line.id),
            config_epoch: line.config_epoch,
            health: if has_failed { Health::Failed { since: self.now } } else { Health::Reachable },
            no_failover: line.flags.contains(NodeFlags::NO_FAILOVER),
            ..Node::new(line.id, line.endpoint)
        }
    }
}
