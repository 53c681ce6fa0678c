//! Finds out what is next on the way to a shape, from nodes that need not be a cluster yet.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use standfast_core::address::Address;
use tokio::time::{Instant, sleep};

use super::plan::{self, Shape, Stage};
use super::{Error, KeyCounts, Node, Problem, Result, Session, Topology, problems};

impl Session {
    /// The next stage in making the nodes at `hosts` a cluster of this shape.
    pub async fn next_stage(&self, hosts: &[Address], shape: Shape) -> Result<Stage> {
        let (named, shape) = self.answering(hosts, shape).await?;
        let mut nodes = BTreeMap::new();
        for seed in &named {
            if !nodes.get(&seed.id()).is_some_and(Node::is_reachable) {
                let found = self.survey(&seed.peer.address).await?.nodes;
                let is_news = |node: &Node| node.is_reachable() || !nodes.contains_key(&node.id());
                let news: Vec<_> = found.into_iter().filter(is_news).collect();
                nodes.extend(news.into_iter().map(|node| (node.id(), node)));
            }
        }
        // In the operator's order, so that the first hosts become the masters.
        let mut nodes: Vec<_> = nodes.into_values().collect();
        nodes.sort_by_cached_key(|node| named.iter().position(|it| it.id() == node.id()));
        let topology = Topology { nodes };
        // A dead node is dealt with first, since a move may be waiting for it.
        if topology.nodes.iter().all(Node::is_reachable)
            && let Some(source) = self.exporter(&topology).await?
        {
            return Ok(Stage::Await(format!("{source} to finish moving slots")));
        }
        let wanted: BTreeSet<_> = named.iter().map(Node::id).collect();
        if !wanted.iter().all(|&id| topology.get(id).is_some_and(Node::is_reachable)) {
            return Ok(Stage::Await("the nodes to keep their IDs, and to go on answering".into()));
        }
        let counts = match problems(&topology, &KeyCounts::new()).iter().any(Problem::affects_slots)
        {
            true => self.count_keys(&topology).await?,
            false => KeyCounts::new(),
        };
        plan::ensure(&topology, &counts, &wanted, shape)
    }

    /// As [`Self::survey_settled`], once the migrations of an earlier run have ended.
    pub async fn survey_at_rest(&self, seed: &Address, limit: Duration) -> Result<Topology> {
        let start = Instant::now();
        loop {
            let source = self.exporter(&self.survey(seed).await?).await?;
            match source {
                None => return self.survey_settled(seed).await,
                Some(source) if start.elapsed() > limit => {
                    return Err(Error::TimedOut(format!("{source} to finish moving slots")));
                }
                Some(_) => sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn exporter(&self, topology: &Topology) -> Result<Option<Address>> {
        for node in topology.reachable_masters().filter(|node| node.is_standfast()) {
            if self.is_exporting(&node.peer.address).await? {
                return Ok(Some(node.peer.address.clone()));
            }
        }
        Ok(None)
    }

    /// The nodes at `hosts` that answer, if they are enough for the shape. That is given as many
    /// replicas as a master needs to take writes.
    async fn answering(&self, hosts: &[Address], wish: Shape) -> Result<(Vec<Node>, Shape)> {
        let inspect = |session: Self, host| async move { session.inspect(&[host]).await };
        let (mut nodes, mut silence) = (Vec::<Node>::new(), String::new());
        for outcome in self.concurrently(hosts.iter().cloned(), inspect).await {
            match outcome {
                Ok(found) => nodes.extend(found),
                Err(error @ Error::Unreachable { .. }) => silence = format!(" ({error})"),
                Err(error) => return Err(error),
            }
        }
        plan::require_distinct(&nodes)?;
        let Shape { shards, replicas } = wish;
        let needed = |node: &Node| node.info.as_ref().ok()?.parsed("sync_min_replicas");
        let shape =
            Shape { shards, replicas: nodes.iter().filter_map(needed).fold(replicas, usize::max) };
        if nodes.len() < shape.size() {
            let demand = match shape.replicas {
                more if more > replicas => format!("with min-sync-replicas {more}"),
                _ => format!("--replicas {replicas}"),
            };
            let reason = format!(
                "--shards {shards} {demand} takes {} nodes, and {} answer{silence}",
                shape.size(),
                nodes.len()
            );
            let is_hopeless = hosts.len() < shape.size();
            return Err(if is_hopeless {
                Error::Refused(reason)
            } else {
                Error::TooFewAnswer(reason)
            });
        }
        Ok((nodes, shape))
    }
}
