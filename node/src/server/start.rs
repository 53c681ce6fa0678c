//! Puts a node together, and runs it until it shuts down.

use std::io;
use std::sync::Arc;

use standfast_core::daemon::{self, Signals};
use standfast_core::rt;
use standfast_core::server::Listener;
use standfast_core::settings::Config;

use super::shutdown;
use crate::commands::status::Status;
use crate::engine::expiry;
use crate::server::connection::serve;
use crate::{Cluster, Node, commands, replication};

/// Why a node could not start. It says what failed and where.
pub type StartError = Box<dyn std::error::Error + Send + Sync>;

/// Runs a node, standalone or in a cluster, until it is shut down.
pub fn run(config: Arc<Config>, cluster: Option<Arc<dyn Cluster>>) -> Result<(), StartError> {
    let settings = config.snapshot();
    let commands = commands::table(&settings, cluster.clone())?;
    let listener = Listener::bind(&settings)?;
    let runtime = runtime(settings.worker_threads())?;
    crate::engine::memory::prefault::start()?;
    let node = Node::new(config, commands, cluster, runtime.handle().clone());
    let outcome = runtime.block_on(operate(&node, listener));
    // The process is about to end, and freeing the data first would only delay that.
    std::mem::forget((runtime, node));
    outcome
}

pub(crate) fn runtime(threads: usize) -> io::Result<rt::Runtime> {
    // Scripts nest calls, and a script's stack is the worker's.
    const STACK: usize = 8 << 20;
    rt::Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("worker")
        .thread_stack_size(STACK)
        .on_thread_park(crate::engine::memory::allocator::purge_if_requested)
        .enable_all()
        .build()
}

async fn operate(node: &Arc<Node>, listener: Listener) -> Result<(), StartError> {
    let settings = node.settings();
    rt::spawn(shutdown::obey_signals(Arc::clone(node), Signals::new()?));
    node.modes.update(|mode| mode.loading = true);
    match &node.cluster {
        Some(cluster) => {
            node.open_ballot_box()?;
            Arc::clone(cluster).start(Arc::clone(node))?;
        }
        None => _ = node.exclusively(|_| node.set_master(settings.replicaof.clone())).await,
    }
    crate::failover::start(node);
    standfast_metrics::serve(Arc::clone(&node.server.config), Status::start(node))?;
    node.memory.note_start();
    rt::spawn(crate::server::housekeeping::keep_house(Arc::clone(node)));
    rt::spawn(expiry::expire_actively(Arc::clone(node)));
    rt::spawn(replication::maintain(Arc::clone(node)));
    let for_clients = Arc::clone(node);
    let serving = listener.serve(Arc::clone(&node.server), move |connection| {
        serve(Arc::clone(&for_clients), connection)
    });
    let starting = async {
        node.load().await?;
        tracing::info!("ready to accept connections on port {}", settings.main_port());
        daemon::ready();
        Ok::<_, StartError>(())
    };
    tokio::select! {
        error = serving => Err(error.into()),
        Err(error) = starting => Err(error),
        paused = shutdown::completed(node) => {
            std::mem::forget(paused);
            Ok(())
        }
    }
}
