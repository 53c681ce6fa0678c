//! Puts the parts of a node together.

use std::sync::{Arc, Weak};

use standfast_core::command::Table;
use standfast_core::rt;
use standfast_core::server::Server;
use standfast_core::settings::Config;
use standfast_store::Layout;

use super::Cluster;
use crate::commands::shutdown::Shutdown;
use crate::commands::status::Status;
use crate::diagnostics::Diagnostics;
use crate::engine::Engine;
use crate::exec::{Executor, Handler};
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::slot_transfer::SlotTransfer;

/// A data node.
pub struct Node {
    pub(super) engine: Arc<Engine>,
    pub(super) executor: Arc<Executor>,
    pub(super) persistence: Arc<Persistence>,
    pub(super) scripting: Arc<Scripting>,
    pub(super) transfer: Arc<SlotTransfer>,
    pub(super) diagnostics: Arc<Diagnostics>,
    pub(super) replication: Arc<Replication>,
    pub(super) shutdown: Arc<Shutdown>,
    pub(super) status: Arc<Status>,
}

impl Node {
    pub(super) fn new(
        config: Arc<Config>,
        commands: Table<Handler>,
        cluster: Option<Arc<dyn Cluster>>,
        runtime: rt::Handle,
    ) -> Arc<Self> {
        let databases = Layout::Databases(config.load().databases);
        let layout = if cluster.is_some() { Layout::Slots } else { databases };
        let server = Server::new(config, &commands);
        let engine = Arc::new(Engine::new(server, layout, commands.commands().len(), runtime));
        let (scripting, diagnostics) = <(Arc<Scripting>, Arc<Diagnostics>)>::default();
        Arc::new_cyclic(|node: &Weak<Self>| {
            let node = node.clone();
            let executor = Arc::new(Executor {
                engine: engine.clone(),
                commands,
                cluster: cluster.clone().map(|it| it as _),
                scripts: scripting.clone(),
                observer: diagnostics.clone(),
                owner: Box::new(move || Box::new(node.upgrade().expect("the node is running"))),
                blocked: Default::default(),
                moving: Default::default(),
                unconfirmed: Default::default(),
            });
            let (persistence, transfer) =
                (Persistence::new(&executor), SlotTransfer::new(&executor));
            let (replication, shutdown) = (Replication::new(&executor), Arc::<Shutdown>::default());
            let status = Arc::new(Status {
                engine: engine.clone(),
                executor: executor.clone(),
                persistence: persistence.clone(),
                scripting: scripting.clone(),
                transfer: transfer.clone(),
                diagnostics: diagnostics.clone(),
                replication: replication.clone(),
                shutdown: shutdown.clone(),
                cluster: cluster.map(|it| it as _),
                offsets: Default::default(),
            });
            Self {
                engine,
                executor,
                persistence,
                scripting,
                transfer,
                diagnostics,
                replication,
                shutdown,
                status,
            }
        })
    }
}
