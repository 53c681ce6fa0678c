//! Which sentinels watch this node. Ours say so with `STANDFAST WATCH`; Redis's are known by the
//! hellos that they publish here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Error, Result};
use standfast_core::id::{Epoch, Id};
use standfast_core::link::{Credentials, Dialer, Link, LinkError, Purpose};
use standfast_core::rt;
use standfast_core::server::Client;
use tokio::sync::watch;

use super::Succession;
use crate::{Context, Node};

const MAX_SENTINELS: usize = 512;
/// Sentinels speak every two seconds, so one that is silent for this long is out of touch.
const SILENCE: Duration = Duration::from_secs(5);
/// Hellos do not carry the timeout, so this is Redis's default.
const USUAL_DOWN_AFTER: Duration = Duration::from_secs(30);
const MAX_DOWN_AFTER: Duration = Duration::from_secs(365 * 86_400);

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

/// What one of our sentinels last said.
struct Briefing {
    client: Arc<Client>,
    heard: Instant,
    watchers: Watchers,
    /// Whether it reaches enough others to elect a leader.
    can_elect: bool,
    /// Whether it knows of a replica that it could promote.
    has_successor: bool,
}

#[derive(Default)]
pub(super) struct Contacts {
    briefings: Vec<Briefing>,
    /// The senders of hellos, which count until one of our sentinels speaks for them all.
    greeters: BTreeMap<Address, Id>,
    /// When the latest of their hellos came, and whom it named as the master.
    greeted: Option<(Instant, Address)>,
    /// The latest configuration that any sentinel has told of.
    epoch: Epoch,
}

struct Hello<'a> {
    sender: Address,
    id: Id,
    group: &'a str,
    master: Address,
    epoch: Epoch,
}

impl<'a> Hello<'a> {
    fn parse(message: &'a [u8]) -> Option<Self> {
        let fields: Vec<_> = str::from_utf8(message).ok()?.splitn(9, ',').collect();
        let [host, port, id, _, group, master_host, master_port, epoch] = fields[..] else {
            return None;
        };
        let sender = Address::new(host, port.parse().ok()?);
        let master = Address::new(master_host, master_port.parse().ok()?);
        Some(Self {
            sender,
            id: Id::parse(id.as_bytes())?,
            group,
            master,
            epoch: epoch.parse().ok()?,
        })
    }
}

pub(super) fn watch(cx: &mut Context, args: Args) -> Result {
    let address = |arg: &&[u8]| arg.text().parse::<Address>().map_err(Error::err);
    let epoch = Epoch(args[3].count()? as u64);
    let watchers = Watchers {
        group: args[2].text().into_owned(),
        quorum: args[4].count()?,
        down_after: Duration::from_millis(args[5].count()? as u64).min(MAX_DOWN_AFTER),
        sentinels: args[8..].iter().take(MAX_SENTINELS).map(address).collect::<Result<_>>()?,
    };
    let client = Arc::clone(&cx.session.client);
    let (can_elect, has_successor) = (args[6] == b"1", args[7] == b"1");
    let briefing = Briefing { client, heard: rt::now(), watchers, can_elect, has_successor };
    cx.node().note_briefing(briefing, epoch);
    cx.reply().ok();
    Ok(())
}

impl Node {
    /// The sentinels that watch this node, now and as they change.
    pub fn watchers(&self) -> watch::Receiver<Option<Watchers>> {
        self.failover.watchers.subscribe()
    }

    /// Connects to a sentinel, and logs in with `sentinel-user` and `sentinel-pass`.
    pub async fn link_to_sentinel(
        &self,
        address: &Address,
        timeout: Duration,
    ) -> std::result::Result<Link, LinkError> {
        let settings = self.settings();
        let dialer = Dialer::new(&self.server.config, Purpose::Replication)?;
        let mut link = Link::connect(address, &dialer, timeout).await?;
        link.set_max_reply(4 << 20);
        if let Some(password) = settings.sentinel_pass.clone() {
            let credentials = Credentials { user: settings.sentinel_user.clone(), password };
            link.call(&credentials.request()).await?;
        }
        Ok(link)
    }

    /// Has our sentinels look at this node now, instead of at their next turn.
    pub(crate) fn alert_sentinels(&self) {
        for briefing in &self.failover.contacts.lock().briefings {
            briefing.client.send(|reply| reply.bulks(["standfast", "changed"]));
        }
    }

    /// Whether one of our sentinels that is still connected last said something that passes `test`.
    fn is_briefed(&self, test: impl Fn(&Briefing) -> bool) -> bool {
        let is_connected = |it: &Briefing| self.server.clients.get(it.client.id).is_some();
        let briefings = &self.failover.contacts.lock().briefings;
        briefings.iter().any(|it| rt::since(it.heard) < SILENCE && is_connected(it) && test(it))
    }

    pub(super) fn sentinels_can_elect(&self) -> bool {
        self.is_briefed(|briefing| briefing.can_elect)
    }

    pub(super) fn hears_sentinels(&self) -> bool {
        self.is_briefed(|_| true) || self.master_named_in_hellos().is_some()
    }

    /// The master, as Redis's sentinels have lately named it.
    pub(super) fn master_named_in_hellos(&self) -> Option<Address> {
        let contacts = self.failover.contacts.lock();
        let recent = contacts.greeted.clone().filter(|(at, _)| rt::since(*at) < SILENCE);
        recent.map(|(_, master)| master)
    }

    pub(super) fn config_epoch(&self) -> Epoch {
        self.failover.contacts.lock().epoch
    }

    pub(super) fn succession_by_sentinels(&self) -> Succession {
        if self.is_briefed(|briefing| briefing.can_elect && briefing.has_successor) {
            Succession::OnRequest
        } else if self.master_named_in_hellos().is_some() {
            Succession::Forced
        } else {
            Succession::None
        }
    }

    fn note_briefing(&self, new: Briefing, epoch: Epoch) {
        let contacts = &mut *self.failover.contacts.lock();
        (contacts.epoch, contacts.greeted) = (contacts.epoch.max(epoch), None);
        let briefings = &mut contacts.briefings;
        briefings.retain(|old| old.client.id != new.client.id && rt::since(old.heard) < SILENCE);
        briefings.truncate(MAX_SENTINELS);
        briefings.push(new);
        // A node that is watched under two names keeps to one of them.
        let all = || briefings.iter().map(|briefing| &briefing.watchers);
        let Some(first) = all().min_by_key(|it| (&it.group, it.down_after, it.quorum)) else {
            return;
        };
        let lists = all().filter(|it| it.group == first.group).map(|it| &it.sentinels);
        self.set_watchers(Watchers {
            sentinels: lists.flatten().cloned().collect(),
            ..first.clone()
        });
    }

    pub(crate) fn note_hello(&self, message: &[u8]) {
        let Some(hello) = Hello::parse(message) else { return };
        let contacts = &mut *self.failover.contacts.lock();
        let greeters = &mut contacts.greeters;
        if contacts.briefings.iter().any(|briefing| rt::since(briefing.heard) < SILENCE) {
            return greeters.clear();
        }
        if hello.epoch >= contacts.epoch {
            (contacts.epoch, contacts.greeted) = (hello.epoch, Some((rt::now(), hello.master)));
        }
        greeters.retain(|_, id| *id != hello.id);
        if greeters.len() < MAX_SENTINELS {
            greeters.insert(hello.sender, hello.id);
        }
        let known = self.failover.watchers.borrow().clone().filter(|it| it.group == hello.group);
        let mut sentinels: BTreeSet<_> = greeters.keys().cloned().collect();
        self.set_watchers(match known.filter(|_| !contacts.briefings.is_empty()) {
            Some(mut known) => {
                known.sentinels.append(&mut sentinels);
                known
            }
            None => Watchers {
                group: hello.group.to_owned(),
                quorum: sentinels.len() / 2 + 1,
                down_after: USUAL_DOWN_AFTER,
                sentinels,
            },
        });
    }

    fn set_watchers(&self, new: Watchers) {
        let new = Some(new);
        self.failover.watchers.send_if_modified(|old| std::mem::replace(old, new.clone()) != new);
    }
}
