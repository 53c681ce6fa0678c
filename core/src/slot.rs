//! The hash slots that a cluster divides keys into.

use std::fmt;

/// One of the 16,384 hash slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    /// How many slots there are.
    pub const COUNT: usize = 16384;

    /// The slot with this number, if there is one.
    pub fn new(number: impl TryInto<u16>) -> Option<Self> {
        number.try_into().ok().filter(|&n| usize::from(n) < Self::COUNT).map(Self)
    }

    /// The slot whose number is written out.
    pub fn parse(text: &str) -> Option<Self> {
        Self::new(text.parse::<u16>().ok()?)
    }

    /// The slot of a key: the CRC16 of its `{hash tag}`, or of the whole key if it has none.
    pub fn of(key: &[u8]) -> Self {
        let checksum = crc16::State::<crc16::XMODEM>::calculate(hash_tag(key).unwrap_or(key));
        Self(checksum % Self::COUNT as u16)
    }

    /// Every slot, in order.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (0..Self::COUNT as u16).map(Self)
    }

    /// The slot's number, below [`Slot::COUNT`].
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_to_the_slots_that_clients_compute() {
        assert_eq!(Slot::of(b"123456789").index(), 0x31c3);
        assert_eq!(Slot::of(b"foo").index(), 12182);
    }

    #[test]
    fn only_the_first_non_empty_tag_counts() {
        assert_eq!(Slot::of(b"a{foo}{bar}"), Slot::of(b"foo"));
        assert_eq!(Slot::of(b"a{{foo}}"), Slot::of(b"{foo"));
        assert_ne!(Slot::of(b"{}{foo}"), Slot::of(b"foo"));
    }
}
