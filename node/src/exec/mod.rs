//! Runs commands on the engine: a client's, or those of a stream.
//!
//! A [`Runner`] takes a `batch` of requests through the gate. Each passes `admission`, and its
//! handler is given a [`Context`]. Quick commands on one key take the `fast_path`.

mod admission;
mod applier;
mod batch;
mod blocking;
mod client;
mod command;
mod context;
mod fast_path;
mod handshake;
mod hooks;
mod messages;
mod moving_keys;
mod recovery;
pub(crate) mod tracking;
pub(crate) mod transaction;
mod written_keys;

use std::any::Any;
use std::sync::Arc;

pub(crate) use admission::{TOO_FEW, check_disk};
pub(crate) use applier::{Applier, NOT_MASTER, STREAM_LIMITS};
pub(crate) use batch::Runner;
pub(crate) use blocking::UNBLOCKED;
pub(crate) use client::{
    ClientState, Completion, Interruption, Origin, Replies, Task, Unconfirmed,
};
pub use command::ClusterHandler;
pub(crate) use command::{
    ADMIN, ALWAYS, Command, Declared, Handler, PartHandler, Plain, PlainHandler, is_hello,
    store_handler, timeout,
};
pub use context::Context;
pub(crate) use context::Nesting;
pub(crate) use handshake::{Enlistment, Handshake, SyncRequest};
pub(crate) use hooks::{ClusterHooks, Observer, Scripts};
pub use hooks::{Route, Succession};
use standfast_core::command::Table;
use standfast_core::id::Epoch;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Session;
use standfast_store::rdb::{Metadata, ReplicationMark};
use standfast_store::{Db, Keyspace};
pub(crate) use written_keys::UnconfirmedWrites;

use crate::engine::{Access, Engine, Exclusive, abort_on_panic};

/// The node that an executor is a part of. It is handed on to commands, and only `server` knows
/// its type.
pub(crate) type Owner = Box<dyn Any + Send + Sync>;

/// The engine, the commands, and what commands wait for.
pub(crate) struct Executor {
    pub(crate) engine: Arc<Engine>,
    pub(crate) commands: Table<Handler>,
    pub(crate) cluster: Option<Arc<dyn ClusterHooks>>,
    pub(crate) scripts: Arc<dyn Scripts>,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) owner: Box<dyn Fn() -> Owner + Send + Sync>,
    pub(crate) blocked: blocking::Blocked,
    pub(crate) moving: moving_keys::MovingKeys,
    /// While this master is stalled, once they have been listed.
    pub(crate) unconfirmed: Mutex<Option<Arc<UnconfirmedWrites>>>,
}

impl Executor {
    /// Works on the data on the node's own behalf, as a command would.
    pub(crate) async fn with_db<T>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Db<'_>) -> T,
    ) -> T {
        let engine = &self.engine;
        let mut pass = engine.gate.wait_to_enter(access).await;
        let (settings, mode) = (engine.server.config.load(), engine.modes.get());
        let mut db = engine.open(pass.parts().0, &settings, &mode, mode.expired(), access);
        abort_on_panic("a change of the node's own", || {
            let outcome = work(&mut db);
            engine.commit(&mut db, None);
            self.serve_blocked(&mut db);
            engine.log.wake_readers();
            outcome
        })
    }

    /// A session for an [`Applier`] whose stream comes over no connection.
    pub(crate) fn own_session(&self) -> Session {
        Session::trusted(Arc::clone(&self.engine.server), None)
    }

    /// What a snapshot taken now holds besides keys.
    pub(crate) fn metadata(&self, exclusive: &Exclusive) -> Metadata {
        Metadata {
            replication: self.engine.log.mark(exclusive),
            epoch: self.engine.log.position().epoch.0,
            functions: self.scripts.libraries(),
            transit: self.cluster.as_ref().map(|it| it.transit_note().into()).unwrap_or_default(),
            ..Metadata::default()
        }
    }

    /// Takes what a file holds besides keys.
    pub(crate) fn restore(&self, metadata: &Metadata) -> Result<(), String> {
        self.engine.log.set_epoch(Epoch(metadata.epoch));
        self.restore_functions_and_note(metadata)
    }

    fn restore_functions_and_note(&self, metadata: &Metadata) -> Result<(), String> {
        self.scripts.install(&metadata.functions, &self.engine.settings())?;
        let restored =
            self.cluster.iter().try_for_each(|it| it.restore_transit_note(&metadata.transit));
        restored.map_err(|error| error.to_string())
    }

    /// Replaces all the data with a master's snapshot, and starts the log again at its `mark`.
    pub(crate) fn install_snapshot(
        &self,
        exclusive: &Exclusive,
        keyspace: Keyspace,
        metadata: Metadata,
        mark: ReplicationMark,
    ) -> Result<(), String> {
        self.restore_functions_and_note(&metadata)?;
        self.engine.keyspace.adopt(keyspace);
        self.start_over_at(exclusive, mark, Epoch(metadata.epoch));
        self.engine.synced_keys.add(metadata.summary.keys.max(1));
        Ok(())
    }

    /// Says that the data has become what a master had at `mark`, by other means than its stream.
    pub(crate) fn start_over_at(&self, exclusive: &Exclusive, mark: ReplicationMark, epoch: Epoch) {
        self.engine.tracking.invalidate_all();
        self.engine.held.discard();
        self.engine.log.restart_in(exclusive, mark, epoch);
        self.engine.aof.invalidate(exclusive);
    }
}
