//! Which sentinels watch this node. Ours say so with `STANDFAST WATCH`; Redis's are known by the
//! hellos that they publish here.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};
use standfast_core::quorum::Electorate;
use standfast_core::server::ClientId;

use crate::exec::Succession;

pub(crate) const MAX_SENTINELS: usize = 512;
/// Sentinels speak every two seconds, so one that is silent for this long is out of touch.
const SILENCE: Duration = Duration::from_secs(5);
/// Hellos do not carry the timeout, so this is Redis's default.
const USUAL_DOWN_AFTER: Duration = Duration::from_secs(30);

/// The sentinels of this node's group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Watchers {
    /// The name under which they watch it.
    pub group: String,
    /// All of them, those that are down included.
    pub sentinels: BTreeSet<Address>,
    /// How many must agree that the master is down.
    pub quorum: usize,
    /// The silence after which they think so.
    pub down_after: Duration,
}

/// What one of our sentinels last said with `STANDFAST WATCH`.
pub(crate) struct Briefing {
    pub(crate) client: ClientId,
    pub(crate) heard: Instant,
    pub(crate) watchers: Watchers,
    /// Whether it reaches enough others to elect a leader.
    pub(crate) can_elect: bool,
    /// Whether it knows of a replica that it could promote.
    pub(crate) has_successor: bool,
}

/// What can be expected of the sentinels that are in touch.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Contact {
    pub(crate) any: bool,
    pub(crate) can_elect: bool,
    pub(crate) succession: Succession,
    /// The master, as Redis's sentinels have lately named it.
    pub(crate) master_in_hellos: Option<Address>,
    /// The latest configuration that any sentinel has told of.
    pub(crate) epoch: Epoch,
}

#[derive(Default)]
pub(crate) struct Sentinels {
    pub(crate) watchers: Option<Watchers>,
    briefings: Vec<Briefing>,
    /// The senders of hellos, which count until one of our sentinels speaks for them all.
    hello_senders: BTreeMap<Address, Id>,
    /// When the latest of their hellos came, and whom it named as the master.
    last_hello: Option<(Instant, Address)>,
    epoch: Epoch,
}

impl Sentinels {
    pub(super) fn group(&self) -> &str {
        self.watchers.as_ref().map_or("", |watchers| &watchers.group)
    }

    /// The connections of our sentinels, which have asked to be told of changes.
    pub(crate) fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.briefings.iter().map(|briefing| briefing.client).collect::<BTreeSet<_>>().into_iter()
    }

    pub(crate) fn contact(&self, now: Instant, is_connected: impl Fn(ClientId) -> bool) -> Contact {
        let is_live = |it: &&Briefing| now - it.heard < SILENCE && is_connected(it.client);
        let live: Vec<_> = self.briefings.iter().filter(is_live).collect();
        let hello = self.last_hello.clone().filter(|&(at, _)| now - at < SILENCE);
        let succession = if live.iter().any(|it| it.can_elect && it.has_successor) {
            Succession::OnRequest
        } else if hello.is_some() {
            Succession::Forced
        } else {
            Succession::None
        };
        Contact {
            any: !live.is_empty() || hello.is_some(),
            can_elect: live.iter().any(|it| it.can_elect),
            succession,
            master_in_hellos: hello.map(|(_, master)| master),
            epoch: self.epoch,
        }
    }

    pub(crate) fn note_briefing(&mut self, new: Briefing, epoch: Epoch) {
        (self.epoch, self.last_hello) = (self.epoch.max(epoch), None);
        let is_replaced =
            |old: &Briefing| (old.client, &old.watchers.group) == (new.client, &new.watchers.group);
        self.briefings.retain(|old| !is_replaced(old) && new.heard - old.heard < SILENCE);
        self.briefings.truncate(MAX_SENTINELS);
        self.briefings.push(new);
        // A node that is watched under two names keeps to the one that it has had.
        let (name, all) = (self.group(), || self.briefings.iter().map(|it| &it.watchers));
        let first = all().min_by_key(|it| (it.group != name, &it.group, it.down_after, it.quorum));
        self.watchers = first.map(|first| {
            let lists = all().filter(|it| it.group == first.group).map(|it| &it.sentinels);
            Watchers { sentinels: lists.flatten().cloned().collect(), ..first.clone() }
        });
    }

    /// The sentinels as voters, and the names under which they watch this node. All of them vote,
    /// so that a name which few of them use cannot shrink the voters.
    pub(crate) fn electorate(&self, own: &Watchers) -> (Electorate, Vec<String>) {
        let all = || self.briefings.iter().map(|briefing| &briefing.watchers).chain([own]);
        let voters = all().flat_map(|it| &it.sentinels).cloned().collect();
        let names: BTreeSet<_> = all().map(|it| it.group.clone()).collect();
        (
            Electorate { group: own.group.clone(), voters, minimum: own.quorum },
            Vec::from_iter(names),
        )
    }

    pub(crate) fn note_hello(&mut self, now: Instant, message: &[u8]) {
        let fields: Vec<_> = str::from_utf8(message).unwrap_or_default().splitn(9, ',').collect();
        let [host, port, id, _, group, master_host, master_port, epoch] = fields[..] else {
            return;
        };
        let address = |host, port: &str| port.parse().ok().map(|port| Address::new(host, port));
        let addresses = address(host, port).zip(address(master_host, master_port));
        let parsed = (addresses, Id::parse(id.as_bytes()), epoch.parse::<Epoch>());
        let (Some((sender, master)), Some(id), Ok(epoch)) = parsed else { return };
        if self.briefings.iter().any(|briefing| now - briefing.heard < SILENCE) {
            return self.hello_senders.clear();
        }
        if epoch >= self.epoch {
            (self.epoch, self.last_hello) = (epoch, Some((now, master)));
        }
        self.hello_senders.retain(|_, known| *known != id);
        if self.hello_senders.len() < MAX_SENTINELS {
            self.hello_senders.insert(sender, id);
        }
        let mut sentinels: BTreeSet<_> = self.hello_senders.keys().cloned().collect();
        match &mut self.watchers {
            Some(known) if known.group == group && !self.briefings.is_empty() => {
                known.sentinels.append(&mut sentinels);
            }
            other => {
                let (group, quorum) = (group.to_owned(), sentinels.len() / 2 + 1);
                *other = Some(Watchers { group, sentinels, quorum, down_after: USUAL_DOWN_AFTER });
            }
        }
    }
}
