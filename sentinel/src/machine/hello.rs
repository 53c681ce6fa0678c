//! Hellos, by which sentinels find each other and spread the newest configuration.

use std::fmt;
use std::time::{Duration, Instant};

use standfast_core::address::Address;
use standfast_core::id::{Epoch, Id};

use super::context::Context;
use super::group::Group;
use super::io::Severity::{Notice, Warning};
use super::link::{LinkId, Request};

pub(super) const HELLO_CHANNEL: &str = "__sentinel__:hello";
pub(super) const HELLO_PERIOD: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub(super) struct Hello<'a> {
    sender: Address,
    id: Id,
    current_epoch: Epoch,
    pub(super) group: &'a str,
    master: Address,
    config_epoch: Epoch,
}

impl<'a> Hello<'a> {
    pub(super) fn parse(message: &'a [u8]) -> Option<Self> {
        let fields: Vec<_> = str::from_utf8(message).ok()?.splitn(9, ',').collect();
        let [host, port, id, current_epoch, group, master_host, master_port, config_epoch] =
            fields[..]
        else {
            return None;
        };
        let epoch = |text: &str| Some(Epoch(text.parse::<i64>().ok()?.try_into().ok()?));
        Some(Self {
            sender: Address::new(host, port.parse().ok()?),
            id: Id::parse(id.as_bytes())?,
            current_epoch: epoch(current_epoch)?,
            group,
            master: Address::new(master_host, master_port.parse().ok()?),
            config_epoch: epoch(config_epoch)?,
        })
    }
}

impl fmt::Display for Hello<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sender, id, current_epoch, group, master, config_epoch } = self;
        write!(f, "{},{},{id},{current_epoch},", sender.host, sender.port)?;
        write!(f, "{group},{},{},{config_epoch}", master.host, master.port)
    }
}

impl Group {
    /// Has a hello sent to every member at once.
    pub(super) fn announce(&mut self) {
        self.nodes_mut().for_each(|node| node.hello_sent = None);
        self.peers.iter_mut().for_each(|peer| peer.hello_sent = None);
    }

    pub(super) fn send_hellos(&mut self, ctx: &mut Context) {
        if !self.is_durable(ctx) {
            return;
        }
        // A paused Redis would keep the hello waiting, and all that follows it on the link.
        let paused = !self.master.is_standfast() && self.is_changing_hands(ctx);
        let strangers =
            ctx.seeds.iter().filter(|&&it| self.peers.iter().all(|peer| peer.link != it));
        let (strangers, seeds_greeted) =
            (strangers.copied().collect::<Vec<_>>(), self.seeds_greeted);
        let carriers = self.nodes().filter(|node| self.carries_hellos(ctx, node));
        let carriers: Vec<_> = carriers.map(|node| node.link).collect();
        let (name, master, config_epoch) = (&self.name, self.master.link, self.config_epoch);
        let mut greet = |link: LinkId, sent: &mut Option<Instant>| {
            let Some(sender) = ctx.own_address(link) else { return };
            if !ctx.clock.is_due(*sent, HELLO_PERIOD) {
                return;
            }
            let (id, current_epoch, master) = (ctx.id, ctx.disk.epoch, ctx.public_address(master));
            let hello = Hello { sender, id, current_epoch, group: name, master, config_epoch };
            ctx.send(link, Request::Notice, &["PUBLISH", HELLO_CHANNEL, &hello.to_string()]);
            *sent = Some(ctx.now());
            ctx.clock.reached(ctx.now() + HELLO_PERIOD);
        };
        self.peers.iter_mut().for_each(|peer| greet(peer.link, &mut peer.hello_sent));
        for link in strangers {
            let mut sent = seeds_greeted;
            greet(link, &mut sent);
            self.seeds_greeted = self.seeds_greeted.max(sent);
        }
        let nodes = [&mut self.master].into_iter().filter(|_| !paused).chain(&mut self.replicas);
        for node in nodes.filter(|node| carriers.contains(&node.link)) {
            greet(node.link, &mut node.hello_sent);
        }
    }

    pub(super) fn handle_hello(
        &mut self,
        ctx: &mut Context,
        hello: Hello<'_>,
        via: Option<LinkId>,
    ) {
        if !self.trusts_hello(ctx, via, hello.id, &hello.master) {
            return tracing::debug!("ignored a hello that may be about another group: {hello}");
        }
        if hello.id == ctx.id {
            // An entry at our own address is our former self, and would count our vote twice.
            return self.evict(ctx, &hello.sender, hello.id);
        }
        if !ctx.options.admits(&hello.sender) || !ctx.options.admits(&hello.master) {
            return tracing::debug!("ignored a hello whose addresses may not be dialled: {hello}");
        }
        let Some(sender) = self.meet(ctx, hello.sender, hello.id) else { return };
        ctx.observe_epoch(hello.current_epoch.max(hello.config_epoch));
        // No election could replace a configuration that is beyond the limit of epochs.
        if hello.config_epoch > self.config_epoch && hello.config_epoch <= ctx.current_epoch {
            self.adopt(ctx, sender, hello.master, hello.config_epoch);
        }
    }

    /// Finds or makes the entry for a sentinel that has just been heard from.
    fn meet(&mut self, ctx: &mut Context, address: Address, id: Id) -> Option<LinkId> {
        let known = self.peers.iter().position(|peer| peer.id == id);
        let is_established = self.established().any(|peer| peer.id == id);
        if let Some(index) = known {
            let peer = &mut self.peers[index];
            if ctx.link(peer.link).leads_to(&address) {
                peer.hello_heard = ctx.now();
                return Some(peer.link);
            }
            ctx.release(self.peers.remove(index).link, &self.name);
            let details = format!("ip {} port {} for {id}", address.host, address.port);
            let message = format!("{} {details}", self.describe(ctx, self.master.link));
            self.notify(ctx, Notice, "+sentinel-address-switch", message);
        }
        self.evict(ctx, &address, id);
        let link = self.add_peer(ctx, address, id)?;
        if !is_established {
            self.put_on_probation(link);
        }
        self.tune(ctx);
        if known.is_none() {
            self.event(ctx, Notice, "+sentinel", link);
        }
        ctx.save();
        Some(link)
    }

    /// Forgets the peer at `address`, where the sentinel `id` has turned out to live.
    fn evict(&mut self, ctx: &mut Context, address: &Address, id: Id) {
        let there = |link| ctx.link(link).leads_to(address);
        if let Some(index) = self.peers.iter().position(|peer| peer.id != id && there(peer.link)) {
            self.event(ctx, Notice, "+sentinel-invalid-addr", self.peers[index].link);
            ctx.release(self.peers.remove(index).link, &self.name);
            ctx.save();
        }
    }

    /// Takes on a newer configuration than ours.
    fn adopt(&mut self, ctx: &mut Context, sender: LinkId, master: Address, epoch: Epoch) {
        // An alias that is out of date must not decide which node is the master.
        self.nodes_mut().for_each(|node| node.aliases.clear());
        if self.master.is_at(ctx, &master) {
            // Whatever this sentinel began under the older configuration is void.
            return self.begin_configuration(ctx, epoch);
        }
        let known = self.replicas.iter().find(|node| node.is_at(ctx, &master)).map(|n| n.link);
        if let Some(link) = known.or_else(|| self.add_replica(ctx, master)) {
            self.event(ctx, Warning, "+config-update-from", sender);
            self.switch_master(ctx, link, epoch, "observer");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_hello_is_read() {
        let text = format!("::1,26379,{},7,main,db,6379,5", "a".repeat(40));
        assert_eq!(Hello::parse(text.as_bytes()).unwrap().to_string(), text);
        for broken in [text.replace(",7,", ",-7,"), text.replace("6379", "x"), text + ",1"] {
            assert_eq!(Hello::parse(broken.as_bytes()), None, "{broken}");
        }
    }
}
