//! What Standfast's daemons share: RESP, settings, connections and links.

pub mod acl;
pub mod address;
pub mod command;
pub mod daemon;
pub mod durable;
pub mod glob;
pub mod id;
pub mod info;
pub mod link;
pub mod lock;
mod logging;
pub mod number;
pub mod quorum;
pub mod resp;
#[doc(hidden)]
pub mod rt;
pub mod server;
pub mod settings;
pub mod slot;
pub mod stream;
pub mod time;
pub mod tls;
pub mod words;

pub use logging::Throttle;

/// Standfast's own version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The Redis version whose behaviour Standfast follows, as reported to clients.
pub const REDIS_VERSION: &str = "7.2.4";
