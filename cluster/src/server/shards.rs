//! The cluster's nodes and shards, as the HTTP API gives them.
//!
//! Heartbeats wait for whoever reads the bus. So its nodes are only copied under its lock, and are
//! sorted and described afterwards.

use std::collections::{BTreeMap, HashMap};

use standfast_bus::{Bus, Endpoint, Health, Node, SlotRange, SlotSet, Transfer};
use standfast_core::id::Id;
use standfast_core::slot::Slot;
use standfast_metrics::topology::{self, Condition, Group, Member, Move, Role};
use standfast_metrics::{Value, json};

/// What the bus knew of its nodes at one moment.
pub(super) struct NodesSnapshot {
    me: Id,
    nodes: Vec<Entry>,
    transfers: BTreeMap<Slot, Transfer>,
}

struct Entry {
    id: Id,
    endpoint: Endpoint,
    hostname: String,
    nodename: String,
    shard: Id,
    is_master: bool,
    master: Option<Id>,
    /// `None` while it is being met.
    health: Option<Health>,
    config_epoch: u64,
    offset: u64,
    slots: SlotSet,
}

impl NodesSnapshot {
    pub(super) fn of(bus: &Bus) -> Self {
        let nodes = bus.nodes().iter().map(Entry::of).collect();
        Self { me: bus.myself().id, nodes, transfers: bus.transfers().clone() }
    }

    /// The `nodes` of `/v1/status`.
    pub(super) fn nodes(&self) -> Value {
        self.nodes.iter().map(Entry::describe).collect()
    }

    /// The shards in the order of their slots, with what this node's links show of its own.
    pub(super) fn shards(&self, local: &Group) -> Vec<Group> {
        let owners = self.nodes.iter().filter(|node| !node.slots.is_empty());
        let owner_of_shard: HashMap<_, _> = owners.map(|node| (node.shard, node.id)).collect();
        let mut shards = BTreeMap::<Id, Vec<&Entry>>::new();
        for node in self.nodes.iter().filter(|node| node.health.is_some()) {
            // As in `CLUSTER SHARDS`, a master that has been replaced stays with its shard.
            let replaced = node.slots.is_empty() && node.health != Some(Health::Reachable);
            let successor = owner_of_shard.get(&node.shard).copied().filter(|_| replaced);
            shards.entry(successor.or(node.master).unwrap_or(node.id)).or_default().push(node);
        }
        let mut shards: Vec<_> =
            shards.into_iter().map(|(head, nodes)| self.shard(head, nodes, local)).collect();
        shards.sort_by_key(|shard| shard.slots.first().map_or(Slot::COUNT, |[first, _]| *first));
        // A cluster that has no replica at all is meant to be without.
        if shards.iter().any(|shard| shard.members.len() > 1) {
            let is_alone = |shard: &&mut Group| shard.members.len() == 1 && !shard.slots.is_empty();
            for shard in shards.iter_mut().filter(is_alone) {
                shard.complain(Condition::Degraded, "the master has no replica to take over");
            }
        }
        shards
    }

    fn shard(&self, head: Id, mut nodes: Vec<&Entry>, local: &Group) -> Group {
        nodes.sort_by_key(|node| (node.id != head, node.id));
        let (first, is_own) = (nodes[0], nodes.iter().any(|node| node.id == self.me));
        let members = nodes.iter().map(|node| {
            let mut member = node.as_member_under(first, node.id == self.me);
            let is_same = |it: &&Member| match member.myself {
                true => it.myself,
                false => !it.myself && it.address == member.address,
            };
            if let Some(seen) = local.members.iter().find(is_same).filter(|_| is_own) {
                apply_link_state(&mut member, seen);
            }
            member
        });
        let mut group = Group::new(Some(first.shard.to_string()), members.collect());
        (group.epoch, group.slots) = (Some(first.config_epoch), runs(&first.slots));
        group
    }

    /// The slots that are moving key by key, for each other node and direction.
    pub(super) fn transfers(&self) -> impl Iterator<Item = Move> {
        let mut moves = BTreeMap::<_, SlotSet>::new();
        for (&slot, &transfer) in &self.transfers {
            let ends = match transfer {
                Transfer::MigratingTo(target) => (self.me, target),
                Transfer::ImportingFrom(source) => (source, self.me),
            };
            moves.entry(ends).or_default().insert(SlotRange::from(slot));
        }
        moves.into_iter().map(|((source, target), slots)| Move {
            slots: runs(&slots),
            source: source.to_string(),
            target: target.to_string(),
            state: "key_by_key",
            progress: None,
        })
    }
}

/// Prefers what a replication link shows of a member, which is newer than its last heartbeat.
fn apply_link_state(member: &mut Member, seen: &Member) {
    if member.health == topology::Health::Up {
        member.health = seen.health;
    }
    if seen.lag_bytes.is_some() {
        (member.lag_bytes, member.lag_is_estimate) = (seen.lag_bytes, false);
    }
    member.offset = seen.offset.or(member.offset);
    (member.in_sync, member.commands_per_second) = (seen.in_sync, seen.commands_per_second);
}

impl Entry {
    fn of(node: &Node) -> Self {
        Self {
            id: node.id,
            endpoint: node.endpoint,
            hostname: node.hostname.clone(),
            nodename: node.nodename.clone(),
            shard: node.shard,
            is_master: node.is_master(),
            master: node.master(),
            health: (!node.in_handshake()).then_some(node.health),
            config_epoch: node.config_epoch.0,
            offset: node.offset.0,
            slots: node.slots.clone(),
        }
    }

    fn as_member_under(&self, head: &Self, myself: bool) -> Member {
        let leads = self.id == head.id && self.is_master;
        let health = match self.health {
            // Another node that has lost its address cannot be asked.
            Some(Health::Reachable) if !myself && !self.endpoint.host.is_known() => {
                topology::Health::Unknown
            }
            Some(Health::Reachable) => topology::Health::Up,
            Some(Health::Suspected) => topology::Health::Suspected,
            Some(Health::Failed { .. }) => topology::Health::Down,
            None => topology::Health::Unknown,
        };
        let is_comparable = !leads && head.is_master && health == topology::Health::Up;
        let role = if leads { Role::Master } else { Role::Replica };
        Member {
            id: Some(self.id.to_string()),
            name: named(&self.nodename).or(named(&self.hostname)).map(str::to_owned),
            myself,
            offset: Some(self.offset),
            lag_bytes: is_comparable.then(|| head.offset.saturating_sub(self.offset)),
            lag_is_estimate: is_comparable,
            ..Member::new(self.endpoint.client_address(), role, health)
        }
    }

    fn describe(&self) -> Value {
        json!({
            "id": self.id,
            "address": self.endpoint.client_address().to_string(),
            "hostname": named(&self.hostname),
            "name": named(&self.nodename),
            "shard": self.shard,
            "role": if self.is_master { "master" } else { "replica" },
            "master": self.master,
            "health": match self.health {
                None => "meeting",
                Some(Health::Reachable) => "reachable",
                Some(Health::Suspected) => "suspected",
                Some(Health::Failed { .. }) => "failed",
            },
            "config_epoch": self.config_epoch,
            "offset": self.offset,
            "slots": runs(&self.slots),
        })
    }
}

fn named(name: &str) -> Option<&str> {
    Some(name).filter(|name| !name.is_empty())
}

/// The first and last of each run of slots.
pub(super) fn runs(slots: &SlotSet) -> Vec<[usize; 2]> {
    slots.ranges().map(|range| [range.first(), range.last()]).collect()
}
