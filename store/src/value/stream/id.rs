//! The IDs of stream entries.

use std::fmt;

/// An entry's ID: a time in milliseconds, and a sequence number within it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StreamId {
    pub(crate) ms: u64,
    pub(crate) seq: u64,
}

impl StreamId {
    /// `0-0`, which no entry has.
    pub(crate) const MIN: Self = Self { ms: 0, seq: 0 };
    pub(crate) const MAX: Self = Self { ms: u64::MAX, seq: u64::MAX };

    /// The big-endian form that RDB uses.
    pub(crate) fn to_bytes(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        Self::from_number(u128::from_be_bytes(bytes))
    }

    pub(crate) fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::from_number)
    }

    pub(crate) fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::from_number)
    }

    /// The ID as `ms-seq`, without allocating.
    pub(crate) fn text(self) -> IdText {
        let (mut text, mut digits) = (IdText { bytes: [b'-'; 41], len: 0 }, itoa::Buffer::new());
        for (gap, number) in [(0, self.ms), (1, self.seq)] {
            let (start, digits) = (text.len + gap, digits.format(number).as_bytes());
            text.len = start + digits.len();
            text.bytes[start..text.len].copy_from_slice(digits);
        }
        text
    }

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    fn from_number(number: u128) -> Self {
        Self { ms: (number >> 64) as u64, seq: number as u64 }
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

/// An ID, spelled out.
#[derive(Clone, Copy)]
pub(crate) struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
