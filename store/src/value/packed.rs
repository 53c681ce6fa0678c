//! A sequence of byte strings in one allocation of exactly the right size.
//!
//! Each string follows its length, which takes one byte below 128. Finding a string means walking
//! those before it, so this suits sequences of a few hundred at most.

/// A length in seven-bit groups, lowest first. All bytes but the last have their top bit set.
pub(super) fn length_bytes(len: usize) -> impl DoubleEndedIterator<Item = u8> {
    let width = length_width(len);
    (0..width).map(move |at| (len >> (7 * at)) as u8 & 0x7f | u8::from(at + 1 < width) << 7)
}

#[inline]
pub(super) fn length_width(len: usize) -> usize {
    if len < 0x80 { 1 } else { len.ilog2() as usize / 7 + 1 }
}

/// Reads what [`length_bytes`] wrote, and returns the length and its width.
#[inline]
pub(super) fn read_length<'a>(mut bytes: impl Iterator<Item = &'a u8>) -> Option<(usize, usize)> {
    let (mut len, mut width) = (0, 0);
    loop {
        let byte = *bytes.next()?;
        len |= usize::from(byte & 0x7f) << (7 * width);
        width += 1;
        if byte < 0x80 {
            return Some((len, width));
        }
    }
}

/// Fills `room`, which has just the right size, with a length and its string.
#[inline]
pub(super) fn write_item(room: &mut [u8], item: &[u8]) {
    let (head, body) = room.split_at_mut(room.len() - item.len());
    match head {
        [only] => *only = item.len() as u8,
        _ => head.iter_mut().zip(length_bytes(item.len())).for_each(|(slot, byte)| *slot = byte),
    }
    body.copy_from_slice(item);
}

fn size_of_item(item: &[u8]) -> usize {
    length_width(item.len()) + item.len()
}

/// A compact sequence of byte strings.
#[derive(Clone, Debug, Default)]
pub(crate) struct Packed {
    /// The strings and then their number, or nothing. A field for that would widen every [`Value`].
    ///
    /// [`Value`]: super::Value
    bytes: Box<[u8]>,
}

/// It stays at its maximum if there are more, and then they are counted by walking.
type Count = u16;

/// A place before, between or after the strings. It is valid until the sequence changes before it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position(usize);

impl Packed {
    pub(crate) fn len(&self) -> usize {
        match self.bytes.last_chunk().map_or(0, |&count| Count::from_ne_bytes(count)) {
            Count::MAX => self.iter().count(),
            count => count.into(),
        }
    }

    #[inline]
    fn strings(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().saturating_sub(size_of::<Count>())]
    }

    pub(crate) fn heap_size(&self) -> usize {
        self.bytes.len()
    }

    /// Starts loading its first cache lines.
    #[inline]
    pub(super) fn prefetch(&self) {
        self.bytes.chunks(64).take(4).for_each(|line| crate::table::prefetch(line.as_ptr()));
    }

    #[inline]
    pub(crate) fn iter(&self) -> Iter<'_> {
        self.iter_from(Position(0))
    }

    #[inline]
    pub(crate) fn iter_from(&self, Position(offset): Position) -> Iter<'_> {
        Iter { rest: &self.strings()[offset..], size: self.strings().len() }
    }

    /// Appends strings.
    pub(crate) fn push(&mut self, items: &[&[u8]]) {
        self.splice(Position(self.strings().len()), 0, items);
    }

    /// Replaces the `removed` strings after `at` with `items`. If they take the same room, nothing
    /// is allocated or moved.
    pub(crate) fn splice(&mut self, at: Position, removed: usize, items: &[&[u8]]) {
        let mut rest = self.iter_from(at);
        let removed = rest.by_ref().take(removed).count();
        let (old_end, old_size) = (rest.position().0, self.strings().len());
        let count = Count::try_from(self.len() - removed + items.len()).unwrap_or(Count::MAX);
        let new_end = at.0 + items.iter().copied().map(size_of_item).sum::<usize>();
        if new_end != old_end {
            let new_size = old_size - old_end + new_end + size_of::<Count>();
            let mut bytes = std::mem::take(&mut self.bytes).into_vec();
            bytes.reserve_exact(new_size.saturating_sub(bytes.len()));
            bytes.resize(new_size.max(bytes.len()), 0);
            bytes.copy_within(old_end..old_size, new_end);
            bytes.truncate(new_size);
            self.bytes = bytes.into_boxed_slice();
        }
        let mut start = at.0;
        for item in items {
            let end = start + size_of_item(item);
            write_item(&mut self.bytes[start..end], item);
            start = end;
        }
        if let Some(end) = self.bytes.last_chunk_mut() {
            *end = count.to_ne_bytes();
        }
    }
}

/// The strings of a [`Packed`], in order.
#[derive(Clone, Debug)]
pub(crate) struct Iter<'a> {
    rest: &'a [u8],
    size: usize,
}

impl Iter<'_> {
    /// The place before the next string.
    #[inline]
    pub(crate) fn position(&self) -> Position {
        Position(self.size - self.rest.len())
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (len, width) = read_length(self.rest.iter())?;
        let (item, rest) = self.rest[width..].split_at(len);
        self.rest = rest;
        Some(item)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splicing_agrees_with_a_vector() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut packed, mut model) = (Packed::default(), Vec::<Vec<u8>>::new());
        for _ in 0..2_000 {
            let lengths = [0, 1, 9, 127, 128, 16_383, 16_384];
            let items: Vec<_> = (0..random.usize(..3))
                .map(|_| vec![random.u8(..); random.choice(lengths).unwrap()])
                .collect();
            let start = random.usize(..=model.len());
            let removed = random.usize(..3).min(model.len() - start);
            let mut before = packed.iter();
            before.by_ref().take(start).for_each(drop);
            let slices: Vec<_> = items.iter().map(Vec::as_slice).collect();
            packed.splice(before.position(), removed, &slices);
            model.splice(start..start + removed, items);
            assert!(packed.iter().eq(&model) && packed.len() == model.len());
            let size: usize = model.iter().map(|item| size_of_item(item)).sum();
            assert!(packed.heap_size() <= size + 2 && packed.strings().len() == size);
        }
    }

    #[test]
    fn more_strings_than_the_count_can_hold_are_counted_too() {
        let mut packed = Packed::default();
        packed.push(&vec![&b"x"[..]; 70_000]);
        assert_eq!(packed.len(), 70_000);
        packed.splice(Position(0), 10_000, &[]);
        assert_eq!(packed.len(), 60_000);
    }
}
