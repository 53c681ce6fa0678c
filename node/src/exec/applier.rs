//! Applies writes that have happened already: a master's stream, an append-only file, or the
//! writes to slots that this node imports.

use std::sync::Arc;

use standfast_core::command::{Args, Error, Result};
use standfast_core::resp::RequestLimits;
use standfast_core::server::Session;
use standfast_core::settings::EventClasses;

use super::batch::Request;
use super::{ClientState, Context, Executor, Handler, Interruption, Origin, Runner};
use crate::engine::abort_on_panic;

/// A master has checked its clients' requests against its own limits.
pub(crate) const STREAM_LIMITS: RequestLimits =
    RequestLimits { bulk_len: u32::MAX as usize, authenticated: true };

pub(crate) const NOT_MASTER: Error = Error::fixed("ERR The node is no longer a master");

pub(crate) struct Applier {
    pub(crate) session: Session,
    runner: Runner,
}

impl Applier {
    pub(crate) fn new(executor: &Arc<Executor>, session: Session, origin: Origin) -> Self {
        Self { session, runner: Runner::new(executor, origin) }
    }

    pub(crate) fn client(&mut self) -> &mut ClientState {
        &mut self.runner.client
    }

    /// Runs one batch. Returns how many requests that was, and the error if the last one failed.
    /// `finish` is told the number inside the gate. Await [`Applier::yield_turn`] before the next.
    pub(crate) fn apply<'a>(
        &mut self,
        requests: impl Iterator<Item = Args<'a>>,
        finish: impl FnOnce(&ClientState, usize),
    ) -> (usize, Option<Error>) {
        let done = self.runner.run(&mut self.session, requests, |client, done| {
            abort_on_panic("the logging of a stream", || finish(client, done));
        });
        (done, self.client().failure.take())
    }

    /// Waits for whatever kept the last batch from running, or else lets other tasks run.
    pub(crate) async fn yield_turn(&mut self) {
        match self.client().interruption.take() {
            Some(Interruption::Stall(until)) => until.await,
            _ => tokio::task::coop::consume_budget().await,
        }
    }
}

impl Context<'_> {
    /// Runs writes to hidden slots, which clients, subscribers and statistics know nothing of.
    pub(super) fn import_all(&mut self, requests: &[Request<'_>]) -> usize {
        if self.mode.is_master() && !self.mode.is_writable() {
            let modes = &self.engine.modes;
            self.client.stall(modes.until(|mode| mode.is_writable() || !mode.is_master()));
            return 0;
        }
        (self.db.journal.wanted_events, self.db.journal.may_block) = (EventClasses::empty(), false);
        self.client.failure = requests.iter().try_for_each(|request| self.import(request)).err();
        requests.len()
    }

    fn import(&mut self, &Request { command, args, .. }: &Request<'_>) -> Result {
        if !self.mode.is_master() {
            return Err(NOT_MASTER);
        }
        let command = command.map_or_else(|| self.executor.commands.find(args), Ok)?;
        let spec = &command.spec;
        let stray = || Error::err(format_args!("'{}' is no write to the slots", spec.name));
        let (Some(Handler::Data(handler)), true) = (&command.handler, spec.accepts(args.len()))
        else {
            return Err(stray());
        };
        let keys = || spec.keys_of(args).map(|(key, _)| key);
        self.db.lock_keys(keys());
        let is_hidden = keys().next().is_some() && keys().all(|key| self.db.is_hidden(key));
        self.session.reply.truncate(0);
        let reply = &mut self.session.reply;
        let outcome = if is_hidden { self.db.run(*handler, args, reply) } else { Err(stray()) };
        self.conclude();
        outcome
    }
}
