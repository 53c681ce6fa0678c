//! Standfast's watcher: failure detection, election and failover.
//!
//! [`machine::Sentinel`] makes every decision and does no I/O. It starts from a
//! [`config::Config`], and hands back a new one whenever it has something to remember. [`main`]
//! runs it as a daemon.

pub mod config;
mod driver;
pub mod machine;

use std::process::ExitCode;

use standfast_core::daemon;
use standfast_core::settings::Daemon;

/// Runs a sentinel as the command line says, until it is told to stop.
pub fn main() -> ExitCode {
    daemon::run_checked(Daemon::Sentinel, driver::check, driver::serve)
}
