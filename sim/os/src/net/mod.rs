//! TCP between simulated hosts.

pub mod network;
pub(crate) mod socket;
