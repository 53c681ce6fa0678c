//! Accepts and dials the bus's links, and serves each in a task.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use standfast_bus::{Closure, LinkId};
use standfast_core::Throttle;
use standfast_core::address::Address;
use standfast_core::link::{Dialer, Purpose};
use standfast_core::rt::net::{TcpListener, TcpStream};
use standfast_core::rt::sync::Mutex;
use standfast_core::stream::Stream;
use standfast_core::tls::{self, Handshakes, Visitors};

use super::BusDriver;
use crate::server::link::{Connection, Link, Outgoing};
use crate::server::signing::End;

/// How many links there may be besides the two for each known node.
const SPARE_LINKS: usize = 4096;

/// How many reasons for refusing a link are throttled apart.
const MAX_REASONS: usize = 32;

impl BusDriver {
    pub(super) async fn accept(self: Arc<Self>, listener: TcpListener) {
        let mut handshakes = Handshakes::new(Arc::clone(&self.config), Visitors::Bus);
        loop {
            match listener.accept().await {
                Ok((tcp, peer)) => {
                    let admission = Arc::clone(&self).admit(tcp);
                    handshakes.run(async move {
                        admission.await.unwrap_or_else(|error| log_failure(&peer, &error));
                    });
                }
                Err(error) => {
                    // Without descriptors the connection stays queued, and trying at once would spin.
                    static WARNING: Throttle = Throttle::new();
                    if WARNING.permits() {
                        tracing::warn!("Cannot accept a bus link: {error}");
                    }
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }

    async fn admit(self: Arc<Self>, tcp: TcpStream) -> io::Result<()> {
        tcp.set_nodelay(true)?;
        let stream = match self.config.snapshot().tls_cluster {
            true => tls::accept(&self.config, Visitors::Bus, tcp).await?,
            false => Stream::Tcp(tcp),
        };
        let connection = Connection::open(stream, &self.config, End::Listener).await?;
        let (peer, local) = connection.stream.addresses()?;
        self.with_state(|state, now| {
            if state.links.len() >= 2 * state.bus.nodes().len() + SPARE_LINKS {
                let reason = "there are too many links from unknown nodes";
                return Err(io::Error::new(io::ErrorKind::QuotaExceeded, reason));
            }
            let id = state.bus.accepted(now, peer.ip(), local.ip());
            let serve = |outgoing| Arc::clone(&self).serve(id, connection, End::Listener, outgoing);
            let link = Link::new(|outgoing| self.spawn_link(serve(outgoing)));
            state.links.insert(id, link);
            Ok(())
        })
    }

    pub(super) async fn dial(self: Arc<Self>, id: LinkId, address: Address, outgoing: Outgoing) {
        let dial = async {
            let stream = Dialer::new(&self.config, Purpose::Cluster)?.dial(&address).await?;
            Connection::open(stream, &self.config, End::Dialler).await
        };
        match dial.await {
            Ok(connection) => {
                self.operate(|bus, now| bus.connected(now, id));
                self.serve(id, connection, End::Dialler, outgoing).await;
            }
            Err(error) => {
                log_failure(&address, &error);
                let refused = error.kind() == io::ErrorKind::ConnectionRefused;
                self.end(id, if refused { Closure::Refused } else { Closure::Broken });
            }
        }
    }

    async fn serve(
        self: Arc<Self>,
        id: LinkId,
        mut connection: Connection,
        end: End,
        outgoing: Outgoing,
    ) {
        let deliver = |message, len| {
            self.with_state(|state, now| {
                state.bytes_received += len as u64;
                state.bus.receive(now, id, message);
            });
        };
        if let Err(error) = connection.exchange(end, outgoing, deliver).await
            && let Ok((peer, _)) = connection.stream.addresses()
        {
            log_failure(&peer, &error);
        }
        self.end(id, Closure::Broken);
    }

    fn end(self: &Arc<Self>, id: LinkId, closure: Closure) {
        self.with_state(|state, now| {
            state.links.remove(&id);
            state.bus.closed(now, id, closure);
        });
    }
}

/// Links break all the time, so this warns only if this node has refused the peer.
fn log_failure(peer: &dyn std::fmt::Display, error: &io::Error) {
    // One for each reason, so that a flood of one does not hide another.
    static WARNINGS: Mutex<Vec<(String, Throttle)>> = Mutex::new(Vec::new());
    let is_news = || {
        let (mut warnings, reason) = (WARNINGS.lock(), error.to_string());
        let known = warnings.iter().position(|(known, _)| *known == reason);
        if known.is_none() && warnings.len() < MAX_REASONS {
            warnings.push((reason, Throttle::new()));
        }
        known.map_or(warnings.last(), |at| warnings.get(at)).is_some_and(|(_, it)| it.permits())
    };
    match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::QuotaExceeded if is_news() => {
            tracing::warn!("Closing the bus link with {peer}: {error}");
        }
        _ => tracing::debug!("The bus link with {peer} has failed: {error}"),
    }
}
