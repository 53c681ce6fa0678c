//! Listening for HTTP, within limits that no client can stretch.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use socket2::{Domain, Socket, Type};
use standfast_core::settings::{BindAddress, Config, Settings};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use crate::{StatusSource, api};

const DEFAULT_PORT_OFFSET: u16 = 1000;

/// For each address that is listened on.
const MAX_CONNECTIONS: usize = 32;

/// The request line and the headers. A body is never read.
const MAX_REQUEST_BYTES: usize = 16 << 10;

/// The life of a connection, which carries one request: Prometheus's default scrape timeout.
const DEADLINE: Duration = Duration::from_secs(10);

/// The pause after a failed accept, so that a lack of descriptors does not spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

const PROTECTED: &str = "Protected mode: no password is set, so only this machine is served. \
    Set requirepass, or set protected-mode to no.\n";

/// The HTTP API could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The port that `http-port` names cannot be had.
    #[error("cannot listen on http-port {port}: {cause}")]
    Listen {
        /// The port.
        port: u16,
        /// What went wrong, and on which address.
        cause: io::Error,
    },
    /// The system refused a thread or a descriptor.
    #[error("cannot start the HTTP API: {0}")]
    Start(io::Error),
}

/// Serves the API on a thread of its own for the rest of the process's life, and returns the
/// addresses that it listens on: none if `http-port` is 0, or is left to a default that is taken.
pub fn serve(config: Arc<Config>, source: Arc<dyn StatusSource>) -> Result<Vec<SocketAddr>, Error> {
    let listeners = listen(&config.load())?;
    let addresses: Vec<_> = listeners.iter().filter_map(|l| l.local_addr().ok()).collect();
    if !listeners.is_empty() {
        spawn(listeners, config, source).map_err(Error::Start)?;
    }
    addresses.iter().for_each(|address| tracing::info!("Serving HTTP on {address}"));
    Ok(addresses)
}

fn listen(settings: &Settings) -> Result<Vec<std::net::TcpListener>, Error> {
    let on = |port| bind_all(&settings.bind, port).map_err(|cause| Error::Listen { port, cause });
    let default = match (settings.http_port, settings.port) {
        (Some(0), _) | (None, 0) => return Ok(Vec::new()),
        (Some(port), _) => return on(port),
        (None, port) => match port.checked_add(DEFAULT_PORT_OFFSET) {
            Some(port) => on(port).map_err(|error| error.to_string()),
            None => Err(format!("port {port} + {DEFAULT_PORT_OFFSET} is not a port")),
        },
    };
    Ok(default.unwrap_or_else(|cause| {
        tracing::warn!("Going on without HTTP, which needs http-port to be set: {cause}");
        Vec::new()
    }))
}

fn bind_all(addresses: &[BindAddress], port: u16) -> io::Result<Vec<std::net::TcpListener>> {
    let mut listeners = Vec::new();
    for BindAddress { host, optional } in addresses {
        match bind(host, port) {
            Ok(listener) => listeners.push(listener),
            Err(error) if *optional && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => return Err(io::Error::new(error.kind(), format!("{host}: {error}"))),
        }
    }
    Ok(listeners)
}

fn bind(host: &str, port: u16) -> io::Result<std::net::TcpListener> {
    let host = match host {
        "*" => "0.0.0.0",
        "::*" => "::",
        host => host,
    };
    let address = (host, port).to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(128)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

fn spawn(
    listeners: Vec<std::net::TcpListener>,
    config: Arc<Config>,
    source: Arc<dyn StatusSource>,
) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let routes = api::routes(config.daemon(), source);
    for listener in listeners {
        let _context = runtime.enter();
        let listener = TcpListener::from_std(listener)?;
        runtime.spawn(accept(listener, Arc::clone(&config), routes.clone()));
    }
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name("http".into()).spawn(run).map(drop)
}

async fn accept(listener: TcpListener, config: Arc<Config>, routes: Router) {
    let refusal = Router::new().fallback((StatusCode::FORBIDDEN, PROTECTED));
    let mut connections: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        // The oldest makes way, so that idle connections cannot lock a probe out.
        if connections.len() >= MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
        }
        let routes = if admits(&config.load(), peer) { &routes } else { &refusal };
        connections.push_back(tokio::spawn(answer(stream, routes.clone())));
        // In a burst, each connection gets its turn before later ones can push it out.
        tokio::task::yield_now().await;
    }
}

fn admits(settings: &Settings, peer: SocketAddr) -> bool {
    !settings.protected_mode
        || settings.requires_password()
        || peer.ip().to_canonical().is_loopback()
}

async fn answer(stream: TcpStream, routes: Router) {
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    if let Ok(Err(error)) = tokio::time::timeout(DEADLINE, connection).await {
        tracing::debug!("An HTTP request failed: {error}");
    }
}

#[cfg(test)]
mod tests;
