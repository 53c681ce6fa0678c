//! Runs simple commands that follow one another: quick ones, on one key, that never wait.
//!
//! What the node's state allows is the same for all of them, so it is asked once. And each keeps
//! its lock while the next few run, so that they share one turn at the log, which is the one thing
//! for which all writers queue. Their effects are still logged before any of their keys is unlocked.

use standfast_core::command::{Args, Flags};
use standfast_store::Place;

use super::batch::Request;
use super::context::is_quick;
use super::{Command, Context, Handler};

/// Which simple commands the node's state lets through.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Clearance {
    Reads,
    All,
}

/// Whether a request that has one key is simple.
#[inline]
pub(super) fn is_simple(command: &Command, args: Args<'_>) -> bool {
    let spec = &command.spec;
    is_quick(command, args) && spec.accepts(args.len()) && !spec.flags.contains(Flags::BLOCKING)
}

impl Context<'_> {
    /// Runs requests for as long as they are simple and the output ends before `limit`, and returns
    /// how many that was. Any other, and any that may be refused or kept waiting, is left alone.
    pub(super) fn run_fast_path(&mut self, requests: &[Request<'_>], limit: usize) -> usize {
        let Some(clearance) = self.clearance() else { return 0 };
        self.db.journal.may_block = false;
        let mut done = 0;
        for request in requests {
            let &Request { is_simple: true, command: Some(command), key: Some(key), args } =
                request
            else {
                break;
            };
            let Some(Handler::Data(handler)) = command.handler else { break };
            let (writes, mark) =
                (command.spec.flags.contains(Flags::WRITE), self.session.reply.mark());
            if mark > limit || writes && !(clearance == Clearance::All && self.has_room()) {
                break;
            }
            if done > 0 && !self.db.try_go_on_to(key.1) {
                self.commit();
            }
            self.db.lock_key(key.0, key.1);
            self.run_simple(command, handler, args, key.1);
            if !self.client.take_reply() {
                self.session.reply.truncate(mark);
            }
            done += 1;
            if self.stale || !self.db.journal.ready.is_empty() {
                break;
            }
        }
        self.conclude();
        done
    }

    #[inline(always)]
    fn run_simple(
        &mut self,
        command: &Command,
        handler: standfast_store::Handler,
        args: Args<'_>,
        place: Place,
    ) {
        let spec = &command.spec;
        let admitted = (self.session.admit(spec, args))
            .and_then(|()| self.admit_keys(spec, spec.flags, args, Some(place)));
        if let Err(error) = admitted {
            return self.reject(Some(command), error);
        }
        let stats = &self.stats.commands[command.id];
        self.stopwatch.quick(command.id);
        stats.calls.add(1);
        if let Err(error) = self.guard_data(spec, args, |db, reply| db.run(handler, args, reply)) {
            stats.failed.add(1);
            self.fail(&error);
        }
    }

    fn clearance(&self) -> Option<Clearance> {
        let (client, mode) = (&self.client, &self.mode);
        let is_ordinary = client.transaction.is_none() && !client.asking && !self.observed;
        let may_wait =
            mode.pause().is_some() || mode.is_settling() || mode.sealed || mode.migrations > 0;
        if !is_ordinary || may_wait {
            None
        } else if self.check_state(Flags::WRITE | Flags::DENYOOM).is_ok() {
            Some(Clearance::All)
        } else {
            self.check_state(Flags::READONLY).ok().map(|()| Clearance::Reads)
        }
    }

    /// Whether a write needs neither an eviction first, nor to wait for a snapshot.
    #[inline]
    fn has_room(&self) -> bool {
        let settings = self.db.settings();
        let is_full = settings.maxmemory != 0 && self.engine.is_over_limit(settings);
        !is_full && !self.engine.is_congested()
    }
}
