//! Synchronous replication's decisions, as state machines without I/O.
//!
//! [`Voter`]s keep a [`Record`] for each group. Each data node runs a [`Member`], which changes the
//! record through them and says when a reply may be sent. `docs/consistency.md` gives the five rules
//! that comments here refer to, and the argument for them.

mod ballot_box;
mod member;
mod message;
mod proposal;
mod record;
mod tenure;
#[cfg(test)]
mod tests;
mod voter;

pub use ballot_box::BallotBox;
pub use member::{Electorate, Member, Memory, Obstacle, Policy, Standing};
pub use message::{Answer, Request, Response};
pub use record::{CopyId, Record};
pub use tenure::{Round, Ticket, Verdict};
pub use voter::Voter;
