//! A run of a list's elements in one buffer, which can grow and shrink at both ends.
//!
//! Each element has its length before it, and mirrored after it, so it can be read from either side.

use super::End;
use crate::value::packed::{length_width, read_length, write_item};

#[derive(Clone, Debug, Default)]
pub(crate) struct Chunk {
    /// Spare room, and then the elements.
    bytes: Vec<u8>,
    /// Where the elements start. Only an element that has a chunk to itself can be very large.
    start: u32,
    len: u32,
}

/// The bytes that an element takes.
#[inline]
pub(super) fn size_of_element(element: &[u8]) -> usize {
    element.len() + 2 * length_width(element.len())
}

impl Chunk {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    /// The bytes that the elements take.
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.bytes.len() - self.start as usize
    }

    pub(super) fn heap_size(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub(super) fn iter(&self) -> Iter<'_> {
        Iter(&self.bytes[self.start as usize..])
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, element: &[u8]) {
        let size = size_of_element(element);
        let at = match end {
            End::Front => {
                if (self.start as usize) < size {
                    self.reallocate(size + self.size() / 2, 0);
                }
                let at = self.start as usize - size;
                self.start = at as u32;
                at
            }
            End::Back => {
                if self.bytes.capacity() - self.bytes.len() < size {
                    self.reallocate(0, size + self.size() / 2);
                }
                self.bytes.resize(self.bytes.len() + size, 0);
                self.bytes.len() - size
            }
        };
        let width = length_width(element.len());
        let (item, mirror) = self.bytes[at..at + size].split_at_mut(size - width);
        write_item(item, element);
        match mirror {
            [only] => *only = item[0],
            _ => mirror.iter_mut().rev().zip(&*item).for_each(|(to, byte)| *to = *byte),
        }
        self.len += 1;
    }

    /// Moves the elements to a buffer with this much room before and after them.
    pub(super) fn reallocate(&mut self, before: usize, after: usize) {
        let mut bytes = Vec::with_capacity(before + self.size() + after);
        bytes.resize(before, 0);
        bytes.extend_from_slice(self.iter().0);
        self.start = u32::try_from(before).expect("elements are limited to 4 GB");
        self.bytes = bytes;
    }

    /// Gives back spare room, if there is much of it.
    pub(super) fn compact(&mut self) {
        if self.bytes.capacity() - self.size() > self.size() / 8 {
            self.reallocate(0, 0);
        }
    }

    /// Removes `count` elements, which must exist.
    #[inline]
    pub(super) fn discard(&mut self, end: End, count: usize) {
        let mut rest = self.iter();
        for _ in 0..count {
            end.next_of(&mut rest);
        }
        let freed = self.size() - rest.0.len();
        match end {
            End::Front => self.start += freed as u32,
            End::Back => self.bytes.truncate(self.bytes.len() - freed),
        }
        self.len -= count as u32;
    }
}

impl<'a> FromIterator<&'a [u8]> for Chunk {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(elements: I) -> Self {
        let mut chunk = Self::default();
        elements.into_iter().for_each(|element| chunk.push(End::Back, element));
        chunk.compact();
        chunk
    }
}

#[derive(Clone)]
pub(super) struct Iter<'a>(&'a [u8]);

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, width) = read_length(self.0.iter())?;
        let (framed, rest) = self.0.split_at(len + 2 * width);
        self.0 = rest;
        Some(&framed[width..width + len])
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (len, width) = read_length(self.0.iter().rev())?;
        let (rest, framed) = self.0.split_at(self.0.len() - len - 2 * width);
        self.0 = rest;
        Some(&framed[width..width + len])
    }
}
