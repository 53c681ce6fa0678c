//! The source's part, up to asking the target to commit.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use standfast_core::command::{Error, Result};
use standfast_core::link::Link;
use standfast_core::rt;
use standfast_node::Export;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{MigrationDriver, until};
use crate::server::migration::jobs::JobState;
use crate::server::migration::ledger::Move;
use crate::server::migration::machine::check_export;
use crate::server::migration::wire::{self, Kind};

/// How many bytes are sent before the target's replicas must have them, which keeps those within
/// their buffer limits.
const BARRIER_INTERVAL: usize = 16 << 20;
/// The slots are sealed once so little of the log is left, or after so many rounds of catching up.
const SHORT_LAG: u64 = 64 << 10;
const MAX_ROUNDS: usize = 10;

const HEARTBEAT: Duration = Duration::from_secs(1);

impl MigrationDriver {
    /// Starts the moves of one command. None starts unless every target has accepted.
    pub(crate) async fn export_all(
        self: Arc<Self>,
        plan: Vec<Move>,
        accepted: oneshot::Sender<Result>,
    ) {
        let mut links = Vec::new();
        for planned in &plan {
            match self.unless_interrupted(planned, self.propose(planned)).await {
                Ok(link) => links.push(link),
                Err(error) => {
                    plan.iter().for_each(|planned| self.jobs.fail(planned.name, &error));
                    _ = accepted.send(Err(error));
                    return;
                }
            }
        }
        _ = accepted.send(Ok(()));
        for (planned, link) in plan.into_iter().zip(links) {
            let exporter = Exporter { driver: Arc::clone(&self), planned, link, unconfirmed: 0 };
            rt::spawn_supervised("slot export", exporter.run());
        }
    }

    async fn propose(&self, planned: &Move) -> Result<Link> {
        self.await_earlier_moves(&planned.slots).await?;
        let keyspace = self.node.keyspace();
        let size: usize = planned.slots.slots().map(|slot| keyspace.slot_size(slot)).sum();
        let address = self.read(|_, bus| Some(bus.node(planned.peer)?.endpoint.client_address()));
        let address = address.ok_or(Error::err("The target has left the cluster"))?;
        Ok(self.request(&address, "BEGIN", planned, size as u64).await?.1)
    }

    async fn unless_interrupted<T>(
        &self,
        planned: &Move,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            error = self.jobs.stopped(planned.name) => Err(error),
            error = until(|| self.read(|_, bus| check_export(bus, planned)).err()) => Err(error),
            outcome = work => outcome,
        }
    }
}

struct Exporter {
    driver: Arc<MigrationDriver>,
    /// As it will be recorded, at the seal.
    planned: Move,
    link: Link,
    /// The bytes sent since the last barrier.
    unconfirmed: usize,
}

impl Exporter {
    async fn run(mut self) {
        let (driver, planned) = (Arc::clone(&self.driver), self.planned.clone());
        let _lock = driver.lock_move(planned.name);
        let jobs = &driver.jobs;
        let prepared = driver.unless_interrupted(&planned, self.prepare()).await;
        match prepared.and_then(|()| jobs.enter(planned.name, JobState::Committing)) {
            // The answer is ignored, as it can be lost. The settlement asks for the outcome.
            Ok(()) => {
                let commit = wire::exchange(&mut self.link, Kind::Commit);
                if let Ok(Err(error)) = timeout(driver.sealed_timeout(), commit).await {
                    tracing::warn!("Migration {} is in doubt: {error}", planned.name);
                }
            }
            // The target has not been asked to commit, so the slots can be unsealed. If this node
            // has been replaced, its successor unseals them.
            Err(error) => {
                jobs.fail(planned.name, &error);
                drop(self);
                _ = driver.advance(&planned, None).await;
            }
        }
    }

    /// Ends with the slots sealed, and with all of their data secured on the target.
    async fn prepare(&mut self) -> Result {
        let (driver, slots) = (Arc::clone(&self.driver), self.planned.slots.clone());
        let start = Export::start(&driver.node, move |slot| slots.contains(slot));
        let mut export = self.keeping_alive(start).await?;
        self.enter(JobState::Snapshotting).await?;
        while let Some((records, progress)) = export.records().await? {
            self.send(Kind::Records, &records, export.lag()).await?;
            driver.jobs.note_snapshot(self.planned.name, progress);
        }
        self.enter(JobState::Replicating).await?;
        for _ in 0..MAX_ROUNDS {
            self.keeping_alive(driver.secure_within(driver.step_timeout())).await?;
            self.catch_up(&mut export).await?;
            if export.lag() < SHORT_LAG {
                break;
            }
        }
        let planned = self.planned.clone();
        let seal = driver.node.as_master(|_| {
            driver.read(|_, bus| check_export(bus, &planned))?;
            driver.record(planned.name, Some(planned.clone()));
            Ok(())
        });
        self.keeping_alive(seal).await?;
        let finish = async { tokio::try_join!(self.catch_up(&mut export), driver.secure()) };
        let late = Error::err("The last writes were not confirmed within cluster-node-timeout");
        timeout(driver.sealed_timeout(), finish).await.or(Err(late))??;
        self.enter(JobState::Sealed).await
    }

    /// Sends the writes so far, and waits until the target's shard has them.
    async fn catch_up(&mut self, export: &mut Export) -> Result {
        let end = self.driver.node.replication_offset();
        while let Some(writes) = export.writes(end)? {
            self.send(Kind::Writes, &writes, export.lag()).await?;
        }
        self.barrier().await
    }

    async fn send(&mut self, kind: Kind, content: &[u8], lag: u64) -> Result {
        wire::send(&mut self.link, kind, content).await?;
        self.driver.jobs.note_progress(self.planned.name, content.len(), lag);
        self.unconfirmed += content.len();
        if self.unconfirmed >= BARRIER_INTERVAL { self.barrier().await } else { Ok(()) }
    }

    async fn barrier(&mut self) -> Result {
        self.unconfirmed = 0;
        wire::exchange(&mut self.link, Kind::Barrier).await
    }

    async fn enter(&mut self, state: JobState) -> Result {
        let driver = Arc::clone(&self.driver);
        driver.jobs.enter(self.planned.name, state)?;
        self.keeping_alive(async {
            driver.node.pass_debug_hold(state.name()).await;
            Ok(())
        })
        .await
    }

    /// Sends heartbeats during `work`, so that the target does not time out.
    async fn keeping_alive<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            match timeout(HEARTBEAT, &mut work).await {
                Ok(outcome) => return outcome,
                Err(_) => wire::send(&mut self.link, Kind::Writes, &[]).await?,
            }
        }
    }
}
