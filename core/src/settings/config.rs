//! The settings of a running daemon, and the `CONFIG` command's work on them.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::{ArcSwap, Guard};
use tokio::sync::watch;

use super::arguments::Arguments;
use super::daemon::Daemon;
use super::directive::{Directive, Error, Origin, Word};
use super::load;
use super::row::Change;
use super::source::{Source, Stored};
use super::syntax::Parsed;
use super::table::{ROWS, Row, Settings, row_named};
use super::unsupported::Unsupported;
use crate::acl::Users;
use crate::daemon::descriptors;
use crate::rt::sync::Mutex;
use crate::tls::Certificates;
use crate::{command, glob, logging};

/// A change that could not be put into effect.
#[derive(Debug)]
pub struct Veto {
    /// The setting to blame.
    pub setting: &'static str,
    /// Why, for the client.
    pub reason: String,
}

/// The live settings, shared by all of a daemon's threads.
pub struct Config {
    daemon: Daemon,
    current: ArcSwap<Settings>,
    /// Held from reading the settings to replacing them, so that no change is lost.
    changing: Mutex<()>,
    changes: watch::Sender<Arc<Settings>>,
    set_by_client: AtomicBool,
    /// Whether a client has changed users that belong in the configuration file, since it was written.
    has_unsaved_users: AtomicBool,
    is_stored_in_file: AtomicBool,
    /// Held while writing to disk, so that older settings never replace newer ones.
    storing: Mutex<()>,
    source: Source,
    pub(crate) certificates: Certificates,
}

impl fmt::Debug for Config {
    /// Leaves out the source, which holds passwords as plain words.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("settings", &self.snapshot()).finish_non_exhaustive()
    }
}

impl Config {
    /// Settings that came from no file.
    pub fn new(daemon: Daemon, settings: Settings) -> Self {
        Self::with_source(daemon, Source::none(daemon, &settings), settings)
    }

    /// Reads the file and the flags of a command line, and any state saved in `dir`.
    pub fn from_arguments(daemon: Daemon, arguments: &Arguments) -> Result<Self, Error> {
        let (source, settings) = Source::load(daemon, arguments)?;
        let origin = source.file.as_deref().map_or(Origin::Flags, |f| Origin::File(f.into()));
        let certificates = Certificates::load(&settings).map_err(|cause| origin.error(cause))?;
        let config = Self::with_source(daemon, source, settings);
        config.certificates.install(certificates);
        Ok(config)
    }

    fn with_source(daemon: Daemon, source: Source, settings: Settings) -> Self {
        let settings = Arc::new(settings);
        Self {
            daemon,
            current: ArcSwap::new(Arc::clone(&settings)),
            changing: Mutex::new(()),
            changes: watch::Sender::new(settings),
            set_by_client: AtomicBool::new(false),
            has_unsaved_users: AtomicBool::new(false),
            is_stored_in_file: AtomicBool::new(false),
            storing: Mutex::new(()),
            source,
            certificates: Certificates::default(),
        }
    }

    /// The daemon that these settings are for.
    pub fn daemon(&self) -> Daemon {
        self.daemon
    }

    /// The current settings, without a lock or a shared counter. Hold them briefly.
    pub fn load(&self) -> Guard<Arc<Settings>> {
        self.current.load()
    }

    /// The current settings, to keep.
    pub fn snapshot(&self) -> Arc<Settings> {
        self.current.load_full()
    }

    /// A receiver that is woken by each later change.
    pub fn subscribe(&self) -> watch::Receiver<Arc<Settings>> {
        self.changes.subscribe()
    }

    /// The `sentinel ...` directives that the daemon started with, in order.
    pub fn sentinel_directives(&self) -> &[Directive] {
        &self.source.sentinel
    }

    /// The configuration file's absolute path.
    pub fn file(&self) -> Option<&Path> {
        self.source.file.as_deref()
    }

    /// Whether the last save went to the configuration file itself.
    pub(crate) fn is_stored_in_file(&self) -> bool {
        self.is_stored_in_file.load(Ordering::Relaxed)
    }

    /// What the operator should be told about the configuration.
    pub(crate) fn notices(&self) -> &[String] {
        &self.source.notices
    }

    /// Changes settings on the daemon's own behalf, as `REPLICAOF` does.
    pub fn update(&self, change: impl FnOnce(&mut Settings)) {
        let _changing = self.changing.lock();
        let mut settings = Settings::clone(&self.load());
        change(&mut settings);
        self.publish(settings);
    }

    /// Changes the users, or on an error leaves them as they are.
    pub(crate) fn change_users<T>(
        &self,
        change: impl FnOnce(&Settings, &mut Users) -> command::Result<T>,
    ) -> command::Result<T> {
        let _changing = self.changing.lock();
        let old = self.snapshot();
        let mut new = Settings::clone(&old);
        let outcome = change(&old, &mut new.extras.users)?;
        self.set_by_client.fetch_or(old.aclfile.is_none(), Ordering::Relaxed);
        self.publish(new);
        self.has_unsaved_users.fetch_or(old.aclfile.is_none(), Ordering::Relaxed);
        Ok(outcome)
    }

    fn publish(&self, settings: Settings) {
        let settings = Arc::new(settings);
        if self.current.swap(Arc::clone(&settings)).loglevel != settings.loglevel {
            logging::set_level(settings.loglevel);
        }
        self.changes.send_replace(settings);
    }

    /// `CONFIG GET`: each name or alias that matches a pattern, with its value.
    pub fn get<'a>(&self, patterns: impl IntoIterator<Item = &'a [u8]>) -> Vec<(String, Word)> {
        let patterns: Vec<_> = patterns.into_iter().map(<[u8]>::to_ascii_lowercase).collect();
        let wanted = |name: &str| patterns.iter().any(|p| glob::matches(p, name.as_bytes()));
        let settings = self.load();
        let names = ROWS.iter().flat_map(|row| row.names().map(move |name| (name, row)));
        let ours = names.filter(|(name, _)| wanted(name));
        let ours = ours.map(|(name, row)| (name.to_owned(), row.value(&settings)));
        let unsupported = Unsupported::all().filter(|unsupported| wanted(unsupported.name));
        ours.chain(unsupported.map(|f| (f.name.to_owned(), f.value(&settings)))).collect()
    }

    /// `CONFIG SET`: changes every setting or none. `local` says that the client came over
    /// loopback or the Unix socket.
    ///
    /// `apply` is given the old and the new settings before anyone else sees the new, to put
    /// them into effect or refuse them. It must not call [`Self::update`] or [`Self::set`].
    pub fn set<'a>(
        &self,
        pairs: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        local: bool,
        apply: impl FnOnce(&Settings, &Settings) -> Result<(), Veto>,
    ) -> command::Result {
        let _changing = self.changing.lock();
        let old = self.snapshot();
        let mut new = Settings::clone(&old);
        let mut seen = Vec::new();
        for (name, value) in pairs {
            let name = String::from_utf8_lossy(name);
            let target = Target::named(&name.to_ascii_lowercase()).ok_or_else(|| unknown(&name))?;
            match target.change() {
                Change::Fixed => Err("can't set immutable config".into()),
                Change::Protected if !old.enable_protected_configs.allows(local) => {
                    Err("can't set protected config".into())
                }
                _ if seen.iter().any(|t: &Target| t.name() == target.name()) => {
                    Err("duplicate parameter".into())
                }
                _ => target.set(&mut new, value),
            }
            .map_err(|cause| failed(&name, cause))?;
            seen.push(target);
        }
        // Even an unchanged value has the files read again, as in Redis.
        let about_tls = seen.iter().map(Target::name).find(|name| name.contains("tls"));
        let reload = |name| {
            let unusable = |cause| format!("Unable to update TLS configuration: {cause}");
            Certificates::load(&new).map_err(|cause| failed(name, unusable(cause)))
        };
        let certificates = about_tls.map(reload).transpose()?;
        apply(&old, &new).map_err(|veto| failed(veto.setting, veto.reason))?;
        certificates.into_iter().for_each(|loaded| self.certificates.install(loaded));
        for target in seen.iter().filter(|target| !target.affects(self.daemon)) {
            tracing::warn!("{} is set, but has no effect in {}", target.name(), self.daemon.name());
        }
        self.publish(new);
        self.set_by_client.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// `CONFIG REWRITE`: brings the file up to date with the settings. Blocks on the disk.
    ///
    /// If the file is read-only, a node's role is kept in `dir` instead. That is an error only
    /// if `CONFIG SET` has made changes, which cannot be kept.
    pub fn rewrite(&self) -> command::Result {
        if self.source.file.is_none() {
            return Err(command::Error::err("The server is running without a config file"));
        }
        let cause = match self.store(None) {
            Err(error) => error.to_string(),
            Ok(Stored::InStateFile) if self.set_by_client.load(Ordering::Relaxed) => {
                "the file is read-only, so the role is saved but CONFIG SET's changes are not"
                    .into()
            }
            Ok(_) => return Ok(()),
        };
        tracing::warn!("CONFIG REWRITE failed: {cause}");
        Err(command::Error::err(format!("Rewriting config file: {cause}")))
    }

    /// Replaces every `sentinel ...` directive, durably. Each line is the words after `sentinel`.
    /// Blocks on the disk.
    ///
    /// They go to the configuration file, or to a state file in `dir` if that is read-only or
    /// absent. Either way [`Self::sentinel_directives`] has them at the next start.
    pub fn rewrite_sentinel(&self, lines: &[Vec<Word>]) -> io::Result<()> {
        self.store(Some(&self.source.secrets.conceal(lines))).map(drop)
    }

    fn store(&self, sentinel: Option<&[Vec<Word>]>) -> io::Result<Stored> {
        let _storing = self.storing.lock();
        let had_unsaved_users = self.has_unsaved_users.swap(false, Ordering::Relaxed);
        let stored = self.source.store(&self.snapshot(), sentinel);
        let is_in_file = matches!(stored, Ok(Stored::InFile));
        self.is_stored_in_file.store(is_in_file, Ordering::Relaxed);
        self.has_unsaved_users.fetch_or(had_unsaved_users && !is_in_file, Ordering::Relaxed);
        stored
    }

    /// Fails if [`Self::rewrite_sentinel`] has left out changes to the users.
    pub fn check_users_are_saved(&self) -> command::Result {
        if self.has_unsaved_users.load(Ordering::Relaxed) {
            return Err(command::Error::err(
                "The state is saved, but changes to users are not, since the configuration file \
                 cannot be written; keep them in an aclfile",
            ));
        }
        Ok(())
    }
}

/// What a name in `CONFIG SET` stands for.
enum Target {
    Ours(&'static Row),
    Unsupported(Unsupported),
}

impl Target {
    fn named(name: &str) -> Option<Self> {
        row_named(name).map(Self::Ours).or_else(|| Unsupported::named(name).map(Self::Unsupported))
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Ours(row) => &row.name,
            Self::Unsupported(unsupported) => unsupported.name,
        }
    }

    fn change(&self) -> Change {
        match self {
            Self::Ours(row) => row.change,
            Self::Unsupported(_) => Change::Live,
        }
    }

    fn affects(&self, daemon: Daemon) -> bool {
        matches!(self, Self::Ours(row) if row.scope.covers(daemon))
    }

    fn set(&self, settings: &mut Settings, value: &[u8]) -> Parsed<()> {
        let (old_dir, old_maxclients) = (settings.dir.clone(), settings.maxclients);
        match self {
            Self::Ours(row) => row.set(settings, value)?,
            Self::Unsupported(unsupported) => unsupported.set(settings, value)?,
        }
        match self.name() {
            "requirepass" => settings.extras.users.require(settings.requirepass.as_ref()),
            "maxclients" if settings.maxclients > old_maxclients => {
                descriptors::check_room(settings.maxclients)?;
            }
            "dir" => {
                let dir = load::directory(&old_dir.join(&settings.dir));
                settings.dir = dir.map_err(|error| error.to_string())?;
            }
            _ => {}
        }
        Ok(())
    }
}

fn unknown(name: &str) -> command::Error {
    command::Error::err(format!("Unknown option or number of arguments for CONFIG SET - '{name}'"))
}

fn failed(name: &str, cause: impl Display) -> command::Error {
    command::Error::err(format!(
        "CONFIG SET failed (possibly related to argument '{name}') - {cause}"
    ))
}
