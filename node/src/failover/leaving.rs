//! A master that is shutting down has a replica take over first.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::link::LinkError;

use crate::{Node, Succession};

/// How often a node that waits to be replaced looks whether that is still possible.
const POLL: Duration = Duration::from_millis(5);
const SENTINEL_TIMEOUT: Duration = Duration::from_secs(2);

impl Node {
    fn succession(&self) -> Succession {
        let (mode, replicas) = (self.modes.get(), self.replication.replicas.all());
        match &self.cluster {
            _ if !mode.is_master() || mode.awaits_role => Succession::None,
            _ if replicas.iter().all(|replica| replica.acknowledged().is_none()) => {
                Succession::None
            }
            Some(cluster) => cluster.succession(),
            None => self.succession_by_sentinels(),
        }
    }
}

async fn wait_while(condition: impl Fn() -> bool) {
    while condition() {
        tokio::time::sleep(POLL).await;
    }
}

/// Waits for the handover that the node has asked for by declaring that it is leaving.
pub(crate) async fn hand_over(node: &Node) {
    let epoch = node.config_epoch();
    if node.succession() != Succession::OnRequest {
        return;
    }
    tracing::info!("waiting for a replica to take over");
    wait_while(|| node.is_swapping() || node.succession() == Succession::OnRequest).await;
    // The sentinels have yet to tell this node's clients, and to have it save its new role.
    let demoted = || !node.modes.get().is_master();
    wait_while(|| demoted() && node.config_epoch() == epoch && node.sentinels_can_elect()).await;
}

/// Has the node replaced by force. The caller has paused writes, and the replicas have them all.
pub(crate) async fn step_aside(node: &Arc<Node>) {
    let epoch = node.config_epoch();
    if node.succession() != Succession::Forced {
        return;
    }
    let _unfit = node.cluster.is_some().then(|| node.declare_unfit("it is shutting down"));
    if node.cluster.is_some() || request_failover(node).await {
        tracing::info!("waiting for a replica to be promoted");
        wait_while(|| node.config_epoch() == epoch && node.succession() == Succession::Forced)
            .await;
    }
}

/// Says whether a sentinel has started a failover, or was at one already.
async fn request_failover(node: &Node) -> bool {
    let Some(watchers) = node.watchers().borrow().clone() else { return false };
    for sentinel in &watchers.sentinels {
        let request = async {
            let mut link = node.link_to_sentinel(sentinel, SENTINEL_TIMEOUT).await?;
            link.call(&["SENTINEL", "FAILOVER", &watchers.group]).await
        };
        match request.await {
            Ok(_) => return true,
            Err(LinkError::Refused(error)) if error.starts_with("INPROG") => return true,
            Err(error) => tracing::warn!("sentinel {sentinel} starts no failover: {error}"),
        }
    }
    false
}
