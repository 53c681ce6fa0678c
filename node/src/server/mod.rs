//! Builds the parts of a node, supervises their tasks, and serves connections.

mod cluster;
mod connection;
mod front;
mod housekeeping;
mod local;
mod node;
mod shutdown;
mod start;
mod table;

pub use cluster::Cluster;
pub use local::LocalNode;
pub use node::Node;
pub use start::{StartError, run};
pub use table::{check_commands, command_specs};

#[cfg(test)]
mod tests;
