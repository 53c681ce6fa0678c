//! Standfast's watcher: failure detection, election and failover.
//!
//! [`machine::Sentinel`] makes every decision and does no I/O. It starts from a
//! [`config::Config`], and hands back a new one whenever it has something to remember. [`serve`]
//! runs it as a daemon.

pub mod config;
mod driver;
pub mod machine;

pub use driver::{Error, check, serve};
