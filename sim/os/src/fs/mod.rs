//! A file system on each simulated host.

pub(crate) mod disk;
pub(crate) mod file;
pub(crate) mod paths;
