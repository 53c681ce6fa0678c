//! Builds the parts of a node, and runs them.

pub(crate) mod cluster;
pub(crate) mod connection;
pub(crate) mod housekeeping;
pub(crate) mod local;
pub(crate) mod node;
pub(crate) mod shutdown;
pub(crate) mod start;
