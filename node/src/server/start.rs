//! Starts a node, and runs it until it shuts down.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::daemon::{self, Signals};
use standfast_core::quorum::BallotBox;
use standfast_core::rt;
use standfast_core::server::Listener;
use standfast_core::settings::Config;

use super::connection::serve;
use super::{Cluster, Node, housekeeping, shutdown, table};
use crate::engine::Pause;
use crate::engine::memory::{allocator, prefault};
use crate::replication::FoundData;

/// Why a node could not start. It says what failed and where.
pub type StartError = Box<dyn std::error::Error + Send + Sync>;

/// Runs a node, standalone or in a cluster, until it is shut down.
pub fn run(config: Arc<Config>, cluster: Option<Arc<dyn Cluster>>) -> Result<(), StartError> {
    let settings = config.snapshot();
    let commands = table::table(&settings, cluster.clone())?;
    let listener = Listener::bind(&settings)?;
    let runtime = runtime(settings.worker_threads())?;
    prefault::start()?;
    let node = Node::new(config, commands, cluster.clone(), runtime.handle().clone());
    let outcome = runtime.block_on(rt::supervised("main", operate(&node, cluster, listener)));
    // The process is about to end, and freeing the data first would only delay that.
    std::mem::forget((runtime, node));
    outcome
}

pub(super) fn runtime(threads: usize) -> io::Result<rt::Runtime> {
    // Scripts nest calls, and a script's stack is the worker's.
    const STACK: usize = 8 << 20;
    rt::Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("worker")
        .thread_stack_size(STACK)
        .on_thread_park(allocator::purge_if_requested)
        .enable_all()
        .build()
}

async fn operate(
    node: &Arc<Node>,
    cluster: Option<Arc<dyn Cluster>>,
    listener: Listener,
) -> Result<(), StartError> {
    let engine = &node.engine;
    engine.spawn("signals", shutdown::obey_signals(Arc::clone(node), Signals::new()?));
    engine.modes.update(|mode| mode.loading = true);
    if let Some(cluster) = &cluster {
        _ = node.replication.ballot_box.set(BallotBox::open(&engine.settings())?);
        Arc::clone(cluster).start(Arc::clone(node))?;
    }
    node.replication.start().await;
    let status = Arc::clone(&node.status);
    engine.spawn("offset history", async move { status.offsets.keep(&status.engine).await });
    standfast_metrics::serve(Arc::clone(&engine.server.config), node.status.clone())?;
    engine.memory.at_start.store(allocator::allocated(), Relaxed);
    engine.spawn("housekeeping", housekeeping::keep_house(Arc::clone(node)));
    engine.spawn("expiry", housekeeping::expire_actively(Arc::clone(node)));
    let for_clients = Arc::clone(node);
    let serving = listener.serve(Arc::clone(&engine.server), move |connection| {
        serve(Arc::clone(&for_clients), connection)
    });
    tokio::select! {
        error = serving => Err(error.into()),
        Err(error) = load(node, cluster) => Err(error),
        paused = shutdown::completed(node) => {
            std::mem::forget(paused);
            Ok(())
        }
    }
}

/// A master without files may be new, or may have lost its disk and any sign of its group. In that
/// case its writes would be lost, so they wait until replicas and sentinels have had time to come.
fn hold_first_writes(node: &Node) {
    // Both of those dial again within 250 ms.
    const HOLD: Duration = Duration::from_millis(600);
    let (engine, settings) = (&node.engine, node.engine.settings());
    let (mode, is_open) =
        (engine.modes.get(), !settings.protected_mode || settings.requires_password());
    if is_open && mode.is_master() && !mode.awaits_role && !settings.sync_replication {
        let paused = engine.pause(Pause::Writes);
        engine.spawn("first writes", async move {
            tokio::time::sleep(HOLD).await;
            drop(paused);
        });
    }
}

/// Loads the node's files, and then lets clients at the data.
async fn load(node: &Arc<Node>, cluster: Option<Arc<dyn Cluster>>) -> Result<(), StartError> {
    let reporters = node.replication.report_loading();
    let (settings, loaded) = (node.engine.settings(), node.persistence.load().await?);
    drop(reporters);
    // The identity file comes first. After a crash between the two steps, a new and empty
    // append-only file would otherwise pass for the old one.
    let (mark, is_from_aof, is_short) = (loaded.mark, loaded.aof.is_some(), loaded.is_short);
    node.replication.join_group(FoundData { mark, is_from_aof, is_short }).await?;
    let has_no_files = loaded.aof.is_none() && !node.persistence.has_snapshot();
    node.persistence.start_aof(loaded.aof).await.map_err(|error| {
        format!("cannot write to {}: {error}", settings.dir.join(&settings.appenddirname).display())
    })?;
    if let Some(cluster) = cluster {
        node.exclusively(|db| cluster.loaded(db)).await;
    } else if has_no_files {
        hold_first_writes(node);
    }
    node.engine.modes.update(|mode| mode.loading = false);
    tracing::info!("ready to accept connections on port {}", settings.main_port());
    daemon::ready();
    Ok(())
}
