//! Running totals of the slots and their owners.

use crate::Health;

/// How the slots are served, as `CLUSTER INFO` counts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// Slots whose owner is reachable.
    pub ok: usize,
    /// Slots whose owner is suspected.
    pub suspected: usize,
    /// Slots whose owner has failed.
    pub failed: usize,
    /// Masters that own slots.
    pub voters: usize,
    /// Those of them that are reachable.
    pub reachable_voters: usize,
}

impl Coverage {
    /// Slots that have an owner.
    pub fn assigned(&self) -> usize {
        self.ok + self.suspected + self.failed
    }

    /// Whether too few voters are reachable to form a majority.
    pub fn in_minority(&self) -> bool {
        self.reachable_voters <= self.voters / 2
    }

    /// Counts slots in, and their owner if `owner` is set.
    pub(crate) fn add(&mut self, health: Health, slots: usize, owner: bool) {
        *self.slots_mut(health) += slots;
        self.voters += usize::from(owner);
        self.reachable_voters += usize::from(owner && health == Health::Reachable);
    }

    /// Undoes [`Self::add`].
    pub(crate) fn subtract(&mut self, health: Health, slots: usize, owner: bool) {
        *self.slots_mut(health) -= slots;
        self.voters -= usize::from(owner);
        self.reachable_voters -= usize::from(owner && health == Health::Reachable);
    }

    fn slots_mut(&mut self, health: Health) -> &mut usize {
        match health {
            Health::Reachable => &mut self.ok,
            Health::Suspected => &mut self.suspected,
            Health::Failed { .. } => &mut self.failed,
        }
    }
}
