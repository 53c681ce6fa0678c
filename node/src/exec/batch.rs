//! Runs a pipeline of requests as one batch.
//!
//! The commands are looked up and their keys prefetched first. Then the batch passes the gate and
//! reads the clock, the settings and the mode once, and runs its commands in order.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use standfast_core::command::{Args, Argument, Flags, Group, KeyPosition, Keys};
use standfast_core::resp::RequestParser;
use standfast_core::server::Session;
use standfast_store::{DbIndex, Expired, Hint, Journal, Place};

use super::admission::Refusal;
use super::fast_path::is_simple;
use super::{ClientState, Command, Context, Executor, Interruption, Nesting, Origin, Owner};
use crate::engine::stats::{Stats, Stopwatch};
use crate::engine::{Access, Engine, Occupancy};

/// A batch ends early once it has written this much, so that it is sent.
const MAX_OUTPUT: usize = 256 * 1024;
/// A quick command may pass a slow log threshold that is below this many microseconds.
const LOW_SLOWLOG_THRESHOLD: i64 = 1000;

/// A request, with what can be known about it before anything is locked.
pub(super) struct Request<'a> {
    pub(super) args: Args<'a>,
    /// `None` if it is unknown.
    pub(super) command: Option<&'a Command>,
    /// The key of a command that has exactly one, as most do.
    pub(super) key: Option<(&'a [u8], Place)>,
    /// Whether it can take the fast path.
    pub(super) is_simple: bool,
}

impl<'a> Request<'a> {
    #[inline(always)]
    fn new(executor: &'a Executor, args: Args<'a>, origin: Origin) -> Self {
        let command = match executor.commands.lookup(args) {
            None if origin != Origin::Client => executor.find_renamed(args),
            found => found,
        };
        let key = command.and_then(|command| match command.spec.keys[..] {
            [Keys { position: KeyPosition::At(index), .. }] => args.get(index),
            _ => None,
        });
        let is_simple = key.is_some() && command.is_some_and(|command| is_simple(command, args));
        let key = key.map(|&key| (key, executor.engine.keyspace.place(key)));
        Self { args, command, key, is_simple }
    }

    /// What it will look at first.
    #[inline]
    fn hint(&self, engine: &Engine) -> Option<Hint<'a>> {
        let (spec, args) = (&self.command?.spec, self.args);
        let place = match self.key {
            Some((_, place)) => place,
            None if spec.accepts(args.len()) => engine.keyspace.place(spec.keys_of(args).next()?.0),
            None => return None,
        };
        let member = match spec.group {
            Group::Hash | Group::Set => args.get(2).or(args.last()),
            Group::SortedSet => args.last(),
            _ => None,
        };
        Some(Hint { place, member: member.copied() })
    }

    #[inline]
    fn flags(&self) -> Flags {
        self.command.map_or(Flags::empty(), |command| command.spec.flags)
    }

    /// Whether it runs outside the gate, rather than wait.
    fn passes(&self, occupancy: &Occupancy) -> bool {
        let is_orderly_shutdown = self.command.is_some_and(|c| c.spec.name == "shutdown")
            && !self.args.iter().any(|word| word.is("nosave"));
        self.flags().contains(Flags::ALLOW_BUSY)
            && match occupancy {
                Occupancy::Free | Occupancy::Slow => false,
                Occupancy::Long => !is_orderly_shutdown,
                Occupancy::Overdue(_) => true,
            }
    }

    #[inline]
    fn access(&self, client: &ClientState) -> Access {
        let exclusive = match &client.transaction {
            None => self.flags().contains(Flags::EXCLUSIVE),
            Some(transaction) => {
                transaction.is_exclusive() && self.flags().contains(Flags::UNQUEUED)
            }
        };
        if exclusive { Access::Exclusive } else { Access::Shared }
    }
}

/// A source of requests, with all that it needs to run them but its session.
pub(crate) struct Runner {
    executor: Arc<Executor>,
    owner: Owner,
    pub(crate) client: ClientState,
}

impl Runner {
    pub(crate) fn new(executor: &Arc<Executor>, origin: Origin) -> Self {
        let client = ClientState::new(&executor.engine.keyspace, origin);
        Self { executor: Arc::clone(executor), owner: (executor.owner)(), client }
    }

    /// Runs requests until they end or one has to wait, and returns how many it ran. `finish` is
    /// told the same while the batch is still inside the gate.
    #[inline]
    pub(crate) fn run<'a>(
        &mut self,
        session: &mut Session,
        pipeline: impl Iterator<Item = Args<'a>>,
        finish: impl FnOnce(&ClientState, usize),
    ) -> usize {
        let Self { executor, owner, client } = self;
        let engine = &*executor.engine;
        engine.activity.note();
        let mut requests = SmallVec::<[Request; RequestParser::MAX_PIPELINE]>::new();
        for args in pipeline {
            requests.push(Request::new(executor, args, client.origin));
        }
        let Some(first) = requests.first() else { return 0 };
        if requests.len() > 1 {
            prefetch(engine, client.db, &requests);
        }
        // An invalidation comes before the reply to any request that was sent after the change.
        session.collect_messages();
        let (access, written) = (first.access(client), client.written);
        let batch = Batch { executor, owner, session, client };
        let mut pass = match engine.gate.enter(access) {
            Ok(pass) => pass,
            Err(occupancy) => return batch.run_outside(first, occupancy),
        };
        let (journal, stats) = pass.parts();
        let done = batch.run(journal, stats, Some(access), |cx| match cx.client.origin {
            Origin::Import => cx.import_all(&requests),
            _ => cx.run_all(&requests),
        });
        finish(client, done);
        let has_more = done < requests.len() && client.interruption.is_none();
        if has_more && client.origin == Origin::Client && engine.gate.is_occupied() {
            // Those who wait for the gate must wake before they can compete for it.
            client.stall(tokio::time::sleep(Duration::from_millis(1)));
        }
        drop(pass);
        if client.written != written {
            engine.log.wake_readers();
        }
        done
    }
}

fn prefetch(engine: &Engine, db: DbIndex, requests: &[Request<'_>]) {
    let mut hints = SmallVec::<[Hint<'_>; RequestParser::MAX_PIPELINE]>::new();
    for hint in requests.iter().filter_map(|request| request.hint(engine)) {
        if hint.member.is_some() || hints.last().is_none_or(|it| !it.place.resembles(hint.place)) {
            hints.push(hint);
        }
    }
    engine.keyspace.prefetch(db, &hints);
}

/// A batch that has yet to start.
struct Batch<'a> {
    executor: &'a Arc<Executor>,
    owner: &'a Owner,
    session: &'a mut Session,
    client: &'a mut ClientState,
}

impl Batch<'_> {
    /// Deals with a request while the gate is occupied.
    #[cold]
    fn run_outside(self, request: &Request<'_>, occupancy: Occupancy) -> usize {
        let is_client = self.client.origin == Origin::Client;
        let refusal = match occupancy {
            _ if is_client && (request.passes(&occupancy) || request.args.is_empty()) => None,
            Occupancy::Overdue(error) if is_client => Some(error),
            seen => {
                self.client.stall(self.executor.engine.gate.changes_from(seen));
                return 0;
            }
        };
        let stats = Stats::new(self.executor.commands.commands().len());
        self.run(&mut Journal::default(), &stats, None, |cx| match refusal {
            None => cx.run_all(std::slice::from_ref(request)),
            Some(error) => {
                cx.reject(request.command, error);
                1
            }
        })
    }

    /// `access` is `None` outside the gate.
    #[inline]
    fn run(
        self,
        journal: &mut Journal,
        stats: &Stats,
        access: Option<Access>,
        work: impl FnOnce(&mut Context<'_>) -> usize,
    ) -> usize {
        let Self { executor, owner, session, client } = self;
        let engine = &executor.engine;
        let (settings, mode) = (engine.server.config.load(), engine.modes.get());
        let expired = match client.origin {
            // Whoever sends the stream says when a key expires.
            Origin::Stream | Origin::Import => Expired::Keep,
            Origin::Client if access.is_none() => Expired::Hide,
            Origin::Client => mode.expired(),
        };
        let mut db =
            engine.open(journal, &settings, &mode, expired, access.unwrap_or(Access::Shared));
        db.journal.wants_effects &= client.origin != Origin::Stream;
        db.select(client.db);
        db.set_touching(!client.no_touch);
        let observed = client.tracking.is_some()
            || mode.monitored
            || mode.panic_in.is_some()
            || (0..LOW_SLOWLOG_THRESHOLD).contains(&settings.slowlog_log_slower_than);
        let mut cx = Context {
            executor,
            engine,
            owner,
            session,
            client,
            db,
            mode,
            access,
            nesting: Nesting::None,
            observed,
            out_of_memory: false,
            stats,
            stopwatch: Stopwatch::start(stats, settings.latency_tracking),
            stale: false,
        };
        let done = cx.guard_batch(work);
        cx.stopwatch.lap();
        if cx.client.db != cx.db.index() {
            cx.client.db = cx.db.index();
            cx.session.client.details().db = cx.client.db.0;
        }
        done
    }
}

impl Context<'_> {
    #[inline]
    fn run_all(&mut self, requests: &[Request<'_>]) -> usize {
        let (limit, mut done) = (self.session.reply.mark() + MAX_OUTPUT, 0);
        while let Some(request) = requests.get(done) {
            let needs_more = self.access == Some(Access::Shared)
                && request.access(self.client) == Access::Exclusive;
            let mark = self.session.reply.mark();
            if needs_more || mark > limit || self.stale || self.session.is_closing() {
                break;
            }
            if request.is_simple
                && let count @ 1.. = self.run_fast_path(&requests[done..], limit)
            {
                done += count;
                continue;
            }
            self.execute(request);
            match self.client.interruption {
                None => done += 1,
                Some(Interruption::Stall(_)) => break,
                Some(_) => return done + 1,
            }
            if !request.args.is_empty() && !self.client.take_reply() {
                self.session.reply.truncate(mark);
            }
        }
        done
    }

    #[inline]
    fn execute(&mut self, request: &Request<'_>) {
        let args = request.args;
        let Some(command) = request.command else { return self.reject_unknown(args) };
        let (spec, flags) = (&command.spec, self.flags_of(&command.spec));
        match self.admit(spec, flags, args) {
            Ok(()) => {}
            Err(Refusal::Error(error)) => return self.reject(Some(command), error),
            Err(Refusal::Until(task)) => {
                return self.client.interruption = Some(Interruption::Stall(task));
            }
        }
        if spec.flags.contains(Flags::BLOCKING) {
            self.let_waiters_go_first(command, args);
        }
        match request.key {
            Some((key, place)) => self.db.lock_key(key, place),
            None => self.db.lock_keys(spec.keys_of(args).map(|(key, _)| key)),
        }
        if let Err(error) = self.admit_keys(spec, flags, args, request.key.map(|(_, at)| at)) {
            self.reject(Some(command), error);
        } else if self.client.transaction.is_some() && !spec.flags.contains(Flags::UNQUEUED) {
            self.enqueue(command, args);
        } else {
            self.invoke(command, args);
        }
        if self.client.asking && self.client.transaction.is_none() && spec.name != "asking" {
            self.client.asking = false;
        }
        self.conclude();
    }

    /// Logs and unlocks, and serves the clients that were waiting for what has changed.
    #[inline]
    pub(super) fn conclude(&mut self) {
        self.commit();
        if !self.client.messages.is_empty() {
            self.pass_on_messages();
        }
        if !self.db.journal.ready.is_empty() {
            let offset = self.executor.serve_blocked(&mut self.db);
            self.client.written = offset.unwrap_or(self.client.written);
        }
    }

    #[cold]
    fn reject_unknown(&mut self, args: Args<'_>) {
        if let (Err(error), [_, ..]) = (self.executor.commands.find(args), args) {
            self.reject(None, error);
        }
    }
}
