//! Opens links to other nodes and to sentinels.

use std::io;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::info::Info;
use standfast_core::link::{Credentials, Dialer, Link, LinkError, Purpose};
use standfast_core::settings::Secret;

use super::Replication;

impl Replication {
    pub(super) async fn connect(&self, address: &Address, timeout: Duration) -> io::Result<Link> {
        let dialer = Dialer::new(&self.engine.server.config, Purpose::Replication)?;
        Link::connect(address, &dialer, timeout).await
    }

    /// Connects to a node, and logs in with `masteruser` and `masterauth`.
    pub(super) async fn link_to_node(&self, to: &Address, timeout: Duration) -> Linked {
        let (settings, link) = (self.engine.settings(), self.connect(to, timeout).await?);
        log_in(link, &settings.masteruser, &settings.masterauth).await
    }

    /// Connects to a sentinel, and logs in with `sentinel-user` and `sentinel-pass`.
    pub(crate) async fn link_to_sentinel(&self, to: &Address, timeout: Duration) -> Linked {
        let (settings, mut link) = (self.engine.settings(), self.connect(to, timeout).await?);
        link.set_max_reply(4 << 20);
        log_in(link, &settings.sentinel_user, &settings.sentinel_pass).await
    }
}

type Linked = Result<Link, LinkError>;

pub(super) async fn log_in(mut link: Link, user: &Option<String>, pass: &Option<Secret>) -> Linked {
    if let Some(password) = pass.clone() {
        link.call(&Credentials { user: user.clone(), password }.request()).await?;
    }
    Ok(link)
}

/// Sends an `INFO` request.
pub(super) async fn info(link: &mut Link, request: &[&str]) -> Result<Info, LinkError> {
    let reply = link.call(request).await?;
    Ok(Info::parse(&String::from_utf8_lossy(reply.as_bytes().unwrap_or_default())))
}
