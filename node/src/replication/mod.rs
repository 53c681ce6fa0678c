//! Replication in both directions: following a master, and feeding replicas.
//!
//! A replica logs its master's stream byte for byte, so the two agree on every offset. That is what
//! lets it feed replicas of its own, and lets the others continue from it after a promotion.

mod apply;
mod commands;
mod download;
mod feed;
mod follow;
mod full_sync;
mod replicas;
mod report;
mod spool;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub(crate) use commands::commands;
pub(crate) use feed::feed;
pub(crate) use follow::{Upstream, log_in};
use replicas::Replicas;
use standfast_core::address::Address;
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Counter;
use standfast_core::time::next_tick;

use crate::Node;
use crate::engine::mode::Role;
use crate::exec::{Handshake, SyncRequest, UNBLOCKED};

#[derive(Default)]
pub(crate) struct Replication {
    /// The master that this node follows, if any.
    upstream: Mutex<Option<Arc<Upstream>>>,
    pub(crate) replicas: Replicas,
    awaiting_snapshot: full_sync::Queue,
    /// Whether a replica has taken a snapshot too slowly, so that the next goes through a file.
    spools_snapshots: AtomicBool,
    pub(crate) syncs: Syncs,
    /// How often the master's stream held a command that failed here.
    pub(crate) failed_commands: Counter,
}

/// How replicas' requests to synchronise were answered.
#[derive(Default)]
pub(crate) struct Syncs {
    pub(crate) full: Counter,
    pub(crate) partial: Counter,
    /// They asked to continue, and needed a snapshot.
    pub(crate) refused: Counter,
}

impl Replication {
    pub(crate) fn reset_statistics(&self) {
        [&self.syncs.full, &self.syncs.partial, &self.syncs.refused, &self.failed_commands]
            .into_iter()
            .for_each(Counter::reset);
    }
}

impl Node {
    /// Follows a master, or with `None` becomes one, and says whether that is a change.
    ///
    /// Call it within [`Node::exclusively`], or from an exclusive command.
    pub fn set_master(self: &Arc<Self>, master: Option<Address>) -> bool {
        let mut upstream = self.replication.upstream.lock();
        if upstream.as_ref().map(|upstream| &upstream.address) == master.as_ref() {
            return false;
        }
        self.note_new_master(upstream.as_deref(), master.as_ref());
        let was_master = upstream.take().inspect(|old| old.stop()).is_none();
        self.log.set_following(&crate::log::Exclusive::FOR_THE_GATE, master.is_some());
        self.server.set_replica(master.is_some());
        let role = if master.is_some() { Role::Replica { link_up: false } } else { Role::Master };
        self.modes.update(|mode| mode.role = role);
        match &master {
            Some(address) => {
                tracing::info!("now a replica of {address}");
                self.note_demotion();
                if was_master && self.cluster.is_none() {
                    self.release_blocked(|_, _, _| Some(UNBLOCKED));
                }
                *upstream = Some(Upstream::start(self, address.clone()));
            }
            None => {
                tracing::info!("now a master");
                self.rename_stream(Id::random());
            }
        }
        if self.cluster.is_none() {
            self.server.config.update(|settings| settings.replicaof = master);
        }
        self.settle_role();
        self.alert_sentinels();
        true
    }

    /// Gives the stream a new ID. Replicas reconnect to learn it, and continue where they were.
    fn rename_stream(&self, id: Id) {
        self.log.rename(id);
        self.replication.replicas.disconnect();
    }

    pub(crate) fn upstream(&self) -> Option<Arc<Upstream>> {
        self.replication.upstream.lock().clone()
    }

    /// How much of the replication stream this node has written or applied.
    pub fn replication_offset(&self) -> ReplicationOffset {
        self.log.end()
    }

    /// For how long this replica has been without its master's stream: zero while the link is up,
    /// and `None` if it never was, or on a master.
    pub fn master_link_downtime(&self) -> Option<Duration> {
        self.upstream()?.downtime()
    }

    /// The port at which others reach this node as a replica.
    pub(crate) fn announced_port(&self) -> u16 {
        let settings = self.settings();
        Some(settings.replica_announce_port)
            .filter(|&port| port != 0)
            .unwrap_or(settings.replication_port())
    }

    /// Asks the replicas how far they are, and returns the offset that covers every write so far.
    pub(crate) async fn request_acknowledgements(&self) -> ReplicationOffset {
        let end = self.exclusively(|_| self.log.end()).await;
        self.log.append_control(&["REPLCONF", "GETACK", "*"]);
        end
    }

    pub(crate) fn count_good_replicas(&self) {
        let max_lag = self.settings().min_replicas_max_lag.as_secs();
        self.modes.update(|mode| {
            let replicas = self.replication.replicas.all();
            mode.good_replicas = replicas
                .iter()
                .filter(|r| r.acknowledged().is_some() && r.silence().as_secs() <= max_lag)
                .count();
        });
    }
}

/// A master's periodic duties: pings that show replicas it is alive, and dropping a backlog that
/// no replica has used for `repl-backlog-ttl`.
pub(crate) async fn maintain(node: Arc<Node>) {
    const TICK: Duration = Duration::from_secs(1);
    let (mut last_ping, mut last_use) = (rt::now(), rt::now());
    loop {
        next_tick(TICK).await;
        node.count_good_replicas();
        let (settings, mode) = (node.settings(), node.modes.get());
        if !node.replication.replicas.all().is_empty()
            || !mode.is_master()
            || !node.log.is_active()
            || mode.standing.is_some()
        {
            last_use = rt::now();
            let is_nearest_tick =
                rt::since(last_ping) + TICK / 2 >= settings.repl_ping_replica_period;
            // A pause promises a constant offset.
            if mode.is_writable() && is_nearest_tick {
                last_ping = rt::now();
                node.log.append_control(&["PING"]);
            }
        } else if !settings.repl_backlog_ttl.is_zero()
            && rt::since(last_use) > settings.repl_backlog_ttl
        {
            last_use = rt::now();
            node.exclusively(|_| {
                node.log.deactivate_if_unread(&crate::log::Exclusive::FOR_THE_GATE)
            })
            .await;
        }
    }
}
