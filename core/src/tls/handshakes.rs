//! The server's side of handshakes, bounded in time and in number.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::AbortHandle;

use super::{TlsStream, Visitors};
use crate::link::within;
use crate::rt;
use crate::rt::net::TcpStream;
use crate::settings::Config;
use crate::stream::Stream;

const TIMEOUT: Duration = Duration::from_secs(10);

/// For each address that is listened on.
const MAX_UNDER_WAY: usize = 1024;

/// Secures an accepted connection, or gives up after ten seconds.
pub async fn accept(config: &Config, visitors: Visitors, tcp: TcpStream) -> io::Result<Stream> {
    tcp.set_nodelay(true)?;
    let acceptor = tokio_rustls::TlsAcceptor::from(config.certificates.server(visitors)?);
    within(TIMEOUT, acceptor.accept(tcp)).await.map(TlsStream::wrap)
}

/// The handshakes that are under way on one listener, each in a task of its own.
#[derive(Debug)]
pub struct Handshakes {
    config: Arc<Config>,
    visitors: Visitors,
    /// The oldest first.
    tasks: VecDeque<AbortHandle>,
    pub(super) limit: usize,
}

impl Handshakes {
    /// None so far.
    pub fn new(config: Arc<Config>, visitors: Visitors) -> Self {
        Self { config, visitors, tasks: VecDeque::new(), limit: MAX_UNDER_WAY }
    }

    /// Calls `then` once the connection is secure.
    pub fn start(&mut self, tcp: TcpStream, then: impl FnOnce(Stream) + Send + 'static) {
        let (config, visitors) = (Arc::clone(&self.config), self.visitors);
        self.run(async move {
            let Ok(peer) = tcp.peer_addr() else { return };
            match accept(&config, visitors, tcp).await {
                Ok(stream) => then(stream),
                Err(error) => tracing::debug!("the TLS handshake with {peer} failed: {error}"),
            }
        });
    }

    /// Runs a handshake of any kind. When too many are under way the oldest is given up, so that
    /// silent peers cannot keep others out.
    pub fn run(&mut self, handshake: impl Future<Output = ()> + Send + 'static) {
        if self.tasks.len() >= self.limit {
            self.tasks.retain(|task| !task.is_finished());
        }
        if self.tasks.len() >= self.limit {
            self.tasks.pop_front().inspect(|oldest| oldest.abort());
        }
        let task = rt::spawn(handshake);
        while self.tasks.pop_front_if(|task| task.is_finished()).is_some() {}
        self.tasks.push_back(task.abort_handle());
    }
}
