//! Gives the bus its sockets, its clock and its disk.
//!
//! The bus sits behind a lock that is held only to compute. Whoever has an input for it, a link's
//! task or a command, takes the lock and hands on the output, so nothing hops between threads but
//! the bytes to write.

mod connections;
mod lost_keys;
mod reconcile;
mod search;
mod slot_record;
mod watchdog;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::{Duration, Instant};

use standfast_bus::{
    Bus, Closure, Event, Fitness, Io, LinkId, Message, NodesConf, Replication, Scope,
};
use standfast_core::command::{Error, Result};
use standfast_core::rt;
use standfast_core::rt::net::TcpListener;
use standfast_core::rt::sync::mpsc;
use standfast_core::rt::sync::{Mutex, MutexGuard};
use standfast_core::server::bind_tcp;
use standfast_core::settings::Config;
use standfast_core::time::UnixMillis;
use standfast_node::{Node, StartError};
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;

use self::lost_keys::LostKeys;
use self::reconcile::Reconciler;
use self::slot_record::RecordWatch;
use super::conf_file::ConfFile;
use super::failover_history::FailoverHistory;
use super::link::Link;
use super::routes::{Router, Routes};
use super::settings;

/// What may wait to be sent on one link when `cluster-link-sendbuf-limit` sets no limit.
const MAX_BACKLOG: usize = 1 << 30;

pub(super) struct BusDriver {
    pub(super) node: Arc<Node>,
    pub(super) config: Arc<Config>,
    pub(super) router: Router,
    /// Wakes the task that calls [`Self::reconcile`].
    reconcile_needed: Notify,
    /// Wakes the task that saves and deletes the keys of lost slots.
    keys_lost: Notify,
    /// Whether the watchdog has found that commands get no answer.
    pub(super) is_hung: AtomicBool,
    state: Mutex<State>,
    runtime: rt::Handle,
    timer_moved: Notify,
    saves: mpsc::Sender<Box<NodesConf>>,
    /// How many saves have ended, and how the last one did.
    saved: watch::Sender<(u64, Result)>,
}

pub(super) struct State {
    pub(super) bus: Bus,
    pub(super) reconciler: Reconciler,
    pub(super) lost_keys: LostKeys,
    record: RecordWatch,
    pub(super) links: HashMap<LinkId, Link>,
    /// Links that were closed because too much waited to be sent on them.
    pub(super) overflows: u64,
    pub(super) bytes_sent: u64,
    pub(super) bytes_received: u64,
    pub(super) history: FailoverHistory,
    /// When the timer goes off.
    deadline: Instant,
}

impl BusDriver {
    pub(super) fn start(
        config: Arc<Config>,
        node: Arc<Node>,
    ) -> std::result::Result<Arc<Self>, StartError> {
        let current = config.snapshot();
        let settings = settings::for_bus(&current).map_err(|veto| veto.reason)?;
        let (file, conf) = ConfFile::open(&current.cluster_config_file, current.tls_cluster)?;
        let listeners = bind_tcp(&current, settings::bus_port(&current).map_err(|v| v.reason)?)?;
        let now = rt::now();
        let mut bus = Bus::new(now, UnixMillis::now(), fastrand::u64(..), settings, conf);
        let record = RecordWatch::new(&mut bus, now, current.sync_replication);
        tracing::info!("This is cluster node {}", bus.myself().id);

        let runtime = rt::Builder::new_current_thread().enable_all().build()?;
        let (saves, to_save) = mpsc::channel();
        let (reconciler, links) = Default::default();
        let driver = Arc::new(Self {
            router: Router::new(Routes::of(&bus)),
            state: Mutex::new(State {
                bus,
                reconciler,
                lost_keys: LostKeys::default(),
                record,
                links,
                overflows: 0,
                bytes_sent: 0,
                bytes_received: 0,
                history: FailoverHistory::default(),
                deadline: now,
            }),
            reconcile_needed: Notify::new(),
            keys_lost: Notify::new(),
            is_hung: AtomicBool::new(false),
            runtime: runtime.handle().clone(),
            timer_moved: Notify::new(),
            saved: watch::Sender::new((0, Ok(()))),
            node,
            config,
            saves,
        });
        for listener in listeners {
            let _context = runtime.enter();
            let accept = Arc::clone(&driver).accept(TcpListener::from_std(listener)?);
            runtime.spawn(rt::supervised("bus listener", accept));
        }
        runtime.spawn(rt::supervised("cluster-seeds", Arc::clone(&driver).search()));
        runtime.spawn(rt::supervised("fitness relay", Arc::clone(&driver).relay_fitness()));
        runtime.spawn(rt::supervised("watchdog", Arc::clone(&driver).watch_for_hangs()));
        let (saver, timer) = (Arc::clone(&driver), Arc::clone(&driver).run_timer());
        rt::thread("bus-disk", move || saver.save(file, to_save))?;
        rt::thread("bus", move || runtime.block_on(timer))?;
        Ok(driver)
    }

    /// A link that died unnoticed would look open to the bus, and carry nothing.
    fn spawn_link(&self, task: impl Future<Output: Send> + Send + 'static) -> AbortHandle {
        self.runtime.spawn(rt::supervised("bus link", task)).abort_handle()
    }

    /// Locks the bus and the links for reading. Heartbeats wait meanwhile.
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        self.sample_replication(&mut state, rt::now());
        state
    }

    /// Gives the bus an input, and sets in motion whatever it asks for.
    pub(super) fn operate<T>(self: &Arc<Self>, input: impl FnOnce(&mut Bus, Instant) -> T) -> T {
        self.with_state(|state, now| input(&mut state.bus, now))
    }

    pub(super) fn with_state<T>(
        self: &Arc<Self>,
        input: impl FnOnce(&mut State, Instant) -> T,
    ) -> T {
        let _guard = AbortOnPanic;
        let (state, now) = (&mut *self.state.lock(), rt::now());
        self.sample_replication(state, now);
        state.record.pass_on(&mut state.bus, now);
        let outcome = input(state, now);
        while let Some(io) = state.bus.poll_io() {
            self.perform(state, io, now);
        }
        while let Some(event) = state.bus.poll_event() {
            self.react(state, event);
        }
        if state.bus.poll_timeout() < state.deadline {
            state.deadline = state.bus.poll_timeout();
            self.timer_moved.notify_one();
        }
        outcome
    }

    /// Saves the present state, and says how that went.
    pub(super) fn save_conf(self: &Arc<Self>) -> impl Future<Output = Result> + use<> {
        let (mut saved, wanted) = (self.saved.subscribe(), self.operate(Bus::save));
        async move {
            let ended = saved.wait_for(|(count, _)| *count >= wanted).await;
            ended.map_or(Ok(()), |ended| ended.1.clone())
        }
    }

    fn sample_replication(&self, state: &mut State, now: Instant) {
        let linked = state.reconciler.follows(state.bus.myself().master())
            && self.node.master_link_downtime() == Some(Duration::ZERO);
        let offset = self.node.replication_offset();
        state.bus.set_replication(now, Replication { offset, linked });
    }

    fn react(&self, state: &mut State, event: Event) {
        let pubsub = &self.node.server().pubsub;
        match event {
            Event::Published { scope: Scope::Cluster, channel, payload } => {
                pubsub.publish(&channel, &payload);
            }
            Event::Published { scope: Scope::Shard, channel, payload } => {
                pubsub.publish_to_shard(&channel, &payload);
            }
            Event::Milestone(master, what) => state.history.note(&state.bus, master, what),
            Event::SlotsWanted(slots) => self.record_slots(&slots),
            Event::SlotsLost(slots) => {
                state.lost_keys.note(&slots);
                self.reconcile_needed.notify_one();
            }
            change => {
                state.reconciler.note(change);
                self.reconcile_needed.notify_one();
            }
        }
    }

    fn perform(self: &Arc<Self>, state: &mut State, io: Io, now: Instant) {
        match io {
            Io::Dial(id, address) => {
                let dial = |outgoing| Arc::clone(self).dial(id, address, outgoing);
                let link = Link::new(|outgoing| self.spawn_link(dial(outgoing)));
                state.links.insert(id, link);
            }
            Io::Send(links, message) => self.send(state, &links, &message, now),
            Io::Close(id) => drop(state.links.remove(&id)),
            // The thread that saves runs for as long as the process.
            Io::Save(conf) => drop(self.saves.send(conf)),
        }
    }

    fn send(&self, state: &mut State, links: &[LinkId], message: &Message, now: Instant) {
        let frame = message.encode();
        let limit = match self.config.load().cluster_link_sendbuf_limit {
            0 => MAX_BACKLOG,
            limit => usize::try_from(limit).unwrap_or(usize::MAX),
        };
        for &id in links {
            let Some(link) = state.links.get(&id) else { continue };
            if link.backlog() <= limit {
                state.bytes_sent += frame.len() as u64;
                link.send(frame.clone());
            } else {
                tracing::warn!("Closing a bus link on which {} bytes are waiting", link.backlog());
                state.overflows += 1;
                state.links.remove(&id);
                state.bus.closed(now, id, Closure::Broken);
            }
        }
    }

    async fn run_timer(self: Arc<Self>) {
        let mut changes = self.config.subscribe();
        changes.mark_changed();
        loop {
            let deadline = self.with_state(|state, now| {
                state.bus.set_wall_clock(now, UnixMillis::now());
                state.bus.handle_timeout(now);
                state.history.review(&state.bus, now);
                state.deadline = state.bus.poll_timeout();
                state.deadline
            });
            tokio::select! {
                () = tokio::time::sleep_until(deadline.into()) => {}
                () = self.timer_moved.notified() => {}
                // `CONFIG SET` has refused whatever the bus could not use.
                Ok(()) = changes.changed() => if let Ok(new) = settings::for_bus(&self.config.load()) {
                    self.operate(|bus, now| bus.configure(now, new));
                },
            }
        }
    }

    async fn relay_fitness(self: Arc<Self>) {
        let mut changes = self.node.fitness();
        loop {
            let said = changes.borrow_and_update().clone();
            let (unfit, unpromotable) = (said.unfit().is_some(), said.unpromotable().is_some());
            let (leaving, in_sync) = (said.is_leaving(), said.is_in_sync());
            let fitness = Fitness { unfit, unpromotable, leaving, in_sync };
            self.operate(|bus, now| bus.set_fitness(now, fitness));
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    fn save(self: Arc<Self>, mut file: ConfFile, confs: mpsc::Receiver<Box<NodesConf>>) {
        for conf in confs {
            let outcome = file.save(&conf);
            match (&outcome, &self.saved.borrow().1) {
                (Err(error), Ok(())) => tracing::error!(
                    "Cannot save the cluster's configuration, so this node can neither vote nor \
                     announce a new role until that is mended: {error}"
                ),
                (Ok(()), Err(_)) => tracing::warn!("The cluster's configuration is saved again"),
                _ => {}
            }
            self.operate(|bus, now| bus.saved(now, outcome.is_ok()));
            let refusal = |e| Error::err(format_args!("error saving the cluster node config: {e}"));
            self.saved.send_modify(|saved| *saved = (saved.0 + 1, outcome.map_err(refusal)));
        }
    }
}

/// A node whose bus had died would go on taking writes for slots that it may have lost.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            rt::process::abort();
        }
    }
}
