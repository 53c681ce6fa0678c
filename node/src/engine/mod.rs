//! The data, and what guards it.

pub(crate) mod expiry;
pub(crate) mod gate;
pub(crate) mod histogram;
pub(crate) mod memory;
pub(crate) mod mode;
pub(crate) mod notifications;
pub(crate) mod snapshot;
pub(crate) mod stats;
