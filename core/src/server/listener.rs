//! Binds the configured addresses, and decides who is let in.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;

use super::{Connection, Server, Session};
use crate::logging::Throttle;
use crate::rt;
use crate::rt::JoinSet;
use crate::rt::net::{BoundSocket, TcpListener};
use crate::settings::{BindAddress, Settings};
use crate::stream::Stream;
use crate::tls::{Handshakes, Visitors};

const DENIED: &str = "-DENIED Standfast is running in protected mode: it has no password, so it \
    serves only clients on its own machine. Set 'requirepass', or, if the network is trusted, set \
    'protected-mode no'. From the same machine, CONFIG SET can do either.\r\n";
const FULL: &str = "-ERR max number of clients reached\r\n";

/// An address could not be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}{}", self.advice())]
pub struct BindError {
    address: String,
    cause: io::Error,
}

impl BindError {
    /// Whether another process has the port.
    pub fn is_taken(&self) -> bool {
        self.cause.kind() == io::ErrorKind::AddrInUse
    }

    fn advice(&self) -> &'static str {
        if self.is_taken() { "; stop the process that has it, or choose another port" } else { "" }
    }
}

/// Listens on `port` at each of the `bind` addresses. The sockets do not block.
pub fn bind_tcp(settings: &Settings, port: u16) -> Result<Vec<BoundSocket>, BindError> {
    let mut listeners = Vec::new();
    for BindAddress { host, optional } in &settings.bind {
        match bind_host(host, port, settings.tcp_backlog) {
            Ok(listener) => listeners.push(listener),
            Err(cause) if *optional && cause.kind() != io::ErrorKind::AddrInUse => {
                tracing::debug!("skipped the optional address {host}: {cause}");
            }
            Err(cause) => return Err(BindError { address: format!("{host}:{port}"), cause }),
        }
    }
    Ok(listeners)
}

fn bind_host(host: &str, port: u16, backlog: u32) -> io::Result<BoundSocket> {
    let address: SocketAddr = match host {
        "*" => (Ipv4Addr::UNSPECIFIED, port).into(),
        "::*" => (Ipv6Addr::UNSPECIFIED, port).into(),
        _ => rt::net::resolve_blocking(host, port)?
            .into_iter()
            .min()
            .ok_or(io::ErrorKind::AddrNotAvailable)?,
    };
    rt::net::listen(address, backlog)
}

/// Whether protected mode keeps out a peer at this address.
pub fn is_shut_out(settings: &Settings, peer: IpAddr) -> bool {
    settings.protected_mode && !settings.requires_password() && !peer.to_canonical().is_loopback()
}

/// The sockets on which a daemon takes clients.
#[derive(Debug)]
pub struct Listener {
    tcp: Vec<BoundSocket>,
    tls: Vec<BoundSocket>,
    unix: Option<(std::os::unix::net::UnixListener, SocketFile)>,
}

/// The Unix socket's file, which goes when the listener does.
#[derive(Debug)]
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        _ = rt::fs::remove_file(&self.0);
    }
}

impl Listener {
    /// Binds `port`, `tls-port` and `unixsocket`. This needs no runtime.
    pub fn bind(settings: &Settings) -> Result<Self, BindError> {
        let on = |port| if port == 0 { Ok(Vec::new()) } else { bind_tcp(settings, port) };
        let (tcp, tls) = (on(settings.port)?, on(settings.tls_port)?);
        let unix = settings.unixsocket.as_deref().map(|path| {
            bind_unix(path, settings.unixsocketperm)
                .map_err(|cause| BindError { address: path.display().to_string(), cause })
        });
        if tcp.is_empty() && tls.is_empty() && unix.is_none() {
            let cause = io::Error::other("set 'port' and 'bind', or 'unixsocket'");
            return Err(BindError { address: "any address".to_owned(), cause });
        }
        Ok(Self { tcp, tls, unix: unix.transpose()? })
    }

    /// Runs `serve` in a task of its own for each client. Dropping the future stops the listening;
    /// it ends by itself only if the runtime refuses the sockets.
    pub async fn serve<F>(
        self,
        server: Arc<Server>,
        serve: impl Fn(Connection) -> F + Send + Sync + 'static,
    ) -> io::Error
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let (unix, _file) = self.unix.unzip();
        let tcp =
            self.tcp.into_iter().map(|socket| TcpListener::from_std(socket).map(Acceptor::Tcp));
        let tls = self.tls.into_iter().map(|socket| {
            let handshakes = Handshakes::new(Arc::clone(&server.config), Visitors::Clients);
            TcpListener::from_std(socket).map(|listener| Acceptor::Tls(listener, handshakes))
        });
        let unix = unix.map(|socket| UnixListener::from_std(socket).map(Acceptor::Unix));
        let (serve, mut tasks) = (Arc::new(serve), JoinSet::new());
        for acceptor in tcp.chain(tls).chain(unix) {
            match acceptor {
                Ok(acceptor) => {
                    let accept = acceptor.run(Arc::clone(&server), Arc::clone(&serve));
                    tasks.spawn(rt::supervised("listener", accept));
                }
                Err(error) => return error,
            }
        }
        loop {
            crate::time::next_tick(Duration::from_secs(1)).await;
            server.clients.check_timeouts(server.config.load().timeout);
        }
    }
}

#[allow(clippy::disallowed_methods, reason = "Unix sockets are not simulated")]
fn bind_unix(path: &Path, mode: u32) -> io::Result<(std::os::unix::net::UnixListener, SocketFile)> {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        std::fs::remove_file(path)?;
    }
    let listener = std::os::unix::net::UnixListener::bind(path)?;
    let file = SocketFile(std::path::absolute(path)?);
    listener.set_nonblocking(true)?;
    if mode != 0 {
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode))?;
    }
    Ok((listener, file))
}

enum Acceptor {
    Tcp(TcpListener),
    Tls(TcpListener, Handshakes),
    Unix(UnixListener),
}

impl Acceptor {
    async fn run<F>(
        mut self,
        server: Arc<Server>,
        serve: Arc<impl Fn(Connection) -> F + Send + Sync + 'static>,
    ) where
        F: Future<Output: Send> + Send + 'static,
    {
        let welcome = move |stream| match admit(&server, stream) {
            Ok(Some(connection)) => _ = rt::spawn(serve(connection)),
            Ok(None) => server.counters.rejected.add(1),
            Err(error) => tracing::debug!("lost a client while admitting it: {error}"),
        };
        loop {
            match self.accept(welcome.clone()).await {
                Ok(()) => {}
                Err(error) if is_exhaustion(&error) => {
                    static WARNING: Throttle = Throttle::new();
                    if WARNING.permits() {
                        tracing::warn!("cannot accept a client: {error}");
                    }
                    // The connection stays queued, so trying again at once would spin.
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                Err(error) => tracing::debug!("lost a client while accepting it: {error}"),
            }
        }
    }

    async fn accept(&mut self, then: impl FnOnce(Stream) + Send + 'static) -> io::Result<()> {
        match self {
            Self::Tcp(listener) => then(Stream::Tcp(listener.accept().await?.0)),
            Self::Tls(listener, handshakes) => handshakes.start(listener.accept().await?.0, then),
            Self::Unix(listener) => then(Stream::Unix(listener.accept().await?.0)),
        }
        Ok(())
    }
}

fn is_exhaustion(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM))
}

/// Makes a connection of a stream, or tells the client why not.
fn admit(server: &Arc<Server>, stream: Stream) -> io::Result<Option<Connection>> {
    let settings = server.config.load();
    let mut addresses = None;
    if let Some(tcp) = stream.tcp() {
        tcp.set_nodelay(true)?;
        if !settings.tcp_keepalive.is_zero()
            && let Err(error) = rt::net::keep_alive(tcp, settings.tcp_keepalive)
        {
            tracing::debug!("tcp-keepalive has no effect on a connection: {error}");
        }
        addresses = Some(stream.addresses()?);
    }
    let refusal = if server.clients.count() >= settings.maxclients {
        FULL
    } else if addresses.is_some_and(|(peer, _)| is_shut_out(&settings, peer.ip())) {
        DENIED
    } else {
        server.counters.accepted.add(1);
        let encrypted = matches!(stream, Stream::Tls(_));
        let session =
            Session::accepted(Arc::clone(server), addresses, stream.as_raw_fd(), encrypted);
        return Ok(Some(Connection::new(stream, session)));
    };
    rt::spawn(tokio::time::timeout(Duration::from_millis(100), refuse(stream, refusal)));
    Ok(None)
}

/// Closing with a request unread would reset the connection, and the client could miss the reason.
async fn refuse(mut stream: Stream, reason: &str) -> io::Result<usize> {
    stream.write_all(reason.as_bytes()).await?;
    stream.shutdown().await?;
    stream.read(&mut [0; 1024]).await
}
