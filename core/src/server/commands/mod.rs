//! The commands that mean the same in every daemon.

mod catalog;
mod client;
mod grammar;
mod handshake;
mod subscribe;

use super::Session;
use crate::command::{Args, Command, Flags, Group, Result};

/// Runs a command that needs nothing but its connection.
pub type Handler = fn(&mut Session, Args<'_>) -> Result;

/// These commands do not depend on the data.
const ALWAYS: Flags = Flags::LOADING.union(Flags::STALE);

/// `AUTH`, `HELLO`, `PING`, `QUIT`, `ACL`, `CLIENT`, `COMMAND` and subscribing. `PUBLISH` and `RESET`
/// differ between daemons.
pub fn commands() -> Vec<Command<Handler>> {
    [
        Group::Connection.of(handshake::commands()),
        Group::Connection.of(client::commands()),
        Group::Server.of(catalog::commands()),
        Group::Server.of(crate::acl::commands()),
        Group::PubSub.of(subscribe::commands()),
    ]
    .concat()
}

/// Subscribing to shard channels, which only nodes with data have.
pub fn shard_commands() -> Vec<Command<Handler>> {
    Group::PubSub.of(subscribe::shard_commands())
}
