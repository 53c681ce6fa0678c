//! The real operating system.

use std::io;
use std::time::{Instant, SystemTime};

pub use getrandom::fill as fill_random;
pub use std::thread::{available_parallelism, sleep as sleep_blocking};
pub use tokio::runtime::{Builder, Handle, Runtime};
pub use tokio::task::{JoinSet, block_in_place, spawn, spawn_blocking};

/// Reads the monotonic clock.
#[inline]
pub fn now() -> Instant {
    Instant::now()
}

/// Reads the wall clock.
#[inline]
pub fn wall_clock() -> SystemTime {
    SystemTime::now()
}

/// Waits for a future, within [`spawn_blocking`] or [`block_in_place`].
pub fn block_on<F: Future>(future: F) -> F::Output {
    Handle::current().block_on(future)
}

/// Starts a thread whose panic ends only itself.
pub fn unsupervised_thread(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// What makes a thread wait for another.
pub mod sync {
    pub use std::sync::mpsc;

    pub use parking_lot::{Mutex, MutexGuard};
}

/// The process itself, and what it was started with.
pub mod process {
    pub use std::env::{args_os, current_dir, set_current_dir};
    pub use std::io::stderr;
    pub use std::process::{abort, id};

    pub use tokio::signal::unix::{Signal, signal};
    pub use tracing::subscriber::set_global_default as set_log;
}

/// Files.
pub mod fs {
    pub use std::fs::{
        File, OpenOptions, canonicalize, copy, create_dir, exists, metadata, read, read_dir,
        read_to_string, remove_file, rename, symlink_metadata, write,
    };
    pub use std::os::unix::fs::{MetadataExt, fchown};

    pub use tempfile::tempfile_in as unnamed_file_in;
    pub use tokio::fs::File as AsyncFile;
}

/// TCP and host names.
pub mod net {
    use std::io;
    pub use std::net::TcpListener as BoundSocket;
    use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
    use std::time::Duration;

    use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
    use tokio::net::TcpSocket;
    pub use tokio::net::{TcpListener, TcpStream};

    /// The addresses of a host.
    pub async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        tokio::net::lookup_host((host, port)).await.map(Iterator::collect)
    }

    /// [`resolve`], without a runtime.
    pub fn resolve_blocking(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        (host, port).to_socket_addrs().map(Iterator::collect)
    }

    /// Listens on a socket that does not block. This needs no runtime.
    pub fn listen(address: SocketAddr, backlog: u32) -> io::Result<BoundSocket> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        Ok(socket.into())
    }

    /// Connects, from `source` if that is of the target's family.
    pub async fn connect(target: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
        let socket = if target.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if let Some(source) = source.filter(|source| source.is_ipv4() == target.is_ipv4()) {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        let stream = socket.connect(target).await?;
        // Dialling a closed local port can be given that very port to dial from.
        if stream.local_addr()? == target {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        stream.set_nodelay(true)?;
        Ok(stream)
    }

    /// Has the system probe a connection that has been `idle`, and close it after as long again.
    pub fn keep_alive(stream: &TcpStream, idle: Duration) -> io::Result<()> {
        let interval = (idle / 3).max(Duration::from_secs(1));
        let probes = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3);
        SockRef::from(stream).set_tcp_keepalive(&probes)
    }
}
