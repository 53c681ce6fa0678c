//! One process of a local deployment, with its directory.

use std::cell::RefCell;
use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::{fmt, io, path};

use anyhow::{Context, Result, anyhow, bail};
use standfast_bus::PORT_OFFSET as BUS_OFFSET;
use standfast_cluster::admin::{self, Session};
use standfast_core::address::Address;
use standfast_core::durable;
use standfast_core::info::Info;
use standfast_core::settings::Daemon;
use tokio::time::{Duration, Instant, sleep};

use super::daemon::{self, send_signal};
use super::{Options, POLL};

pub(super) const HOST: Ipv4Addr = Ipv4Addr::LOCALHOST;
pub(super) const CONFIG: &str = "standfast.conf";
const LOG: &str = "standfast.log";
const HTTP_OFFSET: u16 = 1000;
/// How long a step of starting may take, not counting the time that loading data takes.
const START_PATIENCE: Duration = Duration::from_secs(60);
const SAVE_PATIENCE: Duration = Duration::from_secs(3600);

/// The directives that `up` writes anew on each start. It keeps all others.
const MANAGED: [&str; 7] =
    ["port", "bind", "dir", "replicaof", "slaveof", "sentinel", "sync-replication"];

pub(super) struct Member {
    pub(super) name: String,
    pub(super) address: Address,
    daemon: Daemon,
    sync: bool,
    dir: PathBuf,
    http_port: Option<u16>,
    child: RefCell<Option<Child>>,
}

impl Member {
    pub(super) fn new(daemon: Daemon, name: String, options: &Options, port: u16) -> Self {
        let (address, dir) = (Address::new(HOST.to_string(), port), options.dir.join(&name));
        // A daemon does without HTTP if that port is taken.
        let http_port = port.checked_add(HTTP_OFFSET).filter(|&port| probe(port).is_ok());
        Self {
            name,
            address,
            daemon,
            sync: options.sync,
            dir,
            http_port,
            child: RefCell::new(None),
        }
    }

    /// Whether it holds data, and replicates it synchronously.
    fn is_copy(&self) -> bool {
        self.sync && self.daemon != Daemon::Sentinel
    }

    pub(super) fn require_free_ports(&self) -> Result<()> {
        let port = self.address.port;
        let bus = (self.daemon == Daemon::Cluster).then(|| port.checked_add(BUS_OFFSET));
        for port in [Some(port)].into_iter().chain(bus) {
            let port = port.context("the cluster bus needs PORT + 10000; lower --base-port")?;
            probe(port).map_err(|error| {
                let state =
                    if error.kind() == io::ErrorKind::AddrInUse { "taken" } else { "unusable" };
                anyhow!(
                    "port {port}, for {}, is {state} ({error}); choose another --base-port",
                    self.name
                )
            })?;
        }
        Ok(())
    }

    /// The text of a file in its directory. A missing file is empty.
    pub(super) fn read(&self, file: &str) -> Result<String> {
        let path = self.dir.join(file);
        match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
            text => text.with_context(|| format!("cannot read {}", path.display())),
        }
    }

    pub(super) fn write(&self, file: &str, text: &str) -> Result<()> {
        let path = self.dir.join(file);
        let written =
            fs::create_dir_all(&self.dir).and_then(|()| durable::write(&path, text.as_bytes()));
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Writes its configuration: its address, what the file had besides [`MANAGED`] directives
    /// (or `initial`, the first time), and then `lines`.
    pub(super) fn configure(&self, initial: &str, lines: &str) -> Result<()> {
        let earlier = self.read(CONFIG)?;
        self.carry_over(&earlier).with_context(|| format!("cannot use {}", self.dir.display()))?;
        let is_managed = |line: &str| {
            let directive = line.split_whitespace().next().unwrap_or_default();
            MANAGED.iter().any(|managed| managed.eq_ignore_ascii_case(directive))
        };
        let kept = if earlier.is_empty() { initial } else { &earlier }.lines();
        let kept: String =
            kept.filter(|line| !is_managed(line)).flat_map(|line| [line, "\n"]).collect();
        let (port, sync) =
            (self.address.port, if self.is_copy() { "sync-replication yes\n" } else { "" });
        self.write(CONFIG, &format!("port {port}\nbind {HOST}\n{kept}{sync}{lines}"))
    }

    /// Some files have the port in their names, which may have changed since `earlier` was written.
    fn carry_over(&self, earlier: &str) -> io::Result<()> {
        let file =
            |port: &dyn fmt::Display, kind: &str| self.dir.join(format!("standfast-{port}.{kind}"));
        let Some(old) = earlier.lines().find_map(|line| line.strip_prefix("port ")) else {
            return Ok(());
        };
        for kind in
            ["copy", "votes", "watched"].into_iter().filter(|kind| file(&old, kind).exists())
        {
            if kind == "votes" && !self.sync {
                // After a run without `--sync`, no node would be a copy that the votes know.
                fs::remove_file(file(&old, kind))?;
            } else {
                fs::rename(file(&old, kind), file(&self.address.port, kind))?;
            }
        }
        Ok(())
    }

    pub(super) fn spawn(&self) -> Result<()> {
        let spawn = || {
            let log = File::options().create(true).append(true).open(self.dir.join(LOG))?;
            let mut command = daemon::command(self.daemon)?;
            command.arg(path::absolute(self.dir.join(CONFIG))?).current_dir(&self.dir);
            command.stdout(log.try_clone()?).stderr(log).spawn()
        };
        self.child.replace(Some(spawn().with_context(|| format!("cannot start {self}"))?));
        Ok(())
    }

    /// Waits until its `INFO` satisfies `condition`.
    pub(super) async fn await_info(
        &self,
        session: &Session,
        what: &str,
        condition: impl Fn(&Info) -> bool,
    ) -> Result<()> {
        let mut since = Instant::now();
        loop {
            self.require_alive()?;
            match session.info(&self.address, &["INFO"]).await {
                Ok(info) if info.get("loading") == Some("1") => since = Instant::now(),
                Ok(info) if condition(&info) => return Ok(()),
                Ok(info) if info.get("master_sync_in_progress") == Some("1") => {
                    since = Instant::now()
                }
                Err(admin::Error::Denied { .. }) => {
                    bail!(
                        "{self} wants a password; take it out of {}",
                        self.dir.join(CONFIG).display()
                    )
                }
                _ if since.elapsed() > START_PATIENCE => {
                    bail!("{self} did not {what}; see {}", self.dir.join(LOG).display())
                }
                _ => {}
            }
            sleep(POLL).await;
        }
    }

    /// With `--sync`, waits until it is in the in-sync set, and serves or follows.
    pub(super) async fn await_membership(&self, session: &Session) -> Result<()> {
        let is_member = |info: &Info| {
            let is_at_work = info.get("sync_state") == Some("serving") || info.is_linked();
            info.get("sync_member") == Some("1") && is_at_work
        };
        if self.is_copy() {
            self.await_info(session, "get in sync", is_member).await
        } else {
            Ok(())
        }
    }

    pub(super) fn require_alive(&self) -> Result<()> {
        let Some(status) = self.exit_status() else { return Ok(()) };
        let log = fs::read(self.dir.join(LOG)).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let last = log.lines().next_back().unwrap_or("(nothing)");
        bail!(
            "{self} has ended ({status}). The last line of {}:\n{last}",
            self.dir.join(LOG).display()
        )
    }

    /// What it says about replication, if it runs and answers.
    pub(super) async fn replication(&self, session: &Session) -> Option<Info> {
        self.pid()?;
        session.info(&self.address, &["INFO", "replication"]).await.ok()
    }

    pub(super) async fn role(&self, session: &Session) -> Option<&'static str> {
        if self.daemon == Daemon::Sentinel {
            return Some("sentinel");
        }
        let is_master = self.replication(session).await?.get("role")? == "master";
        Some(if is_master { "master" } else { "replica" })
    }

    pub(super) fn status_url(&self) -> Option<String> {
        Some(format!("http://{HOST}:{}/", self.http_port?))
    }

    /// Its process ID, while it runs.
    pub(super) fn pid(&self) -> Option<u32> {
        let pid = self.child.borrow().as_ref()?.id();
        self.exit_status().is_none().then_some(pid)
    }

    pub(super) fn exit_status(&self) -> Option<ExitStatus> {
        self.child.borrow_mut().as_mut()?.try_wait().ok().flatten()
    }

    pub(super) fn signal(&self, signal: libc::c_int) {
        if let Some(pid) = self.pid() {
            send_signal(pid, signal);
        }
    }

    /// Ends it at once. For a sentinel this loses nothing, as its state is always on disk.
    pub(super) fn kill(&self) {
        if let Some(child) = self.child.borrow_mut().as_mut() {
            _ = child.kill();
            _ = child.wait();
        }
    }

    /// Has it save its data and exit, and waits for that.
    async fn shut_down(&self, session: &Session) -> Result<()> {
        if self.pid().is_none() {
            return Ok(());
        }
        match session.with_more_time(SAVE_PATIENCE).call(&self.address, &["SHUTDOWN", "SAVE"]).await
        {
            Err(error) if error.says("Errors trying to SHUTDOWN") => {
                bail!("{self} could not save its data; see {}", self.dir.join(LOG).display())
            }
            // Success closes the connection, and looks like a node that is not listening yet.
            _ => self.signal(libc::SIGTERM),
        }
        while self.pid().is_some() {
            sleep(POLL / 5).await;
        }
        Ok(())
    }
}

/// Shuts down the replicas and then the masters, so that no replica sees its master go and
/// takes over. One that fails to save does not keep the others from saving.
pub(super) async fn shut_down_all(nodes: &[Member], session: &Session) -> Result<()> {
    let mut order = Vec::new();
    for node in nodes {
        order.push((node.role(session).await == Some("master"), node));
    }
    order.sort_by_key(|&(is_master, _)| is_master);
    let mut outcome = Ok(());
    for (_, node) in order {
        outcome = outcome.and(node.shut_down(session).await);
    }
    outcome
}

fn probe(port: u16) -> io::Result<()> {
    TcpListener::bind((HOST, port)).map(drop)
}

impl Drop for Member {
    fn drop(&mut self) {
        self.kill();
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.address)
    }
}
