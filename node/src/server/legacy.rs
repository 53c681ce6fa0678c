//! Lets `replication`, `sync` and `failover` keep their methods on [`Node`] until they are one part.

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::{Arc, LazyLock, OnceLock};

use standfast_core::address::Address;
use standfast_core::rt;

use super::Node;
use crate::engine::Engine;

#[derive(Default)]
pub(crate) struct Replication(pub(super) OnceLock<Arc<Node>>);

impl Deref for Replication {
    type Target = Arc<Node>;

    fn deref(&self) -> &Arc<Node> {
        self.0.get().expect("the node has been built")
    }
}

#[allow(private_interfaces)]
impl Deref for Node {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine
    }
}

static HOSTNAME: LazyLock<String> = LazyLock::new(|| {
    let name = rt::fs::read_to_string("/proc/sys/kernel/hostname");
    name.as_deref().map_or("localhost", str::trim).to_owned()
});

impl Node {
    /// The best guess at where others reach this node. It is only shown.
    pub(crate) fn own_address(&self) -> Address {
        let settings = self.settings();
        let is_wildcard = |host: &str| {
            host.ends_with('*') || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
        };
        let bound = settings.bind.first().map(|it| &it.host).filter(|host| !is_wildcard(host));
        let host = settings.replica_announce_ip.as_ref().or(bound).unwrap_or_else(|| &HOSTNAME);
        Address::new(host, self.announced_port())
    }
}
