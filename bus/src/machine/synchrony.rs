//! What synchronous replication needs to know of the cluster.

use std::collections::BTreeSet;

use standfast_core::address::Address;
use standfast_core::quorum::Electorate;

use super::Bus;
use crate::Node;
use crate::node::Dialect;

/// With more, every master would keep a link to every other's client port.
const MAX_VOTERS: usize = 9;

impl Bus {
    /// The masters that vote on this node's shard: those whose IDs follow the shard's most closely.
    pub fn electorate(&self) -> Electorate {
        let shard = self.my_head().shard;
        let mut masters: Vec<_> = self.nodes().iter().filter(|node| node.is_voter()).collect();
        masters.sort_unstable_by_key(|node| (node.id < shard, node.id));
        let voters =
            masters.into_iter().take(MAX_VOTERS).map(|node| match node.endpoint.client_address() {
                // A node learns its own address from the first that meets it.
                address if address.host.is_empty() => Address::new("127.0.0.1", address.port),
                address => address,
            });
        let voters: BTreeSet<_> = voters.collect();
        // While the cluster is down, it may not have been put together yet.
        let minimum = if self.is_up() { voters.len() } else { usize::MAX };
        Electorate { group: shard.to_string(), voters, minimum }
    }

    /// Whether another node may become a master. Redis's would serve without asking the voters.
    pub(super) fn takes_part(&self, node: &Node) -> bool {
        !self.settings.sync_replication || node.dialect == Dialect::Standfast
    }
}
