//! Standfast's keyspace, value types, data commands and RDB format. No sockets, and no runtime.
//!
//! A [`Keyspace`] is shared by all threads. A thread opens a [`Db`] on it, locks the keys of a
//! command, and runs one of the [`commands()`]. What the command did is noted in a [`Journal`],
//! from which the server feeds replicas and notifies clients.

mod commands;
mod db;
mod keyspace;
pub mod rdb;
mod table;
mod value;

pub use commands::{Handler, commands};
pub use db::{Block, Db, Digest, Effects, Event, Evictor, Expired, Journal, Tally};
pub use keyspace::{
    DbIndex, DbSize, Hint, Keyspace, Layout, Place, Snapshot, Sweeper, WaiterId, Watch,
};
