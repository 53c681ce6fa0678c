//! Stopping in good order: a watched master hands over, and replicas get the time to catch up.

use std::sync::Arc;

use standfast_core::daemon::{self, Signal, Signals};
use standfast_core::settings::ShutdownFlags;
use tokio::time::timeout;

use super::Node;
use crate::engine::{Pause, Paused};
use crate::replication::Objection;

/// Turns signals into requests to shut down.
pub(super) async fn obey_signals(node: Arc<Node>, mut signals: Signals) {
    loop {
        let (signal, settings) = (signals.next().await, node.engine.settings());
        let (name, mut flags) = match signal {
            Signal::Terminate => ("SIGTERM", settings.shutdown_on_sigterm),
            Signal::Interrupt => ("SIGINT", settings.shutdown_on_sigint),
        };
        tracing::warn!("received {name}, shutting down");
        if node.shutdown.flags().is_some() {
            flags |= ShutdownFlags::NOW;
        }
        drop(node.shutdown.request(flags));
    }
}

/// Returns once a shutdown has succeeded and the process may exit. Writes stay paused until then.
pub(super) async fn completed(node: &Arc<Node>) -> (Paused, Objection) {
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
            && node.replication.keeping_identity(persist(node, flags)).await
        {
            daemon::stopping();
            tracing::info!("ready to exit");
            return (paused, leaving);
        }
        tracing::warn!("the shutdown was called off");
        shutdown.note_failure();
    }
}

/// Does what can be done for the rest of the group within `shutdown-timeout`.
async fn provide_for_replicas(node: &Arc<Node>, paused: &mut Option<Paused>) {
    let limit = node.engine.settings().shutdown_timeout;
    let work = async {
        // If no replica takes over, they must still have time to catch up.
        _ = timeout(limit / 2, node.replication.await_handover()).await;
        *paused = Some(node.pause(Pause::Writes));
        node.replication.step_aside().await;
    };
    if timeout(limit, work).await.is_err() {
        tracing::warn!("not every replica caught up, or none took over, within shutdown-timeout");
    }
}

/// Puts on disk what a shutdown should, and says whether the process may exit. Writes are paused.
async fn persist(node: &Node, flags: ShutdownFlags) -> bool {
    if node.engine.modes.get().loading {
        // The files hold more than the node does.
        return true;
    }
    let (persistence, is_forced) = (&node.persistence, flags.contains(ShutdownFlags::FORCE));
    let saves = flags.contains(ShutdownFlags::SAVE) || !node.engine.settings().save.is_empty();
    let write = async {
        if !is_forced {
            // If this fails, so does `finish_aof`, which reports it.
            _ = persistence.aof_established().await;
        }
        if saves {
            node.replication.replicas.disconnect_unsynchronised();
        }
        !saves || persistence.save_finally().await.is_ok()
    };
    // Saving waits for any script, and `SHUTDOWN NOSAVE` is the way out of an endless one.
    let must_exit = tokio::select! {
        biased;
        () = node.shutdown.until(|it| it.is_some_and(|f| f.contains(ShutdownFlags::NOSAVE))) => true,
        is_written = write => match is_written {
            false if !is_forced => return false,
            _ => is_forced,
        },
    };
    let report = |error: &_| tracing::error!("cannot finish the append-only file: {error}");
    persistence.finish_aof().await.inspect_err(report).is_ok() || must_exit
}
