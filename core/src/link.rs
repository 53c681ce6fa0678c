//! Outbound connections, on which we send the requests.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::address::Address;
use crate::resp::{Frame, FrameError, encode_request};
use crate::rt;
use crate::rt::JoinSet;
use crate::settings::{Config, Secret};
use crate::stream::Stream;
use crate::tls::Connector;

/// The longest reply that a link accepts, unless it is given a lower limit.
const MAX_REPLY: usize = 1 << 30;

/// Why an exchange failed. After anything but [`LinkError::Refused`], the link is of no more use.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The connection could not be made, broke or timed out.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The peer does not speak RESP.
    #[error(transparent)]
    Protocol(#[from] FrameError),
    /// The peer answered with this error.
    #[error("{0}")]
    Refused(String),
}

/// What a peer's `AUTH` takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    /// The user, unless it is the default one.
    pub user: Option<String>,
    /// The password.
    pub password: Secret,
}

impl Credentials {
    /// The `AUTH` request.
    pub fn request(&self) -> Vec<&[u8]> {
        let user = self.user.as_ref().map(String::as_bytes);
        [Some(&b"AUTH"[..]), user, Some(self.password.expose())].into_iter().flatten().collect()
    }
}

/// What a connection is for, which decides whether it is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A replica's or a sentinel's link: `tls-replication`.
    Replication,
    /// The bus, or the moving of keys: `tls-cluster`.
    Cluster,
}

/// How connections are opened. By default that is over plain TCP, from any address.
#[derive(Clone, Debug, Default)]
pub struct Dialer {
    /// The local address.
    pub source: Option<IpAddr>,
    /// What secures them.
    pub tls: Option<Connector>,
}

impl Dialer {
    /// As a daemon's settings and certificates stand now, so make one for each connection.
    pub fn new(config: &Config, purpose: Purpose) -> io::Result<Self> {
        let settings = config.load();
        let encrypts = match purpose {
            Purpose::Replication => settings.tls_replication,
            Purpose::Cluster => settings.tls_cluster,
        };
        let tls = encrypts.then(|| config.certificates.connector()).transpose()?;
        Ok(Self { source: settings.bind_source_addr, tls })
    }

    /// Resolves `address` afresh, and connects to the first result that answers.
    pub async fn dial(&self, address: &Address) -> io::Result<Stream> {
        let mut outcome = Err(io::Error::new(io::ErrorKind::NotFound, "the name has no address"));
        for target in rt::net::resolve(&address.host, address.port).await? {
            outcome = rt::net::connect(target, self.source).await;
            if outcome.is_ok() {
                break;
            }
        }
        match &self.tls {
            Some(tls) => tls.connect(&address.host, outcome?).await,
            None => outcome.map(Stream::Tcp),
        }
    }
}

/// Every address that `seeds` stand for. A name that fails, or takes longer than `limit`, has none.
pub async fn resolve_all(seeds: &[Address], limit: Duration) -> BTreeSet<Address> {
    let look_up = |Address { host, port }| async move {
        within(limit, rt::net::resolve(&host, port)).await.into_iter().flatten().map(Address::from)
    };
    let lookups: JoinSet<_> = seeds.iter().cloned().map(look_up).collect();
    lookups.join_all().await.into_iter().flatten().collect()
}

/// Gives up on an operation that takes longer than `limit`.
pub async fn within<T>(
    limit: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(limit, work).await?
}

/// A RESP connection to a peer.
#[derive(Debug)]
pub struct Link {
    stream: Stream,
    local: SocketAddr,
    peer: SocketAddr,
    input: Vec<u8>,
    /// How much of `input` has been returned as frames.
    taken: usize,
    timeout: Duration,
    max_reply: usize,
}

impl Link {
    /// Connects. `timeout` bounds that, and then each write and each silence within a call.
    pub async fn connect(
        address: &Address,
        dialer: &Dialer,
        timeout: Duration,
    ) -> io::Result<Self> {
        let stream = within(timeout, dialer.dial(address)).await?;
        let (peer, local) = stream.addresses()?;
        Ok(Self { stream, local, peer, input: Vec::new(), taken: 0, timeout, max_reply: MAX_REPLY })
    }

    /// Changes the timeout.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Changes the size beyond which a reply breaks the link.
    pub fn set_max_reply(&mut self, bytes: usize) {
        self.max_reply = bytes;
    }

    /// Our end of the connection.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// The other end.
    pub fn peer_addr(&self) -> SocketAddr {
        self.peer
    }

    /// Sends a request, and returns its reply. An error reply is [`LinkError::Refused`].
    pub async fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame, LinkError> {
        self.send(words).await?;
        match self.reply().await? {
            Frame::Error(text) => Err(LinkError::Refused(text)),
            frame => Ok(frame),
        }
    }

    /// Sends a request without waiting for its reply.
    pub async fn send(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.send_encoded(&request).await
    }

    /// Sends any number of requests that are encoded already.
    pub async fn send_encoded(&mut self, requests: &[u8]) -> io::Result<()> {
        for piece in requests.chunks(64 * 1024) {
            within(self.timeout, self.stream.write_all(piece)).await?;
        }
        Ok(())
    }

    /// The next frame, which is due within the timeout. Safe to cancel.
    pub async fn reply(&mut self) -> Result<Frame, LinkError> {
        self.next_frame(self.timeout).await
    }

    /// The next frame, however long it takes. Safe to cancel.
    pub async fn receive(&mut self) -> Result<Frame, LinkError> {
        self.next_frame(Duration::MAX).await
    }

    async fn next_frame(&mut self, patience: Duration) -> Result<Frame, LinkError> {
        loop {
            if let Some((frame, len)) = Frame::parse(&self.input[self.taken..])? {
                self.taken += len;
                return Ok(without_echo(frame));
            }
            self.input.drain(..std::mem::take(&mut self.taken));
            if self.input.len() > self.max_reply {
                return Err(io::Error::other("the reply is too long").into());
            }
            self.input.shrink_to(2 * self.input.len() + 64 * 1024);
            self.input.reserve(4096);
            if within(patience, self.stream.read_buf(&mut self.input)).await? == 0 {
                let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "the connection closed");
                return Err(closed.into());
            }
        }
    }

    /// The stream, and what has been read from it but not yet returned.
    pub fn into_parts(mut self) -> (Stream, Vec<u8>) {
        (self.stream, self.input.split_off(self.taken))
    }
}

/// A server that does not know a command quotes its arguments, which may be a password.
fn without_echo(mut frame: Frame) -> Frame {
    if let Frame::Error(text) = &mut frame {
        text.truncate(text.find(", with args beginning with").unwrap_or(text.len()));
    }
    frame
}
