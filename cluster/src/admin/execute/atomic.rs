//! Moves slots with `CLUSTER MIGRATESLOTS`, which leaves none half way whatever happens.

use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::slot::Slot;
use tokio::time::{Instant, sleep};

use super::Executor;
use crate::admin::plan::Duplicates;
use crate::admin::session::words;
use crate::admin::{Error, Info, Peer, Result, Session, Slots};

/// How many slots move together. The source buffers its writes for as long as they take, and an
/// interruption undoes no more than these.
const BATCH: usize = 1024;

impl Session {
    /// The exports that a node remembers, the newest first.
    async fn exports(&self, address: &Address) -> Result<Vec<Info>> {
        let mut jobs = self.records(address, &["CLUSTER", "GETSLOTMIGRATIONS"]).await?;
        jobs.retain(|job| job.get("operation") == Some("EXPORT"));
        Ok(jobs)
    }

    /// Whether a node of ours is moving slots to another.
    pub(in crate::admin) async fn is_exporting(&self, address: &Address) -> Result<bool> {
        Ok(self.exports(address).await?.iter().any(|job| !has_ended(job)))
    }
}

fn has_ended(job: &Info) -> bool {
    matches!(job.get("state"), Some("success" | "failed" | "cancelled"))
}

impl Executor<'_> {
    pub(super) async fn move_atomically(
        &self,
        from: &Peer,
        to: &Peer,
        slots: &Slots,
        duplicates: Duplicates,
    ) -> Result<()> {
        self.await_service(&[from.clone(), to.clone()]).await?;
        let all: Vec<Slot> = slots.iter().collect();
        for (index, batch) in all.chunks(BATCH).enumerate() {
            self.check_interrupt()?;
            match self.move_batch(from, to, &batch.iter().copied().collect()).await {
                Err(error) if index == 0 && error.says("masterauth") => {
                    self.observer.warn(format!("going key by key, because {error}"));
                    return self.move_slots(from, to, slots, duplicates).await;
                }
                outcome => outcome?,
            }
            self.observer.progress((index * BATCH + batch.len()) as u64, all.len() as u64);
        }
        self.await_owner(to, slots).await?;
        // A master that has given away its last slot needs its replicas until the move is settled.
        let (wait, info) =
            (self.begin_wait(), || self.session.info(&from.address, &["CLUSTER", "INFO"]));
        while info().await?.get("cluster_slots_unsettled").is_some() {
            wait.pause(|| format!("{from} to settle its last migration")).await?;
        }
        Ok(())
    }

    async fn move_batch(&self, from: &Peer, to: &Peer, slots: &Slots) -> Result<()> {
        let mut command = words!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"];
        command.extend(slots.0.ranges().flat_map(|range| words![range.first(), range.last()]));
        command.extend(words!["NODE", to.id]);
        self.call(from, command).await?;
        let ranges = slots.0.ranges().map(|range| format!("{}-{}", range.first(), range.last()));
        let (ranges, start) = (ranges.collect::<Vec<_>>().join(" "), Instant::now());
        // The nodes give up on a migration that stalls, so only one in doubt needs a limit here.
        let mut in_doubt = self.begin_wait();
        loop {
            let exports = self.session.exports(&from.address).await?;
            let job = exports.iter().find(|job| job.get("slot_ranges") == Some(&ranges));
            let message = job.map_or(Some("it has restarted"), |job| job.get("message"));
            match job.and_then(|job| job.get("state")) {
                Some("success") => return Ok(()),
                Some("cancelled") => return Err(Error::Interrupted),
                Some("failed") | None => {
                    return Err(Error::Rejected {
                        address: from.address.clone(),
                        command: "CLUSTER MIGRATESLOTS".into(),
                        reply: message.unwrap_or_default().into(),
                    });
                }
                Some("committing" | "releasing") => {
                    in_doubt
                        .pause(|| format!("{to} to tell {from} whether it has the slots"))
                        .await?;
                }
                Some(_) if self.observer.is_interrupted() => {
                    match self.call(from, words!["CLUSTER", "CANCELSLOTMIGRATIONS"]).await {
                        Err(error) if !error.says("No migrations") => return Err(error),
                        _ => return Err(Error::Interrupted),
                    }
                }
                Some(_) => {
                    let pause = start.elapsed() / 8;
                    sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(200))).await;
                    in_doubt = self.begin_wait();
                }
            }
        }
    }
}
