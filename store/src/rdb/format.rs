//! The format's numbers.

use crc::{CRC_64_REDIS, Crc, Table};

use super::error::{Cause, Result};

/// Sixteen tables take sixteen bytes at a step.
pub(super) static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);
pub(super) type Digest = crc::Digest<'static, u64, Table<16>>;

/// A hash field's expiry has 48 bits, which last beyond the year 10000.
pub(super) const LATEST_FIELD_EXPIRY: i64 = (1 << 48) - 1;

/// What can stand in a file where an entry's type would.
pub(super) mod opcode {
    /// Valkey's slots that are being imported, or what a module of Redis has attached to a key.
    pub(crate) const SLOT_IMPORT_OR_MODULE_KEY: u8 = 243;
    pub(crate) const SLOT_INFO: u8 = 244;
    pub(crate) const FUNCTION: u8 = 245;
    pub(crate) const FUNCTION_PRERELEASE: u8 = 246;
    pub(crate) const MODULE_AUX: u8 = 247;
    pub(crate) const IDLE: u8 = 248;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const AUX: u8 = 250;
    pub(crate) const RESIZE: u8 = 251;
    pub(crate) const EXPIRY_MILLIS: u8 = 252;
    pub(crate) const EXPIRY_SECONDS: u8 = 253;
    pub(crate) const SELECT: u8 = 254;
    pub(crate) const END: u8 = 255;
}

/// A value's type, and how it is encoded.
pub(super) mod kind {
    pub(crate) const STRING: u8 = 0;
    pub(crate) const LIST: u8 = 1;
    pub(crate) const SET: u8 = 2;
    pub(crate) const ZSET_TEXT_SCORES: u8 = 3;
    pub(crate) const HASH: u8 = 4;
    pub(crate) const ZSET: u8 = 5;
    pub(crate) const MODULE_PRERELEASE: u8 = 6;
    pub(crate) const MODULE: u8 = 7;
    pub(crate) const HASH_ZIPMAP: u8 = 9;
    pub(crate) const LIST_ZIPLIST: u8 = 10;
    pub(crate) const SET_INTSET: u8 = 11;
    pub(crate) const ZSET_ZIPLIST: u8 = 12;
    pub(crate) const HASH_ZIPLIST: u8 = 13;
    pub(crate) const LIST_QUICKLIST_1: u8 = 14;
    pub(crate) const STREAM_1: u8 = 15;
    pub(crate) const HASH_LISTPACK: u8 = 16;
    pub(crate) const ZSET_LISTPACK: u8 = 17;
    pub(crate) const LIST_QUICKLIST_2: u8 = 18;
    pub(crate) const STREAM_2: u8 = 19;
    pub(crate) const SET_LISTPACK: u8 = 20;
    pub(crate) const STREAM_3: u8 = 21;
    /// Valkey's form, and that of Redis 7.4's release candidates. The two differ.
    pub(crate) const HASH_EXPIRING_EARLY: u8 = 22;
    pub(crate) const HASH_EXPIRING_LISTPACK_EARLY: u8 = 23;
    pub(crate) const HASH_EXPIRING: u8 = 24;
    pub(crate) const HASH_EXPIRING_LISTPACK: u8 = 25;
    pub(crate) const STREAM_4: u8 = 26;
    pub(crate) const STREAM_5: u8 = 27;
    pub(crate) const ARRAY: u8 = 28;
}

/// The first bytes of lengths that take more than fourteen bits, and of strings in special forms.
pub(super) mod prefix {
    pub(crate) const LENGTH_32: u8 = 0x80;
    pub(crate) const LENGTH_64: u8 = 0x81;
    pub(crate) const INT_8: u8 = 0xc0;
    pub(crate) const INT_16: u8 = 0xc1;
    pub(crate) const INT_32: u8 = 0xc2;
    pub(crate) const LZF: u8 = 0xc3;
}

/// The names of auxiliary fields. Servers skip those that they do not know.
pub(super) mod aux {
    pub(crate) const CREATED: &[u8] = b"ctime";
    pub(crate) const TRANSIT: &[u8] = b"standfast-transit";
    pub(crate) const EPOCH: &[u8] = b"standfast-epoch";
    pub(crate) const AOF_BASE: &[u8] = b"aof-base";
    pub(crate) const REPLICATION_ID: &[u8] = b"repl-id";
    pub(crate) const REPLICATION_OFFSET: &[u8] = b"repl-offset";
    pub(crate) const REPLICATION_DB: &[u8] = b"repl-stream-db";
}

/// A version of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(pub(super) u16);

impl Version {
    pub(super) const FIRST_WITH_CHECKSUM: Self = Self(5);
    const REDIS_7_0: Self = Self(10);
    const REDIS_7_4: Self = Self(12);
    const REDIS_8_8: Self = Self(14);
    pub(super) const VALKEY_9: Self = Self(80);

    /// The oldest version that holds some data.
    pub(super) fn for_data(has_expiring_fields: bool) -> Self {
        if has_expiring_fields { Self::REDIS_7_4 } else { Self::REDIS_7_0 }
    }

    pub(super) fn is_known(self) -> bool {
        self <= Self::REDIS_8_8 || self == Self::VALKEY_9
    }

    pub(super) fn of_header(header: &[u8; 9]) -> Result<Self> {
        let version = (header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY")))
            .and_then(|digits| str::from_utf8(digits).ok()?.parse().ok())
            .filter(|&number| number > 0)
            .map(Self)
            .ok_or(Cause::Damaged("this is not an RDB file"))?;
        if !version.is_known() {
            return Err(Cause::unsupported(format!(
                "RDB version {} is newer than those that Standfast reads (1 to 14, and 80)",
                version.0
            )));
        }
        Ok(version)
    }

    pub(super) fn header(self) -> Vec<u8> {
        format!("REDIS{:04}", self.0).into_bytes()
    }
}

/// Whether a file that starts with these bytes claims to be an RDB file.
pub fn is_rdb(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}
