//! Standfast's data server: connections, dispatch, replication, persistence and scripting.
//!
//! Its modules are layers, each of which uses only those below it. From the bottom: `log`, `engine`,
//! `exec`, then `persistence`, `scripting`, `slot_transfer` and `diagnostics` side by side, then
//! `replication`, `commands` and `server`. `docs/design/architecture.md` describes them.

mod commands;
mod diagnostics;
mod engine;
mod exec;
mod log;
mod persistence;
mod replication;
mod scripting;
mod server;
mod slot_transfer;

use std::process::ExitCode;

pub use commands::status::ClusterStatus;
pub use engine::memory::allocator::Allocator;
pub use engine::{Pause, Paused};
pub use exec::{ClusterHandler, Context, Route, Succession};
pub use persistence::{Fault, Inventory, check};
pub use replication::{Fitness, Objection, SlotRecord, Watchers};
pub use server::{Cluster, LocalNode, Node, StartError, check_commands, command_specs, run};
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
