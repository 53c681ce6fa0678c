//! The few things that running a command asks of the layers above.

use std::time::Duration;

use standfast_core::command::{Args, Flags, Result, Spec};
use standfast_core::server::Topic;
use standfast_core::settings::{Settings, Veto};
use standfast_core::slot::Slot;
use standfast_store::Db;

use super::Context;

/// Lua's scripts and libraries of functions.
pub(crate) trait Scripts: Send + Sync {
    /// Whether a request runs code that has declared `no-writes`.
    fn promises_no_writes(&self, spec: &Spec, args: Args<'_>) -> bool;

    /// The source of each library, for a snapshot.
    fn libraries(&self) -> Vec<Vec<u8>>;

    /// Takes the libraries of a snapshot in place of the node's own, or fails and changes nothing.
    fn install(&self, sources: &[Vec<u8>], settings: &Settings) -> std::result::Result<(), String>;
}

/// Is told of each command that is timed alone, while its keys are locked.
pub(crate) trait Observer: Send + Sync {
    fn show_to_monitors(&self, cx: &Context<'_>, spec: &Spec, args: Args<'_>);

    fn note_duration(&self, cx: &Context<'_>, spec: &Spec, args: Args<'_>, duration: Duration);
}

/// Those methods of [`Cluster`](crate::Cluster) that the node's parts call. Every cluster has them.
/// Their names differ, so that a call on a `dyn Cluster` is not ambiguous.
#[doc(hidden)]
pub trait ClusterHooks: Send + Sync {
    fn replica_count(&self) -> usize;
    fn possible_succession(&self) -> Succession;
    fn route_keys(&self, route: Route<'_>) -> Result;
    fn may_have_been_replaced(&self) -> bool;
    fn transit_note(&self) -> String;
    fn restore_transit_note(&self, note: &[u8]) -> Result;
    fn forward_message(&self, topic: Topic, channel: &[u8], message: &[u8]);
    fn obey_record(&self, db: &mut Db<'_>);
    fn check_settings(&self, settings: &Settings) -> std::result::Result<(), Veto>;
}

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

/// How a master could be replaced now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Succession {
    /// No replica could take over.
    None,
    /// By a handover, once it says that it is leaving.
    OnRequest,
    /// Only as if it had failed, since the processes that would have to act are Redis's.
    Forced,
}
