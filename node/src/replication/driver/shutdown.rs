//! A master that is shutting down has a replica take over first.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::link::LinkError;

use super::Replication;
use crate::exec::Succession;
use crate::replication::Statement;

/// How often a node that waits to be replaced looks whether that is still possible.
const POLL: Duration = Duration::from_millis(5);
const SENTINEL_TIMEOUT: Duration = Duration::from_secs(2);

impl Replication {
    /// Waits for the handover that the node has asked for by declaring that it is leaving.
    pub(crate) async fn await_handover(&self) {
        let epoch = self.sentinels().epoch;
        if self.succession() != Succession::OnRequest {
            return;
        }
        tracing::info!("waiting for a replica to take over");
        wait_while(|| self.is_handing_over() || self.succession() == Succession::OnRequest).await;
        // The sentinels have yet to tell this node's clients, and to have it save its new role.
        wait_while(|| {
            let sentinels = self.sentinels();
            !self.engine.modes.get().is_master() && sentinels.epoch == epoch && sentinels.can_elect
        })
        .await;
    }

    /// Waits until the replicas have every write, and then has the node replaced by force, if that
    /// is the only way. The caller has paused writes.
    pub(crate) async fn step_aside(self: &Arc<Self>) {
        if self.replicas.all().is_empty() {
            return;
        }
        let end = self.request_acknowledgements().await;
        self.replicas.until(|all| all.iter().all(|it| it.acknowledged() >= Some(end))).await;
        let (epoch, is_forced) =
            (self.sentinels().epoch, || self.succession() == Succession::Forced);
        if !is_forced() {
            return;
        }
        let unfit =
            self.in_cluster().then(|| self.declare(Statement::Unfit("it is shutting down")));
        if unfit.is_some() || self.request_failover().await {
            tracing::info!("waiting for a replica to be promoted");
            wait_while(|| self.sentinels().epoch == epoch && is_forced()).await;
        }
    }

    fn succession(&self) -> Succession {
        let is_serving = self.read(|it| it.role().is_master() && !it.role().awaits_role());
        let has_replica = self.replicas.all().iter().any(|it| it.acknowledged().is_some());
        match &self.executor.cluster {
            _ if !is_serving || !has_replica => Succession::None,
            Some(cluster) => cluster.possible_succession(),
            None => self.sentinels().succession,
        }
    }

    /// Says whether a sentinel has started a failover, or was at one already.
    async fn request_failover(&self) -> bool {
        let Some(watchers) = self.watchers.borrow().clone() else { return false };
        for sentinel in &watchers.sentinels {
            let request = async {
                let mut link = self.link_to_sentinel(sentinel, SENTINEL_TIMEOUT).await?;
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
}

async fn wait_while(condition: impl Fn() -> bool) {
    while condition() {
        tokio::time::sleep(POLL).await;
    }
}
