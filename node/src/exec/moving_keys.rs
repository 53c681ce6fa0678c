//! Keys that are on their way to another node, and the commands that must wait for them.

use std::collections::{BTreeSet, HashMap};

use standfast_core::command::{Access, Args, Error, Flags, Result, Spec};
use standfast_core::slot::Slot;
use tokio::sync::watch;

use super::Context;
use super::admission::{Admission, Refusal};

/// Admission looks at the slots and the names only while the mode says that there are any.
#[derive(Default)]
pub(crate) struct MovingKeys {
    /// Slots that may have another owner by now, so that all their commands wait.
    pub(crate) sealed: watch::Sender<BTreeSet<Slot>>,
    /// The names that `MIGRATE` keeps from changing, in every database, and how many times.
    pub(crate) pinned: watch::Sender<HashMap<Box<[u8]>, usize>>,
    /// The state of an export that `DEBUG HOLD-MIGRATION` has named.
    pub(crate) debug_hold: watch::Sender<String>,
}

fn is_flush(spec: &Spec) -> bool {
    matches!(spec.name, "flushall" | "flushdb")
}

impl Context<'_> {
    /// Keeps a write waiting if it may touch a pinned key.
    #[cold]
    pub(super) fn wait_for_pinned_keys(&self, spec: &Spec, args: Args<'_>) -> Admission {
        let mut changes = self.executor.moving.pinned.subscribe();
        let pinned = changes.borrow_and_update();
        // A command that excludes all others may touch keys that it has not declared.
        let is_affected = match &self.client.transaction {
            Some(transaction) if spec.name == "exec" => {
                transaction.is_exclusive()
                    || transaction.words().iter().any(|word| pinned.contains_key(*word))
            }
            Some(_) => false,
            None if spec.flags.contains(Flags::EXCLUSIVE) && spec.name != "migrate" => true,
            None => spec.keys_of(args).any(|(key, _)| pinned.contains_key(key)),
        };
        if !is_affected || pinned.is_empty() {
            return Ok(());
        }
        drop(pinned);
        Err(Refusal::until(async move { _ = changes.changed().await }))
    }

    /// Keeps a request waiting if it would touch a key in a sealed slot.
    #[cold]
    pub(super) fn wait_for_sealed_slots(&self, spec: &Spec, args: Args<'_>) -> Admission {
        let mut changes = self.executor.moving.sealed.subscribe();
        let sealed = changes.borrow_and_update();
        let is_affected = |spec: &Spec, args: Args<'_>| {
            let mut keys = spec.keys_of(args).filter(|(_, access)| *access != Access::Channel);
            is_flush(spec) || keys.any(|(key, _)| sealed.contains(&Slot::of(key)))
        };
        let must_wait = match &self.client.transaction {
            Some(transaction) if spec.name == "exec" => {
                let words = transaction.words();
                let requests = transaction.requests(self.executor, &words);
                requests.iter().any(|(command, args)| is_affected(&command.spec, args))
            }
            _ => is_affected(spec, args),
        };
        if !must_wait {
            return Ok(());
        }
        drop(sealed);
        let demoted = self.engine.modes.until(|mode| !mode.is_master());
        Err(Refusal::until(async move {
            tokio::select! {
                _ = changes.changed() => {}
                () = demoted => {}
            }
        }))
    }

    /// A script cannot wait half way, so it is refused a flush.
    pub(crate) fn refuse_flush_if_sealed(&self, spec: &Spec) -> Result {
        if self.mode.sealed && self.mode.is_master() && is_flush(spec) {
            return Err(Error::fixed("ERR A script cannot flush while slots are changing hands"));
        }
        Ok(())
    }

    /// Nor can a script wait for a sealed key that it has not declared.
    #[cold]
    pub(super) fn refuse_if_sealed(&self, slot: Slot) -> Result {
        let is_sealed =
            self.mode.is_master() && self.executor.moving.sealed.borrow().contains(&slot);
        if is_sealed {
            Err(Error::fixed("ERR Script accessed an undeclared key of a slot that is moving"))
        } else {
            Ok(())
        }
    }
}
