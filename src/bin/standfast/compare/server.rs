//! The programs that are compared, and one running process of one.

use std::fmt;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};
use standfast_core::info::Info;
use standfast_core::settings::Daemon;
use tempfile::TempDir;

use super::connection::Connection;
use super::wait_for;
use crate::up::daemon;

pub(super) enum Contender {
    Standfast { synchronous: bool },
    Peer { name: String, program: PathBuf },
}

impl Contender {
    pub(super) fn peer(program: &Path) -> Result<Self> {
        let output = Command::new(program).arg("--version").stdin(Stdio::null()).output();
        let output = output.with_context(|| format!("cannot run {}", program.display()))?;
        let banner = String::from_utf8_lossy(&output.stdout);
        let name = match banner.split_whitespace().collect::<Vec<_>>()[..] {
            [product, "server", version, ..] => {
                format!("{product} {}", version.trim_start_matches("v="))
            }
            _ => bail!("{} does not answer --version as redis-server does", program.display()),
        };
        // Servers start in directories of their own. A bare name is one to find on the path.
        let is_bare = program.components().count() == 1;
        let program = if is_bare { program.into() } else { path::absolute(program)? };
        Ok(Self::Peer { name, program })
    }

    pub(super) fn is_synchronous(&self) -> bool {
        matches!(self, Self::Standfast { synchronous: true })
    }

    /// Starts a server with default settings, but for `lines`, `save ""` and no wait before a sync.
    pub(super) fn start(&self, daemon: Daemon, lines: &[&str]) -> Result<Server<'_>> {
        let (address, dir) = (free_address()?, TempDir::with_prefix("standfast-compare-")?);
        let (ip, port) = (address.ip(), address.port());
        let mut config =
            format!("bind {ip}\nbind-source-addr {ip}\nport {port}\nprotected-mode no\n");
        if daemon != Daemon::Sentinel {
            config += "save \"\"\nrepl-diskless-sync-delay 0\n";
            config += if self.is_synchronous() { "sync-replication yes\n" } else { "" };
        }
        config += if daemon == Daemon::Cluster { "cluster-enabled yes\n" } else { "" };
        fs::write(dir.path().join("server.conf"), config + &lines.join("\n"))?;
        let process = self.spawn(daemon, dir.path())?;
        let mut server = Server { contender: self, daemon, address, process, dir };
        server.await_start()?;
        Ok(server)
    }

    fn spawn(&self, daemon: Daemon, dir: &Path) -> Result<Child> {
        let mut command = match self {
            Self::Standfast { .. } => daemon::command(daemon)?,
            Self::Peer { program, .. } => Command::new(program),
        };
        command.arg(dir.join("server.conf"));
        if matches!((self, daemon), (Self::Peer { .. }, Daemon::Sentinel)) {
            command.arg("--sentinel");
        }
        let log = File::options().create(true).append(true).open(dir.join("log"))?;
        Ok(command.current_dir(dir).stdout(log.try_clone()?).stderr(log).spawn()?)
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Standfast { synchronous: false } => "Standfast",
            Self::Standfast { synchronous: true } => "Standfast, synchronous",
            Self::Peer { name, .. } => name,
        })
    }
}

/// Each server has a loopback address of its own, as it would have a host.
fn free_address() -> Result<SocketAddr> {
    let draw = || {
        let ip = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        SocketAddr::from((ip, fastrand::u16(10_000..20_000)))
    };
    let is_free = |address: &SocketAddr| {
        let ports = [0, 1000, 10_000].map(|above| address.port() + above);
        ports.into_iter().all(|port| TcpListener::bind((address.ip(), port)).is_ok())
    };
    std::iter::repeat_with(draw).take(100).find(is_free).context("no loopback port is free")
}

/// A running server. Dropping it kills it, and removes its files.
pub(super) struct Server<'a> {
    contender: &'a Contender,
    daemon: Daemon,
    pub(super) address: SocketAddr,
    process: Child,
    dir: TempDir,
}

impl Server<'_> {
    pub(super) fn pid(&self) -> u32 {
        self.process.id()
    }

    pub(super) fn connect(&self) -> Result<Connection> {
        Connection::open(self.address)
    }

    /// Its address as commands and directives take it.
    pub(super) fn host_and_port(&self) -> String {
        format!("{} {}", self.address.ip(), self.address.port())
    }

    /// Whether it is a replica of `master` whose link is up.
    pub(super) fn follows(&self, master: SocketAddr) -> Result<bool> {
        let info = Info::parse(&self.connect()?.text("INFO replication")?);
        Ok(info.is_linked() && info.get("master_host") == Some(&master.ip().to_string()))
    }

    pub(super) fn is_running(&mut self) -> bool {
        matches!(self.process.try_wait(), Ok(None))
    }

    pub(super) fn terminate(&self) {
        daemon::send_signal(self.pid(), libc::SIGTERM);
    }

    /// Its sockets stay open, and nothing answers.
    pub(super) fn freeze(&self) {
        daemon::send_signal(self.pid(), libc::SIGSTOP);
    }

    pub(super) fn kill(&mut self) {
        // These fail only if it has ended already.
        _ = self.process.kill();
        _ = self.process.wait();
    }

    pub(super) fn restart_without_data(&mut self) -> Result<()> {
        self.kill();
        // There is none unless it has been a replica.
        _ = fs::remove_file(self.dir.path().join("dump.rdb"));
        self.process = self.contender.spawn(self.daemon, self.dir.path())?;
        self.await_start()
    }

    fn await_start(&mut self) -> Result<()> {
        wait_for("a server to start", || {
            Ok(!self.is_running() || self.connect()?.field("INFO", "loading")? != "1")
        })?;
        if !self.is_running() {
            bail!("it did not start:\n{}", fs::read_to_string(self.dir.path().join("log"))?);
        }
        Ok(())
    }
}

impl Drop for Server<'_> {
    fn drop(&mut self) {
        self.kill();
    }
}
