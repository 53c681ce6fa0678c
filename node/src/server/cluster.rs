//! What a node asks of the cluster that it is a part of. It knows nothing else about clusters.

use std::sync::Arc;

use standfast_core::command::{Args, Command, Flags, Result};
use standfast_core::resp::Reply;
use standfast_core::server::Topic;
use standfast_core::settings::{Settings, Veto};
use standfast_core::slot::Slot;
use standfast_metrics::topology::{Group, Topology};
use standfast_metrics::{Events, Samples, Value};
use standfast_store::Db;

use crate::commands::Handler;
use crate::{Context, Node, StartError, Succession};

/// Runs one of the cluster's own commands.
pub type ClusterHandler = Box<dyn Fn(&mut Context<'_>, Args<'_>) -> Result + Send + Sync>;

/// A request, or a transaction, whose keys are all in one slot and are locked.
pub struct Route<'a> {
    /// The slot.
    pub slot: Slot,
    /// The command's flags.
    pub flags: Flags,
    /// Whether the client has said `ASKING`.
    pub asking: bool,
    /// Whether the client has said `READONLY`.
    pub readonly: bool,
    /// Whether the client came over TLS.
    pub encrypted: bool,
    /// Whether the keys are shard channels.
    pub is_channel: bool,
    /// How many keys there are.
    pub keys: usize,
    /// Counts those that this node does not have.
    pub missing: &'a mut dyn FnMut() -> usize,
}

/// What a cluster adds to its node's HTTP API.
pub trait ClusterStatus {
    /// Whether the cluster is up, or why not. It must not block.
    fn readiness(&self) -> std::result::Result<(), String>;

    /// The `cluster` of `/v1/status`.
    fn status(&self) -> Value;

    /// Every shard. `local` is this node's own, as far as its replication links show it.
    fn topology(&self, local: &Group) -> Topology;

    /// The failovers of every shard.
    fn events(&self) -> Events;

    /// Adds its figures to a scrape.
    fn metrics(&self, samples: &mut Samples);
}

/// The cluster around a node.
pub trait Cluster: ClusterStatus + Send + Sync + 'static {
    /// Its commands, for the node's table.
    fn commands(self: Arc<Self>) -> Vec<Command<ClusterHandler>>;

    /// Called once, on the node's runtime, before any client is served.
    fn start(self: Arc<Self>, node: Arc<Node>) -> std::result::Result<(), StartError>;

    /// Called once the data has been read from disk, with all commands excluded.
    fn loaded(&self, db: &mut Db<'_>);

    /// How many replicas this node is known to have, if it is a master with slots.
    fn replicas(&self) -> usize;

    /// How this node, if it is a master, could be replaced now.
    fn succession(&self) -> Succession;

    /// Lets a request run here, or gives the error that sends the client elsewhere.
    fn route(&self, route: Route<'_>) -> Result;

    /// Whether this master may have been replaced while it was away.
    fn is_rejoining(&self) -> bool;

    /// Its note on the slots in transit, which is a part of the data. Empty if there are none.
    fn transit(&self) -> String;

    /// Takes the note that came with a master's data, or with a file's. No key is locked.
    fn restore_transit(&self, note: &[u8]) -> Result;

    /// Passes on a message that a client of this node has published.
    fn publish(&self, topic: Topic, channel: &[u8], message: &[u8]);

    /// Refuses settings that the cluster could not work with.
    fn check(&self, settings: &Settings) -> std::result::Result<(), Veto>;
}

impl Node {
    /// Deletes every key, as `FLUSHALL` does.
    pub async fn discard_data(&self) {
        let command = self.commands.commands().iter().find(|it| it.spec.name == "flushall");
        let Some(&Handler::Data(flush)) = command.and_then(|it| it.handler.as_ref()) else {
            unreachable!("the store has FLUSHALL, under whatever name clients know it");
        };
        let flushed = self.exclusively(|db| db.run(flush, &[b"FLUSHALL"], &mut Reply::default()));
        flushed.await.expect("FLUSHALL without options cannot fail");
    }
}
