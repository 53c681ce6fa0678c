//! What all groups share: this sentinel's identity, its epoch, its links and its outputs.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};
use standfast_metrics::Timeline;

use super::clock::{Clock, Timers};
use super::disk::Disk;
use super::io::{Event, Output, Severity};
use super::link::{Dialect, Life, Link, LinkId, Outbox, Pace, Purpose, Request};
use super::scripts::Scripts;
use super::{Environment, GroupName, Release};
use crate::config::{Credentials, Options, Policy};

/// A part of the machine that has deadlines of its own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Task {
    Link(LinkId),
    Group(GroupName),
    Scripts,
    Tilt,
    Save,
}

#[derive(Debug)]
pub(super) struct Context {
    pub(super) id: Id,
    pub(super) current_epoch: Epoch,
    pub(super) options: Options,
    pub(super) environment: Environment,
    pub(super) clock: Clock,
    pub(super) timers: Timers<Task>,
    pub(super) rng: Rng,
    pub(super) disk: Disk,
    /// When the reply to the command that is running may be sent.
    pub(super) release: Release,
    /// Since when this sentinel has distrusted its own sense of time.
    pub(super) tilt_since: Option<Instant>,
    pub(super) links: BTreeMap<LinkId, Link>,
    /// The links to the `sentinel-seeds`.
    pub(super) seeds: Vec<LinkId>,
    pub(super) scripts: Scripts,
    pub(super) outbox: Outbox,
    pub(super) timeline: Timeline,
    links_made: u64,
}

impl Context {
    pub(super) fn new(
        id: Option<Id>,
        options: Options,
        environment: Environment,
        now: Instant,
    ) -> Self {
        let mut rng = Rng::with_seed(environment.seed);
        Self {
            id: id.unwrap_or_else(|| Id::from_bits(std::array::from_fn(|_| rng.u8(..)))),
            current_epoch: Epoch(0),
            options,
            environment,
            clock: Clock::new(now),
            timers: Timers::new(),
            rng,
            disk: Disk::default(),
            release: Release::Now,
            tilt_since: None,
            links: BTreeMap::new(),
            seeds: Vec::new(),
            scripts: Scripts::default(),
            outbox: Outbox::new(),
            timeline: Timeline::default(),
            links_made: 0,
        }
    }

    pub(super) fn now(&self) -> Instant {
        self.clock.now
    }

    /// Has `task` run before the machine returns.
    pub(super) fn wake(&mut self, task: Task) {
        self.timers.wake_by(task, self.clock.now);
    }

    /// Has the state saved soon.
    pub(super) fn save(&mut self) {
        self.disk.note_change();
    }

    /// Has the state saved before the running command is answered.
    pub(super) fn save_before_reply(&mut self) {
        self.save();
        self.release = Release::OnceSaved;
    }

    /// Raises the current epoch towards `seen`, as far as [`Epoch::limit`] allows.
    pub(super) fn observe_epoch(&mut self, seen: Epoch) {
        let epoch = seen.min(self.current_epoch.limit());
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.save();
            self.publish(Severity::Warning, "+new-epoch", epoch.to_string());
        }
    }

    pub(super) fn publish(&mut self, severity: Severity, channel: &'static str, message: String) {
        self.outbox.push_back(Output::Publish(Event { severity, channel, message }));
    }

    pub(super) fn run_script(&mut self, path: &str, arguments: &[&str]) {
        if !path.is_empty() {
            let words = [path].into_iter().chain(arguments.iter().copied());
            self.scripts.enqueue(words.map(str::to_owned).collect(), self.clock.now);
            self.wake(Task::Scripts);
        }
    }

    /// A link that a group holds. It exists until the last group has released it.
    pub(super) fn link(&self, id: LinkId) -> &Link {
        &self.links[&id]
    }

    /// Finds or makes a link for a group, which must then [`Context::tune`] it.
    pub(super) fn acquire(&mut self, address: Address, purpose: Purpose) -> LinkId {
        let shared = |link: &Link| link.purpose == Purpose::Peer && link.address == address;
        if purpose == Purpose::Peer
            && let Some((&id, _)) = self.links.iter().find(|(_, link)| shared(link))
        {
            return id;
        }
        self.links_made += 1;
        let id = LinkId(self.links_made);
        self.links.insert(id, Link::new(id, address, purpose, self.clock.now));
        id
    }

    /// Makes a link follow a group's options, pinging at least every `ping_period`.
    pub(super) fn tune(
        &mut self,
        id: LinkId,
        group: &GroupName,
        policy: &Policy,
        ping_period: Duration,
    ) {
        let dialect = self.dialect(self.link(id).purpose, policy);
        let patience = policy.down_after.clamp(Duration::from_secs(1), Duration::from_secs(15));
        if let Some(link) = self.links.get_mut(&id) {
            link.users.insert(group.clone(), Pace { ping_period, patience });
            link.set_dialect(dialect, self.clock.now, &mut self.outbox);
        }
        self.wake(Task::Link(id));
    }

    fn dialect(&self, purpose: Purpose, policy: &Policy) -> Dialect {
        let suffix = if purpose == Purpose::Hellos { "pubsub" } else { "cmd" };
        let client_name = format!("sentinel-{}-{suffix}", &self.id.as_str()[..8]);
        let (credentials, renamed) = match purpose {
            Purpose::Commands | Purpose::Hellos => {
                (policy.credentials.clone(), policy.renamed.clone())
            }
            // Sentinels are taken to share one password, unless another is given.
            Purpose::Peer if self.options.credentials.password.is_empty() => {
                let own = self.environment.own_password.iter();
                let password = own.map(|secret| String::from_utf8_lossy(secret.expose())).collect();
                (Credentials { user: String::new(), password }, BTreeMap::new())
            }
            Purpose::Peer => (self.options.credentials.clone(), BTreeMap::new()),
        };
        Dialect { client_name, credentials, renamed }
    }

    pub(super) fn release(&mut self, id: LinkId, group: &GroupName) {
        let Some(link) = self.links.get_mut(&id) else { return };
        link.users.remove(group);
        if link.users.is_empty() {
            link.hang_up(self.clock.now, &mut self.outbox);
            self.links.remove(&id);
        }
    }

    /// Sends a request if the link can take it, and says whether it did.
    pub(super) fn send(&mut self, id: LinkId, request: Request, words: &[&str]) -> bool {
        let link = self.links.get_mut(&id);
        link.is_some_and(|link| link.send(request, words, self.clock.now, &mut self.outbox))
    }

    /// Where the other end of an open link can reach this sentinel.
    pub(super) fn own_address(&self, id: LinkId) -> Option<Address> {
        let (local, Options { announce_ip, announce_port, .. }) =
            (self.link(id).local_ip()?, &self.options);
        Some(Address::new(
            if announce_ip.is_empty() { local.to_string() } else { announce_ip.clone() },
            if *announce_port == 0 { self.environment.port } else { *announce_port },
        ))
    }

    /// The other end's address, in the form that clients and peers are given.
    pub(super) fn public_address(&self, id: LinkId) -> Address {
        let link = self.link(id);
        if self.options.announce_hostnames { link.address.clone() } else { link.numeric_address() }
    }

    /// The other end's address, in the form that is saved. A name outlives its IP address.
    pub(super) fn lasting_address(&self, id: LinkId) -> Address {
        let link = self.link(id);
        if self.options.resolve_hostnames { link.address.clone() } else { link.numeric_address() }
    }

    /// Whether the other end has crashed, or has been silent for `down_after`.
    pub(super) fn is_unresponsive(&mut self, id: LinkId, down_after: Duration) -> bool {
        let health = self.link(id).health;
        // With no ping unanswered, this still sets a deadline that precedes any that could arise.
        let silent_since = health.silent_since.unwrap_or(self.clock.now);
        self.clock.reached(silent_since + down_after)
            || (health.life == Life::Crashed && self.environment.failover_on_crash)
    }
}
