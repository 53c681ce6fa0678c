//! Runs the machine as a daemon: sockets, scripts, the clock and the disk.

mod clients;
mod connections;
mod engine;
mod names;
mod reports;
mod scripts;

use std::collections::BTreeSet;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use standfast_core::acl;
use standfast_core::address::Address;
use standfast_core::command::Table;
use standfast_core::daemon::{self, Signals};
use standfast_core::quorum::BallotBox;
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::{BindError, Counter, Listener, Server};
use standfast_core::settings::{self, Directive, Origin};
use tokio::sync::mpsc;

use self::engine::{Engine, Input};
use self::names::Names;
use crate::config::Config;
use crate::machine::{Environment, Sentinel, Status};

/// How many inputs may wait for the machine. Whoever has more waits too.
const INPUT_QUEUE: usize = 1024;

/// Why a sentinel could not start or go on.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// A directive is wrong.
    #[error(transparent)]
    Config(#[from] settings::Error),
    /// Its port cannot be had.
    #[error(transparent)]
    Bind(#[from] BindError),
    /// Its HTTP port cannot be had.
    #[error(transparent)]
    Http(#[from] standfast_metrics::Error),
    /// It has nowhere to keep its votes.
    #[error("cannot save the sentinel's state: {0}; make the configuration file or `dir` writable")]
    Save(io::Error),
    /// The system refused it something else.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What the daemon's tasks share.
struct Shared {
    server: Arc<Server>,
    commands: Table<clients::Handler>,
    /// Only the [`Engine`] changes it, and never holds the lock while it waits.
    machine: Mutex<Sentinel>,
    inputs: mpsc::Sender<Input>,
    /// Its part in synchronous replication, which is independent of the machine.
    ballot_box: Arc<BallotBox>,
    commands_run: Counter,
    tilted: AtomicBool,
    save_failing: AtomicBool,
}

impl Shared {
    fn snapshot(&self) -> Status {
        self.machine.lock().status(rt::now())
    }
}

/// Checks the users, and the `sentinel ...` directives.
pub(crate) fn check(config: &settings::Config) -> Result<(), settings::Error> {
    let origin = config.file().map_or(Origin::Flags, |file| Origin::File(file.into()));
    acl::check(&config.load(), &clients::commands()).map_err(|cause| origin.error(cause))?;
    read_directives(config).map(drop)
}

/// Runs a sentinel until it is told to stop.
pub(crate) fn serve(config: Arc<settings::Config>) -> Result<(), Error> {
    let settings = config.snapshot();
    let listener = Listener::bind(&settings)?;
    let environment = Environment {
        port: settings.replication_port(),
        own_password: settings.requirepass.clone(),
        failover_on_crash: settings.failover_on_crash,
        seed: fastrand::u64(..),
        is_executable,
    };
    let mut state = read_directives(&config)?;
    state.id.get_or_insert_with(standfast_core::id::Id::random);
    state.options.loglevel = engine::loglevel(&config);
    engine::write(&config, &state).map_err(Error::Save)?;

    let ballot_box = BallotBox::open_for_sentinel(&config)?;
    let mut machine = Sentinel::new(state, environment, rt::now());
    machine.restore_identities(|name| ballot_box.group_named(name));

    let (inputs, receiver) = mpsc::channel(INPUT_QUEUE);
    let commands = clients::commands();
    let shared = Arc::new(Shared {
        server: Server::new(Arc::clone(&config), &commands),
        commands,
        machine: Mutex::new(machine),
        inputs,
        ballot_box,
        commands_run: Counter::default(),
        tilted: AtomicBool::new(false),
        save_failing: AtomicBool::new(false),
    });
    standfast_metrics::serve(config, shared.clone())?;
    let runtime = rt::Builder::new_current_thread().enable_all().build()?;
    // Dropping the runtime waits for a save that is under way.
    runtime.block_on(run(listener, Engine::new(Arc::clone(&shared), receiver), shared))
}

async fn run(listener: Listener, mut engine: Engine, shared: Arc<Shared>) -> Result<(), Error> {
    let mut signals = Signals::new()?;
    let (id, port) = (shared.snapshot().id, shared.server.config.load().main_port());
    tracing::info!("Sentinel {id} is ready to accept connections on port {port}");
    daemon::ready();
    rt::spawn_supervised("seeds", follow_seeds(Arc::clone(&shared)));
    let server = Arc::clone(&shared.server);
    let clients = listener.serve(server, move |client| clients::serve(client, Arc::clone(&shared)));
    tokio::select! {
        error = clients => return Err(error.into()),
        () = rt::supervised("sentinel", engine.run()) => tracing::warn!("Shutting down at a client's request"),
        signal = signals.next() => tracing::warn!("Shutting down on a signal: {signal:?}"),
    }
    daemon::stopping();
    Ok(())
}

/// Keeps the machine told what the `sentinel-seeds` resolve to.
async fn follow_seeds(shared: Arc<Shared>) {
    const PERIOD: Duration = Duration::from_secs(1);
    let (seeds, mut names) = (shared.server.config.load().sentinel_seeds.clone(), Names::system());
    if seeds.is_empty() {
        return;
    }
    loop {
        let mut addresses = BTreeSet::new();
        for seed in &seeds {
            let ips = tokio::time::timeout(PERIOD, names.resolve(&seed.host)).await;
            addresses.extend(
                ips.into_iter().flatten().map(|ip| Address::new(ip.to_string(), seed.port)),
            );
        }
        if shared.inputs.send(Input::Seeds(addresses)).await.is_err() {
            return;
        }
        tokio::time::sleep(PERIOD).await;
    }
}

fn read_directives(config: &settings::Config) -> Result<Config, settings::Error> {
    let directives = config.sentinel_directives();
    let text = |directive: &Directive| {
        let words = directive.words.iter().cloned().map(String::from_utf8);
        words.collect::<Result<_, _>>().map_err(|_| directive.error("must be UTF-8 text"))
    };
    let lines = directives.iter().map(text).collect::<Result<Vec<_>, _>>()?;
    Config::from_directives(&lines, is_executable).map_err(|e| directives[e.index].error(e))
}

fn is_executable(path: &str) -> bool {
    rt::fs::metadata(path)
        .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}
