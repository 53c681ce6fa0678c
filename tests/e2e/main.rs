//! End-to-end tests of the real binaries. Each module covers one topic, and all share [`harness`].
//!
//! Tests that need real Redis or Python are ignored by default; `.ci/run` runs them.

#[allow(dead_code, unused_imports, reason = "a toolbox: not every tool is in use at all times")]
#[macro_use]
mod harness;

mod access;
mod applications;
mod cluster;
mod configuration;
mod differential;
mod full_sync;
mod harness_itself;
#[cfg(target_os = "linux")]
mod limits;
mod observability;
mod persistence;
mod protocol;
mod replication;
mod scripting;
mod sentinel;
mod server;
#[cfg(target_os = "linux")]
mod soak;
mod swap;
mod synchrony;
mod tool;
