//! The commands that concern a whole node or a connection, `INFO`, and what the HTTP API is told.

pub(crate) mod config;
pub(crate) mod connection;
pub(crate) mod debug;
pub(crate) mod publish;
pub(crate) mod server;
pub(crate) mod shutdown;
pub(crate) mod status;
pub(crate) mod waitaof;
