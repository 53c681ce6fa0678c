//! The forms in which Redis packs a small collection into one string.
//!
//! Each is checked whole, its sizes and counts included, before any element is used.

use smallvec::SmallVec;
use standfast_core::number::{parse_float, parse_integer};

use super::error::{Cause, Result};

const END: u8 = 0xff;
/// A count of elements that stands for "too many to say".
const MANY: u16 = u16::MAX;

/// An element of a packed collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    pub(super) fn to_text(self) -> Text<'a> {
        match self {
            Self::Bytes(bytes) => Text::Borrowed(bytes),
            Self::Integer(number) => {
                Text::Digits(itoa::Buffer::new().format(number).as_bytes().into())
            }
        }
    }

    pub(super) fn integer(self) -> Option<i64> {
        match self {
            Self::Bytes(bytes) => parse_integer(bytes),
            Self::Integer(number) => Some(number),
        }
    }

    pub(super) fn float(self) -> Option<f64> {
        match self {
            Self::Bytes(bytes) => parse_float(bytes),
            Self::Integer(number) => Some(number as f64),
        }
    }
}

/// An element as a string.
pub(super) enum Text<'a> {
    Borrowed(&'a [u8]),
    Digits(SmallVec<[u8; 20]>),
}

impl AsRef<[u8]> for Text<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl std::ops::Deref for Text<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Digits(digits) => digits,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Packing {
    Listpack,
    Ziplist,
    Intset,
    Zipmap,
}

impl Packing {
    pub(super) fn unpack(self, packed: &[u8]) -> Result<Vec<Element<'_>>> {
        let cursor = Cursor(packed);
        let (elements, damage) = match self {
            Self::Listpack => (cursor.listpack(), "a listpack is malformed"),
            Self::Ziplist => (cursor.ziplist(), "a ziplist is malformed"),
            Self::Intset => (cursor.intset(), "an intset is malformed"),
            Self::Zipmap => (cursor.zipmap(), "a zipmap is malformed"),
        };
        elements.ok_or(Cause::Damaged(damage))
    }
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn size(&mut self) -> Option<usize> {
        self.array().map(|bytes| u32::from_le_bytes(bytes) as usize)
    }

    /// A size in one byte, or in the four after a 254.
    fn short_size(&mut self) -> Option<usize> {
        match self.byte()? {
            END => None,
            254 => self.size(),
            size => Some(size.into()),
        }
    }

    fn bytes(&mut self, len: usize) -> Option<Element<'a>> {
        self.take(len).map(Element::Bytes)
    }

    /// A signed little-endian integer of one to eight bytes.
    fn integer(&mut self, width: usize) -> Option<Element<'a>> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.take(width)?);
        Some(Element::Integer(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
    }

    /// The elements up to the end marker. There must be `count`, unless that is [`MANY`].
    fn until_end(
        mut self,
        count: u16,
        mut next: impl FnMut(&mut Self) -> Option<Element<'a>>,
    ) -> Option<Vec<Element<'a>>> {
        let mut elements = Vec::with_capacity(self.0.len().min(count.into()));
        while self.0 != [END] {
            elements.push(next(&mut self)?);
        }
        (count == MANY || elements.len() == usize::from(count)).then_some(elements)
    }

    /// `| size: 4 | count: 2 | (element, its size backwards) ... | END |`
    fn listpack(mut self) -> Option<Vec<Element<'a>>> {
        let (len, size, count) = (self.0.len(), self.size()?, u16::from_le_bytes(self.array()?));
        let elements = self.until_end(count, |cursor| {
            let before = cursor.0.len();
            let element = cursor.listpack_element()?;
            let size = before - cursor.0.len();
            back_length(size).all(|byte| cursor.byte() == Some(byte)).then_some(element)
        });
        elements.filter(|_| size == len)
    }

    fn listpack_element(&mut self) -> Option<Element<'a>> {
        let first = self.byte()?;
        let len = match first {
            ..0x80 => return Some(Element::Integer(first.into())),
            0x80..0xc0 => usize::from(first & 0x3f),
            0xc0..0xe0 => {
                let thirteen_bits = i16::from_be_bytes([first, self.byte()?]) << 3 >> 3;
                return Some(Element::Integer(thirteen_bits.into()));
            }
            0xe0..0xf0 => u16::from_be_bytes([first & 0x0f, self.byte()?]).into(),
            0xf0 => self.size()?,
            0xf1..=0xf3 => return self.integer(usize::from(first - 0xef)),
            0xf4 => return self.integer(8),
            _ => return None,
        };
        self.bytes(len)
    }

    /// `| size: 4 | last element's offset: 4 | count: 2 | (previous size, element) ... | END |`
    fn ziplist(mut self) -> Option<Vec<Element<'a>>> {
        let (len, size, tail) = (self.0.len(), self.size()?, self.size()?);
        let (count, mut previous) = (u16::from_le_bytes(self.array()?), 0);
        let elements = self.until_end(count, |cursor| {
            let before = cursor.0.len();
            cursor.short_size().filter(|&size| size == previous)?;
            let element = cursor.ziplist_element();
            previous = before - cursor.0.len();
            element
        })?;
        (size == len && tail + previous + 1 == len).then_some(elements)
    }

    fn ziplist_element(&mut self) -> Option<Element<'a>> {
        let first = self.byte()?;
        let len = match first {
            ..0x40 => usize::from(first),
            0x40..0x80 => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            0x80..0xc0 => u32::from_be_bytes(self.array()?) as usize,
            0xc0 => return self.integer(2),
            0xd0 => return self.integer(4),
            0xe0 => return self.integer(8),
            0xf0 => return self.integer(3),
            0xfe => return self.integer(1),
            0xf1..=0xfd => return Some(Element::Integer((first - 0xf1).into())),
            _ => return None,
        };
        self.bytes(len)
    }

    /// `| width: 4 | count: 4 | integers in rising order |`
    fn intset(mut self) -> Option<Vec<Element<'a>>> {
        let (width, count) = (self.size()?, self.size()?);
        if !matches!(width, 2 | 4 | 8) || self.0.len() != width * count {
            return None;
        }
        let elements: Vec<_> = std::iter::from_fn(|| self.integer(width)).collect();
        elements.is_sorted_by_key(|element| element.integer()).then_some(elements)
    }

    /// `| pairs: 1 | (size, field, size, padding's size: 1, value, padding) ... | END |`
    fn zipmap(mut self) -> Option<Vec<Element<'a>>> {
        let count = Some(self.byte()?).filter(|&n| n < 254).map_or(MANY, |n| 2 * u16::from(n));
        let mut is_value = true;
        self.until_end(count, |cursor| {
            is_value = !is_value;
            let len = cursor.short_size()?;
            let padding = if is_value { cursor.byte()? } else { 0 };
            let element = cursor.bytes(len)?;
            cursor.take(padding.into()).map(|_| element)
        })
    }
}

/// The size of a listpack element, in seven-bit groups that can be read from their end.
fn back_length(size: usize) -> impl Iterator<Item = u8> {
    // From the second on, each limit is one short of what would fit. The format is like that.
    let last = [128, (1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1].partition_point(|&n| n <= size);
    (0..=last).map(move |at| (size >> (7 * (last - at))) as u8 & 0x7f | u8::from(at > 0) << 7)
}

/// A listpack that is being written.
pub(super) struct Listpack {
    bytes: Vec<u8>,
    count: usize,
}

impl Listpack {
    pub(super) fn new() -> Self {
        Self { bytes: vec![0; 6], count: 0 }
    }

    pub(super) fn integer(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        match number {
            0..0x80 => self.push(&bytes[..1], &[]),
            -0x1000..0x1000 => self.push(&[0xc0 | bytes[1] & 0x1f, bytes[0]], &[]),
            -0x8000..0x8000 => self.push(&[0xf1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.push(&[0xf2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.push(&[0xf3], &bytes[..4]),
            _ => self.push(&[0xf4], &bytes),
        }
    }

    pub(super) fn string(&mut self, string: &[u8]) {
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match (parse_integer(string), string.len()) {
            (Some(number), _) => self.integer(number),
            (_, ..0x40) => self.push(&[0x80 | a], string),
            (_, 0x40..0x1000) => self.push(&[0xe0 | b, a], string),
            _ => self.push(&[0xf0, a, b, c, d], string),
        }
    }

    fn push(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        self.bytes.extend(back_length(head.len() + body.len()));
        self.count += 1;
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..6].copy_from_slice(&self.count.try_into().unwrap_or(MANY).to_le_bytes());
        self.bytes
    }
}
