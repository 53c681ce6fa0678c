//! Administers a cluster from outside, with Redis's commands wherever they can do the job.
//!
//! Every operation has three stages. A [`Session`] surveys the nodes into a [`Topology`]. A
//! function of [`plan`], which does no I/O, turns that into a list of steps, or refuses. Then
//! [`execute`] carries the steps out. No step leaves a state that [`plan::fix`] cannot mend.

mod check;
mod error;
mod execute;
pub mod plan;
mod session;
mod shaping;
mod slots;
mod survey;
mod topology;
mod view;

pub use check::{Problem, problems, warnings};
pub use error::{Error, Result};
pub use execute::{Observer, Tuning, Unobserved, execute};
pub use session::{Session, Subscription};
pub use slots::Slots;
#[doc(hidden)]
pub use standfast_core::info::Info;
pub use topology::{KeyCounts, Node, Peer, Topology};

/// Writes a value into JSON as it is displayed.
fn as_text<S: serde::Serializer>(
    value: &impl std::fmt::Display,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

/// The items with commas between them.
fn list(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
