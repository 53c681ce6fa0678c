//! Runs the production state machines on a simulated network, under seeded faults.
//!
//! A failure prints its seed. `SIM_SEED=N` replays that one schedule with a trace of it, and
//! `SIM_SEEDS=N` sets how many schedules each test runs. `SIM_FROM=N` skips those before N.

mod bus;
mod checker;
mod faults;
#[path = "../common/history.rs"]
mod history;
mod network;
mod seeds;
mod sentinel;

/// The daemons' own, so that the cost of a large cluster is what theirs would be.
#[global_allocator]
static ALLOCATOR: standfast_node::Allocator = standfast_node::Allocator;
