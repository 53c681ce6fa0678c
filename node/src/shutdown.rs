//! Stopping in good order: writes pause, and replicas get the time to catch up.

use std::sync::Arc;

use parking_lot::Mutex;
use standfast_core::command::{Error, Result};
use standfast_core::daemon::{self, Signal, Signals};
use standfast_core::settings::ShutdownFlags;
use tokio::sync::{Notify, watch};

use crate::{Node, Pause, Paused};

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
pub(crate) async fn completed(node: &Arc<Node>) -> Paused {
    let shutdown = &node.shutdown;
    loop {
        shutdown.until(|wanted| wanted.is_some()).await;
        let paused = node.pause(Pause::Writes);
        let cut_short = |wanted: Option<ShutdownFlags>| {
            wanted.is_none_or(|flags| flags.contains(ShutdownFlags::NOW))
        };
        tokio::select! {
            biased;
            () = shutdown.until(cut_short) => {}
            () = let_replicas_catch_up(node) => {}
        }
        if let Some(flags) = shutdown.flags()
            && node.keeping_copy(node.persist_for_exit(flags)).await
        {
            daemon::stopping();
            tracing::info!("ready to exit");
            return paused;
        }
        shutdown.wanted.lock().take();
        tracing::warn!("the shutdown was called off");
        shutdown.failures.send_replace(());
    }
}

async fn let_replicas_catch_up(node: &Node) {
    let replicas = &node.replication.replicas;
    if replicas.all().is_empty() {
        return;
    }
    let caught_up = async {
        let end = node.exclusively(|_| node.log.end()).await;
        node.log.append_control(&["REPLCONF", "GETACK", "*"]);
        replicas.until(|all| all.iter().all(|replica| replica.acknowledged() >= Some(end))).await;
    };
    if tokio::time::timeout(node.settings().shutdown_timeout, caught_up).await.is_err() {
        tracing::warn!("not every replica caught up within shutdown-timeout");
    }
}
