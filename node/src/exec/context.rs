//! What a command's handler works with.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::command::{Args, Error, Flags, Result};
use standfast_core::resp::Reply;
use standfast_core::server::Session;
use standfast_core::stream::Stream;
use standfast_store::Db;

use super::{ClientState, Command, Completion, Executor, Handler, Interruption, Origin, Owner};
use crate::engine::stats::{Stats, Stopwatch};
use crate::engine::{Access, Engine, Exclusive, Mode};

/// After a command that took longer, the batch's clock is too old to judge expiry by.
const CLOCK_TOLERANCE: Duration = Duration::from_millis(1);

/// What a command is a part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nesting {
    None,
    Transaction,
    Script,
}

/// A client's batch of commands, inside the gate.
pub struct Context<'a> {
    pub(crate) executor: &'a Arc<Executor>,
    pub(crate) engine: &'a Arc<Engine>,
    pub(crate) owner: &'a Owner,
    pub(crate) session: &'a mut Session,
    pub(crate) client: &'a mut ClientState,
    pub(crate) db: Db<'a>,
    pub(crate) mode: Mode,
    /// `None` for the few commands that run outside the gate, while a script occupies it.
    pub(crate) access: Option<Access>,
    pub(crate) nesting: Nesting,
    /// Whether each command is timed alone: for a monitor, the slow log or the client's cache.
    pub(crate) observed: bool,
    /// Whether the node was beyond `maxmemory` when the request began, with nothing to evict.
    pub(super) out_of_memory: bool,
    pub(super) stats: &'a Stats,
    pub(super) stopwatch: Stopwatch<'a>,
    /// The settings, the mode or the time may have changed, so the batch must end.
    pub(super) stale: bool,
}

impl<'a> Context<'a> {
    /// The client's connection.
    pub fn session(&mut self) -> &mut Session {
        self.session
    }

    /// Where the reply goes.
    pub fn reply(&mut self) -> &mut Reply {
        &mut self.session.reply
    }

    /// The data.
    pub fn db(&mut self) -> &mut Db<'a> {
        &mut self.db
    }

    /// Whether the command may use [`Context::defer`]. Inside a transaction or a script it may not.
    pub fn may_wait(&self) -> bool {
        self.nesting == Nesting::None && self.client.origin == Origin::Client
    }

    /// Finishes the command later, outside the gate. `finish` is given an empty reply to fill. The
    /// client's further requests wait for it, and it is dropped if the client leaves.
    pub fn defer<F>(&mut self, finish: impl FnOnce(Reply) -> F)
    where
        F: Future<Output = Result<Reply>> + Send + 'static,
    {
        debug_assert!(self.may_wait());
        let reply = finish(Reply::new(self.session.reply.protocol()));
        let completion = async move { Ok(Completion { reply: reply.await?, offset: None }) };
        self.client.interruption = Some(Interruption::Finish(Box::pin(completion)));
    }

    /// Keeps the reply back until `done` ends. Unlike with [`Context::defer`], the rest of the
    /// pipeline or transaction runs meanwhile, so its commands can share one write to the disk.
    pub fn hold_reply(&mut self, done: impl Future + Send + 'static) {
        if self.client.origin == Origin::Client && self.nesting != Nesting::Script {
            self.client.reply_waits.push(Box::pin(async move { _ = done.await }));
        }
    }

    /// Ends the client's requests, and gives its connection to `speak`. See [`Context::may_wait`].
    pub fn divert<F>(&mut self, speak: impl FnOnce(Stream) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        debug_assert!(self.may_wait());
        self.client.interruption =
            Some(Interruption::Divert(Box::new(|stream| Box::pin(speak(stream)))));
    }

    /// The proof that a command with [`Flags::EXCLUSIVE`] runs alone.
    pub(crate) fn exclusive(&self) -> &'a Exclusive {
        assert_eq!(self.access, Some(Access::Exclusive));
        self.engine.exclusive()
    }

    /// Lets the rest of a transaction run in the role that this command has given the node.
    pub(crate) fn reload_mode(&mut self) {
        self.mode = self.engine.modes.get();
        let is_logged = self.mode.is_master() && self.engine.log.is_active();
        self.db.journal.wants_effects = is_logged && self.client.origin == Origin::Client;
    }

    /// Runs a command that has been admitted and whose keys are locked, and writes its reply or its
    /// error. Transactions and scripts call this for each of theirs, and commit once.
    #[inline]
    pub(crate) fn invoke(&mut self, command: &Command, args: Args<'_>) {
        if let Err(error) = self.try_invoke(command, args) {
            self.fail(&error);
        }
    }

    /// Like [`Context::invoke`], but an error is returned instead of written.
    #[inline]
    pub(crate) fn try_invoke(&mut self, command: &Command, args: Args<'_>) -> Result {
        let stats = &self.stats.commands[command.id];
        let outcome = if is_quick(command, args) && !self.observed {
            self.stopwatch.quick(command.id);
            self.handle(command, args)
        } else {
            self.db.journal.confined = !self.session.may_read_any_key(&command.spec, args);
            self.db.journal.scripted = self.nesting == Nesting::Script;
            self.handle_alone(command, args)
        };
        stats.calls.add(1);
        outcome.inspect_err(|_| stats.failed.add(1))
    }

    /// Runs a command, and times it alone.
    fn handle_alone(&mut self, command: &Command, args: Args<'_>) -> Result {
        let (spec, monitored) = (&command.spec, self.mode.monitored);
        let observer = &self.executor.observer;
        // A monitor sees a script before its commands, but `EXEC` after them.
        if monitored && spec.name != "exec" {
            observer.show_to_monitors(self, spec, args);
        }
        let start = self.stopwatch.lap();
        let outcome = self.handle(command, args);
        let duration = self.stopwatch.lap().duration_since(start);
        if monitored && spec.name == "exec" {
            observer.show_to_monitors(self, spec, args);
        }
        self.stale |= duration > CLOCK_TOLERANCE;
        self.stopwatch.record(command.id, duration);
        observer.note_duration(self, spec, args, duration);
        self.track(spec, args);
        outcome
    }

    #[inline]
    fn handle(&mut self, command: &Command, args: Args<'_>) -> Result {
        let (spec, mark) = (&command.spec, self.session.reply.mark());
        let Some(Handler::Data(handler)) = command.handler else {
            let outcome = self.guard_other(spec, |cx| cx.handle_other(command, args));
            return outcome.inspect_err(|_| self.session.reply.truncate(mark));
        };
        let blocks = spec.flags.contains(Flags::BLOCKING);
        self.db.journal.may_block = blocks && self.may_wait();
        let outcome = if self.observed && self.mode.panic_in == Some(spec.name) {
            self.run_and_panic(spec, handler, args)
        } else {
            self.guard_data(spec, args, |db, reply| db.run(handler, args, reply))
        };
        if blocks && let Some(block) = self.db.journal.block.take() {
            self.block(command, args, block, mark);
        }
        outcome
    }

    fn handle_other(&mut self, command: &Command, args: Args<'_>) -> Result {
        if self.access == Some(Access::Exclusive) {
            // Nothing needs the locks now, and the handler may go to the keyspace directly.
            self.db.unlock();
        }
        self.stale |= command.spec.flags.contains(Flags::ADMIN);
        match &command.handler {
            Some(Handler::Session(handler)) => {
                self.session.client.details().db = self.db.index().0;
                handler(self.session, args)?;
            }
            Some(Handler::Server(handler)) => handler(self, args)?,
            _ => self.executor.commands.write_help(&command.spec, &mut self.session.reply),
        }
        self.mode.panic_if_asked(command.spec.name);
        Ok(())
    }

    /// Logs what has been done so far, and unlocks.
    #[inline]
    pub(crate) fn commit(&mut self) {
        if let Some(offset) = self.engine.commit(&mut self.db, Some(self.session.client.id)) {
            self.client.written = offset;
        }
    }

    /// Writes an error reply.
    #[cold]
    pub(crate) fn fail(&mut self, error: &Error) {
        self.engine.errors.count(error);
        self.session.reply.error(error);
        if self.client.origin == Origin::Stream {
            self.client.failure.get_or_insert_with(|| error.clone());
            // The batch ends here, so that its caller knows which command failed.
            self.stale = true;
        }
    }

    /// Refuses a request before it has run, which dooms a transaction that it was part of.
    #[cold]
    pub(super) fn reject(&mut self, command: Option<&Command>, error: Error) {
        if let Some(command) = command {
            self.stats.commands[command.id].rejected.add(1);
        }
        if command.is_some_and(|command| command.spec.name == "exec") {
            self.end_transaction();
            let reason = error.message().strip_prefix("ERR ").unwrap_or(error.message());
            return self.fail(&Error::new(format!(
                "EXECABORT Transaction discarded because of: {reason}"
            )));
        }
        self.client.transaction.iter_mut().for_each(|transaction| transaction.doom());
        self.fail(&error);
    }
}

/// Whether a request is sure to take so little time that it is not worth timing alone.
#[inline]
pub(super) fn is_quick(command: &Command, args: Args<'_>) -> bool {
    let flags = command.spec.flags;
    let is_fast = flags & (Flags::FAST | Flags::EXCLUSIVE) == Flags::FAST;
    args.len() <= 8 && (is_fast || command.spec.name == "set")
}
