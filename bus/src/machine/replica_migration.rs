//! Moves a spare replica to a master that has lost all of its own.

use std::cmp::Reverse;
use std::time::Duration;

use super::Bus;
use crate::Node;

/// How long a master must have been without replicas. After a failover, it takes the other
/// replicas a moment to find the new master.
const ORPHAN_DELAY: Duration = Duration::from_secs(5);

impl Bus {
    pub(super) fn consider_migrating(&mut self) {
        if self.myself().is_master() || !self.settings.allow_replica_migration {
            return;
        }
        let mut orphan = None;
        for id in self.others(Node::is_voter) {
            let node = &self.members[id];
            let orphaned =
                node.wants_replicas && !node.has_failed() && self.working(node).next().is_none();
            let since = orphaned.then(|| node.orphaned_since.unwrap_or(self.now));
            self.members[id].orphaned_since = since;
            if since.is_some_and(|since| since + ORPHAN_DELAY <= self.now) {
                orphan = orphan.max(Some(id));
            }
        }
        if let Some(orphan) = orphan.filter(|_| self.is_up() && self.is_the_spare()) {
            tracing::warn!("Master {} has no working replica", self.members[orphan]);
            self.follow(orphan);
        }
    }

    /// Whether this is the replica to move: the smallest ID in the best supplied shards. Redis
    /// replicas apply the same rule, so only one moves.
    fn is_the_spare(&self) -> bool {
        let masters = self.nodes().iter().filter(|node| node.is_master() && !node.has_failed());
        let offers = masters.filter_map(|master| {
            let smallest = self.working(master).map(|replica| replica.id).min()?;
            Some((self.working(master).count(), Reverse(smallest)))
        });
        offers.max().is_some_and(|(replicas, Reverse(id))| {
            id == self.me && replicas > self.settings.migration_barrier.max(1)
        })
    }

    fn working<'a>(&'a self, master: &'a Node) -> impl Iterator<Item = &'a Node> {
        self.members.replicas_of(master).filter(|replica| replica.is_reachable())
    }
}
