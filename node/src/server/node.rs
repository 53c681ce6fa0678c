//! The state that all of a node's threads share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use standfast_core::command::Table;
use standfast_core::id::ReplicationOffset;
use standfast_core::rt;
use standfast_core::server::{ClientId, Server};
use standfast_core::settings::{Config, Settings};
use standfast_core::time::UnixMillis;
use standfast_store::{Db, Journal, Keyspace, Layout};

use crate::Cluster;
use crate::commands::Handler;
use crate::diagnostics::Diagnostics;
use crate::engine::gate::{Access, Gate};
use crate::engine::memory::Memory;
use crate::engine::mode::{Mode, Modes};
use crate::engine::snapshot::Snapshots;
use crate::engine::stats::Errors;
use crate::exec::blocking::Blocked;
use crate::exec::tracking::Tracking;
use crate::failover::Failover;
use crate::log::Log;
use crate::persistence::Persistence;
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::server::housekeeping::Rounds;
use crate::server::shutdown::Shutdown;
use crate::slot_transfer::Transit;
use crate::slot_transfer::migrate::Migrations;
use crate::sync::Synchrony;

/// A data node.
pub struct Node {
    pub(crate) server: Arc<Server>,
    pub(crate) commands: Table<Handler>,
    pub(crate) keyspace: Arc<Keyspace>,
    pub(crate) cluster: Option<Arc<dyn Cluster>>,
    pub(crate) gate: Gate,
    pub(crate) modes: Modes,
    pub(crate) log: Arc<Log>,
    pub(crate) replication: Replication,
    pub(crate) failover: Failover,
    pub(crate) synchrony: Synchrony,
    pub(crate) snapshots: Snapshots,
    pub(crate) persistence: Persistence,
    pub(crate) migrations: Migrations,
    pub(crate) transit: Transit,
    pub(crate) blocked: Blocked,
    pub(crate) scripting: Scripting,
    pub(crate) memory: Memory,
    pub(crate) tracking: Tracking,
    pub(crate) diagnostics: Diagnostics,
    /// Off only after `DEBUG SET-ACTIVE-EXPIRE 0`.
    pub(crate) expires_actively: AtomicBool,
    pub(crate) rounds: Rounds,
    pub(crate) errors: Errors,
    pub(crate) shutdown: Shutdown,
    pub(crate) runtime: rt::Handle,
}

impl Node {
    pub(crate) fn new(
        config: Arc<Config>,
        commands: Table<Handler>,
        cluster: Option<Arc<dyn Cluster>>,
        runtime: rt::Handle,
    ) -> Arc<Self> {
        let (settings, workers) = (config.snapshot(), runtime.metrics().num_workers());
        let layout =
            if cluster.is_some() { Layout::Slots } else { Layout::Databases(settings.databases) };
        Arc::new(Self {
            server: Server::new(config, &commands),
            keyspace: Arc::new(Keyspace::for_threads(layout, workers)),
            gate: Gate::new(workers, commands.commands().len()),
            modes: Modes::default(),
            log: Arc::new(Log::new(settings.repl_backlog_size)),
            replication: Replication::default(),
            failover: Failover::default(),
            synchrony: Synchrony::default(),
            snapshots: Snapshots::default(),
            persistence: Persistence::default(),
            migrations: Migrations::default(),
            transit: Transit::default(),
            blocked: Blocked::default(),
            scripting: Scripting::default(),
            memory: Memory::default(),
            tracking: Tracking::default(),
            diagnostics: Diagnostics::default(),
            expires_actively: AtomicBool::new(true),
            rounds: Rounds::default(),
            errors: Errors::default(),
            shutdown: Shutdown::default(),
            commands,
            cluster,
            runtime,
        })
    }

    /// The connections, the subscriptions and the settings.
    pub fn server(&self) -> &Arc<Server> {
        &self.server
    }

    /// The data.
    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    /// The runtime on which commands run.
    pub fn runtime(&self) -> &rt::Handle {
        &self.runtime
    }

    pub(crate) fn settings(&self) -> Arc<Settings> {
        self.server.config.snapshot()
    }

    /// Runs `work` between commands, with none in progress on any thread. What it changes is
    /// replicated.
    pub async fn exclusively<T>(&self, work: impl FnOnce(&mut Db<'_>) -> T) -> T {
        self.with_db(Access::Exclusive, work).await
    }

    /// Works on the data on the node's own behalf, as a command would.
    pub(crate) async fn with_db<T>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Db<'_>) -> T,
    ) -> T {
        let mut pass = loop {
            if let Ok(pass) = self.gate.enter(access) {
                break pass;
            }
            self.gate.reopened().await;
        };
        let (settings, mode) = (self.server.config.load(), self.modes.get());
        let mut db = self.open(pass.parts().0, &settings, &mode, mode.expired(), access);
        let outcome = work(&mut db);
        self.commit(&mut db);
        self.serve_blocked(&mut db);
        self.log.wake_readers();
        outcome
    }

    /// Opens the data for a thread that has passed the gate.
    #[inline]
    pub(crate) fn open<'a>(
        &'a self,
        journal: &'a mut Journal,
        settings: &'a Settings,
        mode: &Mode,
        expired: standfast_store::Expired,
        access: Access,
    ) -> Db<'a> {
        journal.wants_effects = mode.is_master() && self.log.is_active();
        journal.wanted_events = crate::engine::notifications::wanted(settings);
        (journal.wants_changed, journal.flushed) = (self.tracking.is_active(), false);
        let mut db = Db::new(&self.keyspace, settings, journal, UnixMillis::now(), expired);
        if access == Access::Exclusive {
            db.assume_exclusive();
        }
        db
    }

    /// Ends a command: logs and announces what it did while its keys are still locked, so that
    /// everyone learns of a key's changes in the order in which they happened. Returns the offset
    /// after its effects, if it had any.
    #[inline]
    pub(crate) fn commit(&self, db: &mut Db<'_>) -> Option<ReplicationOffset> {
        self.commit_for(None, db)
    }

    /// [`Node::commit`], for what may be a client's own command.
    #[inline(always)]
    pub(crate) fn commit_for(
        &self,
        author: Option<ClientId>,
        db: &mut Db<'_>,
    ) -> Option<ReplicationOffset> {
        let Journal { wants_changed, effects, events, .. } = &*db.journal;
        let has_news = *wants_changed || !effects.is_empty() || !events.is_empty();
        let offset = if has_news { self.pass_on(author, db) } else { None };
        db.unlock();
        offset
    }

    #[inline(never)]
    fn pass_on(&self, author: Option<ClientId>, db: &mut Db<'_>) -> Option<ReplicationOffset> {
        if db.journal.wants_changed {
            self.tracking.announce(db.journal, author);
        }
        let effects = &mut db.journal.effects;
        let offset = (!effects.is_empty()).then(|| self.log.append(effects));
        if !db.journal.events.is_empty() {
            self.publish_events(db);
        }
        offset
    }
}
