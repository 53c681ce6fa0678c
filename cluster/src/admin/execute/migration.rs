//! The steps that change who owns a slot, or where its keys are.

use standfast_core::slot::Slot;

use super::Executor;
use super::membership::naming_slots;
use super::transfer::{Served, Transfer};
use crate::admin::plan::Duplicates;
use crate::admin::session::{Command, words};
use crate::admin::view::View;
use crate::admin::{Peer, Result, Session, Slots};

/// Every change of a slot's state costs each node a write to disk, which a batch shares. But
/// clients of an open slot are redirected, so a batch is only as large as is quick to move.
const BATCH_SLOTS: usize = 128;
const BATCH_KEYS: u64 = 1000;

impl Executor<'_> {
    /// Moves slots key by key.
    pub(super) async fn move_slots(
        &self,
        from: &Peer,
        to: &Peer,
        slots: &Slots,
        duplicates: Duplicates,
    ) -> Result<()> {
        self.await_service(&[from.clone(), to.clone()]).await?;
        let transfer = Transfer::between(from, to, Served::AtSource, duplicates);
        let masters = self.session.view(&to.address).await?;
        let is_master = |peer: &&Peer| masters.get(peer.id).is_some_and(|e| e.master.is_none());
        let others = self.members.iter().filter(|peer| ![from.id, to.id].contains(&peer.id));
        let informed: Vec<_> = [from].into_iter().chain(others.filter(is_master)).collect();
        let mut done = 0;
        for batch in batches(&self.session.keys_in_slots(from, slots).await?) {
            self.check_interrupt()?;
            // The target first: the source sends clients there as soon as it is migrating.
            let importing = set_slots(&batch, "IMPORTING", from);
            self.call_tolerating(to, importing, "already the owner").await?;
            self.session.call_all(&from.address, set_slots(&batch, "MIGRATING", to)).await?;
            self.drain(&batch, &transfer).await?;
            // Again the target first, so that at no time does nobody claim the slots.
            self.session.call_all(&to.address, set_slots(&batch, "NODE", to)).await?;
            for master in &informed {
                // A source that has lost its last slot may already have become a replica.
                self.call_tolerating(master, set_slots(&batch, "NODE", to), "SETSLOT only").await?;
            }
            done += batch.len();
            self.observer.progress(done as u64, slots.len() as u64);
        }
        self.await_owner(to, slots).await
    }

    pub(super) async fn cover(&self, node: &Peer, slots: &Slots) -> Result<()> {
        // The epoch first. Under an older one than the last owner's, a peer would contradict the
        // claim, and the node would delete its keys of these slots.
        self.call(node, words!["CLUSTER", "BUMPEPOCH"]).await?;
        let view = self.session.view(&node.address).await?;
        let is_assigned = |&slot: &Slot| view.entries().any(|entry| entry.slots.contains(slot));
        let assigned: Slots = slots.iter().filter(is_assigned).collect();
        let release = (!assigned.is_empty()).then(|| naming_slots("DELSLOTS", &assigned));
        let commands = release.into_iter().chain([naming_slots("ADDSLOTS", slots)]);
        self.session.call_all(&node.address, commands).await?;
        self.await_owner(node, slots).await
    }

    pub(super) async fn close(&self, node: &Peer, slots: &Slots) -> Result<()> {
        let commands = slots.iter().map(|slot| words!["CLUSTER", "SETSLOT", slot, "STABLE"]);
        self.session.call_all(&node.address, commands).await.map(drop)
    }

    pub(super) async fn gather(
        &self,
        from: &Peer,
        to: &Peer,
        slots: &Slots,
        duplicates: Duplicates,
    ) -> Result<()> {
        self.await_owner(to, slots).await?;
        self.await_service(&[from.clone(), to.clone()]).await?;
        // Only while it is importing a slot does a node let anyone at keys that it does not own.
        self.session.call_all(&from.address, set_slots(slots, "IMPORTING", to)).await?;
        self.drain(slots, &Transfer::between(from, to, Served::AtTarget, duplicates)).await?;
        self.close(from, slots).await
    }

    /// Sends keys until the source has none left in `slots`.
    async fn drain(&self, slots: &Slots, transfer: &Transfer<'_>) -> Result<()> {
        let mut remaining: Vec<Slot> = slots.iter().collect();
        while !remaining.is_empty() {
            let list = |slot: &Slot| words!["CLUSTER", "GETKEYSINSLOT", slot, self.tuning.pipeline];
            let pages = self.session.call_all(transfer.from, remaining.iter().map(list)).await?;
            let mut unfinished = Vec::new();
            for (slot, page) in remaining.into_iter().zip(&pages) {
                let keys = Session::strings(transfer.from, "CLUSTER GETKEYSINSLOT", page)?;
                if !keys.is_empty() {
                    self.transfer(transfer, &keys).await?;
                    unfinished.push(slot);
                }
            }
            remaining = unfinished;
        }
        Ok(())
    }

    pub(super) async fn await_owner(&self, node: &Peer, slots: &Slots) -> Result<()> {
        let owns = |view: &View| {
            view.get(node.id).is_some_and(|entry| slots.iter().all(|s| entry.slots.contains(s)))
        };
        self.await_agreement(&format!("{node} owns {}", slots.describe()), owns).await
    }

    /// Runs commands, of which any may fail with an error that contains `harmless`.
    async fn call_tolerating(
        &self,
        on: &Peer,
        commands: Vec<Command>,
        harmless: &str,
    ) -> Result<()> {
        let outcomes = self.session.try_all(&on.address, commands).await?;
        let mut errors = outcomes.into_iter().filter_map(Result::err);
        errors.find(|error| !error.says(harmless)).map_or(Ok(()), Err)
    }
}

fn set_slots(slots: &Slots, state: &str, node: &Peer) -> Vec<Command> {
    slots.iter().map(|slot| words!["CLUSTER", "SETSLOT", slot, state, node.id]).collect()
}

/// Groups slots, given with their numbers of keys, into those that are open together.
fn batches(mut slots: &[(Slot, u64)]) -> Vec<Slots> {
    let mut batches = Vec::new();
    while !slots.is_empty() {
        let mut keys = 0u64;
        let fitting = slots.iter().take(BATCH_SLOTS).take_while(|(_, more)| {
            keys = keys.saturating_add(*more);
            keys <= BATCH_KEYS
        });
        let (batch, rest) = slots.split_at(fitting.count().max(1));
        batches.push(batch.iter().map(|&(slot, _)| slot).collect());
        slots = rest;
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_slot_is_open_alone_and_small_ones_together() {
        let counts: Vec<_> = Slot::all().zip([1, 1, 5000].into_iter().chain([0; 200])).collect();
        let batches: Vec<_> = batches(&counts).iter().map(Slots::to_string).collect();
        assert_eq!(batches, ["0-1", "2", "3-130", "131-202"]);
    }
}
