//! The start-up and exit that the three daemons share.
//!
//! ```no_run
//! use standfast_core::{daemon, settings::Daemon};
//!
//! fn main() -> std::process::ExitCode {
//!     daemon::run(Daemon::Node, |config| -> std::io::Result<()> {
//!         println!("listening on {}", config.load().port);
//!         daemon::ready();
//!         Ok(())
//!     })
//! }
//! ```

mod alias;
mod background;
pub(crate) mod descriptors;
mod pidfile;
mod signals;
mod systemd;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

pub use alias::invoked_as;
pub use signals::{Signal, Signals};

use self::background::Launcher;
use self::pidfile::Pidfile;
use self::systemd::Systemd;
use crate::logging::{self, Escaped};
use crate::rt;
use crate::settings::{self, Arguments, Config, Daemon, Request};
use crate::{REDIS_VERSION, VERSION};

/// Those outside the process who follow its life.
struct Observers {
    launcher: Option<Launcher>,
    pidfile: Option<Pidfile>,
    systemd: Option<Systemd>,
}

static OBSERVERS: OnceLock<Observers> = OnceLock::new();

/// A daemon's whole `main`: reads the command line and the configuration, prepares the process,
/// and calls `serve`, which returns when the daemon is to exit.
///
/// Call it before any thread is started, because `daemonize` forks.
pub fn run<E: Display>(
    daemon: Daemon,
    serve: impl FnOnce(Arc<Config>) -> Result<(), E>,
) -> ExitCode {
    run_checked(daemon, |_| Ok(()), serve)
}

/// [`run`], for a daemon that has checks of its own for `--check-config` and for each start.
pub fn run_checked<E: Display>(
    daemon: Daemon,
    check: impl FnOnce(&Config) -> Result<(), settings::Error>,
    serve: impl FnOnce(Arc<Config>) -> Result<(), E>,
) -> ExitCode {
    let outcome = configure(daemon, check).and_then(|config| {
        let Some(config) = config else { return Ok(()) };
        prepare(&config)?;
        let logs_to_file = config.load().logfile.is_some();
        let outcome = serve(Arc::new(config)).map_err(|error| format!("{error:#}"));
        outcome.inspect_err(|error| {
            if logs_to_file {
                tracing::error!("{error}");
            }
        })
    });
    let observers = OBSERVERS.get();
    if let Some(pidfile) = observers.and_then(|observers| observers.pidfile.as_ref()) {
        pidfile.remove();
    }
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    let message = format!("{}: {}\n", daemon.name(), Escaped(&error));
    if let Some(launcher) = observers.and_then(|observers| observers.launcher.as_ref()) {
        launcher.fail(&message);
    }
    _ = rt::process::stderr().write_all(message.as_bytes());
    ExitCode::FAILURE
}

/// Announces that the daemon serves clients: to systemd, and to the shell that daemonized it.
pub fn ready() {
    let Some(observers) = OBSERVERS.get() else { return };
    observers.pidfile.iter().for_each(Pidfile::write);
    observers.launcher.iter().for_each(Launcher::succeed);
    notify("STATUS=Ready to accept connections\nREADY=1\n");
}

/// Announces to systemd that the daemon has begun to shut down.
pub fn stopping() {
    notify("STOPPING=1\n");
}

fn notify(state: &str) {
    if let Some(systemd) = OBSERVERS.get().and_then(|observers| observers.systemd.as_ref()) {
        systemd.notify(state);
    }
}

/// The configuration to serve with, or none if the command line only asked a question.
fn configure(
    daemon: Daemon,
    check: impl FnOnce(&Config) -> Result<(), settings::Error>,
) -> Result<Option<Config>, String> {
    let mut arguments =
        Arguments::parse(rt::process::args_os().skip(1)).map_err(|e| e.to_string())?;
    arguments.unprotected = alias::is_unprotected();
    let load = || {
        let config = Config::from_arguments(daemon, &arguments);
        config.and_then(|config| check(&config).map(|()| config)).map_err(|e| e.to_string())
    };
    let answer = match arguments.request {
        Request::Serve => return load().map(Some),
        Request::Help => settings::help(daemon),
        Request::Version if alias::is_redis() => {
            format!("Redis server v={REDIS_VERSION} standfast={VERSION}\n")
        }
        Request::Version => format!("{} {VERSION} (as Redis {REDIS_VERSION})\n", daemon.name()),
        Request::Check => {
            let config = load()?;
            let notices = config.notices().iter().map(|notice| format!("{}\n", Escaped(notice)));
            notices.collect::<String>() + "The configuration is valid.\n"
        }
    };
    // A reader that has seen enough, such as `head`, is not an error.
    _ = io::stdout().write_all(answer.as_bytes());
    Ok(None)
}

fn prepare(config: &Config) -> Result<(), String> {
    let settings = config.snapshot();
    rt::process::set_current_dir(&settings.dir)
        .map_err(|error| format!("cannot enter dir {}: {error}", settings.dir.display()))?;
    let logfile = settings.logfile.as_ref().map(|path| settings.dir.join(path));
    logging::start(settings.loglevel, logfile.clone()).map_err(|error| {
        format!("cannot open logfile {}: {error}", logfile.unwrap_or_default().display())
    })?;

    let systemd = Systemd::find(settings.supervised);
    // A service manager must keep hold of the process that it started.
    let detach = settings.daemonize && systemd.is_none();
    let launcher = detach.then(background::detach).transpose();
    let launcher = launcher.map_err(|error| format!("cannot daemonize: {error}"))?;
    let pidfile = Pidfile::claim(&settings, detach);
    _ = OBSERVERS.set(Observers { launcher, pidfile, systemd });
    if settings.logfile.is_some() {
        log_panics();
    }

    tracing::info!(
        "{} {VERSION} is starting in {}",
        config.daemon().name(),
        settings.dir.display()
    );
    config.notices().iter().for_each(|notice| tracing::warn!("{notice}"));
    descriptors::make_room(config)
}

fn log_panics() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        tracing::error!("{panic}");
        print(panic);
    }));
}
