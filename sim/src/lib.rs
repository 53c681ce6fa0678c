//! The simulator of whole daemons.
//!
//! A seed gives a `setup`. The `schedule` starts its `deployment`s and their `clients`, performs
//! random `acts`, mends what it broke, and runs the `checks`. The `runner` does that for many
//! seeds.

#![cfg(simulation)]
#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this is no daemon")]

mod acts;
mod checks;
mod clients;
mod deployment;
#[path = "../../tests/common/history.rs"]
mod history;
mod lab;
mod records;
mod report;
mod runner;
mod schedule;
mod server;
mod setup;
mod timeline;

pub use runner::main;
