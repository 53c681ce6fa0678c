//! Runs the commands of an append-only file.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error};
use standfast_core::rt;
use standfast_store::rdb::Metadata;

use super::aof::commands::{Located, Refusal};
use super::reading::Contents;
use crate::exec::{Applier, Executor, Origin};

/// The file is a copy of the replication stream, in which these say nothing about the data.
const PASSING: [&str; 4] = ["ping", "publish", "spublish", "replconf"];

pub(super) struct Replay<'a> {
    executor: &'a Executor,
    applier: Applier,
    /// How many keys the base had.
    pub(super) keys: u64,
    has_skipped: bool,
}

impl<'a> Replay<'a> {
    pub(super) fn new(executor: &'a Arc<Executor>) -> Self {
        let applier = Applier::new(executor, executor.own_session(), Origin::Stream);
        Self { executor, applier, keys: 0, has_skipped: false }
    }

    fn is_script(&self, args: Args<'_>) -> bool {
        self.executor.commands.find(args).is_ok_and(|command| command.spec.name.starts_with("eval"))
    }
}

impl Contents for Replay<'_> {
    fn snapshot(&mut self, metadata: Metadata) -> Result<(), String> {
        self.keys += metadata.summary.keys;
        self.executor.restore(&metadata)
    }

    /// A command that fails stops the start, since it succeeded once. The exception is one that
    /// finds a key missing or changed: a script may have kept its writes out of the file.
    fn commands(&mut self, commands: &[Located<'_>]) -> Result<(), Refusal> {
        let matters = |(_, args): &&Located<'_>| !PASSING.iter().any(|name| args[0].is(name));
        let commands: Vec<_> = commands.iter().filter(matters).collect();
        let mut rest = &commands[..];
        while !rest.is_empty() {
            if self.applier.session.is_closing() {
                // `CLIENT KILL` does not end loading.
                self.applier.session = self.executor.own_session();
            }
            let requests = rest.iter().take(64).map(|(_, args)| *args);
            let (done, failure) = self.applier.apply(requests, |_, _| {});
            rt::block_on(self.applier.yield_turn());
            // Redis 6 and before recorded scripts themselves, even those that wrote and then failed.
            if let (Some(error), Some((offset, args))) = (failure, rest[..done].last())
                && (error.code() == "NOSCRIPT" || !self.is_script(args))
            {
                if !is_about_data(&error) {
                    return Err((*offset, format!("a command fails here: {error}")));
                }
                if !std::mem::replace(&mut self.has_skipped, true) {
                    tracing::warn!("skipping commands that fail, from offset {offset}: {error}");
                }
            }
            rest = &rest[done..];
        }
        Ok(())
    }
}

/// Whether a command was understood, and found a key missing or not as it expected.
fn is_about_data(error: &Error) -> bool {
    *error == Error::NO_SUCH_KEY
        || error.message().contains("requires the key to exist")
        || ["WRONGTYPE", "NOGROUP", "BUSYGROUP", "BUSYKEY"].contains(&error.code())
}
