//! Standfast's Prometheus metrics, HTTP status API and status page.
//!
//! A daemon implements [`StatusSource`] and calls [`serve`]. Nothing is counted here: each scrape
//! reads the daemon's own figures.

mod api;
mod exporter;
mod failover_stats;
mod page;
mod samples;
mod server;
mod timeline;
pub mod topology;

pub use failover_stats::FailoverStats;
#[doc(hidden)]
pub use failover_stats::FailoverStats as Tally;
pub use samples::{Family, Figure, Samples};
pub use serde_json::{Value, json};
pub use server::{Error, serve};
pub use timeline::{Cause, Events, Failover, Step, Timeline};
use topology::{Role, Topology};

/// What a daemon tells its operators. `openapi.yaml` describes how it reaches them.
pub trait StatusSource: Send + Sync + 'static {
    /// Whether the daemon should be sent clients, or why not. Probes wait on this, so it must
    /// not block.
    fn readiness(&self) -> Result<(), String>;

    /// What the daemon is just now. Load balancers wait on this, so it must not block either.
    fn role(&self) -> Role;

    /// Why a master may have been replaced without knowing it, if it is cut off. It must not block.
    fn isolation(&self) -> Option<String> {
        None
    }

    /// The body of `/v1/status`: an object, to which the fields of every daemon are added.
    /// This and the methods below may wait for a lock.
    fn status(&self) -> Value;

    /// The groups or shards that the daemon knows of.
    fn topology(&self) -> Topology;

    /// The failovers that it has seen.
    fn events(&self) -> Events;

    /// Adds the current figures to a scrape.
    fn metrics(&self, samples: &mut Samples);
}
