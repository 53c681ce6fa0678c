//! Standfast's cluster node and cluster administration.

pub mod admin;
mod server;

pub use server::{command_specs, main};
