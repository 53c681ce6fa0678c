//! The target's part, up to the commit.

use std::sync::Arc;

use standfast_core::command::{Error, Result};
use standfast_core::link::within;
use standfast_core::resp::Reply;
use standfast_core::stream::Stream;
use standfast_node::Import;
use tokio::io::AsyncWriteExt;

use super::commands::{Request, check_shard};
use super::jobs::{JobState, Operation};
use super::ledger::{Move, Stage};
use super::wire::{self, Kind};
use crate::server::driver::Driver;

impl Driver {
    /// Serves the connection of a source that has sent `BEGIN`.
    pub(super) async fn import(self: Arc<Self>, request: Request, mut stream: Stream) {
        let Some(lock) = self.lock_move(request.name) else { return };
        let Err(error) = self.receive(&request, &mut stream).await else { return };
        self.migrations.jobs.fail(request.name, &error);
        drop(lock);
        // The source reads this at its next barrier. Closing before that might lose it.
        if self.answer(&mut stream, Err(error)).await.is_ok() {
            _ = within(self.step_timeout(), tokio::io::copy(&mut stream, &mut tokio::io::sink()))
                .await;
        }
    }

    async fn receive(self: &Arc<Self>, request: &Request, stream: &mut Stream) -> Result {
        let (jobs, name) = (&self.migrations.jobs, request.name);
        let (receiving, import) = self.accept_import(request).await?;
        self.answer(stream, Ok(())).await?;
        tokio::select! {
            error = jobs.stopped(name) => return Err(error),
            outcome = self.apply_stream(&receiving, &import, stream) => outcome?,
        }
        let commit = self.node.as_master(|_| {
            import.check()?;
            if self.migrations.find(name).as_ref() != Some(&receiving) {
                return Err(Error::err("The import has been given up"));
            }
            jobs.enter(name, JobState::Committing)?;
            self.record(name, Some(receiving.at(Stage::Committed)));
            Ok(())
        });
        commit.await?;
        // The commit stands, whether or not the source hears this.
        _ = self.answer(stream, Ok(())).await;
        Ok(())
    }

    async fn accept_import(self: &Arc<Self>, request: &Request) -> Result<(Move, Import)> {
        let Request { name, sender, ref slots, number: size } = *request;
        let jobs = &self.migrations.jobs;
        // The owner is asking, so the source of an import that is still open has been replaced.
        for (older, _) in jobs.ongoing(Operation::Import) {
            let is_open =
                |it: Move| it.stage == Stage::Receiving && !it.slots.shared_with(slots).is_empty();
            if self.migrations.find(older).is_some_and(is_open) {
                jobs.fail(older, &Error::err("A newer import has taken its place"));
            }
        }
        self.await_earlier_moves(slots).await?;
        let accept = self.node.as_master(|_| {
            let (me, peer_shard) = {
                let bus = &self.state().bus;
                check_shard(bus, bus.myself())?;
                let source = bus.node(sender).ok_or(Error::err("It does not know the source"))?;
                let is_open = bus.transfers().keys().any(|&slot| slots.contains(slot));
                if is_open || !bus.myself().slots.shared_with(slots).is_empty() {
                    return Err(Error::err("It serves some of the slots, or is importing them"));
                }
                (bus.myself().id, source.shard)
            };
            let is_taken = !self.migrations.slots().shared_with(slots).is_empty();
            if is_taken || self.migrations.find(name).is_some() {
                return Err(Error::err("Another migration of these slots is going on"));
            } else if slots.slots().any(|slot| self.node.keyspace().count_in_slot(slot) > 0) {
                return Err(Error::err(
                    "It has stray keys in the slots; run standfast cluster fix",
                ));
            }
            let import = Import::start(&self.node, size)?;
            let receiving = Move {
                name,
                slots: slots.clone(),
                peer: sender,
                peer_shard,
                stage: Stage::Receiving,
            };
            jobs.add(name, Operation::Import, slots, me, sender);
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
            self.migrations.jobs.note_progress(receiving.name, content.len(), 0);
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
