//! RDB, Redis's snapshot format.

use crate::DbIndex;
use crate::table::Entry;

/// A run of encoded entries. It starts by selecting its database, so runs join in any order.
#[derive(Debug, Default)]
pub(crate) struct Records {
    bytes: Vec<u8>,
    selected: Option<DbIndex>,
}

impl Records {
    pub(crate) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn push(&mut self, db: DbIndex, entry: &Entry) {
        if self.selected.replace(db) != Some(db) {
            self.bytes.push(0xfe);
            self.length(db.0);
        }
        if let Some(expiry) = entry.expiry() {
            self.bytes.push(0xfc);
            self.bytes.extend(expiry.0.to_le_bytes());
        }
        self.bytes.push(0);
        for string in [entry.key(), entry.value().as_string().unwrap_or_default()] {
            self.length(string.len());
            self.bytes.extend_from_slice(string);
        }
    }

    /// Appends the run to `out`, and starts a new one.
    pub(crate) fn drain_into(&mut self, out: &mut Vec<u8>) {
        out.append(&mut std::mem::take(self).bytes);
    }

    fn length(&mut self, len: usize) {
        self.bytes.push(0x81);
        self.bytes.extend((len as u64).to_be_bytes());
    }
}
