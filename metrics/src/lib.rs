//! Standfast's Prometheus metrics and HTTP status API.
//!
//! A daemon implements [`StatusSource`] and calls [`serve`]. Nothing is counted here: each scrape
//! reads the daemon's own figures.

mod api;
mod samples;
mod server;

pub use samples::{Family, Figure, Samples};
pub use serde_json::{Value, json};
pub use server::{Error, serve};

/// What a daemon tells its operators.
pub trait StatusSource: Send + Sync + 'static {
    /// Whether the daemon should be sent clients, or why not. Probes wait on this, so it must
    /// not block.
    fn readiness(&self) -> Result<(), String>;

    /// The body of `/v1/status`: an object, to which `daemon`, `version` and `ready` are added.
    /// It may wait for a lock.
    fn status(&self) -> Value;

    /// Adds the current figures to a scrape. It may wait for a lock.
    fn metrics(&self, samples: &mut Samples);
}
