//! Listening for HTTP, within limits that no client can stretch.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use standfast_core::rt;
use standfast_core::rt::net::{BoundSocket, TcpListener, TcpStream};
use standfast_core::server::{BindError, bind_tcp, is_shut_out};
use standfast_core::settings::{Config, Settings};
use standfast_core::tls::{self, Visitors};
use tokio::io::{AsyncRead, AsyncWrite};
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
    Set requirepass or http-token, or set protected-mode to no.\n";

/// The HTTP API could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The port that `http-port` names cannot be had.
    #[error("http-port {port}: {cause}")]
    Listen {
        /// The port.
        port: u16,
        /// What went wrong, and on which address.
        cause: BindError,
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

fn listen(settings: &Settings) -> Result<Vec<BoundSocket>, Error> {
    let on = |port| bind_tcp(settings, port).map_err(|cause| Error::Listen { port, cause });
    let default = match (settings.http_port, settings.main_port()) {
        (Some(0), _) | (None, 0) => return Ok(Vec::new()),
        (Some(port), _) => return on(port),
        (None, port) => match port.checked_add(DEFAULT_PORT_OFFSET) {
            Some(port) => on(port).map_err(|error| error.to_string()),
            None => Err(format!("{port} + {DEFAULT_PORT_OFFSET} is not a port; set http-port")),
        },
    };
    Ok(default.unwrap_or_else(|cause| {
        tracing::warn!("Going on without HTTP: {cause}");
        Vec::new()
    }))
}

fn spawn(
    listeners: Vec<BoundSocket>,
    config: Arc<Config>,
    source: Arc<dyn StatusSource>,
) -> io::Result<()> {
    let runtime = rt::Builder::new_current_thread().enable_all().build()?;
    let routes = api::routes(Arc::clone(&config), source);
    for listener in listeners {
        let _context = runtime.enter();
        let listener = TcpListener::from_std(listener)?;
        let accept = accept(listener, Arc::clone(&config), routes.clone());
        runtime.spawn(rt::supervised("HTTP listener", accept));
    }
    let run = move || runtime.block_on(std::future::pending::<()>());
    rt::thread("http", run)
}

async fn accept(listener: TcpListener, config: Arc<Config>, routes: Router) {
    let mut connections: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        // Close the oldest connection, so that idle connections cannot lock a probe out.
        if connections.len() >= MAX_CONNECTIONS
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
        }
        let routes = routes_for(peer, &config.load(), &routes);
        connections.push_back(rt::spawn(secure_and_answer(stream, Arc::clone(&config), routes)));
        // In a burst, each connection gets its turn before later ones can push it out.
        tokio::task::yield_now().await;
    }
}

fn routes_for(peer: SocketAddr, settings: &Settings, routes: &Router) -> Router {
    if settings.http_token.is_none() && is_shut_out(settings, peer.ip()) {
        return Router::new().fallback((StatusCode::FORBIDDEN, PROTECTED));
    }
    routes.clone()
}

async fn secure_and_answer(tcp: TcpStream, config: Arc<Config>, routes: Router) {
    if !config.load().http_tls {
        return answer(tcp, routes).await;
    }
    match tls::accept(&config, Visitors::Http, tcp).await {
        Ok(stream) => answer(stream, routes).await,
        Err(error) => tracing::debug!("An HTTPS handshake failed: {error}"),
    }
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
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
