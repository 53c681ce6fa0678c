//! Standfast's data server: connections, dispatch, replication, persistence and scripting.
//!
//! A request travels from `serve` through `dispatch`, which takes a batch of them through the
//! `gate`, locks each one's keys, runs it, and appends its effects to the `log` before unlocking.

mod commands;
mod diagnostics;
mod engine;
mod exec;
mod failover;
mod log;
mod persistence;
mod replication;
mod scripting;
mod server;
mod slot_transfer;
mod sync;

use std::process::ExitCode;

pub use commands::{check_commands, command_specs};
pub use engine::memory::allocator::Allocator;
pub use engine::mode::{Pause, Paused};
pub use exec::Context;
pub use failover::{Fitness, Objection, Succession, Watchers};
pub use persistence::{Fault, Inventory, check};
pub use server::cluster::{Cluster, ClusterHandler, ClusterStatus, Route};
pub use server::local::LocalNode;
pub use server::node::Node;
pub use server::start::{StartError, run};
pub use slot_transfer::{Export, Import};
use standfast_core::daemon;
use standfast_core::settings::Daemon;

/// All of `standfast-node`.
pub fn main() -> ExitCode {
    daemon::run_checked(
        Daemon::Node,
        |config| check_commands(config, None),
        |config| run(config, None),
    )
}
