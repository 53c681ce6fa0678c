//! The serving side that all daemons share: listening, connections, authentication, pub/sub, and
//! the commands that concern only a connection.
//!
//! A daemon binds a [`Listener`], and gives it a function to run for each [`Connection`]. That
//! function alternates [`Connection::ready`] with [`Connection::run`], and looks requests up in a
//! command table made of [`commands()`] and its own.

mod client;
mod commands;
mod connection;
mod info;
mod input;
mod listener;
mod pubsub;
mod registry;
mod session;
mod thread_buffer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

pub use client::{Client, ClientFlags, ClientId, ClientKind, Details};
pub use commands::{Handler, commands, shard_commands};
pub use connection::{Closed, Connection};
pub use info::{Report, Sections};
pub use input::Input;
pub use listener::{BindError, Listener, bind_tcp, is_shut_out};
pub use pubsub::{PubSub, Topic};
pub use registry::Clients;
pub use session::Session;

use crate::acl;
use crate::command::Table;
use crate::id::Id;
use crate::rt;
use crate::settings::{Config, Daemon};

/// What all connections of a daemon share.
#[derive(Debug)]
pub struct Server {
    /// The live settings.
    pub config: Arc<Config>,
    /// Everyone who is connected.
    pub clients: Clients,
    /// Who subscribes to what.
    pub pubsub: PubSub,
    /// Counts for `INFO`.
    pub counters: Counters,
    /// Differs each time the process starts.
    pub run_id: Id,
    /// When it started.
    pub started: Instant,
    pub(crate) catalog: Table<()>,
    pub(crate) acl_log: acl::Log,
    is_replica: AtomicBool,
}

impl Server {
    /// A server whose `COMMAND` describes `commands`.
    pub fn new<H>(config: Arc<Config>, commands: &Table<H>) -> Arc<Self> {
        Arc::new(Self {
            config,
            clients: Clients::default(),
            pubsub: PubSub::default(),
            counters: Counters::default(),
            run_id: Id::random(),
            started: rt::now(),
            catalog: commands.catalog(),
            acl_log: acl::Log::default(),
            is_replica: AtomicBool::new(false),
        })
    }

    /// Sets the role that `HELLO` reports.
    pub fn set_replica(&self, is_replica: bool) {
        self.is_replica.store(is_replica, Relaxed);
    }

    /// The kind of server, as `HELLO` and `INFO` name it.
    pub fn mode(&self) -> &'static str {
        match self.config.daemon() {
            Daemon::Node => "standalone",
            Daemon::Sentinel => "sentinel",
            Daemon::Cluster => "cluster",
        }
    }
}

/// A count of something that is rare enough for all threads to share it.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Adds to the count.
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    /// The count.
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Starts again from zero.
    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

/// What has happened to connections since the start, or since `CONFIG RESETSTAT`.
#[derive(Debug, Default)]
pub struct Counters {
    /// Connections that were let in.
    pub accepted: Counter,
    /// Connections refused because of `maxclients` or protected mode.
    pub rejected: Counter,
    /// Failed attempts to authenticate.
    pub wrong_passwords: Counter,
    /// Requests refused because the user may not run the command.
    pub denied_commands: Counter,
    /// Requests refused because of a key.
    pub denied_keys: Counter,
    /// Requests refused because of a channel.
    pub denied_channels: Counter,
    /// Clients dropped for too much unprocessed input.
    pub input_overflows: Counter,
    /// Clients dropped for too much unsent output.
    pub output_overflows: Counter,
    /// Bytes of snapshots and of the replication stream that came from a master.
    pub from_master: Counter,
    /// Those that went to replicas.
    pub to_replicas: Counter,
}

impl Server {
    /// Sets the statistics about connections back to zero.
    pub fn reset_statistics(&self) {
        let counters = &self.counters;
        [
            &counters.accepted,
            &counters.rejected,
            &counters.wrong_passwords,
            &counters.denied_commands,
            &counters.denied_keys,
            &counters.denied_channels,
            &counters.input_overflows,
            &counters.output_overflows,
            &counters.from_master,
            &counters.to_replicas,
        ]
        .into_iter()
        .for_each(Counter::reset);
        self.clients.reset_traffic();
    }
}
