//! What operators see of this node's migrations. Nothing here outlives the process.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use standfast_bus::SlotSet;
use standfast_core::command::{Error, Result};
use standfast_core::id::Id;
use standfast_core::resp::Reply;
use standfast_core::rt::sync::Mutex;
use standfast_core::time::UnixMillis;
use standfast_metrics::topology::Move;
use standfast_metrics::{Samples, Value, json};
use tokio::sync::Notify;

use super::ledger::format_slots;
use crate::server::shards::runs;

/// How many jobs that have ended are remembered.
const HISTORY: usize = 1000;

/// How many of those `/v1/status` lists.
const LISTED: usize = 20;

const STOPPED: Error = Error::fixed("ERR The migration has been called off");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Operation {
    Export,
    Import,
}

impl Operation {
    fn name(self) -> &'static str {
        if self == Self::Export { "export" } else { "import" }
    }
}

/// The states of a job, in the order in which it passes through them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum JobState {
    Connecting,
    Receiving,
    Snapshotting,
    Replicating,
    Sealed,
    /// From here on the target decides, and the job cannot be cancelled.
    Committing,
    Releasing,
    Success,
    Failed,
    Cancelled,
}

impl JobState {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Receiving => "receiving",
            Self::Snapshotting => "snapshotting",
            Self::Replicating => "replicating",
            Self::Sealed => "sealed",
            Self::Committing => "committing",
            Self::Releasing => "releasing",
            Self::Success => "success",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    fn has_ended(self) -> bool {
        self >= Self::Success
    }
}

struct Job {
    name: Id,
    operation: Operation,
    slots: SlotSet,
    source: Id,
    target: Id,
    state: JobState,
    message: String,
    created: UnixMillis,
    updated: UnixMillis,
    last_heard: UnixMillis,
    bytes: u64,
    /// How much of the log the source has yet to look through.
    lag: u64,
    /// About how much of its snapshot the source has sent, from 0 to 1.
    progress: Option<f64>,
    ended: Arc<Notify>,
}

#[derive(Default)]
struct JobTable {
    /// The newest comes first.
    jobs: VecDeque<Job>,
    outcomes: BTreeMap<(Operation, JobState), u64>,
    bytes: BTreeMap<Operation, u64>,
}

impl JobTable {
    fn ongoing(&mut self, name: Id) -> Option<&mut Job> {
        self.jobs.iter_mut().find(|job| job.name == name && !job.state.has_ended())
    }

    fn enter(&mut self, name: Id, state: JobState, message: &str) -> Result {
        let job = self.ongoing(name).ok_or(STOPPED)?;
        (job.state, job.updated) = (state, UnixMillis::now());
        if state.has_ended() {
            job.message = message.to_owned();
            job.ended.notify_one();
            let (operation, slots) = (job.operation, job.slots.count());
            let outcome =
                format!("{} of {slots} slots: {} {message}", operation.name(), state.name());
            tracing::info!("Migration {name}, an {}", outcome.trim_end());
            *self.outcomes.entry((operation, state)).or_default() += 1;
        }
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Jobs(Mutex<JobTable>);

impl Jobs {
    /// Lists a job, unless it is listed already.
    pub(crate) fn add(&self, name: Id, operation: Operation, slots: &SlotSet, me: Id, peer: Id) {
        let jobs = &mut self.0.lock().jobs;
        if jobs.iter().any(|job| job.name == name) {
            return;
        }
        let mut ended = 0;
        jobs.retain(|job| {
            ended += usize::from(job.state.has_ended());
            !job.state.has_ended() || ended < HISTORY
        });
        let (source, target, state) = match operation {
            Operation::Export => (me, peer, JobState::Connecting),
            Operation::Import => (peer, me, JobState::Receiving),
        };
        let now = UnixMillis::now();
        jobs.push_front(Job {
            name,
            operation,
            slots: slots.clone(),
            source,
            target,
            state,
            message: String::new(),
            created: now,
            updated: now,
            last_heard: now,
            bytes: 0,
            lag: 0,
            progress: (operation == Operation::Export).then_some(0.0),
            ended: Arc::default(),
        });
    }

    /// Fails if the job has ended.
    pub(super) fn enter(&self, name: Id, state: JobState) -> Result {
        self.0.lock().enter(name, state, "")
    }

    /// Does nothing if the job has ended already, and neither does [`Self::fail`].
    pub(super) fn succeed(&self, name: Id) {
        _ = self.enter(name, JobState::Success);
    }

    pub(super) fn fail(&self, name: Id, cause: &Error) {
        _ = self.0.lock().enter(name, JobState::Failed, reason(cause.message()));
    }

    /// Cancels the exports that are not committing yet, and says whether any were going on.
    pub(crate) fn cancel_exports(&self) -> bool {
        let table = &mut *self.0.lock();
        let ongoing = table.jobs.iter().filter(|job| !job.state.has_ended());
        let exports = ongoing.filter(|job| job.operation == Operation::Export);
        let exports: Vec<_> = exports.map(|job| (job.name, job.state)).collect();
        for &(name, _) in exports.iter().filter(|(_, state)| *state < JobState::Committing) {
            _ = table.enter(name, JobState::Cancelled, "");
        }
        !exports.is_empty()
    }

    /// Waits until someone else ends a job. Only the task that streams it may wait.
    pub(super) async fn stopped(&self, name: Id) -> Error {
        let ended = self.0.lock().ongoing(name).map(|job| Arc::clone(&job.ended));
        if let Some(ended) = ended {
            ended.notified().await;
        }
        STOPPED
    }

    pub(super) fn note_progress(&self, name: Id, bytes: usize, lag: u64) {
        let table = &mut *self.0.lock();
        let Some(job) = table.ongoing(name) else { return };
        (job.bytes, job.lag, job.last_heard) = (job.bytes + bytes as u64, lag, UnixMillis::now());
        let operation = job.operation;
        *table.bytes.entry(operation).or_default() += bytes as u64;
    }

    pub(super) fn note_snapshot(&self, name: Id, progress: f64) {
        self.0.lock().ongoing(name).into_iter().for_each(|job| job.progress = Some(progress));
    }

    pub(super) fn target(&self, name: Id) -> Option<Id> {
        self.0.lock().ongoing(name).map(|job| job.target)
    }

    /// The name and the slots of each job of one kind that has not ended.
    pub(crate) fn ongoing(&self, operation: Operation) -> Vec<(Id, SlotSet)> {
        let jobs = &self.0.lock().jobs;
        let ongoing = jobs.iter().filter(|it| it.operation == operation && !it.state.has_ended());
        ongoing.map(|job| (job.name, job.slots.clone())).collect()
    }

    /// The reply to `CLUSTER GETSLOTMIGRATIONS`.
    pub(crate) fn describe(&self, reply: &mut Reply) {
        let jobs = &self.0.lock().jobs;
        reply.array(jobs.len());
        for job in jobs {
            reply.map(12);
            reply.field("name").bulk(job.name.as_str());
            reply.field("operation").bulk(job.operation.name().to_uppercase());
            reply.field("slot_ranges").bulk(format_slots(&job.slots, " "));
            reply.field("target_node").bulk(job.target.as_str());
            reply.field("source_node").bulk(job.source.as_str());
            reply.field("create_time").integer(job.created.seconds());
            reply.field("last_update_time").integer(job.updated.seconds());
            reply.field("last_ack_time").integer(job.last_heard.seconds());
            reply.field("state").bulk(job.state.name());
            reply.field("message").bulk(&job.message);
            // There is no fork, and so no page is ever copied on write.
            reply.field("cow_size").integer(0);
            reply.field("remaining_repl_size").integer(job.lag as i64);
        }
    }

    pub(crate) fn status(&self) -> Value {
        let describe = |job: &Job| {
            json!({
                "name": job.name.as_str(),
                "operation": job.operation.name(),
                "slots": runs(&job.slots),
                "source": job.source.as_str(),
                "target": job.target.as_str(),
                "state": job.state.name(),
                "message": job.message,
                "bytes": job.bytes,
                "lag": job.lag,
                "progress": job.progress,
            })
        };
        let mut ended = 0;
        let is_listed = |job: &&Job| {
            ended += usize::from(job.state.has_ended());
            !job.state.has_ended() || ended <= LISTED
        };
        self.0.lock().jobs.iter().filter(is_listed).map(describe).collect()
    }

    pub(crate) fn moves(&self) -> Vec<Move> {
        let describe = |job: &Job| Move {
            slots: runs(&job.slots),
            source: job.source.to_string(),
            target: job.target.to_string(),
            state: job.state.name(),
            progress: job.progress,
        };
        self.0.lock().jobs.iter().filter(|job| !job.state.has_ended()).map(describe).collect()
    }

    /// Over the exports that are going on: how much of their snapshots is sent, and their lag.
    fn export_progress(&self) -> (Option<f64>, u64) {
        let (mut slots, mut sent, mut lag) = (0.0, 0.0, 0);
        for job in self.0.lock().jobs.iter().filter(|job| !job.state.has_ended()) {
            if let Some(progress) = job.progress {
                let count = job.slots.count() as f64;
                (slots, sent, lag) = (slots + count, sent + progress * count, lag + job.lag);
            }
        }
        ((slots > 0.0).then(|| sent / slots), lag)
    }

    pub(crate) fn metrics(&self, samples: &mut Samples) {
        let (progress, lag) = self.export_progress();
        if let Some(progress) = progress {
            samples
                .gauge("standfast_cluster_migration_progress_ratio", "How much has been copied.")
                .set(progress);
        }
        samples
            .gauge("standfast_cluster_migration_lag_bytes", "Writes that exports have yet to see.")
            .set(lag);
        for operation in [Operation::Export, Operation::Import] {
            let (label, ongoing) = (("operation", operation.name()), self.ongoing(operation));
            samples
                .gauge("standfast_cluster_migration_slots", "Slots in atomic migrations.")
                .with(&[label], ongoing.iter().map(|(_, slots)| slots.count()).sum::<usize>());
            samples
                .gauge("standfast_cluster_migrations", "Atomic migrations that are going on.")
                .with(&[label], ongoing.len());
            let table = self.0.lock();
            samples
                .counter("standfast_cluster_migration_bytes_total", "Data that migrations carried.")
                .with(&[label], table.bytes.get(&operation).copied().unwrap_or(0));
            for state in [JobState::Success, JobState::Failed, JobState::Cancelled] {
                let count = table.outcomes.get(&(operation, state)).copied().unwrap_or(0);
                samples
                    .counter("standfast_cluster_migrations_ended_total", "How migrations ended.")
                    .with(&[label, ("outcome", state.name())], count);
            }
        }
    }
}

/// An error's text without the generic code `ERR`.
pub(super) fn reason(error: &str) -> &str {
    error.strip_prefix("ERR ").unwrap_or(error)
}
