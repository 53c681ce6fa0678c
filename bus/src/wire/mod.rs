//! The binary frames of Redis 7's cluster bus. Integers are big-endian, and text is padded with
//! zeros.
//!
//! | Offset | Bytes | Field |
//! | --- | --- | --- |
//! | 0 | 4, 4, 2 | `RCmb`, the length of the frame, the version |
//! | 10 | 2, 2, 2 | client port, type, number of gossip entries |
//! | 16 | 8, 8, 8 | current epoch, config epoch, replication offset |
//! | 40 | 40, 2048, 40, 46 | sender, slot bitmap, master, announced address |
//! | 2214 | 2, 30 | number of extensions, unused |
//! | 2246 | 2, 2, 2 | second client port, bus port, node flags |
//! | 2252 | 1, 3 | cluster state, message flags |
//! | 2256 | | the body |

mod decode;
mod encode;
#[cfg(test)]
mod tests;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_LEN: usize = 2256;
const UNUSED_LEN: usize = 30;
const ID_LEN: usize = 40;
const EXTENSION_HEADER_LEN: usize = 8;

/// Bits of the first byte of message flags.
const PAUSED: u8 = 1;
const MANUAL: u8 = 1 << 1;
const EXTENSIONS: u8 = 1 << 2;
/// A bit of the third byte, the farthest from those that Redis and Valkey have given a meaning.
const STANDFAST: u8 = 1 << 7;

/// Types of extension.
const HOSTNAME: u16 = 0;
const NODENAME: u16 = 1;
const FORGOTTEN_NODE: u16 = 2;
const SHARD_ID: u16 = 3;

/// Bytes that are no frame. Nothing after them on the same link can be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed bus frame: {0}")]
pub struct MalformedFrame(&'static str);
