//! Standfast's data server: connections, dispatch, replication, persistence and scripting.
//!
//! A request travels from `serve` through `dispatch`, which takes a batch of them through the
//! `gate`, locks each one's keys, runs it, and appends its effects to the `log` before unlocking.

mod blocking;
mod client;
mod cluster;
mod commands;
mod diagnostics;
mod dispatch;
mod expiry;
mod failover;
mod gate;
mod housekeeping;
mod info;
mod local;
mod log;
mod memory;
mod migrate;
mod mode;
mod node;
mod notifications;
mod persistence;
mod replication;
mod scripting;
mod serve;
mod shutdown;
mod snapshot;
mod start;
mod stats;
mod status;
mod sync;
mod tracking;
mod transit;

use std::process::ExitCode;

pub use cluster::{Cluster, ClusterHandler, ClusterStatus, Route};
pub use commands::{check_commands, command_specs};
pub use dispatch::Context;
pub use failover::{Fitness, Objection, Succession, Watchers};
pub use local::LocalNode;
pub use memory::allocator::Allocator;
pub use mode::{Pause, Paused};
pub use node::Node;
pub use persistence::{Fault, Inventory, check};
use standfast_core::daemon;
use standfast_core::settings::Daemon;
pub use start::{StartError, run};
pub use transit::{Export, Import};

/// All of `standfast-node`.
pub fn main() -> ExitCode {
    daemon::run_checked(
        Daemon::Node,
        |config| check_commands(config, None),
        |config| run(config, None),
    )
}
