//! Saves the keys of slots that gossip has taken from this master, and only then deletes them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use standfast_bus::{Bus, SlotRange, SlotSet};
use standfast_core::command::{Error, Result};
use standfast_core::server::Report;
use standfast_metrics::{Value, json};
use standfast_store::Db;
use tokio::time::{sleep, timeout};

use super::{BusDriver, State};

/// The wait after a file could not be written, and the longest wait for the right to delete.
const RETRY: Duration = Duration::from_secs(1);

/// The lost slots whose keys are still here, and what has been saved of such keys.
#[derive(Default)]
pub(crate) struct LostKeys {
    slots: SlotSet,
    /// Those of `slots` whose keys are being written to a file.
    saving: SlotSet,
    /// Those of `slots` whose keys are in a file.
    saved: SlotSet,
    /// How many keys this process has saved.
    count: usize,
    last_file: Option<PathBuf>,
}

impl LostKeys {
    pub(super) fn note(&mut self, lost: &SlotSet) {
        self.slots = self.slots.with(lost);
        (self.saving, self.saved) = (self.saving.without(lost), self.saved.without(lost));
    }

    pub(super) fn to_save(&self, bus: &Bus) -> SlotSet {
        unrecorded(bus, &self.slots.without(&self.saved))
    }

    fn keep_only(&mut self, slots: SlotSet) {
        self.saving = self.saving.shared_with(&slots);
        self.saved = self.saved.shared_with(&slots);
        self.slots = slots;
    }

    /// Adds to `CLUSTER INFO`, if any keys have been saved.
    pub(crate) fn report(&self, report: &mut Report) {
        if let Some(path) = &self.last_file {
            report.field("cluster_lost_keys", self.count);
            report.field("cluster_lost_keys_file", path.display());
        }
    }

    pub(crate) fn status(&self) -> Value {
        let last_file = self.last_file.as_ref().map(|path| path.display().to_string());
        json!({ "saved": self.count, "last_file": last_file })
    }
}

/// Those of `slots` that this shard is known not to have by its record. Only the recorded master
/// knows that it has the latest one.
fn unrecorded(bus: &Bus, slots: &SlotSet) -> SlotSet {
    let Some(record) = bus.slot_record() else { return slots.clone() };
    let recorded = record.slots.as_ref().filter(|_| record.is_master);
    recorded.map(|recorded| slots.without(recorded)).unwrap_or_default()
}

impl BusDriver {
    /// Forgets the lost slots that have no keys, have come back or are moving. No command may run.
    pub(super) fn review_lost_keys(&self, State { bus, reconciler, lost_keys, .. }: &mut State) {
        if lost_keys.slots.is_empty() {
            return;
        }
        // A replica deletes nothing, because its master sends the deletions.
        let is_left_over = |&slot: &_| {
            reconciler.follows(None)
                && !bus.transfers().contains_key(&slot)
                && self.node.keyspace().count_in_slot(slot) > 0
        };
        let gone = lost_keys.slots.without(&reconciler.migrating).without(&bus.myself().slots);
        lost_keys.keep_only(gone.slots().filter(is_left_over).map(SlotRange::from).collect());
        self.keys_lost.notify_one();
    }

    pub(super) async fn clear_lost_keys(self: Arc<Self>) {
        loop {
            self.keys_lost.notified().await;
            let unsaved = self.with_state(|State { bus, lost_keys, .. }, _| {
                lost_keys.saving = lost_keys.to_save(bus);
                lost_keys.saving.clone()
            });
            if let Err(error) = self.save_lost_keys(&unsaved).await {
                tracing::error!("Keeping the keys of {} lost slots: {error}", unsaved.count());
                sleep(RETRY).await;
                self.keys_lost.notify_one();
                continue;
            }
            let has_saved = self.with_state(|State { lost_keys, .. }, _| {
                lost_keys.saved = lost_keys.saved.with(&std::mem::take(&mut lost_keys.saving));
                !lost_keys.saved.is_empty()
            });
            if has_saved {
                // A change of role may have been waiting for the file.
                self.reconcile_needed.notify_one();
                // A master that does not serve logs nothing, so it must not change its data.
                let deletion = self.node.as_master(|db| self.drop_saved_keys(db));
                if timeout(RETRY, deletion).await.is_err() {
                    self.keys_lost.notify_one();
                }
            }
        }
    }

    /// Writes the keys of these slots to a file, if there are any, and says so.
    pub(crate) async fn save_lost_keys(&self, slots: &SlotSet) -> Result {
        if slots.is_empty() {
            return Ok(());
        }
        let saved = self.node.save_lost_keys(|slot| slots.contains(slot)).await;
        let failure = |error| Error::err(format_args!("Cannot write them to a file: {error}"));
        if let Some((path, keys)) = saved.map_err(failure)? {
            tracing::warn!(
                "Another shard has won {} slots that have {keys} keys here. The keys have been \
                 saved in {}, and will be deleted",
                slots.count(),
                path.display()
            );
            let lost_keys = &mut self.state().lost_keys;
            (lost_keys.count, lost_keys.last_file) = (lost_keys.count + keys, Some(path));
        }
        Ok(())
    }

    /// Deletes the keys that are in a file, on the replicas too.
    fn drop_saved_keys(self: &Arc<Self>, db: &mut Db<'_>) -> Result {
        self.reconcile(db);
        let slots = self.with_state(|State { bus, lost_keys, .. }, _| {
            let slots = unrecorded(bus, &lost_keys.saved);
            let slots = if bus.myself().is_master() { slots } else { SlotSet::default() };
            lost_keys.keep_only(lost_keys.slots.without(&lost_keys.saved));
            slots
        });
        for slot in slots.slots() {
            for key in self.node.keyspace().keys_in_slot(slot, usize::MAX) {
                db.drop_key(&key);
            }
            db.unlock();
        }
        Ok(())
    }
}
