//! `standfast health`: asks a daemon's HTTP API how it is, for images that have no `curl`.

use std::fs;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;
use standfast_core::address::Address;
use standfast_core::link::{Dialer, within};
use standfast_core::tls::Connector;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::access::variable;
use crate::output::{exit_code, say};

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_RESPONSE: u64 = 16 * 1024;
/// How far above a daemon's port its HTTP port is by default.
const HTTP_PORT_OFFSET: u16 = 1000;

#[derive(Args)]
pub(crate) struct Options {
    /// The HTTP API, as HOST:PORT [default: $STANDFAST_HTTP, or that of the only local daemon]
    address: Option<Address>,
    /// Ask whether the daemon can serve, and not just whether it runs
    #[arg(long)]
    ready: bool,
}

pub(crate) async fn run(options: Options) -> anyhow::Result<ExitCode> {
    let address = match (options.address, variable("STANDFAST_HTTP")) {
        (Some(address), _) => address,
        (None, Some(text)) => text.parse().context("$STANDFAST_HTTP")?,
        (None, None) => local_api()?,
    };
    let path = if options.ready { "/readyz" } else { "/healthz" };
    // A probe sends no secret and learns none, so any certificate will do.
    let secure = Dialer { source: None, tls: Some(Connector::new(None, None)?) };
    let response = match within(TIMEOUT, get(&Dialer::default(), &address, path)).await {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            within(TIMEOUT, get(&secure, &address, path)).await.or(Err(error))
        }
        response => response,
    };
    let (is_ok, body) = response.with_context(|| format!("cannot ask {address}"))?;
    say!("{}", body.trim_end());
    Ok(exit_code(is_ok))
}

/// Whether the status is 200, and the body.
async fn get(dialer: &Dialer, address: &Address, path: &str) -> io::Result<(bool, String)> {
    let (mut stream, mut response) = (dialer.dial(address).await?, Vec::new());
    let request = format!("GET {path} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await?;
    stream.flush().await?;
    // However the connection ends, what has arrived shows whether it was answered.
    _ = stream.take(MAX_RESPONSE).read_to_end(&mut response).await;
    let response = String::from_utf8_lossy(&response);
    match response.strip_prefix("HTTP/1.1 ").and_then(|rest| rest.split_once("\r\n\r\n")) {
        Some((head, body)) => Ok((head.starts_with("200"), body.to_owned())),
        None => Err(io::Error::new(io::ErrorKind::InvalidData, "it does not speak HTTP")),
    }
}

/// Finds the API among the listening sockets, so that a health check need not know `port`.
fn local_api() -> anyhow::Result<Address> {
    // The second table is missing where IPv6 is off.
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    let lines = tables.iter().flatten().flat_map(|table| table.lines());
    Ok(api_among(&Vec::from_iter(lines.filter_map(listener)))?.into())
}

fn api_among(listeners: &[SocketAddr]) -> anyhow::Result<SocketAddr> {
    let is_api = |api: &&SocketAddr| {
        let port = api.port().checked_sub(HTTP_PORT_OFFSET);
        listeners.iter().any(|main| main.ip() == api.ip() && Some(main.port()) == port)
    };
    let mut apis = listeners.iter().filter(is_api);
    let Some(&api) = apis.next() else {
        bail!("no daemon listens here; if its http-port is set, give that as HOST:PORT");
    };
    if apis.any(|other| other.port() != api.port()) {
        bail!("several daemons listen here; give the http-port of one as HOST:PORT");
    }
    let ip = match api.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    Ok(SocketAddr::new(ip, api.port()))
}

/// The local address in a line of the kernel's table, if that socket listens.
fn listener(line: &str) -> Option<SocketAddr> {
    let [_, local, _, "0A", ..] = Vec::from_iter(line.split_whitespace())[..] else { return None };
    let (ip, port) = local.split_once(':')?;
    // The address is written as 32-bit numbers in the machine's byte order.
    let word = |digits| u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    let words: Vec<_> = ip.as_bytes().chunks(8).map(word).collect::<Option<_>>()?;
    let bytes = Vec::from_iter(words.into_iter().flat_map(u32::to_ne_bytes));
    let ip = match <[u8; 4]>::try_from(bytes) {
        Ok(v4) => IpAddr::from(v4),
        Err(bytes) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?),
    };
    Some(SocketAddr::new(ip, u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    fn api(listeners: &[&str]) -> String {
        let listeners = Vec::from_iter(listeners.iter().map(|text| text.parse().unwrap()));
        api_among(&listeners).map_or_else(|error| error.to_string(), |api| api.to_string())
    }

    #[test]
    fn a_listening_socket_is_found_in_the_kernels_table() {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        assert!(table.lines().filter_map(listener).any(|it| it == socket.local_addr().unwrap()));
    }

    #[test]
    fn the_api_is_the_only_port_that_is_1000_above_another() {
        let cluster = ["0.0.0.0:17000", "0.0.0.0:8000", "0.0.0.0:7000", "[::]:7000", "[::]:8000"];
        assert_eq!(api(&cluster), "127.0.0.1:8000");
        assert_eq!(api(&["10.0.0.1:1", "127.0.0.11:2001", "10.0.0.1:1001"]), "10.0.0.1:1001");
        assert!(api(&["[::]:6379", "[::]:9121"]).starts_with("no daemon"));
        assert!(api(&["[::]:1", "[::]:1001", "[::]:2", "[::]:1002"]).starts_with("several"));
    }
}
