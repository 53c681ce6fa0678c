//! The state machine. Each file here adds one concern to [`Bus`].

mod election;
mod failure;
mod gossip;
mod handover;
mod heartbeat;
mod links;
mod membership;
mod milestone;
mod operator;
mod outbox;
mod ownership;
mod persistence;
mod replica_migration;
mod resignation;
mod search;
mod service;
mod slot_record;
mod synchrony;
mod transit;
mod voting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::slot::Slot;
use standfast_core::time::UnixMillis;

use self::election::Election;
pub use self::handover::FailoverMode;
use self::handover::{Handover, ManualFailover};
use self::links::Links;
pub use self::links::{Closure, LinkId, LinkInfo};
pub use self::milestone::Milestone;
pub use self::operator::SlotChange;
pub use self::outbox::{Io, Traffic};
use self::outbox::{Outbox, Paced};
use self::persistence::Durability;
pub use self::resignation::Fitness;
use self::service::Service;
pub use self::slot_record::SlotRecord;
use self::slot_record::{Contest, Intents};
pub use self::transit::Moves;
use self::voting::Votes;
use crate::members::Members;
use crate::{Body, Header, Message, Node, NodesConf, Scope, Settings, SlotMap, SlotSet, Transfer};

/// How often the chores that no event triggers are done.
const CHORE_PERIOD: Duration = Duration::from_secs(1);

/// One node's part in a cluster.
///
/// The driver reports what happens, each time with the present moment, and then drains
/// [`Bus::poll_event`] and [`Bus::poll_io`] and sleeps until [`Bus::poll_timeout`].
///
/// A message costs time in proportion to its own size. What must visit every node, such as telling
/// all of them or saving `nodes.conf`, is done once for a whole burst of changes.
#[derive(Debug)]
pub struct Bus {
    me: Id,
    settings: Settings,
    now: Instant,
    started: Instant,
    /// One moment on both clocks. Wall time is only displayed and gossiped.
    wall_clock: (Instant, UnixMillis),
    rng: fastrand::Rng,

    members: Members,
    current_epoch: Epoch,
    transfers: BTreeMap<Slot, Transfer>,
    /// Slots that this shard has imported, and that their source may still claim.
    pinned: SlotSet,
    /// Slots that this shard is moving away atomically, and no longer serves.
    offered: SlotSet,
    /// Slots that this master has moved away atomically. An old snapshot may still have their keys.
    given_away: SlotSet,
    moves: Moves,
    record: Option<SlotRecord>,
    intents: Intents,
    contest: Contest,
    /// Whether this master's claim and its record may have come to differ.
    slots_need_review: bool,
    /// The master that took this shard's last slot, while this node has yet to follow it.
    destination: Option<Id>,
    /// Forgotten nodes, and until when gossip about them is ignored.
    banned: BTreeMap<Id, Instant>,
    /// Nodes that were met here, and that the others have not been told about.
    newcomers: Vec<Id>,
    suspects: BTreeSet<Id>,
    /// How many more heartbeats may carry a full sample of gossip before the next chores.
    samples_left: u32,
    /// After a stall of this process, the others get until then to be heard again.
    lenient_until: Instant,
    service: Service,

    replication: Replication,
    /// When this node's data was last known to be that of its shard.
    in_sync_at: Option<Instant>,
    election: Option<Election>,
    votes: Votes,
    manual: Option<ManualFailover>,
    handover: Option<Handover>,
    fitness: Fitness,
    /// When this node next asks to be replaced.
    resign_at: Option<Instant>,

    links: Links,
    /// The links of the latest search for members that have moved.
    probes: Vec<LinkId>,
    /// Whether a member has reached this node since its start. Its address may be a new one.
    reached: bool,
    /// When each other node next needs attention.
    timers: BTreeSet<(Instant, Id)>,
    chores_at: Instant,
    /// Tells every node about a change in this one.
    announcement: Paced,
    /// Tells the voters about new suspects.
    alarm: Paced,
    durability: Durability,
    outbox: Outbox,
    reconfigured: bool,
    events: VecDeque<Event>,
}

/// Something that the data server must act on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A role, an address, a slot or the cluster's state has changed. It comes before any other
    /// event that the change caused.
    Reconfigured,
    /// Another shard has won these slots from this master, which may have become a replica by that.
    SlotsLost(SlotSet),
    /// This master's record should list these slots.
    SlotsWanted(SlotSet),
    /// This node has won an election.
    Elected(Epoch),
    /// Something has happened on the way to replacing this master. It is only for operators to see.
    Milestone(Id, Milestone),
    /// Stop writes, and then call [`Bus::writes_paused`].
    PauseWrites,
    /// Let writes go on.
    ResumeWrites,
    /// Another node has published a message.
    Published {
        /// Whether its channel is a shard channel.
        scope: Scope,
        /// Its channel.
        channel: Bytes,
        /// Its content.
        payload: Bytes,
    },
}

/// Where the data server stands in replication.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Replication {
    /// How much of the stream it has produced or applied.
    pub offset: ReplicationOffset,
    /// Whether it is receiving the stream of the master that the bus has given it.
    pub linked: bool,
}

impl Bus {
    /// Starts a node from what it remembers. `seed` decides every random choice.
    pub fn new(
        now: Instant,
        wall_time: UnixMillis,
        seed: u64,
        settings: Settings,
        conf: NodesConf,
    ) -> Self {
        let mut bus = Self {
            me: conf.myself.id,
            settings,
            now,
            started: now,
            wall_clock: (now, wall_time),
            rng: fastrand::Rng::with_seed(seed),
            members: Members::default(),
            current_epoch: conf.current_epoch,
            transfers: BTreeMap::new(),
            pinned: SlotSet::default(),
            offered: SlotSet::default(),
            given_away: SlotSet::default(),
            moves: Moves::default(),
            record: None,
            intents: Intents::default(),
            contest: Contest::default(),
            slots_need_review: false,
            destination: None,
            banned: BTreeMap::new(),
            newcomers: Vec::new(),
            suspects: BTreeSet::new(),
            samples_left: gossip::SAMPLES_PER_SECOND,
            lenient_until: now,
            service: Service::default(),
            replication: Replication::default(),
            in_sync_at: None,
            election: None,
            votes: Votes::after(conf.last_vote_epoch),
            manual: None,
            handover: None,
            fitness: Fitness::default(),
            resign_at: None,
            probes: Vec::new(),
            reached: false,
            links: Links::default(),
            timers: BTreeSet::new(),
            chores_at: now + CHORE_PERIOD,
            announcement: Paced::new(now),
            alarm: Paced::new(now),
            durability: Durability::new(now),
            outbox: Outbox::default(),
            reconfigured: true,
            events: VecDeque::new(),
        };
        bus.restore(conf);
        bus.describe_myself();
        bus.claim_changed();
        bus.begin_rejoin();
        bus.settle();
        bus
    }

    /// Applies changed settings.
    pub fn configure(&mut self, now: Instant, settings: Settings) {
        if settings == self.settings {
            return;
        }
        self.step(now, |bus| {
            if bus.settings.announced.host != settings.announced.host {
                bus.myself_mut().endpoint.host = settings.announced.host;
            }
            bus.settings = settings;
            bus.describe_myself();
            bus.topology_changed();
            bus.announcement.request();
            bus.others(|_| true).into_iter().for_each(|id| bus.tend(id));
        });
    }

    /// Notes the time of day, which may have been set since the start.
    pub fn set_wall_clock(&mut self, now: Instant, wall_time: UnixMillis) {
        self.wall_clock = (now, wall_time);
    }

    /// Notes the progress of replication. Call it before reporting anything else.
    pub fn set_replication(&mut self, now: Instant, replication: Replication) {
        self.replication = replication;
        self.myself_mut().offset = replication.offset;
        if replication.linked {
            self.in_sync_at = Some(now);
        }
    }

    /// Handles a message that arrived on a link.
    pub fn receive(&mut self, now: Instant, link: LinkId, Message { header, body }: Message) {
        self.outbox.traffic.count_received(body.kind());
        self.step(now, |bus| match body {
            _ if bus.links.get(link).is_none() => {}
            Body::Heartbeat(greeting, heartbeat) => {
                bus.on_heartbeat(link, &header, greeting, heartbeat);
            }
            body if bus.trusts(header.sender) => bus.on_notice(link, &header, body),
            _ => {}
        });
    }

    /// Does what has become due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.step(now, |bus| {
            while let Some(&(_, id)) = bus.timers.first().filter(|(at, _)| *at <= bus.now) {
                bus.tend(id);
            }
            if bus.chores_at <= bus.now {
                bus.chores_at = bus.on_the_beat(bus.now + CHORE_PERIOD);
                bus.samples_left = gossip::SAMPLES_PER_SECOND;
                bus.banned.retain(|_, until| *until > now);
                bus.slots_need_review = true;
                bus.ping_someone();
                bus.consider_migrating();
            }
        });
    }

    /// When [`Bus::handle_timeout`] is next needed.
    pub fn poll_timeout(&self) -> Instant {
        let deadlines = [
            self.timers.first().map(|(at, _)| *at),
            self.announcement.deadline(),
            self.alarm.deadline(),
            self.durability.deadline(),
            self.election.as_ref().and_then(Election::deadline),
            self.handover_deadline(),
            self.resign_at,
            self.contest.bid_at,
            self.service.deadline(self.now),
        ];
        deadlines.into_iter().flatten().fold(self.chores_at, Instant::min)
    }

    /// The next thing that the data server must act on.
    pub fn poll_event(&mut self) -> Option<Event> {
        std::mem::take(&mut self.reconfigured)
            .then_some(Event::Reconfigured)
            .or_else(|| self.events.pop_front())
    }

    /// Passes on a message that a client published here.
    pub fn publish(&mut self, scope: Scope, channel: &[u8], payload: &[u8]) {
        let audience = match scope {
            Scope::Cluster => self.others(|_| true),
            Scope::Shard => {
                let head = self.my_head();
                head.replicas.iter().copied().chain([head.id]).collect()
            }
        };
        let (channel, payload) = (Bytes::copy_from_slice(channel), Bytes::copy_from_slice(payload));
        self.send_to(&audience, Body::Publish { scope, channel, payload });
    }

    /// This node.
    pub fn myself(&self) -> &Node {
        &self.members[self.me]
    }

    /// This node if it is a master, and otherwise its master.
    pub fn my_head(&self) -> &Node {
        self.members.head_of(self.myself())
    }

    /// A node by its ID.
    pub fn node(&self, id: Id) -> Option<&Node> {
        self.members.get(id)
    }

    /// Every known node, this one included.
    pub fn nodes(&self) -> &[Node] {
        self.members.all()
    }

    /// Who owns each slot.
    pub fn owners(&self) -> &SlotMap<Id> {
        self.members.owners()
    }

    /// The slots that are moving to or from this node.
    pub fn transfers(&self) -> &BTreeMap<Slot, Transfer> {
        &self.transfers
    }

    /// The latest epoch that this node knows of.
    pub fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    /// Runs one input, and then whatever follows from it.
    fn step<T>(&mut self, now: Instant, input: impl FnOnce(&mut Self) -> T) -> T {
        let overdue = now.saturating_duration_since(self.poll_timeout().max(self.now));
        self.now = self.now.max(now);
        self.allow_for_stall(overdue);
        let (id, epoch, last_vote) = (self.me, self.current_epoch, self.votes.latest());
        let outcome = input(self);
        self.settle();
        assert!(
            self.me != id || self.current_epoch >= epoch && self.votes.latest() >= last_vote,
            "a node forgets an epoch or a vote only with its identity"
        );
        debug_assert!(
            self.myself().is_master() || !self.myself().is_voter(),
            "a replica has slots"
        );
        outcome
    }

    fn settle(&mut self) {
        self.advance_resignation();
        self.advance_handover();
        self.advance_election();
        self.review_service();
        self.review_slots();
        // The review of the slots may have changed their coverage.
        self.review_service();
        // News goes out at once in a small cluster, and in batches in a large one.
        let pause = Duration::from_micros(200) * self.nodes().len() as u32;
        if self.alarm.fire(self.now, pause) {
            self.raise_alarm();
        }
        if self.announcement.fire(self.now, pause) {
            self.announce();
        }
        self.save_if_due(pause);
    }

    /// Handles any message but a heartbeat, from a known node.
    fn on_notice(&mut self, link: LinkId, header: &Header, body: Body) {
        let limit = self.current_epoch.limit();
        self.note_sender(link, header);
        match body {
            Body::VoteRequest { .. } if header.current_epoch > limit => {}
            Body::Update { config_epoch, .. } if config_epoch > limit => {}
            Body::Fail(id) => {
                if id == header.sender {
                    self.on_resignation(header);
                }
                self.on_verdict(id);
            }
            Body::Publish { scope, channel, payload } => {
                self.events.push_back(Event::Published { scope, channel, payload });
            }
            Body::VoteRequest { manual } => self.on_vote_request(link, header, manual),
            Body::Vote => self.on_vote(header),
            Body::Update { owner, config_epoch, slots } => {
                self.on_update(owner, config_epoch, &slots);
            }
            Body::StartHandover if self.myself().master() == Some(header.sender) => {
                self.on_invitation()
            }
            Body::StartHandover => self.on_handover_request(header.sender),
            Body::Heartbeat(..) => {}
        }
    }

    /// Whether this is another member of the cluster. Strangers get pongs and nothing else.
    fn trusts(&self, id: Id) -> bool {
        id != self.me && self.node(id).is_some_and(|node| !node.in_handshake())
    }

    fn myself_mut(&mut self) -> &mut Node {
        &mut self.members[self.me]
    }

    /// The other members that pass a test.
    fn others(&self, test: impl Fn(&Node) -> bool) -> Vec<Id> {
        let others = self.nodes().iter().filter(|node| node.id != self.me && !node.in_handshake());
        others.filter(|node| test(node)).map(|node| node.id).collect()
    }

    fn describe_myself(&mut self) {
        let (myself, settings) = (&mut self.members[self.me], &self.settings);
        let seen_by_others = myself.endpoint.host;
        myself.endpoint = settings.announced;
        if !myself.endpoint.host.is_known() {
            myself.endpoint.host = seen_by_others;
        }
        myself.hostname.clone_from(&settings.hostname);
        myself.nodename.clone_from(&settings.nodename);
        myself.no_failover = settings.replica_no_failover || self.fitness.unpromotable;
    }

    /// Notes a change in something that clients see and that `nodes.conf` holds.
    fn topology_changed(&mut self) {
        (self.reconfigured, self.slots_need_review) = (true, true);
        self.durability.save_soon();
    }

    /// A moment at or a little before the given one, which routine deadlines near it share. Waking
    /// costs more than a ping does.
    fn on_the_beat(&self, moment: Instant) -> Instant {
        let beat = (self.settings.timeout() / 30).min(CHORE_PERIOD / 2).as_micros() as u64;
        let elapsed = moment.saturating_duration_since(self.started).as_micros() as u64;
        self.started + Duration::from_micros(elapsed - elapsed % beat)
    }

    fn random_id(&mut self) -> Id {
        Id::from_bits(std::array::from_fn(|_| self.rng.u8(..)))
    }

    fn random_delay(&mut self, limit: Duration) -> Duration {
        limit.mul_f64(self.rng.f64())
    }

    /// The time of day at a moment, or 0 for none.
    fn wall_time(&self, moment: Option<Instant>) -> UnixMillis {
        let (anchor, UnixMillis(millis)) = self.wall_clock;
        UnixMillis(moment.map_or(0, |moment| {
            let after = moment.saturating_duration_since(anchor).as_millis() as i64;
            millis + after - anchor.saturating_duration_since(moment).as_millis() as i64
        }))
    }
}
