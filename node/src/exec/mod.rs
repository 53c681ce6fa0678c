//! Runs a pipeline of requests as one batch.
//!
//! The commands are looked up and their keys prefetched first. Then the batch passes the gate and
//! reads the clock, the settings and the mode once, and runs its commands in order.

mod admission;
pub(crate) mod blocking;
pub(crate) mod client;
mod context;
mod fast_path;
pub(crate) mod tracking;
pub(crate) mod transaction;

pub use context::Context;
pub(crate) use context::Nesting;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;
use standfast_core::command::{Args, Argument, Flags, Group, KeyPosition, Keys};
use standfast_core::resp::RequestParser;
use standfast_core::server::Session;
use standfast_store::{DbIndex, Expired, Hint, Journal, Place};

use self::fast_path::is_simple;
use crate::Node;
use crate::commands::{Command, find_renamed};
use crate::engine::gate::{Access, Occupancy};
use crate::engine::stats::{Stats, Stopwatch};
use crate::exec::client::{ClientState, Interruption, Origin};

/// A batch ends early once it has written this much, so that it is sent.
const MAX_OUTPUT: usize = 256 * 1024;

/// A request, with what can be known about it before anything is locked.
struct Request<'a> {
    args: Args<'a>,
    /// `None` if it is unknown.
    command: Option<&'a Command>,
    /// The key of a command that has exactly one, as most do.
    key: Option<(&'a [u8], Place)>,
    /// Whether it can be part of a [`fast_path`].
    is_simple: bool,
}

impl<'a> Request<'a> {
    #[inline(always)]
    fn new(node: &'a Node, args: Args<'a>, origin: Origin) -> Self {
        let command = match node.commands.lookup(args) {
            None if origin == Origin::Stream => find_renamed(&node.commands, args),
            found => found,
        };
        let key = command.and_then(|command| match command.spec.keys[..] {
            [Keys { position: KeyPosition::At(index), .. }] => args.get(index),
            _ => None,
        });
        let is_simple = key.is_some() && command.is_some_and(|command| is_simple(command, args));
        Self { args, command, key: key.map(|&key| (key, node.keyspace.place(key))), is_simple }
    }

    /// What it will look at first.
    #[inline]
    fn hint(&self, node: &Node) -> Option<Hint<'a>> {
        let (spec, args) = (&self.command?.spec, self.args);
        let place = match self.key {
            Some((_, place)) => place,
            None if spec.accepts(args.len()) => node.keyspace.place(spec.keys_of(args).next()?.0),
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

/// Runs requests until they end or one has to wait, and returns how many it ran. `finish` is told
/// the same while the batch is still inside the gate.
#[inline]
pub(crate) fn run<'a>(
    node: &'a Arc<Node>,
    session: &mut Session,
    client: &mut ClientState,
    pipeline: impl Iterator<Item = Args<'a>>,
    finish: impl FnOnce(&ClientState, usize),
) -> usize {
    node.rounds.note_activity();
    let mut requests = SmallVec::<[Request; RequestParser::MAX_PIPELINE]>::new();
    for args in pipeline {
        requests.push(Request::new(node, args, client.origin));
    }
    let Some(first) = requests.first() else { return 0 };
    if requests.len() > 1 {
        prefetch(node, client.db, &requests);
    }
    // An invalidation comes before the reply to any request that was sent after the change.
    session.collect_messages();
    let (access, written) = (first.access(client), client.written);
    let mut pass = match node.gate.enter(access) {
        Ok(pass) => pass,
        Err(occupancy) => return run_outside(node, session, client, first, occupancy),
    };
    let (journal, stats) = pass.parts();
    let done = with_context(node, session, client, journal, stats, Some(access), |cx| {
        cx.run_all(&requests)
    });
    finish(client, done);
    let has_more = done < requests.len() && client.interruption.is_none();
    if has_more && client.origin == Origin::Client && node.gate.is_occupied() {
        // Those who wait for the gate must wake before they can compete for it.
        let turn = tokio::time::sleep(Duration::from_millis(1));
        client.interruption = Some(Interruption::Stall(Box::pin(turn)));
    }
    drop(pass);
    if client.written != written {
        node.log.wake_readers();
    }
    done
}

fn prefetch(node: &Node, db: DbIndex, requests: &[Request<'_>]) {
    let mut hints = SmallVec::<[Hint<'_>; RequestParser::MAX_PIPELINE]>::new();
    for hint in requests.iter().filter_map(|request| request.hint(node)) {
        if hint.member.is_some() || hints.last().is_none_or(|it| !it.place.resembles(hint.place)) {
            hints.push(hint);
        }
    }
    node.keyspace.prefetch(db, &hints);
}

/// Deals with a request while the gate is occupied.
#[cold]
fn run_outside(
    node: &Arc<Node>,
    session: &mut Session,
    client: &mut ClientState,
    request: &Request<'_>,
    occupancy: Occupancy,
) -> usize {
    let refusal = match occupancy {
        _ if client.origin == Origin::Stream => {
            let node = Arc::clone(node);
            client.interruption =
                Some(Interruption::Stall(Box::pin(async move { node.gate.reopened().await })));
            return 0;
        }
        _ if request.passes(&occupancy) || request.args.is_empty() => None,
        Occupancy::Overdue(error) => Some(error),
        seen => {
            client.interruption = Some(Interruption::Stall(Box::pin(node.gate.changes_from(seen))));
            return 0;
        }
    };
    let stats = Stats::new(node.commands.commands().len());
    with_context(node, session, client, &mut Journal::default(), &stats, None, |cx| match refusal {
        None => cx.run_all(std::slice::from_ref(request)),
        Some(error) => {
            cx.reject(request.command, error);
            1
        }
    })
}

/// `access` is `None` outside the gate.
#[inline]
fn with_context<T>(
    node: &Arc<Node>,
    session: &mut Session,
    client: &mut ClientState,
    journal: &mut Journal,
    stats: &Stats,
    access: Option<Access>,
    work: impl FnOnce(&mut Context<'_>) -> T,
) -> T {
    let (settings, mode) = (node.server.config.load(), node.modes.get());
    let expired = match client.origin {
        Origin::Stream => Expired::Keep,
        Origin::Client if access.is_none() => Expired::Hide,
        Origin::Client => mode.expired(),
    };
    let mut db = node.open(journal, &settings, &mode, expired, access.unwrap_or(Access::Shared));
    db.journal.wants_effects &= client.origin == Origin::Client;
    db.select(client.db);
    db.set_touching(!client.no_touch);
    let stopwatch = Stopwatch::start(stats, settings.latency_tracking);
    let observed = client.tracking.is_some() || node.diagnostics.wants_every_command(&settings);
    let mut cx = Context {
        node,
        session,
        client,
        db,
        mode,
        access,
        nesting: Nesting::None,
        observed,
        out_of_memory: false,
        stats,
        stopwatch,
        stale: false,
    };
    let outcome = work(&mut cx);
    cx.stopwatch.lap();
    if cx.client.db != cx.db.index() {
        cx.client.db = cx.db.index();
        cx.session.client.details().db = cx.client.db.0;
    }
    outcome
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
        if self.db.settings().maxmemory != 0
            && let Some(freed) = self.make_room(&command.spec)
        {
            self.client.interruption = Some(Interruption::Stall(freed));
            return;
        }
        if let Err(error) = self.admit(command, args) {
            return self.reject(Some(command), error);
        }
        if self.is_paused(&command.spec, args) {
            let pause = self.mode.pause();
            let lifted = self.node.modes.until(move |mode| mode.pause() != pause);
            self.client.interruption = Some(Interruption::Stall(Box::pin(lifted)));
            return;
        }
        let (spec, flags) = (&command.spec, self.flags_of(&command.spec));
        if let Some(cleared) = self.settling(spec, flags).or_else(|| self.obstacle(spec, args)) {
            self.client.interruption = Some(Interruption::Stall(cleared));
            return;
        }
        if command.spec.flags.contains(Flags::BLOCKING) {
            self.let_waiters_go_first(command, args);
        }
        match request.key {
            Some((key, place)) => self.db.lock_key(key, place),
            None => self.db.lock_keys(command.spec.keys_of(args).map(|(key, _)| key)),
        }
        let routed = self.route_request(spec, args, request.key.map(|(_, place)| place));
        if let Err(error) = routed.and_then(|()| self.check_standing(spec, flags)) {
            self.reject(Some(command), error);
        } else if self.client.transaction.is_some() && !command.spec.flags.contains(Flags::UNQUEUED)
        {
            self.enqueue(command, args);
        } else {
            self.invoke(command, args);
        }
        if self.client.asking && self.client.transaction.is_none() && command.spec.name != "asking"
        {
            self.client.asking = false;
        }
        self.conclude();
    }

    /// Logs and unlocks, and serves the clients that were waiting for what has changed.
    #[inline]
    fn conclude(&mut self) {
        self.commit();
        if !self.db.journal.ready.is_empty() {
            let offset = self.node.serve_blocked(&mut self.db);
            self.client.written = offset.unwrap_or(self.client.written);
        }
    }

    #[cold]
    fn reject_unknown(&mut self, args: Args<'_>) {
        if let (Err(error), [_, ..]) = (self.node.commands.find(args), args) {
            self.reject(None, error);
        }
    }
}
