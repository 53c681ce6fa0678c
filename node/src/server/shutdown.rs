//! Stopping in good order: a watched master hands over, and replicas get the time to catch up.

use std::sync::Arc;

use standfast_core::command::{Error, Result};
use standfast_core::daemon::{self, Signal, Signals};
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::ShutdownFlags;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::{Node, Objection, Pause, Paused, failover};

#[derive(Default)]
pub(crate) struct Shutdown {
    /// The options of the shutdown that is under way, or is to start.
    wanted: Mutex<Option<ShutdownFlags>>,
    changed: Notify,
    /// Tells those who asked that it did not happen.
    failures: watch::Sender<()>,
}

impl Shutdown {
    /// Asks for a shutdown, or adds options to the one under way. The future ends if it fails.
    pub(crate) fn request(&self, flags: ShutdownFlags) -> impl Future<Output = ()> + use<> {
        let mut failures = self.failures.subscribe();
        *self.wanted.lock().get_or_insert_default() |= flags;
        self.changed.notify_one();
        async move { _ = failures.changed().await }
    }

    pub(crate) fn abort(&self) -> Result {
        self.wanted.lock().take().ok_or(Error::fixed("ERR No shutdown in progress."))?;
        self.changed.notify_one();
        Ok(())
    }

    pub(crate) fn is_under_way(&self) -> bool {
        self.flags().is_some()
    }

    /// Waits until the shutdown that is under way is told not to save.
    pub(crate) async fn declined_to_save(&self) {
        self.until(|wanted| wanted.is_some_and(|f| f.contains(ShutdownFlags::NOSAVE))).await;
    }

    fn flags(&self) -> Option<ShutdownFlags> {
        *self.wanted.lock()
    }

    async fn until(&self, condition: impl Fn(Option<ShutdownFlags>) -> bool) {
        while !condition(self.flags()) {
            self.changed.notified().await;
        }
    }
}

/// Turns signals into requests to shut down.
pub(crate) async fn obey_signals(node: Arc<Node>, mut signals: Signals) {
    loop {
        let (signal, settings) = (signals.next().await, node.settings());
        let (name, mut flags) = match signal {
            Signal::Terminate => ("SIGTERM", settings.shutdown_on_sigterm),
            Signal::Interrupt => ("SIGINT", settings.shutdown_on_sigint),
        };
        tracing::warn!("received {name}, shutting down");
        flags.set(
            ShutdownFlags::NOW,
            flags.contains(ShutdownFlags::NOW) || node.shutdown.is_under_way(),
        );
        drop(node.shutdown.request(flags));
    }
}

/// Returns once a shutdown has succeeded and the process may exit. Writes stay paused until then.
pub(crate) async fn completed(node: &Arc<Node>) -> (Paused, Objection) {
    let shutdown = &node.shutdown;
    loop {
        shutdown.until(|wanted| wanted.is_some()).await;
        let (leaving, mut paused) = (node.declare_leaving(), None);
        let cut_short = |wanted: Option<ShutdownFlags>| {
            wanted.is_none_or(|flags| flags.contains(ShutdownFlags::NOW))
        };
        tokio::select! {
            biased;
            () = shutdown.until(cut_short) => {}
            () = provide_for_replicas(node, &mut paused) => {}
        }
        let paused = paused.unwrap_or_else(|| node.pause(Pause::Writes));
        if let Some(flags) = shutdown.flags()
            && node.keeping_copy(node.persist_for_exit(flags)).await
        {
            daemon::stopping();
            tracing::info!("ready to exit");
            return (paused, leaving);
        }
        shutdown.wanted.lock().take();
        tracing::warn!("the shutdown was called off");
        shutdown.failures.send_replace(());
    }
}

/// Does what can be done for the rest of the group within `shutdown-timeout`.
async fn provide_for_replicas(node: &Arc<Node>, paused: &mut Option<Paused>) {
    let limit = node.settings().shutdown_timeout;
    let work = async {
        // If no replica takes over, they must still have time to catch up.
        _ = timeout(limit / 2, failover::hand_over(node)).await;
        *paused = Some(node.pause(Pause::Writes));
        let replicas = &node.replication.replicas;
        if !replicas.all().is_empty() {
            let end = node.request_acknowledgements().await;
            replicas.until(|all| all.iter().all(|it| it.acknowledged() >= Some(end))).await;
            failover::step_aside(node).await;
        }
    };
    if timeout(limit, work).await.is_err() {
        tracing::warn!("not every replica caught up, or none took over, within shutdown-timeout");
    }
}
