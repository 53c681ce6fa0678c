//! The identifiers and counters that the protocols exchange.

use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::rt;

/// 160 random bits, written as 40 hexadecimal digits: a run, replication, node or shard ID.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id([u8; 40]);

impl Id {
    /// All zeros, which the protocols use for "none".
    pub const ZERO: Self = Self([b'0'; 40]);

    /// Draws an ID from the operating system's entropy.
    pub fn random() -> Self {
        let mut bits = [0; 20];
        rt::fill_random(&mut bits).expect("the operating system provides random bytes");
        Self::from_bits(bits)
    }

    /// Makes an ID of the given bits, so that a seeded source can supply them.
    pub fn from_bits(bits: [u8; 20]) -> Self {
        Self(std::array::from_fn(|i| {
            let nibble = if i % 2 == 0 { bits[i / 2] >> 4 } else { bits[i / 2] & 0xf };
            b"0123456789abcdef"[usize::from(nibble)]
        }))
    }

    /// Reads 40 letters and digits. Operators do choose IDs by hand that are not hexadecimal.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let digits = <[u8; 40]>::try_from(text).ok()?;
        digits.iter().all(u8::is_ascii_alphanumeric).then_some(Self(digits))
    }

    /// The 40 digits.
    pub fn as_bytes(&self) -> &[u8; 40] {
        &self.0
    }

    /// The 40 digits.
    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("an ID is ASCII")
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        Self::parse(text.as_bytes()).ok_or_else(|| de::Error::custom("an ID has 40 digits"))
    }
}

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                text.parse().map(Self)
            }
        }
    };
}

counter! {
    /// A logical clock that orders elections, and the configurations that they produce.
    Epoch
}

counter! {
    /// How many bytes of a replication stream have been produced or applied.
    ReplicationOffset
}

impl Epoch {
    /// The following epoch.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The highest epoch that one message from a peer may lead to, for one who is in this epoch.
    ///
    /// Any ordinary epoch is within the limit. Beyond those an epoch rises in steps so small that
    /// no peer can use up the epochs that later elections need.
    #[must_use]
    pub fn limit(self) -> Self {
        Self(self.0.max(1 << 62).saturating_add(1 << 20))
    }
}

impl ReplicationOffset {
    /// The offset `bytes` further on.
    pub fn advanced(self, bytes: usize) -> Self {
        Self(self.0.saturating_add(bytes as u64))
    }

    /// How many bytes this offset is ahead of `earlier`, or zero.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_forty_digits() {
        let id = Id::from_bits([0xa5; 20]);
        assert_eq!(id.as_str(), "a5".repeat(20));
        assert_eq!(Id::parse(id.as_bytes()), Some(id));
        assert_eq!(Id::parse(b"a5"), None);
        assert_eq!(Id::parse(&[b' '; 40]), None);
    }
}
