//! Synchronous replication's decisions, as state machines without I/O.
//!
//! [`Voter`]s keep a [`Record`] for each group. Each data node runs a [`Member`], which changes the
//! record through them and says when a reply may be sent. The rules that comments here refer
//! to, and the argument for them, are in `docs/design/synchronous-replication.md`.

mod ballot_box;
mod copy;
mod electorate;
mod leader;
mod member;
mod message;
mod proposal;
mod record;
mod report;
mod standing;
#[cfg(test)]
mod tests;
mod voter;
mod votes_path;

pub use ballot_box::BallotBox;
pub use copy::{CopyId, Former, Position, Rating};
pub use electorate::Electorate;
pub use leader::{Round, Ticket, Verdict};
#[doc(hidden)]
pub use member::PersistentState as Memory;
pub use member::{Member, PersistentState, Policy};
pub use message::{Answer, Offer, Request, Response};
pub use record::{Record, Slots};
pub use standing::{Obstacle, Standing};
pub use voter::Voter;
