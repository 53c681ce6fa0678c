//! The data, and what every way of changing it shares: the gate, the mode and the log.
//!
//! The engine knows no command. Whoever changes data passes the gate, calls [`Engine::open`], and
//! ends each change with [`Engine::commit`].

pub(crate) mod activity;
pub(crate) mod delays;
mod expiry;
mod gate;
pub(crate) mod held_messages;
pub(crate) mod histogram;
pub(crate) mod memory;
pub(crate) mod mode;
mod notifications;
mod pause;
mod snapshot;
pub(crate) mod stats;
mod supervision;
pub(crate) mod tracking;
mod watchdog;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub(crate) use gate::{Access, Occupancy};
pub(crate) use mode::Mode;
pub use pause::{Pause, Paused};
pub(crate) use snapshot::{Capture, Turn};
use standfast_core::id::ReplicationOffset;
use standfast_core::rt;
use standfast_core::server::{ClientId, Counter, Server};
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_store::{Db, Expired, Journal, Keyspace, Layout};
pub(crate) use supervision::{abort_after_panic, abort_on_panic};

pub(crate) use crate::log::Exclusive;
use crate::log::{AofProgress, Log};

pub(crate) struct Engine {
    pub(crate) server: Arc<Server>,
    pub(crate) keyspace: Arc<Keyspace>,
    pub(crate) gate: gate::Gate,
    pub(crate) modes: mode::Modes,
    pub(crate) log: Arc<Log>,
    pub(crate) aof: AofProgress,
    pub(crate) snapshots: snapshot::Snapshots,
    pub(crate) memory: memory::Memory,
    pub(crate) tracking: tracking::Tracking,
    pub(crate) held: held_messages::HeldMessages,
    pub(crate) activity: activity::Activity,
    pub(crate) delays: delays::Delays,
    pub(crate) errors: stats::Errors,
    /// Changes that no command made: the keys of each full sync.
    pub(crate) synced_keys: Counter,
    /// Set only by `DEBUG SET-ACTIVE-EXPIRE 0`.
    pub(crate) is_expiry_off: AtomicBool,
    timed_pauses: pause::TimedPauses,
    watchdog: watchdog::Watchdog,
    pub(crate) runtime: rt::Handle,
}

impl Engine {
    /// Statistics are kept for so many `commands`.
    pub(crate) fn new(
        server: Arc<Server>,
        layout: Layout,
        commands: usize,
        runtime: rt::Handle,
    ) -> Self {
        let (workers, settings) = (runtime.metrics().num_workers(), server.config.snapshot());
        Self {
            keyspace: Arc::new(Keyspace::for_threads(layout, workers)),
            gate: gate::Gate::new(workers, commands),
            modes: Default::default(),
            log: Arc::new(Log::new(settings.repl_backlog_size)),
            aof: Default::default(),
            snapshots: Default::default(),
            memory: Default::default(),
            tracking: Default::default(),
            held: Default::default(),
            activity: Default::default(),
            delays: Default::default(),
            errors: Default::default(),
            synced_keys: Default::default(),
            is_expiry_off: Default::default(),
            timed_pauses: Default::default(),
            watchdog: Default::default(),
            server,
            runtime,
        }
    }

    pub(crate) fn settings(&self) -> Arc<Settings> {
        self.server.config.snapshot()
    }

    /// Runs `work` between commands, with none in progress on any thread.
    pub(crate) async fn exclusively<T>(&self, work: impl FnOnce(&Exclusive) -> T) -> T {
        let _pass = self.gate.wait_to_enter(Access::Exclusive).await;
        abort_on_panic("a step between commands", || work(self.exclusive()))
    }

    /// The proof, for a caller who is known to hold the whole gate, or to be starting the node.
    pub(crate) fn exclusive(&self) -> &Exclusive {
        assert!(self.gate.is_closed() || self.modes.get().loading, "commands may be running");
        &self.gate.exclusive
    }

    /// Opens the data for a thread that has passed the gate.
    #[inline]
    pub(crate) fn open<'a>(
        &'a self,
        journal: &'a mut Journal,
        settings: &'a Settings,
        mode: &Mode,
        expired: Expired,
        access: Access,
    ) -> Db<'a> {
        journal.wants_effects = mode.is_master() && self.log.is_active();
        journal.wanted_events = notifications::wanted(settings);
        (journal.wants_changed, journal.flushed) = (self.tracking.is_active(), false);
        let mut db = Db::new(&self.keyspace, settings, journal, UnixMillis::now(), expired);
        if access == Access::Exclusive {
            db.assume_exclusive();
        }
        db
    }

    /// Ends a command: logs and announces what it did while its keys are still locked, so that
    /// everyone learns of a key's changes in the order in which they happened. Returns the offset
    /// after its effects, if it had any. `author` is the client that sent it, if any did.
    #[inline(always)]
    pub(crate) fn commit(
        &self,
        db: &mut Db<'_>,
        author: Option<ClientId>,
    ) -> Option<ReplicationOffset> {
        let Journal { wants_changed, effects, events, .. } = &*db.journal;
        let has_news = *wants_changed || !effects.is_empty() || !events.is_empty();
        let offset = if has_news { self.pass_on(db, author) } else { None };
        db.unlock();
        offset
    }

    #[inline(never)]
    fn pass_on(&self, db: &mut Db<'_>, author: Option<ClientId>) -> Option<ReplicationOffset> {
        abort_on_panic("the logging of a write", || {
            if db.journal.wants_changed {
                self.tracking.announce(db.journal, author);
            }
            let effects = &mut db.journal.effects;
            let offset = (!effects.is_empty()).then(|| self.log.append(effects));
            if !db.journal.events.is_empty() {
                self.notify(db);
            }
            offset
        })
    }
}
