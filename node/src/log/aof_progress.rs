//! How far the append-only file has followed the log. Its writer reports this, and replies,
//! acknowledgements and imports wait on it.

use standfast_core::id::ReplicationOffset;
use standfast_core::rt::sync::Mutex;
use tokio::sync::{Notify, watch};

use super::Exclusive;

/// How far a stream is applied ahead of the file.
const STREAM_LEAD: u64 = 16 << 20;

/// How much of the log is in the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct AofOffsets {
    /// Counts the times that the log has started over, after which offsets do not compare.
    pub(crate) era: u64,
    /// What the system has been given. `None` while nothing is being written.
    pub(crate) written: Option<ReplicationOffset>,
    /// What is on disk. `None` while the files do not hold the node's data.
    pub(crate) synced: Option<ReplicationOffset>,
    pub(crate) is_failing: bool,
    /// Whether `no-appendfsync-on-rewrite` is in effect now.
    pub(crate) is_suspended: bool,
}

#[derive(Default)]
pub(crate) struct AofProgress {
    pub(crate) offsets: watch::Sender<AofOffsets>,
    pub(crate) sync_wanted: Notify,
    /// Why the last write or rewrite that failed did so.
    pub(crate) last_error: Mutex<String>,
}

impl AofProgress {
    /// How much of the log would survive a power cut, if the file is in use.
    pub(crate) fn synced(&self) -> Option<ReplicationOffset> {
        self.offsets.borrow().synced
    }

    /// Waits until the log is on disk up to `offset`, which may be never.
    pub(crate) async fn until_synced(&self, offset: ReplicationOffset) {
        _ = self.offsets.subscribe().wait_for(|now| now.synced >= Some(offset)).await;
    }

    /// Asks for a flush soon, whatever `appendfsync` says.
    pub(crate) fn hasten(&self) {
        self.sync_wanted.notify_one();
    }

    /// Waits until the file is not far behind `end`, unless it cannot be written at all.
    pub(crate) async fn keep_up_with(&self, end: ReplicationOffset) {
        let is_near = |now: &AofOffsets| {
            now.is_failing || now.written.is_none_or(|written| end.since(written) <= STREAM_LEAD)
        };
        if !is_near(&self.offsets.borrow()) {
            _ = self.offsets.subscribe().wait_for(is_near).await;
        }
    }

    /// Takes note that the log has started over, with other data.
    pub(crate) fn invalidate(&self, _: &Exclusive) {
        self.offsets
            .send_modify(|now| *now = AofOffsets { era: now.era + 1, ..AofOffsets::default() });
    }
}
