//! The answers that one side gives when the other asks what has become of a move. Each is final.

use std::sync::Arc;

use standfast_bus::SlotSet;
use standfast_core::command::{Error, Result};
use standfast_core::id::{Epoch, Id};

use super::commands::Request;
use super::ledger::{Move, Stage};
use crate::server::driver::Driver;

const UNSURE: Error = Error::fixed("TRYAGAIN This master may have been replaced");

impl Driver {
    /// On the target: claims the slots and gives the epoch if the move was committed, and otherwise
    /// makes sure that it never is.
    pub(super) async fn outcome(self: &Arc<Self>, request: &Request) -> Result<Option<Epoch>> {
        let Request { name, ref slots, number: source_epoch, .. } = *request;
        let decide = self.node.as_master(|_| {
            let found = self.consult(name)?;
            if let Some(open) = found.as_ref().filter(|it| it.stage == Stage::Receiving) {
                self.migrations.jobs.fail(name, &Error::err("The source has given it up"));
                self.record(name, Some(open.at(Stage::Discarding)));
            }
            let owns = slots.without(&self.state().bus.myself().slots).is_empty();
            Ok(owns || found.is_some_and(|it| it.stage == Stage::Committed && it.slots == *slots))
        });
        let is_committed = decide.await?;
        self.secure_answer().await?;
        if !is_committed {
            return Ok(None);
        }
        let epoch = self.claim(slots, Epoch(source_epoch)).await?;
        self.migrations.jobs.succeed(name);
        Ok(Some(epoch))
    }

    /// On the target: the same, and then forgets the move, as its source has let the slots go.
    pub(super) async fn close(self: &Arc<Self>, request: &Request) -> Result<Option<Epoch>> {
        let epoch = self.outcome(request).await?;
        let found = self.migrations.find(request.name);
        if let Some(committed) = found.filter(|it| it.stage == Stage::Committed) {
            self.advance(&committed, None).await?;
        }
        Ok(epoch)
    }

    /// On the source: whether it has yet to ask for the outcome, or to close.
    pub(super) async fn is_pending(&self, name: Id) -> Result<bool> {
        let found = self.node.as_master(|_| self.consult(name)).await?;
        self.secure_answer().await?;
        Ok(found.is_some_and(|it| matches!(it.stage, Stage::Sealed | Stage::Released(_))))
    }

    /// Takes slots whose keys are here, and returns once a crash can no longer undo that.
    pub(super) async fn claim(
        self: &Arc<Self>,
        slots: &SlotSet,
        source_epoch: Epoch,
    ) -> Result<Epoch> {
        let claim = self.node.as_master(|db| {
            let epoch = self.operate(|bus, now| bus.claim_imported(now, slots, source_epoch));
            self.reconcile(db);
            self.update_seals();
            epoch.ok_or(UNSURE)
        });
        let epoch = claim.await?;
        self.save_conf().await.map(|()| epoch)
    }

    fn consult(&self, name: Id) -> Result<Option<Move>> {
        if self.state().bus.is_rejoining() { Err(UNSURE) } else { Ok(self.migrations.find(name)) }
    }

    /// Waits until a successor would answer the same. Without `sync-replication`, a replica that is
    /// far behind is not waited for without end, as a failover to it loses writes anyway.
    pub(super) async fn secure_answer(&self) -> Result {
        let secured = self.secure_within(self.sealed_timeout()).await;
        if self.config.load().sync_replication { secured } else { Ok(()) }
    }
}
