//! Resolves `cluster-seeds`, and the host names of missing members, for the bus to look there.

use std::sync::Arc;
use std::time::Duration;

use standfast_bus::{Node, PORT_OFFSET};
use standfast_core::address::Address;
use standfast_core::link::resolve_all;

use super::BusDriver;

const PERIOD: Duration = Duration::from_secs(1);
const DNS_TIMEOUT: Duration = Duration::from_secs(5);

impl BusDriver {
    pub(super) async fn search(self: Arc<Self>) {
        loop {
            let addresses = resolve_all(&self.search_addresses(), DNS_TIMEOUT).await;
            self.operate(|bus, now| bus.search(now, addresses));
            tokio::time::sleep(PERIOD).await;
        }
    }

    /// The bus addresses at which missing members may be.
    fn search_addresses(&self) -> Vec<Address> {
        let (settings, state) = (self.config.snapshot(), self.state());
        if state.bus.missing().next().is_none() {
            return Vec::new();
        }
        // Where nodes have a bus port of their own choosing, they are taken to share it.
        let bus_port = |seed: &Address| match settings.cluster_port {
            0 => seed.port.checked_add(PORT_OFFSET),
            port => Some(port),
        };
        let seeds = settings
            .cluster_seeds
            .iter()
            .filter_map(|it| Some(Address::new(&it.host, bus_port(it)?)));
        let by_name = |node: &Node| match node.endpoint.bus_port {
            // Its ports were cleared when another node took its address, so guess this node's.
            0 => Address::new(&node.hostname, state.bus.myself().endpoint.bus_port),
            port => Address::new(&node.hostname, port),
        };
        let named = state.bus.missing().filter(|node| !node.hostname.is_empty());
        seeds.chain(named.map(by_name)).collect()
    }
}
