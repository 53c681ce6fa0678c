//! Acts for the machine: publishes its state, and runs the links and tasks that a role needs.
//!
//! Locks are taken in this order: the cluster's state, the machine, the member of `sync`, and then
//! those of the lower layers. The holder of the machine's lock locks no key and asks no cluster.

mod apply;
mod commands;
mod dial;
mod discovery;
mod download;
mod feed;
mod follow;
mod full_sync;
mod handover;
mod isolation;
mod replicas;
mod report;
mod role;
mod role_file;
mod shutdown;
mod spool;
mod sync;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use commands::commands;
use replicas::Replicas;
pub use role::Objection;
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::quorum::BallotBox;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Counter;
use standfast_core::time::{UnixMillis, next_tick};
pub use sync::SlotRecord;
pub(crate) use sync::{FoundData, Voters};
use tokio::sync::watch;

use super::machine::{Fitness, Machine, Watchers};
use crate::engine::Engine;
use crate::exec::Executor;

const SILENT: &str = "it has been silent for longer than repl-timeout";

pub(crate) struct Replication {
    engine: Arc<Engine>,
    executor: Arc<Executor>,
    hostname: String,
    state: Mutex<role::State>,
    pub(crate) fitness: watch::Sender<Fitness>,
    pub(crate) watchers: watch::Sender<Option<Watchers>>,
    pub(crate) replicas: Arc<Replicas>,
    full_syncs: full_sync::Queue,
    pub(crate) counters: Counters,
    is_isolated: AtomicBool,
    /// With `sync-replication`, once the data has been loaded.
    membership: OnceLock<sync::Membership>,
    voters: Mutex<Option<Voters>>,
    pub(crate) slot_record: watch::Sender<Option<SlotRecord>>,
    /// In a cluster, this node's own votes.
    pub(crate) ballot_box: OnceLock<Arc<BallotBox>>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) full_syncs: Counter,
    pub(crate) partial_syncs: Counter,
    /// Replicas that asked to continue, and needed a snapshot.
    pub(crate) refused_syncs: Counter,
    /// Commands of the master's stream that failed here.
    pub(crate) failed_commands: Counter,
}

impl Counters {
    pub(crate) fn reset(&self) {
        let Self { full_syncs, partial_syncs, refused_syncs, failed_commands } = self;
        [full_syncs, partial_syncs, refused_syncs, failed_commands]
            .iter()
            .for_each(|it| it.reset());
    }
}

impl Replication {
    pub(crate) fn new(executor: &Arc<Executor>) -> Arc<Self> {
        let engine = Arc::clone(&executor.engine);
        let machine = Machine::new(engine.server.started, executor.cluster.is_some());
        let hostname = rt::fs::read_to_string("/proc/sys/kernel/hostname");
        Arc::new(Self {
            engine,
            executor: Arc::clone(executor),
            hostname: hostname.as_deref().map_or("localhost", str::trim).to_owned(),
            state: Mutex::new(role::State { machine, link: None, handover: None }),
            fitness: Default::default(),
            watchers: Default::default(),
            replicas: Default::default(),
            full_syncs: Default::default(),
            counters: Default::default(),
            is_isolated: Default::default(),
            membership: Default::default(),
            voters: Default::default(),
            slot_record: Default::default(),
            ballot_box: Default::default(),
        })
    }

    /// Gives the node its first role. Called before it serves anyone, once its cluster has started.
    pub(crate) async fn start(self: &Arc<Self>) {
        let (engine, settings) = (&self.engine, self.engine.settings());
        if let Some(cluster) = &self.executor.cluster {
            let replicas = Some(cluster.replica_count()).filter(|&count| count > 0);
            self.change_role_when_free(|machine, facts| machine.start(facts, replicas)).await;
        } else {
            let saved = role_file::read(&settings);
            self.change_role_when_free(|machine, facts| {
                machine.has_role_file = saved.is_some();
                machine.set_master(facts, settings.replicaof.clone());
                machine.start(facts, saved.map(role_file::SavedRole::replicas));
            })
            .await;
            engine.spawn("role file", role_file::keep_up_to_date(Arc::clone(self), saved));
            if !settings.sync_replication {
                engine.spawn("isolation", Arc::clone(self).watch_for_isolation());
            }
            if !settings.sentinel_seeds.is_empty() {
                engine.spawn("sentinel-seeds", discovery::consult_seeds(Arc::clone(self)));
            }
        }
        engine.spawn("replication upkeep", Arc::clone(self).maintain());
    }

    fn in_cluster(&self) -> bool {
        self.executor.cluster.is_some()
    }

    fn has_keys(&self) -> bool {
        self.engine.keyspace.sizes(UnixMillis::now()).iter().any(|(_, size)| size.keys > 0)
    }

    /// Gives the stream a new ID. Replicas reconnect to learn it, and continue where they were.
    fn rename_stream(&self, id: Id) {
        self.engine.log.rename(id);
        self.replicas.disconnect();
    }

    /// Asks the replicas how far they are, and returns the offset that covers every write so far.
    async fn request_acknowledgements(&self) -> ReplicationOffset {
        let end = self.engine.exclusively(|_| self.engine.log.end()).await;
        self.engine.log.append_control(&["REPLCONF", "GETACK", "*"]);
        end
    }

    pub(crate) fn count_good_replicas(&self) {
        let max_lag = self.engine.settings().min_replicas_max_lag.as_secs();
        self.engine.modes.update(|mode| {
            let replicas = self.replicas.all();
            mode.good_replicas = replicas
                .iter()
                .filter(|r| r.acknowledged().is_some() && r.silence().as_secs() <= max_lag)
                .count();
        });
    }

    /// A master's periodic duties: pings that show replicas it is alive, and dropping a backlog
    /// that no replica has used for `repl-backlog-ttl`.
    async fn maintain(self: Arc<Self>) {
        const TICK: Duration = Duration::from_secs(1);
        let (engine, mut last_ping, mut last_use) = (&self.engine, rt::now(), rt::now());
        loop {
            next_tick(TICK).await;
            self.count_good_replicas();
            let (settings, mode) = (engine.settings(), engine.modes.get());
            if !self.replicas.all().is_empty()
                || !mode.is_master()
                || !engine.log.is_active()
                || mode.standing.is_some()
            {
                last_use = rt::now();
                let is_nearest_tick =
                    rt::since(last_ping) + TICK / 2 >= settings.repl_ping_replica_period;
                // A pause promises a constant offset.
                let is_live = mode.is_writable() || mode.is_stalled && mode.pause().is_none();
                if is_live && is_nearest_tick {
                    last_ping = rt::now();
                    engine.log.append_control(&["PING"]);
                }
            } else if !settings.repl_backlog_ttl.is_zero()
                && rt::since(last_use) > settings.repl_backlog_ttl
            {
                last_use = rt::now();
                engine.exclusively(|exclusive| engine.log.deactivate_if_unread(exclusive)).await;
            }
        }
    }
}
