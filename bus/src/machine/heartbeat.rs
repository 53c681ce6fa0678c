//! Sends and handles `PING`, `PONG` and `MEET`.

use standfast_core::id::Id;

use super::gossip::Subjects;
use super::links::Link;
use super::{Bus, LinkId};
use crate::node::Dialect;
use crate::{Body, Greeting, Header, Heartbeat, Message, NodeFlags};

/// How many forgotten nodes one heartbeat names.
const MAX_FORGOTTEN: usize = 1024;

impl Bus {
    pub(super) fn on_heartbeat(
        &mut self,
        link: LinkId,
        header: &Header,
        greeting: Greeting,
        heartbeat: Heartbeat,
    ) {
        let sender = header.sender;
        let is_answer = match self.links.get(link) {
            Some(Link::To(expected)) => {
                if greeting != Greeting::Pong || !self.identify(expected, header) {
                    return;
                }
                true
            }
            Some(Link::From { peer, local, .. }) => {
                if greeting != Greeting::Pong {
                    self.on_greeting(header, greeting, peer, local);
                }
                false
            }
            Some(Link::Probe(host)) => return self.on_probe_answered(link, host, header),
            None => return,
        };
        if self.trusts(sender) {
            // No later election could outbid a claim under the largest epoch.
            let is_credible = header.config_epoch <= self.current_epoch.limit();
            self.note_sender(link, header);
            self.learn_details(header, &heartbeat);
            if is_credible {
                self.learn_role(header);
                self.learn_claim(link, header);
                if let (Some(shard), None) = (heartbeat.shard, header.master) {
                    self.follow_successor(header, shard);
                }
            }
            if is_answer {
                self.on_answer(sender);
                self.note_confirmation(sender, &heartbeat.gossip);
            }
            self.learn_gossip(sender, &heartbeat.gossip);
            self.learn_forgotten(sender, &heartbeat.forgotten);
        }
        // The pong comes last, so that a stale master reads any correction before it.
        match greeting {
            Greeting::Ping => self.send_heartbeat(link, sender, Greeting::Pong, Subjects::Sample),
            Greeting::Meet => self.send_heartbeat(link, sender, Greeting::Pong, Subjects::Everyone),
            Greeting::Pong => {}
        }
    }

    /// Takes in what any message says of its sender.
    pub(super) fn note_sender(&mut self, link: LinkId, header: &Header) {
        let node = &mut self.members[header.sender];
        node.contact.heard_at = Some(self.now);
        node.offset = header.offset;
        let epoch = header.current_epoch.max(header.config_epoch);
        if epoch > self.current_epoch {
            self.current_epoch = epoch.min(self.current_epoch.limit());
            self.durability.save_soon();
        }
        self.attribute_link(link, header.sender);
        if header.paused {
            self.on_master_paused(header);
        }
    }

    fn learn_details(&mut self, header: &Header, heartbeat: &Heartbeat) {
        let node = &mut self.members[header.sender];
        // From 7.2 on, a server holds its extensions back until it knows that they will be read,
        // and meanwhile only says that it reads them. Redis 7.0 never says so without sending one.
        let withheld =
            header.reads_extensions && heartbeat.hostname.is_none() && heartbeat.shard.is_none();
        node.dialect = match header.standfast {
            true => Dialect::Standfast,
            false if withheld || heartbeat.shard.is_some() => Dialect::Redis72,
            false => Dialect::Redis70,
        };
        let no_failover = header.flags.contains(NodeFlags::NO_FAILOVER);
        let mut changed = std::mem::replace(&mut node.no_failover, no_failover) != no_failover;
        for (name, announced) in
            [(&mut node.hostname, &heartbeat.hostname), (&mut node.nodename, &heartbeat.nodename)]
        {
            let announced = announced.as_deref().unwrap_or_default();
            if !withheld && name != announced {
                announced.clone_into(name);
                changed = true;
            }
        }
        if changed {
            self.topology_changed();
        }
        if let (Some(shard), None) = (heartbeat.shard, header.master) {
            self.set_shard(header.sender, shard);
        }
    }

    /// Tells every node about this one, and about those that were just met here.
    pub(super) fn announce(&mut self) {
        let newcomers = std::mem::take(&mut self.newcomers);
        self.tell(&self.others(|_| true), &newcomers);
    }

    /// Sends pongs that nobody asked for.
    pub(super) fn tell(&mut self, audience: &[Id], subjects: &[Id]) {
        for &id in audience {
            if let Some(link) = self.members[id].link() {
                self.send_heartbeat(link, id, Greeting::Pong, Subjects::These(subjects));
            }
        }
    }

    pub(super) fn send_heartbeat(
        &mut self,
        link: LinkId,
        to: Id,
        greeting: Greeting,
        subjects: Subjects<'_>,
    ) {
        let gossip = self.gossip_for(to, subjects);
        let myself = self.myself();
        let named = |name: &String| (!name.is_empty()).then(|| name.clone());
        let mut heartbeat =
            Heartbeat { gossip, hostname: named(&myself.hostname), ..Heartbeat::default() };
        if self.node(to).is_some_and(|node| node.dialect >= Dialect::Redis72) {
            let bans = self.banned.iter().take(MAX_FORGOTTEN);
            let left = bans.map(|(&id, until)| (id, until.saturating_duration_since(self.now)));
            heartbeat.forgotten = left.filter(|(_, ban)| ban.as_secs() > 0).collect();
            heartbeat.nodename = named(&myself.nodename);
            heartbeat.shard = Some(myself.shard);
        }
        let header = Header { paused: self.is_paused_for(to), ..self.header() };
        self.send(vec![link], Message { header, body: Body::Heartbeat(greeting, heartbeat) });
    }
}
