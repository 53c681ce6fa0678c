//! Runs the commands of an append-only file.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error};
use standfast_core::server::Session;
use standfast_store::rdb::Metadata;

use super::aof::commands::{Located, Refusal};
use super::reading::Contents;
use crate::exec::client::{ClientState, Interruption, Origin};
use crate::{Node, exec};

/// The file is a copy of the replication stream, in which these say nothing about the data.
const PASSING: [&str; 4] = ["ping", "publish", "spublish", "replconf"];

pub(super) struct Replay<'a> {
    node: &'a Arc<Node>,
    session: Session,
    client: ClientState,
    /// How many keys the base had.
    pub(super) keys: u64,
    has_skipped: bool,
}

impl<'a> Replay<'a> {
    pub(super) fn new(node: &'a Arc<Node>) -> Self {
        let session = Session::trusted(Arc::clone(&node.server), None);
        Self {
            node,
            session,
            client: ClientState::new(node, Origin::Stream),
            keys: 0,
            has_skipped: false,
        }
    }

    fn is_script(&self, args: Args<'_>) -> bool {
        self.node.commands.find(args).is_ok_and(|command| command.spec.name.starts_with("eval"))
    }
}

impl Contents for Replay<'_> {
    fn snapshot(&mut self, metadata: Metadata) -> Result<(), String> {
        self.keys += metadata.summary.keys;
        self.node.restore_transit(&metadata.transit).map_err(|error| error.to_string())?;
        self.node.install_functions(metadata.functions)
    }

    /// A command that fails stops the start: it succeeded once, so the data would differ. Unless it
    /// fails because the data differs already, which a script can have asked for.
    fn commands(&mut self, commands: &[Located<'_>]) -> Result<(), Refusal> {
        let matters = |(_, args): &&Located<'_>| !PASSING.iter().any(|name| args[0].is(name));
        let commands: Vec<_> = commands.iter().filter(matters).collect();
        let mut rest = &commands[..];
        while !rest.is_empty() {
            if self.session.is_closing() {
                // `CLIENT KILL` does not end loading.
                self.session = Session::trusted(Arc::clone(&self.node.server), None);
            }
            let requests = rest.iter().take(64).map(|(_, args)| *args);
            let done =
                exec::run(self.node, &mut self.session, &mut self.client, requests, |_, _| {});
            if let Some(Interruption::Stall(until)) = self.client.interruption.take() {
                self.node.runtime.block_on(until);
            }
            // Redis 6 and before recorded scripts themselves, even those that wrote and then failed.
            if let (Some(error), Some((offset, args))) =
                (self.client.failure.take(), rest[..done].last())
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
