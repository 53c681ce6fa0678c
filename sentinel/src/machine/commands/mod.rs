//! The commands that read or change the machine's state.

mod inspect;
mod manage;

use std::time::Instant;

use standfast_core::address::Address;
use standfast_core::command::{self, Args, Argument, Categories, Command, Error, Flags, Result};
use standfast_core::id::{Epoch, Id};
use standfast_core::resp::Reply;

use super::Sentinel;
use super::context::{Context, Task};
use super::election::Vote;
use super::group::Group;
use super::hello::HELLO_CHANNEL;

const NO_SUCH_MASTER: Error = Error::fixed("ERR No such master with that name");

/// Runs a command, through [`Sentinel::execute`].
#[derive(Clone, Copy, Debug)]
pub struct Handler(Run);

type Run = fn(&mut Sentinel, Args<'_>, &mut Reply) -> Result;

/// When a reply may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Release {
    /// At once.
    Now,
    /// It promises something, so only after the next save to begin has succeeded.
    OnceSaved,
}

/// `SENTINEL` with its subcommands, `ROLE` and `PUBLISH`.
pub fn commands() -> Vec<Command<Handler>> {
    let vote = command("sentinel|is-master-down-by-addr", 6, is_master_down)
        .doc("ip port epoch id|*", "Says whether a master is down, and votes for the given ID.");
    let role = command("role", 1, role)
        .flags(Flags::FAST | Flags::DANGEROUS)
        .categories(Categories::ADMIN)
        .doc("", "Says that this is a sentinel, and names its masters.");
    let publish = command("publish", 3, publish)
        .flags(Flags::PUBSUB | Flags::FAST)
        .doc("channel message", "Takes a hello from another sentinel.");
    let subcommands = inspect::commands().into_iter().chain(manage::commands()).chain([vote]);
    let mut all = command::Group::Sentinel.of(subcommands.map(|c| c.flags(Flags::ADMIN)));
    all.extend(command::Group::Server.of([role]));
    all.extend(command::Group::PubSub.of([publish]));
    all
}

fn command(name: &'static str, arity: i32, run: Run) -> Command<Handler> {
    Command::new(name, arity, Handler(run))
}

impl Sentinel {
    /// Runs one of [`commands`], whose arity has been checked, and appends its reply or error.
    pub fn execute(
        &mut self,
        now: Instant,
        handler: Handler,
        args: Args<'_>,
        reply: &mut Reply,
    ) -> Release {
        self.set_time(now);
        let mark = reply.mark();
        if let Err(error) = handler.0(self, args, reply) {
            reply.truncate(mark);
            reply.error(&error);
        }
        self.run_due_tasks();
        std::mem::replace(&mut self.ctx.release, Release::Now)
    }

    fn group(&self, name: &[u8]) -> Result<&Group> {
        self.groups.get(&*name.text()).ok_or(NO_SUCH_MASTER)
    }

    /// A group that is about to change, and will be advanced afterwards.
    fn group_mut(&mut self, name: &[u8]) -> Result<(&mut Group, &mut Context)> {
        let group = self.groups.get_mut(&*name.text()).ok_or(NO_SUCH_MASTER)?;
        self.ctx.wake(Task::Group(group.name.clone()));
        Ok((group, &mut self.ctx))
    }
}

fn is_master_down(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    let Sentinel { ctx, groups } = sentinel;
    let (port, epoch) = (args[3].integer()?, args[4].integer()?);
    let address = Address::new(args[2].text(), port.try_into().unwrap_or(0));
    let (mut down, mut vote) = (false, Vote::default());
    if let Some(group) = groups.values_mut().find(|group| group.master.is_at(ctx, &address)) {
        down = group.master.down_since.is_some() && ctx.tilt_since.is_none();
        if let Some(candidate) = Id::parse(args[5]) {
            group.consider_vote(ctx, candidate, Epoch(epoch.try_into().unwrap_or(0)));
            vote = group.vote;
            ctx.wake(Task::Group(group.name.clone()));
            if !group.is_durable(ctx) {
                ctx.save_before_reply();
            }
        }
    }
    reply.array(3);
    reply.count(down);
    reply.bulk(vote.leader.as_ref().map_or("*", Id::as_str));
    reply.integer(vote.epoch.0.try_into().unwrap_or(i64::MAX));
    Ok(())
}

fn role(sentinel: &mut Sentinel, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(2);
    reply.bulk("sentinel");
    reply.bulks(sentinel.groups.keys().map(|name| name.as_bytes()));
    Ok(())
}

fn publish(sentinel: &mut Sentinel, args: Args<'_>, reply: &mut Reply) -> Result {
    if args[1] != HELLO_CHANNEL.as_bytes() {
        return Err(Error::err("Only HELLO messages are accepted by Sentinel instances."));
    }
    sentinel.handle_hello(args[2], None);
    reply.integer(1);
    Ok(())
}
