//! The one door to the operating system: the clock, tasks, threads, locks, files, sockets, names
//! and randomness.
//!
//! In an ordinary build nearly everything here is another name for an item of `std`, `tokio` or
//! `parking_lot`, so it costs nothing. With `--cfg simulation` the same names lead to the simulated
//! system in `sim/os`, where whole daemons take turns on one thread under a seed. The `clippy.toml` here
//! lists the other doors, and CI fails if a daemon uses one.
//!
//! Tokio's timers and channels need no door: the simulator runs on tokio, with its clock paused.

mod supervision;
#[cfg(not(simulation))]
mod system;

use std::time::{Duration, Instant};

#[cfg(simulation)]
pub use standfast_sim_os::rt::*;
pub use supervision::{spawn_supervised, supervised, thread};
#[cfg(not(simulation))]
pub use system::*;

/// How long ago `earlier` was, by [`now`].
#[inline]
pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}
