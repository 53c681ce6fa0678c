//! The target's part, up to the commit.

use std::sync::Arc;

use standfast_core::command::{Error, Result};
use standfast_core::link::within;
use standfast_core::resp::Reply;
use standfast_core::stream::Stream;
use standfast_node::Import;
use tokio::io::AsyncWriteExt;

use super::MigrationDriver;
use crate::server::migration::jobs::{JobState, Operation};
use crate::server::migration::ledger::Move;
use crate::server::migration::machine::Request;
use crate::server::migration::wire::{self, Kind};

impl MigrationDriver {
    /// Serves the connection of a source that has sent `BEGIN`.
    pub(crate) async fn import(self: Arc<Self>, request: Request, mut stream: Stream) {
        let Some(lock) = self.lock_move(request.name) else { return };
        let Err(error) = self.receive(&request, &mut stream).await else { return };
        self.jobs.fail(request.name, &error);
        drop(lock);
        // The source reads the error at its next barrier. Closing the connection before then could
        // reset it and lose the error, so read on until the source closes.
        if self.answer(&mut stream, Err(error)).await.is_ok() {
            _ = within(self.step_timeout(), tokio::io::copy(&mut stream, &mut tokio::io::sink()))
                .await;
        }
    }

    async fn receive(&self, request: &Request, stream: &mut Stream) -> Result {
        let (jobs, name) = (&self.jobs, request.name);
        let (receiving, import) = self.accept_import(request).await?;
        self.answer(stream, Ok(())).await?;
        tokio::select! {
            error = jobs.stopped(name) => return Err(error),
            outcome = self.apply_stream(&receiving, &import, stream) => outcome?,
        }
        let commit = self.node.as_master(|_| {
            import.check()?;
            let committed = self.machine.lock().commit(&receiving)?;
            jobs.enter(name, JobState::Committing)?;
            self.record(name, Some(committed));
            Ok(())
        });
        commit.await?;
        // The commit stands, whether or not the source hears this.
        _ = self.answer(stream, Ok(())).await;
        Ok(())
    }

    async fn accept_import(&self, request: &Request) -> Result<(Move, Import)> {
        let Request { name, sender, ref slots, number: size } = *request;
        // The slots' owner is asking, so an import of them that is still open is from a source
        // that has been replaced.
        let superseded = self.machine.lock().open_imports(slots);
        for older in superseded {
            self.jobs.fail(older, &Error::err("A newer import has taken its place"));
        }
        self.await_earlier_moves(slots).await?;
        let accept = self.node.as_master(|_| {
            let has_keys = slots.slots().any(|slot| self.node.keyspace().count_in_slot(slot) > 0);
            let receiving = self.read(|machine, bus| machine.accept(bus, request, has_keys))?;
            let import = Import::start(&self.node, size)?;
            self.jobs.add(name, Operation::Import, slots, self.me(), sender);
            self.record(name, Some(receiving.clone()));
            Ok((receiving, import))
        });
        accept.await
    }

    /// Returns when the source asks for the commit.
    async fn apply_stream(&self, receiving: &Move, import: &Import, stream: &mut Stream) -> Result {
        loop {
            let (kind, content) =
                wire::receive(stream, self.step_timeout(), |len| import.admit(len)).await?;
            self.jobs.note_progress(receiving.name, content.len(), 0);
            match kind {
                Kind::Records => import.add_records(&content).await?,
                Kind::Writes => import.apply_writes(content).await?,
                Kind::Barrier => {
                    import.check()?;
                    self.secure_within(self.step_timeout()).await?;
                    self.answer(stream, Ok(())).await?;
                }
                Kind::Commit => return Ok(()),
            }
        }
    }

    async fn answer(&self, stream: &mut Stream, outcome: Result) -> Result {
        let mut reply = Reply::default();
        match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(&error),
        }
        let write = async {
            stream.write_all(reply.as_bytes()).await?;
            stream.flush().await
        };
        within(self.step_timeout(), write).await.map_err(wire::broken)
    }
}
