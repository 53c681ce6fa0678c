//! The table of known nodes, and who among them owns each slot.

use std::ops::{Index, IndexMut};

use hashbrown::HashMap;
use standfast_core::id::Id;

use crate::{Coverage, Health, Node, Role, SlotMap, SlotRange};

/// Every known node. Roles, slots and health change only through here, which keeps the totals and
/// both directions of each relation in step: every ID in a role, a list of replicas or the map of
/// owners is a member.
#[derive(Debug, Default)]
pub(crate) struct Members {
    /// In an order that depends only on what has happened, so that a simulation replays.
    nodes: Vec<Node>,
    positions: HashMap<Id, usize>,
    owners: SlotMap<Id>,
    coverage: Coverage,
}

impl Members {
    pub(crate) fn all(&self) -> &[Node] {
        &self.nodes
    }

    pub(crate) fn get(&self, id: Id) -> Option<&Node> {
        self.positions.get(&id).map(|&position| &self.nodes[position])
    }

    pub(crate) fn get_mut(&mut self, id: Id) -> Option<&mut Node> {
        self.positions.get(&id).map(|&position| &mut self.nodes[position])
    }

    pub(crate) fn contains(&self, id: Id) -> bool {
        self.positions.contains_key(&id)
    }

    pub(crate) fn owners(&self) -> &SlotMap<Id> {
        &self.owners
    }

    pub(crate) fn coverage(&self) -> Coverage {
        self.coverage
    }

    /// How many voters are a majority.
    pub(crate) fn quorum(&self) -> usize {
        self.coverage.voters / 2 + 1
    }

    /// The master of a replica, and otherwise the node itself.
    pub(crate) fn head_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.master().map_or(node, |master| &self[master])
    }

    pub(crate) fn replicas_of<'a>(&'a self, node: &'a Node) -> impl Iterator<Item = &'a Node> {
        node.replicas.iter().map(|&id| &self[id])
    }

    /// Adds a node that has no slots and no known master.
    pub(crate) fn insert(&mut self, node: Node) {
        let earlier = self.positions.insert(node.id, self.nodes.len());
        debug_assert!(earlier.is_none() && !node.is_voter() && node.master().is_none());
        self.nodes.push(node);
    }

    pub(crate) fn remove(&mut self, id: Id) -> Node {
        self.set_role(id, Role::Replica(None));
        for replica in self[id].replicas.clone() {
            self.set_role(replica, Role::Replica(None));
        }
        let position = self.positions[&id];
        self.positions.remove(&id);
        let node = self.nodes.swap_remove(position);
        if let Some(moved) = self.nodes.get(position) {
            self.positions.insert(moved.id, position);
        }
        node
    }

    /// Changes a role. A replica loses its slots, and joins the shard of its master.
    pub(crate) fn set_role(&mut self, id: Id, role: Role) {
        if let Some(former) = self[id].master() {
            self[former].replicas.retain(|&replica| replica != id);
        }
        self[id].role = role;
        if role != Role::Master {
            self[id].slots.clone().ranges().for_each(|range| self.assign(range, None));
        }
        if let Role::Replica(Some(master)) = role {
            let master = &mut self[master];
            master.replicas.push(id);
            master.wants_replicas = true;
            self[id].shard = master.shard;
        }
    }

    /// Gives slots to a master, or to nobody.
    pub(crate) fn assign(&mut self, range: SlotRange, owner: Option<Id>) {
        for (part, former) in self.owners.within(range).collect::<Vec<_>>() {
            let former = &mut self[former];
            former.slots.set(part, None);
            former.disowned.set(part, None);
            let (health, has_no_more) = (former.health, !former.is_voter());
            self.coverage.subtract(health, part.count(), has_no_more);
        }
        if let Some(owner) = owner {
            debug_assert!(self[owner].is_master());
            self.coverage.add(self[owner].health, range.count(), !self[owner].is_voter());
            self[owner].slots.insert(range);
        }
        self.owners.set(range, owner);
    }

    pub(crate) fn set_health(&mut self, id: Id, health: Health) {
        let node = &mut self[id];
        let former = std::mem::replace(&mut node.health, health);
        let (slots, is_voter) = (node.slots.count(), node.is_voter());
        self.coverage.subtract(former, slots, is_voter);
        self.coverage.add(health, slots, is_voter);
    }
}

impl Index<Id> for Members {
    type Output = Node;

    fn index(&self, id: Id) -> &Node {
        self.get(id).expect("the ID is that of a member")
    }
}

impl IndexMut<Id> for Members {
    fn index_mut(&mut self, id: Id) -> &mut Node {
        self.get_mut(id).expect("the ID is that of a member")
    }
}
