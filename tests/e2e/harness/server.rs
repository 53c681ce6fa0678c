//! One daemon, ours or Redis's, with its own directory and ports.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{env, fs, io};

use tempfile::TempDir;

use super::{Client, Frame, Ports, Process, Response, http_get, wait_for};

/// Whose server to run. A test of any but ours must be `#[ignore]`d.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Product {
    Standfast,
    /// `redis-server` on the `PATH`.
    Redis7,
    /// Redis 7.2, the version that we answer like, at `$STANDFAST_TEST_REDIS72`.
    Redis72,
    /// Redis 8.8, at `$STANDFAST_TEST_REDIS8`.
    Redis8,
    /// Valkey 9.1, at `$STANDFAST_TEST_VALKEY9`.
    Valkey9,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Daemon {
    Node,
    Sentinel,
    Cluster,
}

impl Product {
    /// The command that runs `daemon` on the configuration file `config`.
    pub(crate) fn command(self, daemon: Daemon, config: &Path) -> Command {
        let (ours, redis_flags): (_, &[_]) = match daemon {
            Daemon::Node => ("standfast-node", &[]),
            Daemon::Sentinel => ("standfast-sentinel", &["--sentinel"]),
            Daemon::Cluster => ("standfast-cluster", &["--cluster-enabled", "yes"]),
        };
        let mut command = Command::new(match self {
            Self::Standfast => Path::new(env!("CARGO_BIN_EXE_standfast")).with_file_name(ours),
            Self::Redis7 => "redis-server".into(),
            Self::Redis72 => peer("STANDFAST_TEST_REDIS72", "redis-7.2"),
            Self::Redis8 => peer("STANDFAST_TEST_REDIS8", "redis-8.8"),
            Self::Valkey9 => peer("STANDFAST_TEST_VALKEY9", "valkey-9.1"),
        });
        command.arg(config);
        if self != Self::Standfast {
            command.args(redis_flags);
        }
        command
    }
}

/// The server that a variable names, or else the one that `.ci/run` has installed.
fn peer(variable: &str, name: &str) -> PathBuf {
    env::var_os(variable).map(PathBuf::from).unwrap_or_else(|| {
        env::home_dir().unwrap().join(".cache/standfast-peers").join(name).join("bin/redis-server")
    })
}

/// A daemon on loopback. Its directory and ports stay its own over restarts.
pub(crate) struct Server {
    // Every run so far, for its log. First, so that it is killed before its directory goes.
    runs: Vec<Process>,
    daemon: Daemon,
    product: Product,
    config: PathBuf,
    flags: Vec<String>,
    environment: Vec<(&'static str, PathBuf)>,
    ip: Ipv4Addr,
    ports: Ports,
    dir: TempDir,
}

impl Server {
    /// Starts a data server with these configuration lines, and waits until it answers.
    #[track_caller]
    pub(crate) fn node(product: Product, lines: &[&str]) -> Self {
        Self::prepare(Daemon::Node, product, lines).started()
    }

    /// Starts a sentinel with these configuration lines, and waits until it answers.
    #[track_caller]
    pub(crate) fn sentinel(product: Product, lines: &[&str]) -> Self {
        Self::prepare(Daemon::Sentinel, product, lines).started()
    }

    /// Starts a lone cluster node with these configuration lines, and waits until it answers.
    #[track_caller]
    pub(crate) fn cluster(product: Product, lines: &[&str]) -> Self {
        Self::prepare(Daemon::Cluster, product, lines).started()
    }

    /// Makes the directory and the configuration file, but starts nothing. The file sets `port`,
    /// `bind` and `dir`, and then has `lines`.
    pub(crate) fn prepare(daemon: Daemon, product: Product, lines: &[&str]) -> Self {
        let (dir, ports) = (TempDir::with_prefix("standfast-").unwrap(), Ports::reserve(1));
        let mut text = format!("port {}\nbind 127.0.0.1\ndir {:?}\n", ports.first(), dir.path());
        if product != Product::Standfast && daemon != Daemon::Sentinel {
            // Or Redis would wait five seconds for more replicas before each full sync.
            text += "repl-diskless-sync-delay 0\n";
        }
        text.extend(lines.iter().flat_map(|line| [line, "\n"]));
        let config = dir.path().join("server.conf");
        fs::write(&config, text).unwrap();
        let (runs, flags, environment) = Default::default();
        let ip = Ipv4Addr::LOCALHOST;
        Self { runs, daemon, product, config, flags, environment, ip, ports, dir }
    }

    /// From the next start on, uses this file of its directory as the configuration.
    pub(crate) fn use_config(&mut self, name: &str, text: impl AsRef<[u8]>) {
        self.config = self.dir().join(name);
        fs::write(&self.config, text).unwrap();
    }

    /// Adds a line to the configuration file.
    pub(crate) fn configure(&self, line: &str) {
        let text = fs::read_to_string(&self.config).unwrap();
        fs::write(&self.config, format!("{text}{line}\n")).unwrap();
    }

    /// Prepares a server at another address, with copies of these files.
    pub(crate) fn moved(&self, files: &[&str], lines: &[&str]) -> Self {
        let moved = Self::prepare(self.daemon, self.product, lines);
        for file in files {
            fs::copy(self.dir().join(file), moved.dir().join(file)).unwrap();
        }
        moved
    }

    /// From the next start on, passes these arguments after the configuration file.
    pub(crate) fn use_flags(&mut self, flags: &[&str]) {
        self.flags = flags.iter().map(ToString::to_string).collect();
    }

    /// From the next start on, names a file of its directory in this environment variable.
    pub(crate) fn export_path(&mut self, variable: &'static str, file: &str) -> PathBuf {
        let path = self.dir().join(file);
        self.environment.push((variable, path.clone()));
        path
    }

    #[track_caller]
    pub(crate) fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Starts it, and waits until it answers with anything but `-LOADING`.
    #[track_caller]
    pub(crate) fn start(&mut self) {
        self.spawn();
        let name = self.name();
        wait_for(&format!("{name} to answer"), || {
            assert!(self.is_running(), "{name} exited while starting");
            match self.try_call("PING") {
                // This refusal comes before `-LOADING`, so only the log can tell.
                Some(Frame::Error(error)) if error.starts_with("NOAUTH") => self.has_loaded(),
                Some(Frame::Error(error)) => !error.starts_with("LOADING"),
                reply => reply.is_some(),
            }
        });
    }

    /// Starts it without waiting: for a start that should fail, follow with [`Self::wait_exit`].
    #[track_caller]
    pub(crate) fn spawn(&mut self) {
        assert!(!self.is_running(), "{} is already running", self.name());
        let mut command = self.product.command(self.daemon, &self.config);
        command.args(&self.flags).envs(self.environment.clone()).current_dir(self.dir());
        self.runs.push(Process::spawn(self.name(), command));
    }

    /// SIGKILL, and waits until it is gone.
    pub(crate) fn kill(&mut self) {
        self.process().kill();
    }

    /// SIGTERM, and waits until it has exited.
    #[track_caller]
    pub(crate) fn terminate(&mut self) -> ExitStatus {
        self.process().signal(libc::SIGTERM);
        self.wait_exit()
    }

    #[track_caller]
    pub(crate) fn wait_exit(&mut self) -> ExitStatus {
        self.process().wait_exit()
    }

    /// SIGSTOP: its sockets stay open, and nothing answers.
    pub(crate) fn freeze(&mut self) {
        self.process().freeze();
    }

    /// SIGCONT.
    pub(crate) fn thaw(&mut self) {
        self.process().signal(libc::SIGCONT);
    }

    /// Kills it if it still runs, and starts it again. For a clean restart, terminate it first.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.restart_as(self.product);
    }

    /// Like [`Self::restart`], with another product on the same files and ports.
    #[track_caller]
    pub(crate) fn restart_as(&mut self, product: Product) {
        self.kill();
        self.product = product;
        self.start();
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.runs.last_mut().is_some_and(|run| run.exit_status().is_none())
    }

    /// Its latest run.
    pub(crate) fn process(&mut self) -> &mut Process {
        self.runs.last_mut().expect("the server was started")
    }

    /// That of its latest run.
    pub(crate) fn process_id(&self) -> u32 {
        self.runs.last().expect("the server was started").id()
    }

    pub(crate) fn product(&self) -> Product {
        self.product
    }

    pub(crate) fn port(&self) -> u16 {
        self.ports.first()
    }

    pub(crate) fn ip(&self) -> Ipv4Addr {
        self.ip
    }

    /// The name that [`super::Names`] publishes it under.
    pub(crate) fn hostname(&self) -> String {
        format!("host-{}.test", self.port())
    }

    /// `IP:PORT`.
    pub(crate) fn address(&self) -> String {
        format!("{}:{}", self.ip, self.port())
    }

    /// The configuration line, and the command, that makes another server its replica.
    pub(crate) fn replicaof(&self) -> String {
        format!("replicaof {} {}", self.ip, self.port())
    }

    pub(crate) fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub(crate) fn config(&self) -> &Path {
        &self.config
    }

    /// What all of its runs have printed.
    pub(crate) fn log(&self) -> String {
        self.runs.iter().map(Process::output).collect()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) {
        wait_for(&format!("{} to log {text:?}", self.name()), || self.log().contains(text));
    }

    /// A new connection.
    #[track_caller]
    pub(crate) fn client(&self) -> Client {
        self.try_client().expect("the server accepts a connection")
    }

    pub(crate) fn try_client(&self) -> io::Result<Client> {
        Client::connect_at(self.ip, self.port())
    }

    /// One command on a new connection, or `None` if that fails: for use in conditions.
    pub(crate) fn try_call(&self, line: &str) -> Option<Frame> {
        self.try_client().ok()?.try_call(line).ok()
    }

    /// Waits until `INFO` has this field with this value.
    #[track_caller]
    pub(crate) fn wait_for_info(&self, field: &str, value: &str) {
        wait_for(&format!("{field}:{value} on {}", self.name()), || {
            let found = self.try_client().ok().and_then(|mut c| c.try_info(field));
            found.as_deref() == Some(value)
        });
    }

    /// A GET on its default HTTP port.
    #[track_caller]
    pub(crate) fn http_get(&self, path: &str) -> Response {
        http_get(self.port() + 1000, path).expect("the server answers HTTP")
    }

    /// Whether the log, unless it goes elsewhere, says that the data has been loaded.
    fn has_loaded(&mut self) -> bool {
        let log = self.process().output().to_lowercase();
        self.daemon == Daemon::Sentinel
            || !log.contains("starting")
            || log.contains("ready to accept")
    }

    fn name(&self) -> String {
        format!("{:?} {:?} on port {}", self.product, self.daemon, self.port())
    }
}

/// Gives each server an address of its own in `127.0.SUBNET.0/24`, from its next start on. Like a
/// pod, it keeps its port and its files.
pub(crate) fn renumber<'a>(servers: impl IntoIterator<Item = &'a mut Server>, subnet: u8) {
    for (server, number) in servers.into_iter().zip(1..) {
        server.ip = Ipv4Addr::new(127, 0, subnet, number);
        server.configure(&format!("bind {0}\nbind-source-addr {0}", server.ip));
    }
}
