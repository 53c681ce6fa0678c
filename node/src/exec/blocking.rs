//! Clients that wait for a key, and the serving of them in order of arrival.
//!
//! Whoever changes a key serves the clients in line for it, on its own thread, before its next
//! command. It does so by running each one's command again, and handing over the reply.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashMap;
use standfast_core::command::{Args, Error, Flags, Group, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::resp::{Protocol, Reply};
use standfast_core::rt::sync::Mutex;
use standfast_core::server::{Client, ClientId};
use standfast_store::{Block, Db, DbIndex, WaiterId};
use tokio::sync::oneshot;

use super::recovery::recover;
use super::{Command, Completion, Context, Executor, Handler, Interruption};

pub(crate) const UNBLOCKED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

/// `None` asks for the command's own reply to a timeout.
type Outcome = Option<Result<Completion>>;

struct Waiter {
    id: WaiterId,
    client: Arc<Client>,
    db: DbIndex,
    keys: Vec<Box<[u8]>>,
    command: usize,
    request: Vec<Vec<u8>>,
    protocol: Protocol,
    /// Taken by whoever ends the wait, so that only one does.
    outcome: Mutex<Option<oneshot::Sender<Outcome>>>,
}

impl Waiter {
    fn end(&self, outcome: Outcome) -> bool {
        self.outcome.lock().take().is_some_and(|client| client.send(outcome).is_ok())
    }
}

/// All the clients that wait for keys.
#[derive(Default)]
pub(crate) struct Blocked(Mutex<HashMap<WaiterId, Arc<Waiter>>>);

impl Blocked {
    fn get(&self, id: WaiterId) -> Option<Arc<Waiter>> {
        self.0.lock().get(&id).cloned()
    }

    /// Ends a client's wait with an error, or as if it had timed out. Says whether it was waiting.
    pub(crate) fn release(&self, client: ClientId, error: Option<Error>) -> bool {
        self.get(WaiterId(client.0)).is_some_and(|waiter| waiter.end(error.map(Err)))
    }
}

/// A client's place in line, which it leaves however the wait ends.
struct Waiting(Arc<Executor>, Arc<Waiter>);

impl Drop for Waiting {
    fn drop(&mut self) {
        let Self(executor, waiter) = self;
        waiter.outcome.lock().take();
        waiter
            .keys
            .iter()
            .for_each(|key| executor.engine.keyspace.remove_waiter(waiter.db, key, waiter.id));
        executor.blocked.0.lock().remove(&waiter.id);
    }
}

/// The type of value that a blocking command waits for.
fn awaited_type(command: &Command) -> &'static str {
    match command.spec.group {
        Group::SortedSet => "zset",
        other => other.name(),
    }
}

impl Context<'_> {
    /// Puts the client in line for the keys of a command that found nothing, and holds back the
    /// reply that it wrote from `mark` on.
    pub(super) fn block(&mut self, command: &Command, args: Args<'_>, block: Block, mark: usize) {
        let Block { mut keys, timeout, retry } = block;
        keys.sort_unstable();
        keys.dedup();
        let protocol = self.session.reply.protocol();
        let mut on_timeout = Reply::new(protocol);
        *on_timeout.buffer() = self.session.reply.buffer().split_off(mark);
        let (sender, mut outcome) = oneshot::channel();
        let waiter = Arc::new(Waiter {
            id: WaiterId(self.session.client.id.0),
            client: Arc::clone(&self.session.client),
            db: self.db.index(),
            keys,
            command: command.id,
            request: retry.unwrap_or_else(|| args.iter().map(|arg| arg.to_vec()).collect()),
            protocol,
            outcome: Mutex::new(Some(sender)),
        });
        waiter.keys.iter().for_each(|key| self.db.add_waiter(key, waiter.id));
        self.executor.blocked.0.lock().insert(waiter.id, Arc::clone(&waiter));
        let waiting = Waiting(Arc::clone(self.executor), waiter);
        self.client.interruption = Some(Interruption::Finish(Box::pin(async move {
            let limit = timeout.unwrap_or(Duration::MAX);
            let outcome = match tokio::time::timeout(limit, &mut outcome).await {
                Ok(outcome) => outcome,
                Err(_) => {
                    // The client may be served at this very moment, and then that counts.
                    waiting.1.end(None);
                    outcome.await
                }
            };
            drop(waiting);
            outcome.ok().flatten().unwrap_or(Ok(Completion { reply: on_timeout, offset: None }))
        })));
    }

    /// Another thread may have filled a key and not yet served its line. A new blocking command
    /// serves that line first, so that it does not jump the queue.
    pub(super) fn let_waiters_go_first(&mut self, command: &Command, args: Args<'_>) {
        for (key, _) in command.spec.keys_of(args) {
            self.db.lock_keys([key]);
            if self.db.waiters(key).next().is_some()
                && self.db.contains(key)
                && command.spec.group != Group::Stream
            {
                self.db.journal.ready.push((self.db.index(), key.into()));
            }
            self.commit();
        }
        self.conclude();
    }
}

impl Executor {
    /// Serves the clients in line for the keys that have changed, which may change further keys.
    /// No locks may be held. Returns the offset after what that wrote, if anything.
    pub(super) fn serve_blocked(&self, db: &mut Db<'_>) -> Option<ReplicationOffset> {
        let mut written = None;
        while !db.journal.ready.is_empty() {
            for (index, key) in std::mem::take(&mut db.journal.ready) {
                written = db.within(index, |db| self.serve_line(db, &key)).or(written);
            }
        }
        written
    }

    fn serve_line(&self, db: &mut Db<'_>, key: &[u8]) -> Option<ReplicationOffset> {
        db.lock_keys([key]);
        let line: Vec<_> = db.waiters(key).collect();
        db.unlock();
        let (mut written, mut has_served) = (None, false);
        for waiter in line.into_iter().filter_map(|id| self.blocked.get(id)) {
            let command = &self.commands.commands()[waiter.command];
            let args: Vec<_> = waiter.request.iter().map(Vec::as_slice).collect();
            db.lock_keys(command.spec.keys_of(&args).map(|(key, _)| key).chain([key]));
            let kind = db.type_of(key);
            // A group's reader must learn that its stream is gone. All others wait on.
            let concerned =
                kind == Some(awaited_type(command)) || command.spec.name == "xreadgroup";
            // A client that has been killed may still be in line, and would lose what it took.
            if concerned && waiter.db == db.index() && !waiter.client.is_killed() {
                has_served |=
                    self.retry(db, &waiter, command, &args, &mut written) && kind.is_some();
            }
            written = self.engine.commit(db, None).or(written);
            if kind.is_none() && has_served {
                break;
            }
        }
        written
    }

    /// Runs a waiter's command again, and says whether that ended its wait.
    fn retry(
        &self,
        db: &mut Db<'_>,
        waiter: &Waiter,
        command: &Command,
        args: Args<'_>,
        written: &mut Option<ReplicationOffset>,
    ) -> bool {
        let mut client = waiter.outcome.lock();
        let (Some(_), Some(Handler::Data(handler))) = (&*client, &command.handler) else {
            return false;
        };
        let mut end = |outcome| client.take().is_some_and(|it| it.send(Some(outcome)).is_ok());
        let spec = &command.spec;
        if let Err(refusal) = self.engine.server.authorize_again(&waiter.client, spec, args) {
            return end(Err(refusal));
        }
        let mut reply = Reply::new(waiter.protocol);
        reply.allow(db.settings().longest_reply());
        db.journal.may_block = true;
        let outcome = catch_unwind(AssertUnwindSafe(|| db.run(*handler, args, &mut reply)))
            .unwrap_or_else(|_| recover(db, &waiter.client, spec, args));
        if db.journal.block.take().is_some() {
            return false;
        }
        let offset = self.engine.commit(db, None);
        *written = offset.or(*written);
        end(outcome.map(|()| Completion { reply, offset }))
    }

    /// Ends the wait of each blocked client for whose first key `refusal` gives an error.
    pub(crate) fn release_blocked(&self, refusal: impl Fn(&[u8], bool, &Client) -> Option<Error>) {
        let waiters: Vec<_> = self.blocked.0.lock().values().cloned().collect();
        for waiter in waiters {
            let flags = self.commands.commands()[waiter.command].spec.flags;
            let writes = flags.contains(Flags::WRITE);
            if let Some(error) =
                waiter.keys.first().and_then(|key| refusal(key, writes, &waiter.client))
            {
                waiter.end(Some(Err(error)));
            }
        }
    }
}
