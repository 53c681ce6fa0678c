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

use super::jobs::State;
use super::ledger::Move;
use super::wire::{self, Kind};
use super::{NOT_MASTER, until};
use crate::server::driver::Driver;

/// How many bytes are sent before the target's replicas must have them, which keeps those within
/// their buffer limits.
const STRIDE: usize = 16 << 20;
/// The slots are sealed once so little of the log is left, or after so many rounds of catching up.
const SHORT_LAG: u64 = 64 << 10;
const MAX_ROUNDS: usize = 10;

const HEARTBEAT: Duration = Duration::from_secs(1);

impl Driver {
    /// Carries out the orders of one command. None starts unless every target has accepted.
    pub(super) async fn export_all(
        self: Arc<Self>,
        orders: Vec<Move>,
        accepted: oneshot::Sender<Result>,
    ) {
        let mut links = Vec::new();
        for order in &orders {
            match self.unless_interrupted(order, self.propose(order)).await {
                Ok(link) => links.push(link),
                Err(error) => {
                    orders.iter().for_each(|order| self.migrations.jobs.fail(order.name, &error));
                    _ = accepted.send(Err(error));
                    return;
                }
            }
        }
        _ = accepted.send(Ok(()));
        for (order, link) in orders.into_iter().zip(links) {
            rt::spawn(Exporter { driver: Arc::clone(&self), order, link, unconfirmed: 0 }.run());
        }
    }

    async fn propose(&self, order: &Move) -> Result<Link> {
        self.await_clearance(&order.slots).await?;
        let keyspace = self.node.keyspace();
        let size: usize = order.slots.slots().map(|slot| keyspace.slot_size(slot)).sum();
        let address = self.state().bus.node(order.peer).map(|it| it.endpoint.client_address());
        let address = address.ok_or(Error::err("The target has left the cluster"))?;
        Ok(self.request(&address, "BEGIN", order, size as u64).await?.1)
    }

    async fn unless_interrupted<T>(
        &self,
        order: &Move,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            error = self.migrations.jobs.stopped(order.name) => Err(error),
            error = until(|| self.check_order(order).err()) => Err(error),
            outcome = work => outcome,
        }
    }

    /// Fails if the cluster has changed in a way that rules out a move.
    fn check_order(&self, order: &Move) -> Result {
        let bus = &self.state().bus;
        if !bus.myself().is_master() {
            Err(NOT_MASTER)
        } else if !order.slots.without(&bus.myself().slots).is_empty() {
            Err(Error::err("Slots are no longer served by this node"))
        } else if !bus.node(order.peer).is_some_and(|it| it.is_master() && !it.has_failed()) {
            Err(Error::err("The target has failed, or is no longer a master"))
        } else {
            Ok(())
        }
    }
}

struct Exporter {
    driver: Arc<Driver>,
    /// As it will be recorded, at the seal.
    order: Move,
    link: Link,
    /// The bytes sent since the last barrier.
    unconfirmed: usize,
}

impl Exporter {
    async fn run(mut self) {
        let (driver, order) = (Arc::clone(&self.driver), self.order.clone());
        let _attendance = driver.attend(order.name);
        let jobs = &driver.migrations.jobs;
        let prepared = driver.unless_interrupted(&order, self.prepare()).await;
        match prepared.and_then(|()| jobs.enter(order.name, State::Committing)) {
            // Whatever the answer is, and if there is none, only the target's ledger counts.
            Ok(()) => {
                let commit = wire::exchange(&mut self.link, Kind::Commit);
                if let Ok(Err(error)) = timeout(driver.sealed_patience(), commit).await {
                    tracing::warn!("Migration {} is in doubt: {error}", order.name);
                }
            }
            // The target has not been asked to commit, so the seal can go. If this node has been
            // replaced, its successor sees to that.
            Err(error) => {
                jobs.fail(order.name, &error);
                drop(self);
                _ = driver.advance(&order, None).await;
            }
        }
    }

    /// Ends with the slots sealed, and with all of their data secured on the target.
    async fn prepare(&mut self) -> Result {
        let (driver, slots) = (Arc::clone(&self.driver), self.order.slots.clone());
        let start = Export::start(&driver.node, move |slot| slots.contains(slot));
        let mut export = self.keeping_alive(start).await?;
        self.enter(State::Snapshotting).await?;
        while let Some((records, progress)) = export.records().await? {
            self.send(Kind::Records, &records, export.lag()).await?;
            driver.migrations.jobs.note_snapshot(self.order.name, progress);
        }
        self.enter(State::Replicating).await?;
        for _ in 0..MAX_ROUNDS {
            self.keeping_alive(driver.secure_within(driver.patience())).await?;
            self.catch_up(&mut export).await?;
            if export.lag() < SHORT_LAG {
                break;
            }
        }
        let order = self.order.clone();
        let seal = driver.node.as_master(|_| {
            driver.check_order(&order).map(|()| driver.record(order.name, Some(order.clone())))
        });
        self.keeping_alive(seal).await?;
        let finish = async { tokio::try_join!(self.catch_up(&mut export), driver.secure()) };
        let late = Error::err("The last writes were not confirmed within cluster-node-timeout");
        timeout(driver.sealed_patience(), finish).await.or(Err(late))??;
        self.enter(State::Sealed).await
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
        self.driver.migrations.jobs.note_progress(self.order.name, content.len(), lag);
        self.unconfirmed += content.len();
        if self.unconfirmed >= STRIDE { self.barrier().await } else { Ok(()) }
    }

    async fn barrier(&mut self) -> Result {
        self.unconfirmed = 0;
        wire::exchange(&mut self.link, Kind::Barrier).await
    }

    async fn enter(&mut self, state: State) -> Result {
        let driver = Arc::clone(&self.driver);
        driver.migrations.jobs.enter(self.order.name, state)?;
        self.keeping_alive(async {
            driver.node.pass_debug_hold(state.name()).await;
            Ok(())
        })
        .await
    }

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
