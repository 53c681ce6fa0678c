//! The node's role, and replication in both directions: following a master, and feeding replicas.
//!
//! `machine` decides on the role, and `driver` acts. A replica logs its master's stream byte for
//! byte, so the two agree on every offset. That is what lets it feed replicas of its own, and lets
//! the others continue from it after a promotion.

mod driver;
mod machine;

pub(crate) use driver::{FoundData, Replication, Voters, commands};
pub use driver::{Objection, SlotRecord};
pub(crate) use machine::Statement;
pub use machine::{Fitness, Watchers};
