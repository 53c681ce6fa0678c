//! The answers that one side gives when the other asks what has become of a move. Each is final.

use standfast_core::command::{Error, Result};
use standfast_core::id::{Epoch, Id};

use super::MigrationDriver;
use crate::server::migration::ledger::Stage;
use crate::server::migration::machine::Request;

impl MigrationDriver {
    /// On the target: claims the slots and gives the epoch if the move was committed, and otherwise
    /// makes sure that it never is.
    pub(crate) async fn outcome(&self, request: &Request) -> Result<Option<Epoch>> {
        let decide = self.node.as_master(|_| {
            let outcome = self.read(|machine, bus| machine.outcome(bus, request))?;
            if let Some(aborted) = outcome.aborted {
                self.jobs.fail(request.name, &Error::err("The source has given it up"));
                self.record(request.name, Some(aborted));
            }
            Ok(outcome.is_committed)
        });
        let is_committed = decide.await?;
        self.secure_answer().await?;
        if !is_committed {
            return Ok(None);
        }
        let epoch = self.claim(&request.slots, Epoch(request.number)).await?;
        self.jobs.succeed(request.name);
        Ok(Some(epoch))
    }

    /// On the target: the same, and then forgets the move, as its source has let the slots go.
    pub(crate) async fn close(&self, request: &Request) -> Result<Option<Epoch>> {
        let epoch = self.outcome(request).await?;
        if let Some(committed) = self.find(request.name).filter(|it| it.stage == Stage::Committed) {
            self.advance(&committed, None).await?;
        }
        Ok(epoch)
    }

    /// On the source: whether it has yet to ask for the outcome, or to close.
    pub(crate) async fn is_pending(&self, name: Id) -> Result<bool> {
        let decide = self.node.as_master(|_| self.read(|it, bus| it.is_pending(bus, name)));
        let is_pending = decide.await?;
        self.secure_answer().await.map(|()| is_pending)
    }
}
