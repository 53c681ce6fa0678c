//! A model of a node's data: one list, which is also its replication stream.

use crate::history::Value;

/// A stream's ID, and a length of it.
pub(super) type Cursor = (u64, usize);

#[derive(Clone, Debug)]
pub(super) struct Stream {
    pub(super) id: u64,
    /// The stream that this one continues, and up to where.
    previous: Option<Cursor>,
    pub(super) values: Vec<Value>,
}

impl Stream {
    pub(super) fn empty(id: u64) -> Self {
        Self { id, previous: None, values: Vec::new() }
    }

    pub(super) fn cursor(&self) -> Cursor {
        (self.id, self.values.len())
    }

    pub(super) fn rename(&mut self, id: u64) {
        if id != self.id {
            (self.previous, self.id) = (Some(self.cursor()), id);
        }
    }

    /// What an older snapshot holds.
    pub(super) fn rewind(&mut self, len: usize) {
        self.values.truncate(len);
        self.previous = None;
    }

    /// Whether a replica at this cursor needs no snapshot.
    pub(super) fn continues(&self, (id, len): Cursor) -> bool {
        self.previous.into_iter().chain([self.cursor()]).any(|ours| ours.0 == id && len <= ours.1)
    }
}
