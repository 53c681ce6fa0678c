//! Starts real servers, ours or Redis's, and talks to them.
//!
//! ```ignore
//! let master = Server::node(Product::Standfast, &["maxclients 100"]);
//! let replica = Server::node(Product::Redis7, &[&master.replicaof()]);
//! master.client().ok("RPUSH list a b");
//! wait_for("the list to arrive", || contents(&replica) == contents(&master));
//! replica.client().expect("LRANGE list 0 -1", "[a, b]");
//! ```

mod client;
mod contents;
mod http;
mod names;
mod ports;
mod process;
#[macro_use]
mod products;
mod route;
mod server;
mod usage;
mod wait;
mod writer;

pub(crate) use client::{Client, show};
pub(crate) use contents::{Contents, contents};
pub(crate) use http::{Response, http_get};
pub(crate) use names::{EVERYONE, Names};
pub(crate) use ports::Ports;
pub(crate) use process::{Process, python, signal};
pub(crate) use route::{Route, Router};
pub(crate) use server::{Daemon, Product, Server, renumber};
pub(crate) use standfast_core::resp::Frame;
pub(crate) use usage::Usage;
pub(crate) use wait::{DEADLINE, wait_for, wait_for_some};
pub(crate) use writer::{Acknowledged, Writer};
