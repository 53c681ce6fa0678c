//! Lists: one chunk of elements while they are small, and a deque of chunks after that.

mod chunk;

use std::collections::VecDeque;
use std::ops::Range;

use chunk::{Chunk, size_of_element};
use standfast_core::settings::Settings;

/// One end of a list. Commands call the front "left".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Front,
    Back,
}

impl End {
    /// The next item from this end.
    #[inline]
    pub(crate) fn next_of<I: DoubleEndedIterator>(self, items: &mut I) -> Option<I::Item> {
        match self {
            Self::Front => items.next(),
            Self::Back => items.next_back(),
        }
    }

    /// All items, starting at this end.
    pub(crate) fn walk<I: DoubleEndedIterator>(self, mut all: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || self.next_of(&mut all))
    }
}

/// How much a chunk may hold, unless that is a single element.
#[derive(Clone, Copy, Debug)]
struct Limit {
    elements: usize,
    bytes: usize,
}

impl Limit {
    /// The setting is a number of elements, or -1 to -5 for 4 kB to 64 kB.
    #[inline]
    fn of(settings: &Settings) -> Self {
        match settings.list_max_listpack_size {
            elements @ 0.. => Self { elements: elements.max(1) as usize, bytes: 8192 },
            class => Self { elements: usize::MAX, bytes: 2048 << class.unsigned_abs().min(5) },
        }
    }

    #[inline]
    fn admits(self, chunk: &Chunk, element: &[u8]) -> bool {
        chunk.len() < self.elements && chunk.size() + size_of_element(element) <= self.bytes
    }

    fn holds(self, elements: usize, bytes: usize) -> bool {
        elements <= self.elements && bytes <= self.bytes
    }
}

/// A list.
#[derive(Clone, Debug)]
pub(crate) enum List {
    Small(Chunk),
    Large(Box<Chunks>),
}

#[derive(Clone, Debug)]
pub(crate) struct Chunks {
    /// None is empty.
    deque: VecDeque<Chunk>,
    len: usize,
    /// The limit when the list became large, by which it becomes small again.
    limit: Limit,
}

impl Chunks {
    #[inline]
    fn push(&mut self, end: End, element: &[u8], limit: Limit) {
        self.len += 1;
        match end.next_of(&mut self.deque.iter_mut()) {
            Some(last) if limit.admits(last, element) => return last.push(end, element),
            Some(full) => full.compact(),
            None => {}
        }
        self.push_in_new_chunk(end, element, limit);
    }

    #[cold]
    fn push_in_new_chunk(&mut self, end: End, element: &[u8], limit: Limit) {
        // A list of several chunks is likely to fill another, so that gets all its room at once.
        let mut chunk = Chunk::default();
        let likely = self.deque.len() > 1 && limit.elements == usize::MAX;
        let room = size_of_element(element).max(if likely { limit.bytes } else { 0 });
        match end {
            End::Front => chunk.reallocate(room, 0),
            End::Back => chunk.reallocate(0, room),
        }
        chunk.push(end, element);
        self.deque.insert(if end == End::Front { 0 } else { self.deque.len() }, chunk);
    }

    fn discard(&mut self, end: End, mut count: usize) {
        self.len -= count;
        while let Some(last) = end.next_of(&mut self.deque.iter_mut()) {
            if last.len() > count {
                return last.discard(end, count);
            }
            count -= last.len();
            self.deque.remove(if end == End::Front { 0 } else { self.deque.len() - 1 });
        }
    }

    /// The chunk that holds the element at `index`, which must exist, and its index there.
    fn locate(&self, index: usize) -> (usize, usize) {
        let end = if index < self.len / 2 { End::Front } else { End::Back };
        let mut skip = if end == End::Front { index } else { self.len - 1 - index };
        for (at, chunk) in end.walk(self.deque.iter().enumerate()) {
            if skip < chunk.len() {
                return (at, if end == End::Front { skip } else { chunk.len() - 1 - skip });
            }
            skip -= chunk.len();
        }
        unreachable!("the chunks hold `len` elements")
    }

    /// Halves the chunk at `at` until the pieces are within the limit.
    fn divide(&mut self, at: usize, limit: Limit) {
        let chunk = &self.deque[at];
        if chunk.len() > 1 && !limit.holds(chunk.len(), chunk.size()) {
            let mut elements = chunk.iter();
            let first = elements.by_ref().take(chunk.len() / 2).collect();
            self.deque[at] = elements.collect();
            self.deque.insert(at, first);
            self.divide(at + 1, limit);
            self.divide(at, limit);
        }
    }

    /// Drops empty chunks, and joins neighbours that fit in one.
    fn tidy(&mut self) {
        for chunk in std::mem::take(&mut self.deque).into_iter().filter(|chunk| chunk.len() > 0) {
            match self.deque.back_mut() {
                Some(last)
                    if self.limit.holds(last.len() + chunk.len(), last.size() + chunk.size()) =>
                {
                    chunk.iter().for_each(|element| last.push(End::Back, element));
                }
                _ => self.deque.push_back(chunk),
            }
        }
    }
}

impl Default for List {
    fn default() -> Self {
        Self::Small(Chunk::default())
    }
}

impl List {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Small(chunk) => chunk.len(),
            Self::Large(chunks) => chunks.len,
        }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self {
            Self::Small(_) => "listpack",
            Self::Large(_) => "quicklist",
        }
    }

    pub(crate) fn heap_size(&self) -> usize {
        match self {
            Self::Small(chunk) => chunk.heap_size(),
            Self::Large(chunks) => {
                chunks.deque.iter().map(|chunk| size_of::<Chunk>() + chunk.heap_size()).sum()
            }
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, end: End, element: &[u8], settings: &Settings) {
        let limit = Limit::of(settings);
        match self {
            Self::Small(chunk) if limit.admits(chunk, element) => chunk.push(end, element),
            Self::Small(_) => self.enlarge(limit).push(end, element, limit),
            Self::Large(chunks) => chunks.push(end, element, limit),
        }
    }

    fn enlarge(&mut self, limit: Limit) -> &mut Chunks {
        if let Self::Small(chunk) = self {
            let len = chunk.len();
            let deque = (len > 0).then(|| std::mem::take(chunk)).into_iter().collect();
            *self = Self::Large(Box::new(Chunks { deque, len, limit }));
        }
        let Self::Large(chunks) = self else { unreachable!("it has just become large") };
        chunks
    }

    /// Becomes small again at half the limit, so that it does not change form with every command.
    fn settle(&mut self) {
        if let Self::Large(chunks) = self
            && chunks.deque.len() <= 1
            && chunks.limit.holds(2 * chunks.len, 2 * chunks.deque.front().map_or(0, Chunk::size))
        {
            let mut chunk = chunks.deque.pop_front().unwrap_or_default();
            chunk.compact();
            *self = Self::Small(chunk);
        }
    }

    /// Removes up to `count` elements from one end.
    #[inline]
    pub(crate) fn discard(&mut self, end: End, count: usize) {
        let count = count.min(self.len());
        match self {
            Self::Small(chunk) => chunk.discard(end, count),
            Self::Large(chunks) => chunks.discard(end, count),
        }
        self.settle();
    }

    /// The chunks from the one at `first` on.
    fn chunks(&self, first: usize) -> impl DoubleEndedIterator<Item = &Chunk> + Clone {
        let (small, large) = match self {
            Self::Small(chunk) => (Some(chunk), None),
            Self::Large(chunks) => (None, Some(chunks.deque.range(first..))),
        };
        small.into_iter().chain(large.into_iter().flatten())
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        self.chunks(0).flat_map(Chunk::iter)
    }

    /// The elements at these indexes, which must exist.
    pub(crate) fn range(&self, range: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (first, skip) = match self {
            Self::Large(chunks) if !range.is_empty() => chunks.locate(range.start),
            _ => (0, range.start),
        };
        self.chunks(first).flat_map(Chunk::iter).skip(skip).take(range.len())
    }

    /// Replaces the element at `index`, which must exist.
    pub(crate) fn set(&mut self, index: usize, element: &[u8], settings: &Settings) {
        self.splice(index, 1, element, Limit::of(settings));
    }

    /// Adds an element so that it has `index`, which must be at most the length.
    pub(crate) fn insert(&mut self, index: usize, element: &[u8], settings: &Settings) {
        if index == self.len() {
            self.push(End::Back, element, settings);
        } else {
            self.splice(index, 0, element, Limit::of(settings));
        }
    }

    fn splice(&mut self, index: usize, removed: usize, element: &[u8], limit: Limit) {
        let spliced = |chunk: &Chunk, index| -> Chunk {
            let after = chunk.iter().skip(index + removed);
            chunk.iter().take(index).chain([element]).chain(after).collect()
        };
        let at = match self {
            Self::Small(chunk) => {
                *chunk = spliced(chunk, index);
                if limit.holds(chunk.len(), chunk.size()) {
                    return;
                }
                0
            }
            Self::Large(chunks) => {
                let (at, index) = chunks.locate(index);
                chunks.deque[at] = spliced(&chunks.deque[at], index);
                chunks.len += 1 - removed;
                at
            }
        };
        self.enlarge(limit).divide(at, limit);
        self.settle();
    }

    /// Removes up to `most` elements that equal `unwanted`, starting at one end, and counts them.
    pub(crate) fn remove(&mut self, end: End, unwanted: &[u8], most: usize) -> usize {
        let chunks = match self {
            Self::Small(chunk) => return remove_from(chunk, end, unwanted, most),
            Self::Large(chunks) => chunks,
        };
        let (mut removed, mut sparse) = (0, false);
        for chunk in end.walk(chunks.deque.iter_mut()) {
            let before = chunk.len();
            removed += remove_from(chunk, end, unwanted, most - removed);
            // Tidying visits every chunk, so it waits until one has shrunk a good deal.
            sparse |= chunk.len() <= before / 2;
            if removed == most {
                break;
            }
        }
        chunks.len -= removed;
        if sparse {
            chunks.tidy();
        }
        self.settle();
        removed
    }
}

fn remove_from(chunk: &mut Chunk, end: End, unwanted: &[u8], most: usize) -> usize {
    let matches = chunk.iter().filter(|&element| element == unwanted).count();
    let removed = matches.min(most);
    if removed > 0 {
        let doomed = if end == End::Front { 0..removed } else { matches - removed..matches };
        let mut ranks = 0..matches;
        let mut is_doomed = || ranks.next().is_some_and(|rank| doomed.contains(&rank));
        *chunk = chunk.iter().filter(|&element| element != unwanted || !is_doomed()).collect();
    }
    removed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_list_becomes_small_again_at_half_the_limit() {
        let settings = Settings { list_max_listpack_size: 4, ..Settings::default() };
        let mut list = List::default();
        (0..5).for_each(|_| list.push(End::Back, b"x", &settings));
        for encoding in ["quicklist", "quicklist", "quicklist", "listpack"] {
            assert_eq!(list.encoding(), encoding);
            list.discard(End::Back, 1);
        }
    }

    #[test]
    fn it_agrees_with_a_vector_whatever_the_chunk_size() {
        let mut random = fastrand::Rng::with_seed(1);
        for list_max_listpack_size in [0, 1, 4, -1, -2] {
            let settings = Settings { list_max_listpack_size, ..Settings::default() };
            let (mut list, mut model) = (List::default(), Vec::<Vec<u8>>::new());
            for _ in 0..3_000 {
                let len = random.choice([0, 1, 1, 2, 127, 128, 900, 17_000]).unwrap();
                let element = vec![random.u8(..2); len];
                let end = if random.bool() { End::Front } else { End::Back };
                let (index, count) = (random.usize(..=model.len()), random.usize(..5));
                let edge = |len| if end == End::Front { 0 } else { len };
                match random.u8(..8) {
                    0 => {
                        list.discard(end, count);
                        for _ in 0..count.min(model.len()) {
                            model.remove(edge(model.len() - 1));
                        }
                    }
                    1 => {
                        let found = (0..model.len()).filter(|&at| model[at] == element);
                        let mut doomed: Vec<_> = end.walk(found).take(count).collect();
                        assert_eq!(list.remove(end, &element, count), doomed.len());
                        doomed.sort_unstable();
                        doomed.iter().rev().for_each(|&at| _ = model.remove(at));
                    }
                    2 | 3 if index < model.len() => {
                        list.set(index, &element, &settings);
                        model[index] = element;
                    }
                    4 => {
                        list.insert(index, &element, &settings);
                        model.insert(index, element);
                    }
                    _ => {
                        list.push(end, &element, &settings);
                        model.insert(edge(model.len()), element);
                    }
                }
                assert_eq!(list.len(), model.len());
                let start = index.min(model.len());
                let range = start..(start + count).min(model.len());
                assert!(list.range(range.clone()).eq(&model[range]));
            }
            assert!(list.iter().eq(&model) && list.iter().rev().eq(model.iter().rev()));
        }
    }
}
