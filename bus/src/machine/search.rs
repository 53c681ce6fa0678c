//! Finds members that have moved, even if all have moved at once.
//!
//! It pings addresses at which they may be. A member that answers has shown where it is, and has
//! seen where this node is. A stranger is left alone.

use std::time::Instant;

use standfast_core::address::Address;

use super::links::Link;
use super::{Bus, Io, LinkId};
use crate::{Header, Host, Node};

impl Bus {
    /// The members that do not answer at their known addresses.
    pub fn missing(&self) -> impl Iterator<Item = &Node> {
        self.nodes().iter().filter(|node| self.is_missing(node))
    }

    fn is_missing(&self, node: &Node) -> bool {
        self.trusts(node.id) && (node.link().is_none() || !node.is_reachable())
    }

    /// Looks for the missing members at these bus addresses, in place of any earlier search.
    pub fn search(&mut self, now: Instant, addresses: impl IntoIterator<Item = Address>) {
        self.step(now, |bus| {
            std::mem::take(&mut bus.probes).into_iter().for_each(|link| bus.end_probe(link));
            for address in addresses {
                let is_there = |it: &Node| {
                    !bus.is_missing(it) && it.id != bus.me && it.endpoint.bus_address() == address
                };
                if let Some(host) = Host::new(address.host.as_bytes())
                    && !bus.nodes().iter().any(is_there)
                {
                    let link = bus.links.add(Link::Probe(host));
                    bus.probes.push(link);
                    bus.outbox.ready.push_back(Io::Dial(link, address));
                }
            }
        });
    }

    pub(super) fn on_probe_answered(&mut self, link: LinkId, host: Host, header: &Header) {
        if self.node(header.sender).is_some_and(|node| self.is_missing(node)) {
            let mut endpoint = header.endpoint;
            if !endpoint.host.is_known() {
                endpoint.host = host;
            }
            self.relocate(header.sender, endpoint);
        }
        self.end_probe(link);
    }

    fn end_probe(&mut self, link: LinkId) {
        if self.links.get(link).is_some() {
            self.close(link);
        }
    }
}
