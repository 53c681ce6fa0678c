//! Sockets and names, as `rt::net` offers them.

#![allow(missing_docs, reason = "each item is as its namesake")]

use std::collections::btree_map::Entry;
use std::future::poll_fn;
use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::network::{EndId, Listening, Packet, State, wake};
use crate::Host;
use crate::task::current_process;
use crate::world::{chance, world};

/// How much may be sent to a peer that does not read.
const WINDOW: usize = 64 * 1024;
/// How often a write takes only some of its bytes, so that a peer sees part of a message.
const SHORT_WRITE: f64 = 0.05;

pub async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    resolve_blocking(host, port)
}

pub fn resolve_blocking(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let ip = host.parse().ok().or_else(|| Host::find(host).map(Host::ip));
    Ok(vec![SocketAddr::new(ip.ok_or(ErrorKind::NotFound)?, port)])
}

/// A host has one address, and it is of IPv4.
pub fn listen(address: SocketAddr, _backlog: u32) -> io::Result<BoundSocket> {
    let (process, port) = (current_process(), address.port());
    if address.is_ipv6() {
        return Err(ErrorKind::AddrNotAvailable.into());
    }
    match world().network.borrow_mut().listeners.entry((process.host(), port)) {
        Entry::Occupied(_) => return Err(ErrorKind::AddrInUse.into()),
        Entry::Vacant(free) => {
            free.insert(Listening { owner: process.0.id, backlog: [].into(), acceptor: None })
        }
    };
    Ok(TcpListener { host: process.host(), port })
}

pub async fn connect(target: SocketAddr, _source: Option<IpAddr>) -> io::Result<TcpStream> {
    let stream = TcpStream::dial(target)?;
    let outcome = poll_fn(|cx| {
        let mut network = world().network.borrow_mut();
        let end = network.end(stream.0);
        end.reader = Some(cx.waker().clone());
        match end.state {
            State::Opening => Poll::Pending,
            State::Failed(error) => Poll::Ready(Err(error.into())),
            State::Open | State::Closed => Poll::Ready(Ok(())),
        }
    });
    outcome.await.map(|()| stream)
}

/// No simulation lasts as long as a connection must be idle to be probed.
pub fn keep_alive(_: &TcpStream, _idle: Duration) -> io::Result<()> {
    Ok(())
}

pub type BoundSocket = TcpListener;

#[derive(Debug)]
pub struct TcpListener {
    host: Host,
    port: u16,
}

impl TcpListener {
    pub fn from_std(socket: BoundSocket) -> io::Result<Self> {
        Ok(socket)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(SocketAddr::new(self.host.ip(), self.port))
    }

    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let next = poll_fn(|cx| {
            let mut network = world().network.borrow_mut();
            let listening = network.listeners.get_mut(&(self.host, self.port)).expect("it listens");
            listening.acceptor = Some(cx.waker().clone());
            listening.backlog.pop_front().map_or(Poll::Pending, Poll::Ready)
        });
        let stream = TcpStream(next.await);
        stream.peer_addr().map(|peer| (stream, peer))
    }
}

impl Drop for TcpListener {
    fn drop(&mut self) {
        let mut network = world().network.borrow_mut();
        let listening = network.listeners.remove(&(self.host, self.port));
        listening.into_iter().flat_map(|it| it.backlog).for_each(|id| network.close(id));
    }
}

#[derive(Debug)]
pub struct TcpStream(EndId);

impl TcpStream {
    fn dial(target: SocketAddr) -> io::Result<Self> {
        let process = current_process();
        let is_there = |host: &Host| host.ip() == target.ip();
        let own = Some(process.host()).filter(|_| target.ip().is_loopback());
        let remote =
            own.or_else(|| Host::all().find(is_there)).ok_or(ErrorKind::HostUnreachable)?;
        let mut network = world().network.borrow_mut();
        Ok(Self(network.dial(process.0.id, process.host(), remote, target.port())))
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(world().network.borrow_mut().end(self.0).address)
    }

    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(world().network.borrow_mut().end(self.0.peer()).address)
    }

    pub fn set_nodelay(&self, _: bool) -> io::Result<()> {
        Ok(())
    }
}

/// The number is only ever shown. It is negative so that it cannot name a real descriptor.
impl AsRawFd for TcpStream {
    fn as_raw_fd(&self) -> RawFd {
        -(self.0.0 as RawFd)
    }
}

impl AsyncRead for TcpStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut network = world().network.borrow_mut();
        let end = network.end(self.0);
        let len = end.received.len().min(buffer.remaining());
        match end.state {
            _ if len > 0 || end.has_peer_finished => {}
            State::Failed(error) => return Poll::Ready(Err(error.into())),
            _ => {
                end.reader = Some(cx.waker().clone());
                return Poll::Pending;
            }
        }
        end.received.read_exact(buffer.initialize_unfilled_to(len))?;
        buffer.advance(len);
        end.unread -= len;
        wake(&mut network.end(self.0.peer()).writer);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for TcpStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut network = world().network.borrow_mut();
        if let State::Failed(error) = network.end(self.0).state {
            return Poll::Ready(Err(error.into()));
        }
        let room = WINDOW - network.end(self.0.peer()).unread;
        if room == 0 {
            network.end(self.0).writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let len = room.min(bytes.len().div_ceil(if chance(SHORT_WRITE) { 2 } else { 1 }));
        network.end(self.0.peer()).unread += len;
        network.send(self.0, Packet::Data(bytes[..len].to_vec()));
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        world().network.borrow_mut().send(self.0, Packet::Finish);
        Poll::Ready(Ok(()))
    }
}

impl Drop for TcpStream {
    fn drop(&mut self) {
        world().network.borrow_mut().close(self.0);
    }
}
