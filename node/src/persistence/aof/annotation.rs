//! The lines that Standfast adds to an append-only file. Redis skips them as comments.
//!
//! With `sync-replication`, each write is a frame: a header, and then whole commands.
//!
//! ```text
//! #standfast-1 CRC LEN OFFSET [REPLID]
//! ```

use crc::{CRC_32_ISCSI, Crc, Table};
use standfast_core::id::{Id, ReplicationOffset};
use standfast_store::DbIndex;
use standfast_store::rdb::ReplicationMark;

/// Starts the line that a shutdown adds, with the replication mark.
const MARK_V1: &str = "#standfast-mark-1";
/// Starts the header of a frame.
const FRAME_V1: &str = "#standfast-1";

pub(super) static CRC: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);
pub(super) type Digest = crc::Digest<'static, u32, Table<16>>;

/// What a frame's header says, apart from the checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    /// How many bytes of commands follow.
    pub(super) len: u64,
    /// The replication offset after those commands.
    pub(super) offset: ReplicationOffset,
    /// The stream's ID from here on. A frame that gives one does not advance the offset: it holds
    /// the `SELECT` that opens a file, or nothing.
    pub(super) id: Option<Id>,
}

impl Header {
    /// The line that goes before `commands`.
    pub(super) fn line(offset: ReplicationOffset, id: Option<Id>, commands: &[u8]) -> String {
        let fields = Self { len: commands.len() as u64, offset, id }.fields();
        let mut digest = CRC.digest();
        digest.update(fields.as_bytes());
        digest.update(commands);
        format!("{FRAME_V1} {:08x} {fields}\r\n", digest.finalize())
    }

    fn fields(&self) -> String {
        match self.id {
            Some(id) => format!("{} {} {id}", self.len, self.offset),
            None => format!("{} {}", self.len, self.offset),
        }
    }
}

pub(super) fn mark_line(mark: ReplicationMark) -> String {
    format!("{MARK_V1} {} {} {}\r\n", mark.id, mark.offset, mark.db)
}

/// A line that starts with `#`.
pub(super) enum Annotation {
    /// A frame is sound if `digest` comes to `checksum` once it has been given the commands.
    Frame {
        header: Header,
        checksum: u32,
        digest: Digest,
    },
    /// A frame's header that cannot be read.
    BadFrame,
    Mark(ReplicationMark),
    /// Redis writes these under `aof-timestamp-enabled`.
    Timestamp,
    Unknown,
}

impl Annotation {
    pub(super) fn parse(line: &[u8]) -> Self {
        match line.strip_prefix(FRAME_V1.as_bytes()) {
            Some(rest) => Self::frame(rest).unwrap_or(Self::BadFrame),
            None if line.starts_with(b"#TS:") => Self::Timestamp,
            None => Self::mark(line).unwrap_or(Self::Unknown),
        }
    }

    fn frame(rest: &[u8]) -> Option<Self> {
        let rest = str::from_utf8(rest).ok()?.strip_prefix(' ')?.strip_suffix("\r\n")?;
        let (checksum, fields) = rest.split_once(' ')?;
        let mut words = fields.splitn(3, ' ');
        let (len, offset) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        let id = match words.next() {
            Some(id) => Some(Id::parse(id.as_bytes())?),
            None => None,
        };
        let (checksum, mut digest) = (u32::from_str_radix(checksum, 16).ok()?, CRC.digest());
        digest.update(fields.as_bytes());
        Some(Self::Frame { header: Header { len, offset, id }, checksum, digest })
    }

    fn mark(line: &[u8]) -> Option<Self> {
        let words: Vec<_> = str::from_utf8(line).ok()?.split_whitespace().collect();
        let [MARK_V1, id, offset, db] = words[..] else { return None };
        let (id, db) = (Id::parse(id.as_bytes())?, DbIndex(db.parse().ok()?));
        Some(Self::Mark(ReplicationMark { id, offset: offset.parse().ok()?, db }))
    }
}
