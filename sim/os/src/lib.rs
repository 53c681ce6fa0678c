//! Simulated machines, disks and a network, on which whole daemons run under a seed.
//!
//! [`rt`] is what a daemon sees: with `--cfg simulation` it takes the place of the real system in
//! `standfast_core::rt`. [`Host`], [`Process`], [`Disk`] and [`network`] are what a test controls.
//!
//! Tokio is the executor: one thread, with a clock that jumps to the next timer when all are idle.

#![cfg(simulation)]
#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this is no daemon")]

mod fs;
mod host;
mod net;
mod process;
pub mod rt;
mod sync;
mod task;
#[cfg(test)]
mod tests;
mod world;

pub use fs::disk::{Disk, DiskFault, Image};
pub use host::Host;
pub use net::network;
pub use process::{Exit, Process};
pub use task::spawn;
pub use world::{elapsed, next_flush, run, steps};
