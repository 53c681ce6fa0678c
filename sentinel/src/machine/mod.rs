//! The sentinel as a state machine.
//!
//! Feed it with the `handle_*` methods and [`Sentinel::execute`]. After each, or after a batch:
//!
//! 1. if [`Sentinel::poll_save`] gives a configuration, start to write it durably, and call
//!    [`Sentinel::handle_saved`] when that ends;
//! 2. carry out what [`Sentinel::poll_output`] gives;
//! 3. call [`Sentinel::handle_timeout`] when [`Sentinel::poll_timeout`] says.

mod briefing;
mod choice;
mod clock;
mod commands;
mod context;
mod detection;
mod disk;
mod election;
mod failover;
mod failover_history;
mod group;
mod handover;
mod hello;
mod identity;
mod io;
mod link;
mod node;
mod peer;
mod repair;
mod report;
mod roster;
mod scripts;
mod seeds;
mod serving;
mod status;
mod topology;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use commands::{Handler, Release, commands};
use context::{Context, Task};
use group::Group;
use hello::Hello;
pub use io::{ConnectionEvent, ConnectionId, Event, Output, ScriptEvent, ScriptId, Severity};
use link::{LinkId, News, Request};
use standfast_core::settings::Secret;
pub use status::{GroupStatus, MemberStatus, Status};

use crate::config::{Config, GroupConfig};

/// A deadline missed by this much is a stall, which must not count as the others' silence.
const STALL: Duration = Duration::from_millis(50);
/// After a stall this long, all that the sentinel believes may be out of date.
const TILT_TRIGGER: Duration = Duration::from_secs(2);
const TILT_PERIOD: Duration = Duration::from_secs(30);
const SAVE_RETRY: Duration = Duration::from_secs(1);

type GroupName = Arc<str>;

/// What a sentinel needs to know of the process that it runs in.
#[derive(Clone, Debug)]
pub struct Environment {
    /// The port that it listens on.
    pub port: u16,
    /// The password that its own clients need.
    pub own_password: Option<Secret>,
    /// Whether a refused connection to a node that was alive means that the node is down.
    pub failover_on_crash: bool,
    /// The source of all its randomness.
    pub seed: u64,
    /// Says whether a path names a program.
    pub is_executable: fn(&str) -> bool,
}

/// Watches groups of nodes, and replaces a master that fails.
#[derive(Debug)]
pub struct Sentinel {
    ctx: Context,
    groups: BTreeMap<GroupName, Group>,
}

impl Sentinel {
    /// Starts watching the groups in `config`.
    pub fn new(config: Config, environment: Environment, now: Instant) -> Self {
        let mut ctx = Context::new(config.id, config.options, environment, now);
        let epochs = config.groups.values().flat_map(|g| [g.config_epoch, g.leader_epoch]);
        ctx.current_epoch = epochs.fold(config.current_epoch, Ord::max);
        let mut sentinel = Self { ctx, groups: BTreeMap::new() };
        config.groups.into_iter().for_each(|(name, group)| sentinel.monitor(&name, group));
        sentinel.run_due_tasks();
        sentinel
    }

    /// Takes news of a connection that [`Output::Connect`] asked for.
    pub fn handle_connection(&mut self, now: Instant, id: ConnectionId, event: ConnectionEvent) {
        self.set_time(now);
        if let Some(link) = self.ctx.links.get_mut(&id.link) {
            let news = link.handle(id, event, self.ctx.clock.now, &mut self.ctx.outbox);
            self.ctx.wake(Task::Link(id.link));
            news.into_iter().for_each(|news| self.deliver(id.link, news));
        }
        self.run_due_tasks();
    }

    /// Takes news of a script that [`Output::RunScript`] asked for.
    pub fn handle_script(&mut self, now: Instant, id: ScriptId, event: ScriptEvent) {
        self.set_time(now);
        self.ctx.scripts.handle(id, event, now, &mut self.ctx.outbox);
        self.ctx.wake(Task::Scripts);
        self.run_due_tasks();
    }

    /// Does what has become due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.set_time(now);
        self.run_due_tasks();
    }

    /// Learns whether the configuration from [`Sentinel::poll_save`] is on disk. After a failure
    /// the sentinel goes on watching, but does not vote.
    pub fn handle_saved(&mut self, now: Instant, saved: bool) {
        self.set_time(now);
        for group in self.groups.values() {
            if !group.is_durable(&self.ctx) {
                self.ctx.wake(Task::Group(group.name.clone()));
            }
        }
        self.ctx.disk.finish(saved);
        if !saved {
            self.ctx.timers.wake_by(Task::Save, now + SAVE_RETRY);
        }
        self.run_due_tasks();
    }

    /// The state to write, if it has changed and no save is under way.
    pub fn poll_save(&mut self) -> Option<Config> {
        let ctx = &mut self.ctx;
        ctx.disk.begin(ctx.current_epoch).then(|| Config {
            id: Some(ctx.id),
            current_epoch: ctx.current_epoch,
            options: ctx.options.clone(),
            groups: self.groups.values().map(|g| (g.name.to_string(), g.config(ctx))).collect(),
        })
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.ctx.outbox.pop_front()
    }

    /// When [`Sentinel::handle_timeout`] should next be called.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.ctx.timers.earliest()
    }

    /// Whether it has stalled lately, and only watches for now.
    pub fn is_tilted(&self) -> bool {
        self.ctx.tilt_since.is_some()
    }

    fn monitor(&mut self, name: &str, config: GroupConfig) {
        let group = Group::new(&mut self.ctx, name.into(), config);
        group.warn(&mut self.ctx, "+monitor", &format!("quorum {}", group.policy.quorum));
        self.groups.insert(group.name.clone(), group);
    }

    /// Moves the clock, and notices if this process has been held up.
    fn set_time(&mut self, now: Instant) {
        let ctx = &mut self.ctx;
        ctx.clock.now = ctx.clock.now.max(now);
        let late = ctx.timers.earliest().map_or(Duration::ZERO, |due| ctx.clock.since(due));
        if late >= STALL {
            ctx.links.values_mut().for_each(|link| link.excuse(late, now));
        }
        if late >= TILT_TRIGGER {
            ctx.tilt_since = Some(now);
            ctx.wake(Task::Tilt);
            ctx.publish(Severity::Warning, "+tilt", "#tilt mode entered".to_owned());
        }
    }

    fn deliver(&mut self, link: LinkId, news: News) {
        let names = match &news {
            News::Hello(message) => return self.handle_hello(message, Some(link)),
            News::Reply {
                request: Request::Opinion(name, _) | Request::View(name) | Request::Roster(name),
                ..
            } => {
                vec![name.clone()]
            }
            _ => self.ctx.link(link).users.keys().cloned().collect(),
        };
        for name in names {
            let Some(group) = self.groups.get_mut(&name) else { continue };
            match &news {
                News::Opened => group.handle_opened(&mut self.ctx, link),
                News::Reply { request, asked, reply } => {
                    group.handle_reply(&mut self.ctx, link, (request, *asked), reply);
                }
                News::Changed => {
                    group.node_mut(link).into_iter().for_each(|n| n.stir(&mut self.ctx))
                }
                News::Health | News::Hello(_) => {}
            }
            self.ctx.wake(Task::Group(name));
        }
    }

    /// Takes a hello that was heard on the link `via`, or else sent to this sentinel.
    fn handle_hello(&mut self, message: &[u8], via: Option<LinkId>) {
        if let Some(hello) = Hello::parse(message)
            && let Some(group) = self.groups.get_mut(hello.group)
        {
            group.handle_hello(&mut self.ctx, hello, via);
            self.ctx.wake(Task::Group(group.name.clone()));
        }
    }

    fn run_due_tasks(&mut self) {
        while let Some(task) = self.ctx.timers.pop_due(self.ctx.now()) {
            self.run(&task);
            if let Some(at) = self.ctx.clock.take_wake() {
                self.ctx.timers.wake_by(task, at);
            }
        }
    }

    fn run(&mut self, task: &Task) {
        let ctx = &mut self.ctx;
        match task {
            Task::Link(id) => {
                if let Some(link) = ctx.links.get_mut(id) {
                    link.advance(&mut ctx.clock, &mut ctx.outbox);
                }
            }
            Task::Group(name) => self.groups.get_mut(name).into_iter().for_each(|g| g.advance(ctx)),
            Task::Scripts => ctx.scripts.advance(&mut ctx.clock, &mut ctx.outbox),
            Task::Tilt => {
                if ctx.tilt_since.take_if(|since| ctx.clock.reached(*since + TILT_PERIOD)).is_some()
                {
                    ctx.publish(Severity::Warning, "-tilt", "#tilt mode exited".to_owned());
                    self.groups.keys().for_each(|name| ctx.wake(Task::Group(name.clone())));
                }
            }
            Task::Save if ctx.disk.failing => ctx.save(),
            Task::Save => {}
        }
    }
}
