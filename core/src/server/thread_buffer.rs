//! The buffers that a thread lends to whichever connection it is serving.
//!
//! So an idle connection has none, however much it once sent, and a busy one works in memory that
//! is in the cache already.

use std::cell::Cell;

/// Growing to this by steps would leave the allocator a large page, partly used, for each step.
pub(super) const SIZE: usize = 128 * 1024;
/// A larger buffer is freed when it comes back.
const LARGEST: usize = 4 * SIZE;

thread_local! {
    pub(super) static INPUT: ThreadBuffer = ThreadBuffer(Cell::new(Vec::with_capacity(SIZE)));
    pub(super) static OUTPUT: ThreadBuffer = ThreadBuffer(Cell::new(Vec::with_capacity(SIZE)));
}

/// The place for one empty buffer.
pub(super) struct ThreadBuffer(Cell<Vec<u8>>);

impl ThreadBuffer {
    /// The buffer, or a new one if it has been lent.
    #[inline]
    pub(super) fn lend(&self) -> Vec<u8> {
        self.0.take()
    }

    /// Takes a buffer back, from any thread, and keeps the larger if it has one already.
    #[inline]
    pub(super) fn keep(&self, mut buffer: Vec<u8>) {
        buffer.clear();
        let present = self.0.take();
        let is_better = (present.capacity()..=LARGEST).contains(&buffer.capacity());
        self.0.set(if is_better { buffer } else { present });
    }
}
