//! Carries the shard's record from the data node to the bus, and the bus's wishes back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_bus::{Bus, SlotRange, SlotRecord, SlotSet};
use standfast_core::command::Result;
use standfast_core::rt;
use standfast_core::slot::Slot;
use tokio::sync::watch;

use super::BusDriver;

/// How long an operator's command waits for the record. The change is recorded later otherwise.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(2);

/// The data node's record, once it has loaded its files.
pub(super) struct RecordWatch(Option<watch::Receiver<Option<standfast_node::SlotRecord>>>);

impl RecordWatch {
    /// Until the files are loaded, the bus must assume that there is a record. It would otherwise
    /// leave its shard for one that has only a stale claim to the slots.
    pub(super) fn new(bus: &mut Bus, now: Instant, is_synchronous: bool) -> Self {
        bus.set_slot_record(now, is_synchronous.then(SlotRecord::default));
        Self(None)
    }

    /// Gives the bus the record, if it has changed. This precedes every input.
    pub(super) fn pass_on(&mut self, bus: &mut Bus, now: Instant) {
        let Some(changes) = self.0.as_mut().filter(|it| it.has_changed().unwrap_or(false)) else {
            return;
        };
        let range = |(first, last): (u16, u16)| SlotRange::new(Slot::new(first)?, Slot::new(last)?);
        let record = changes.borrow_and_update().clone().map(|record| SlotRecord {
            slots: record.slots.map(|ranges| ranges.into_iter().filter_map(range).collect()),
            is_master: record.is_master,
            was_forced: record.was_forced,
        });
        bus.set_slot_record(now, record);
    }
}

impl BusDriver {
    /// Keeps the bus told of the record from now on.
    pub(crate) fn follow_slot_record(self: &Arc<Self>) {
        let mut changes = self.node.slot_record();
        changes.mark_changed();
        self.state().record = RecordWatch(Some(changes.clone()));
        let driver = Arc::clone(self);
        self.runtime.spawn(rt::supervised("record relay", async move {
            while changes.changed().await.is_ok() {
                driver.with_state(|_, _| ());
            }
        }));
    }

    pub(super) fn record_slots(&self, slots: &SlotSet) {
        let ranges = slots.ranges().map(|range| (range.first() as u16, range.last() as u16));
        self.node.record_slots(ranges.collect());
    }

    /// Saves a change of this node's slots, and gives the record a moment to show it.
    pub(crate) fn save_slots(self: &Arc<Self>) -> impl Future<Output = Result> + use<> {
        let (saved, driver, began) = (self.save_conf(), Arc::clone(self), rt::now());
        async move {
            saved.await?;
            while driver.state().bus.awaits_record() && rt::since(began) < PATIENCE {
                tokio::time::sleep(POLL).await;
            }
            Ok(())
        }
    }
}
