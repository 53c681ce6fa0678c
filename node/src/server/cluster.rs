//! What a node asks of the cluster that it is a part of. It knows nothing else about clusters.

use std::sync::Arc;

use standfast_core::command::{Command, Result};
use standfast_core::server::Topic;
use standfast_core::settings::{Settings, Veto};
use standfast_store::Db;

use super::{Node, StartError};
use crate::commands::status::ClusterStatus;
use crate::exec::{ClusterHandler, ClusterHooks, Route, Succession};

/// The cluster around a node.
pub trait Cluster: ClusterStatus + ClusterHooks + Send + Sync + 'static {
    /// Its commands, for the node's table.
    fn commands(self: Arc<Self>) -> Vec<Command<ClusterHandler>>;

    /// Called once, on the node's runtime, before any client is served.
    fn start(self: Arc<Self>, node: Arc<Node>) -> std::result::Result<(), StartError>;

    /// Called once the data has been read from disk, with all commands excluded.
    fn loaded(&self, db: &mut Db<'_>);

    /// Called with all commands excluded, before a newly recorded master serves the first of them.
    fn reconcile(&self, _db: &mut Db<'_>) {}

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

impl<T: Cluster> ClusterHooks for T {
    fn replica_count(&self) -> usize {
        self.replicas()
    }

    fn possible_succession(&self) -> Succession {
        self.succession()
    }

    fn route_keys(&self, route: Route<'_>) -> Result {
        self.route(route)
    }

    fn may_have_been_replaced(&self) -> bool {
        self.is_rejoining()
    }

    fn transit_note(&self) -> String {
        self.transit()
    }

    fn restore_transit_note(&self, note: &[u8]) -> Result {
        self.restore_transit(note)
    }

    fn forward_message(&self, topic: Topic, channel: &[u8], message: &[u8]) {
        self.publish(topic, channel, message);
    }

    fn obey_record(&self, db: &mut Db<'_>) {
        self.reconcile(db);
    }

    fn check_settings(&self, settings: &Settings) -> std::result::Result<(), Veto> {
        self.check(settings)
    }
}
