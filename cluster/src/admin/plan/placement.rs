//! Spreads the copies of each shard over hosts, so that one host's failure takes only one.

use std::collections::HashMap;

use crate::admin::Node;

/// A master and its replicas.
pub(super) struct Shard<'a> {
    pub(super) master: &'a Node,
    pub(super) replicas: Vec<&'a Node>,
}

impl Shard<'_> {
    pub(super) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.replicas.iter().copied().chain([self.master])
    }

    /// Whether a replica shares the master's host.
    pub(super) fn is_crowded(&self) -> bool {
        self.replicas.iter().any(|replica| replica.host() == self.master.host())
    }
}

/// Divides `nodes` into `count` shards. The same nodes in the same order give the same shards.
///
/// The nodes are dealt out like cards, one host after another. So a shard gets a second node of
/// a host only when every other shard has one already.
pub(super) fn place(nodes: &[Node], count: usize) -> Vec<Shard<'_>> {
    let mut deck: Vec<_> = nodes.iter().collect();
    deck.sort_by_cached_key(|node| nodes.iter().position(|first| first.host() == node.host()));
    let mut masters_on = HashMap::<&str, usize>::new();
    let deal = |first: usize| {
        let mut hand: Vec<_> = deck.iter().copied().skip(first).step_by(count).collect();
        let drawbacks = |host| {
            let neighbours = hand.iter().filter(|node| node.host() == host).count();
            (neighbours, masters_on.get(host).copied())
        };
        let best = (0..hand.len()).min_by_key(|&i| drawbacks(hand[i].host()))?;
        let master = hand.remove(best);
        *masters_on.entry(master.host()).or_default() += 1;
        Some(Shard { master, replicas: hand })
    };
    (0..count).filter_map(deal).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::admin::topology::fixture::lone;

    /// One node for each letter, on the host of that name.
    fn nodes(hosts: &str) -> Vec<Node> {
        hosts.chars().zip(0..).map(|(host, n)| lone(n, &host.to_string())).collect()
    }

    #[test]
    fn no_shard_has_two_copies_on_a_host_where_that_can_be_avoided() {
        for (hosts, count) in
            [("aabbcc", 3), ("aaabbb", 3), ("bcdaaa", 3), ("aaabbbccc", 3), ("aaaabbbbccdd", 4)]
        {
            let nodes = nodes(hosts);
            for shard in place(&nodes, count) {
                assert_eq!(shard.replicas.len(), hosts.len() / count - 1, "{hosts}");
                let used: BTreeSet<_> = shard.nodes().map(Node::host).collect();
                assert_eq!(used.len(), hosts.len() / count, "{hosts}");
            }
        }
    }

    #[test]
    fn masters_are_spread_over_hosts() {
        for nodes in ["aabbcc", "abcabc", "aaabbbccc", "aaabbc"].map(nodes) {
            let hosts: BTreeSet<_> = place(&nodes, 3).iter().map(|s| s.master.host()).collect();
            assert_eq!(hosts.len(), 3);
        }
    }

    #[test]
    fn a_crowded_host_spoils_as_few_shards_as_it_must() {
        let nodes = nodes("aaaabc");
        assert_eq!(place(&nodes, 3).iter().filter(|shard| shard.is_crowded()).count(), 1);
    }
}
