//! Tracks how much of the state is on disk.
//!
//! A save can take seconds on a busy disk. The machine goes on watching meanwhile, and holds back
//! only what would tell another sentinel of a vote or an epoch that a crash could take back.

use standfast_core::id::Epoch;

/// Counts the changes that must be saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Revision(u64);

#[derive(Debug, Default)]
pub(super) struct Disk {
    latest: Revision,
    /// The last revision whose save was begun.
    attempted: Revision,
    /// The current epoch in the save that is under way, if one is.
    saving: Option<Epoch>,
    saved: Revision,
    /// The current epoch as it is on disk.
    pub(super) epoch: Epoch,
    /// Whether the last save failed.
    pub(super) failing: bool,
}

impl Disk {
    pub(super) fn note_change(&mut self) -> Revision {
        self.latest.0 += 1;
        self.latest
    }

    pub(super) fn holds(&self, revision: Revision) -> bool {
        revision <= self.saved
    }

    /// Begins a save, if there is a change and none is under way.
    pub(super) fn begin(&mut self, current_epoch: Epoch) -> bool {
        let wanted = self.saving.is_none() && self.attempted < self.latest;
        if wanted {
            (self.attempted, self.saving) = (self.latest, Some(current_epoch));
        }
        wanted
    }

    pub(super) fn finish(&mut self, succeeded: bool) {
        self.failing = !succeeded;
        if let (Some(epoch), true) = (self.saving.take(), succeeded) {
            (self.saved, self.epoch) = (self.attempted, epoch);
        }
    }
}
