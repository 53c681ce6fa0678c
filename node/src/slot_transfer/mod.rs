//! What a cluster needs of a node to move slots atomically.
//! `docs/design/slot-migration.md` has the protocol.
//!
//! The cluster keeps a *note* of how far each move has come. The node makes the note a part of its
//! data: it goes into the log as an `ECHO`, which means nothing to Redis, and into snapshots.

mod export;
mod import;
pub(crate) mod migrate;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

pub use export::Export;
pub use import::Import;
use standfast_core::command::{Access as KeyAccess, Args, Error, Result, Spec};
use standfast_core::resp::RequestLimits;
use standfast_core::settings::EventClasses;
use standfast_core::slot::Slot;
use standfast_core::stream::Stream;
use standfast_store::Db;
use tokio::sync::watch;

use crate::commands::{Command, find_renamed};
use crate::engine::gate::Access;
use crate::exec::client::{Interruption, Origin, Task};
use crate::{Context, Node};

/// What an `ECHO` in the log starts with, if the rest is a note.
const NOTE: &str = "standfast-transit:";
/// The writes have passed a master's own limits.
const LIMITS: RequestLimits = RequestLimits { bulk_len: u32::MAX as usize, authenticated: true };
/// How often the number of replicas to wait for is asked again.
const RECOUNT: Duration = Duration::from_millis(50);
/// How many steps of deletion a worker takes before clients get it back.
const DROP_STEPS: usize = 16;

const NOT_MASTER: Error = Error::fixed("ERR The node is no longer a master");

#[derive(Default)]
pub(crate) struct Transit {
    /// Slots that may have another owner by now, so that their commands wait.
    sealed: watch::Sender<BTreeSet<Slot>>,
    /// What `DEBUG HOLD-MIGRATION` has named.
    pub(crate) held_in: watch::Sender<String>,
}

/// The note in a command of the log, if it has one.
pub(crate) fn note_in<'a>(spec: &Spec, args: Args<'a>) -> Option<&'a [u8]> {
    args.get(1).filter(|_| spec.name == "echo")?.strip_prefix(NOTE.as_bytes())
}

fn is_flush(spec: &Spec) -> bool {
    matches!(spec.name, "flushall" | "flushdb")
}

impl Node {
    /// Adds the cluster's note to the log. Call it within [`Node::as_master`].
    pub fn log_transit(&self, note: &str) {
        self.log.append_control(&["ECHO", &format!("{NOTE}{note}")]);
    }

    pub(crate) fn restore_transit(&self, note: &[u8]) -> Result {
        self.cluster.as_ref().map_or(Ok(()), |cluster| cluster.restore_transit(note))
    }

    /// The command of a request in a log, which may have been renamed for clients.
    fn logged_command(&self, args: Args<'_>) -> Result<&Command> {
        self.commands
            .find(args)
            .or_else(|unknown| find_renamed(&self.commands, args).ok_or(unknown))
    }

    /// Makes commands on these slots wait, and no others. A flush waits while any are sealed, or
    /// while this node `has_promised` to keep imported keys. Call it within [`Node::as_master`].
    pub fn seal_slots(&self, slots: BTreeSet<Slot>, has_promised: bool) {
        let any = has_promised || !slots.is_empty();
        self.modes.update(|mode| mode.sealed = any);
        self.transit.sealed.send_replace(slots);
    }

    /// As [`Node::exclusively`], once no pause forbids writing. Fails on a replica.
    pub async fn as_master<T>(&self, work: impl FnOnce(&mut Db<'_>) -> Result<T>) -> Result<T> {
        self.when_writable(Access::Exclusive, work).await
    }

    async fn when_writable<T>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Db<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut work = Some(work);
        loop {
            self.modes.until(|mode| mode.is_writable() || !mode.is_master()).await;
            let attempt = self.with_db(access, |db| match self.modes.get() {
                mode if !mode.is_master() => Some(Err(NOT_MASTER)),
                mode => work.take_if(|_| mode.is_writable()).map(|work| {
                    // To subscribers, keys that change nodes have not changed.
                    db.journal.wanted_events = EventClasses::empty();
                    work(db)
                }),
            });
            if let Some(outcome) = attempt.await {
                return outcome;
            }
        }
    }

    /// Waits until neither a restart nor a failover would lose what the log has now. Without
    /// `sync-replication`, that takes as many replicas as `expected` says.
    pub async fn secure_log(&self, expected: impl Fn() -> usize) -> Result {
        let (end, aof) = (self.log.end(), &self.persistence.aof);
        if aof.synced().is_some_and(|synced| synced < end) {
            aof.hasten();
            aof.until_synced(end).await;
        }
        if self.seat().is_some() {
            return self.confirm_all().await;
        }
        let replicas = &self.replication.replicas;
        while replicas.count_at(end) < expected() {
            let (mode, wanted) = (self.modes.get(), expected());
            if !mode.is_master() {
                return Err(NOT_MASTER);
            } else if mode.is_writable() && replicas.all().len() > replicas.count_at(end) {
                self.log.append_control(&["REPLCONF", "GETACK", "*"]);
            }
            let acknowledged = replicas.until(|_| replicas.count_at(end) >= wanted);
            _ = tokio::time::timeout(RECOUNT, acknowledged).await;
        }
        Ok(())
    }

    /// Deletes the keys of hidden slots, a few at a time, for as long as `check` allows.
    pub async fn drop_slots(&self, slots: &[Slot], check: impl Fn() -> Result) -> Result {
        let (mut rest, mut cursor) = (slots, 0);
        while !rest.is_empty() {
            let steps = self.when_writable(Access::Shared, |db| {
                check()?;
                for _ in 0..DROP_STEPS {
                    let Some(&slot) = rest.first() else { break };
                    cursor = db.drop_from_slot(slot, cursor);
                    self.commit(db);
                    rest = &rest[usize::from(cursor == 0)..];
                }
                Ok(())
            });
            steps.await?;
            self.persistence.aof.keep_up_with(self.log.end()).await;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Waits while `DEBUG HOLD-MIGRATION` names this state.
    pub async fn pass_debug_hold(&self, state: &str) {
        _ = self.transit.held_in.subscribe().wait_for(|held| held != state).await;
    }
}

impl Context<'_> {
    /// Ends the client's requests, and gives its connection to `speak`. See [`Context::may_wait`].
    pub fn divert<F>(&mut self, speak: impl FnOnce(Stream) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        debug_assert!(self.may_wait());
        self.client.interruption =
            Some(Interruption::Divert(Box::new(|stream| Box::pin(speak(stream)))));
    }

    /// What a request must wait for, if it would touch a key in a sealed slot.
    #[cold]
    pub(crate) fn seal_in_the_way(&self, spec: &Spec, args: Args<'_>) -> Option<Task<()>> {
        if self.client.origin == Origin::Stream || !self.mode.is_master() {
            return None;
        }
        let mut changes = self.node.transit.sealed.subscribe();
        let sealed = changes.borrow_and_update();
        let is_affected = |spec: &Spec, args: Args<'_>| {
            let mut keys = spec.keys_of(args).filter(|(_, access)| *access != KeyAccess::Channel);
            is_flush(spec) || keys.any(|(key, _)| sealed.contains(&Slot::of(key)))
        };
        let must_wait = match &self.client.transaction {
            Some(transaction) if spec.name == "exec" => {
                let words = transaction.words();
                let requests = transaction.requests(self.node, &words);
                requests.iter().any(|(command, args)| is_affected(&command.spec, args))
            }
            _ => is_affected(spec, args),
        };
        drop(sealed);
        let node = Arc::clone(self.node);
        must_wait.then(|| {
            Box::pin(async move {
                tokio::select! {
                    _ = changes.changed() => {}
                    () = node.modes.until(|mode| !mode.is_master()) => {}
                }
            }) as _
        })
    }

    /// A script cannot wait half way, so it is refused a flush.
    pub(crate) fn refuse_flush_if_sealed(&self, spec: &Spec) -> Result {
        if self.mode.sealed && self.mode.is_master() && is_flush(spec) {
            return Err(Error::fixed("ERR A script cannot flush while slots are changing hands"));
        }
        Ok(())
    }

    /// Likewise, it is refused a sealed key that it has not declared.
    #[cold]
    pub(crate) fn refuse_if_sealed(&self, slot: Slot) -> Result {
        let is_sealed = self.mode.is_master() && self.node.transit.sealed.borrow().contains(&slot);
        if is_sealed {
            Err(Error::fixed("ERR Script accessed an undeclared key of a slot that is moving"))
        } else {
            Ok(())
        }
    }
}
