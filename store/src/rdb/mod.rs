//! RDB, Redis's snapshot format, and the payloads of `DUMP` that share its encodings.
//!
//! ```text
//! | magic and version | opcodes and entries ... | END | CRC-64 |
//! ```
//!
//! Every encoding that Redis or Valkey ever wrote is read. Only the plainest are written, because
//! every server loads those, and packs them as it sees fit.

mod decode;
mod dump;
mod encode;
mod error;
mod format;
mod input;
mod load;
mod lzf;
mod output;
mod packed;
pub(crate) mod payload;
mod records;
mod stream;
#[cfg(test)]
mod tests;

pub use dump::{Dump, makeshift_ending};
pub(crate) use encode::{Records, has_expiring_fields};
pub use error::{Cause, LoadError};
pub use format::is_rdb;
pub use load::load;
pub use payload::{dump_functions, restore_functions};
pub(crate) use records::read_records;
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::time::UnixMillis;

use crate::DbIndex;

/// The point in a replication stream at which a snapshot was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationMark {
    /// The stream's ID.
    pub id: Id,
    /// How much of the stream the snapshot includes.
    pub offset: ReplicationOffset,
    /// The database that the stream had selected there.
    pub db: DbIndex,
}

/// What a file holds besides keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    /// Where replication can go on from.
    pub replication: Option<ReplicationMark>,
    /// The source code of each function library.
    pub functions: Vec<Vec<u8>>,
    /// What a cluster node has noted about slots in transit, if anything.
    pub transit: Vec<u8>,
    /// With `sync-replication`, the epoch of the data's position. 0 if there is none.
    pub epoch: u64,
    /// Whether this is the base of an append-only file.
    pub is_aof_base: bool,
    /// What loading found. Writing ignores it.
    pub summary: Summary,
}

/// Facts about a file that was loaded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The format's version.
    pub version: u16,
    /// When it was written, if it says.
    pub created: Option<UnixMillis>,
    /// Whether it had a checksum, and that was verified.
    pub verified: bool,
    /// How many keys were loaded.
    pub keys: u64,
    /// How many more were left out because they had expired.
    pub expired: u64,
}
