//! Watches masters and their replicas, and replaces a master that fails.

use std::process::ExitCode;

use standfast_core::daemon;
use standfast_core::settings::Daemon;

fn main() -> ExitCode {
    daemon::run_checked(Daemon::Sentinel, standfast_sentinel::check, standfast_sentinel::serve)
}
