//! The settings of a running daemon, and the `CONFIG` command's work on them.

use std::fmt::Display;
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::row::{Change, Row};
use super::table::ROWS;
use super::{Daemon, Directive, Settings, Word};
use crate::{command, glob};

/// A change that could not be put into effect.
#[derive(Debug)]
pub struct Veto {
    /// The setting to blame.
    pub setting: &'static str,
    /// Why, for the client.
    pub reason: String,
}

/// The live settings, shared by all of a daemon's threads.
#[derive(Debug)]
pub struct Config {
    daemon: Daemon,
    current: ArcSwap<Settings>,
    /// Held from reading the settings to replacing them, so that no change is lost.
    changing: Mutex<()>,
    changes: watch::Sender<Arc<Settings>>,
    sentinel_directives: Vec<Directive>,
}

impl Config {
    /// Settings that came from no file.
    pub fn new(daemon: Daemon, settings: Settings) -> Self {
        let settings = Arc::new(settings);
        Self {
            daemon,
            current: ArcSwap::new(Arc::clone(&settings)),
            changing: Mutex::new(()),
            changes: watch::Sender::new(settings),
            sentinel_directives: Vec::new(),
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
        &self.sentinel_directives
    }

    /// Changes settings on the daemon's own behalf, as `REPLICAOF` does.
    pub fn update(&self, change: impl FnOnce(&mut Settings)) {
        let _changing = self.changing.lock();
        let mut settings = Settings::clone(&self.load());
        change(&mut settings);
        self.publish(settings);
    }

    fn publish(&self, settings: Settings) {
        let settings = Arc::new(settings);
        self.current.store(Arc::clone(&settings));
        self.changes.send_replace(settings);
    }

    /// `CONFIG GET`: each name or alias that matches a pattern, with its value.
    pub fn get<'a>(&self, patterns: impl IntoIterator<Item = &'a [u8]>) -> Vec<(String, Word)> {
        let patterns: Vec<_> = patterns.into_iter().map(<[u8]>::to_ascii_lowercase).collect();
        let wanted = |name: &str| patterns.iter().any(|p| glob::matches(p, name.as_bytes()));
        let settings = self.load();
        let names = ROWS.iter().flat_map(|row| row.names().map(move |name| (name, row)));
        let found = names.filter(|(name, _)| wanted(name));
        found.map(|(name, row)| (name.to_owned(), row.value(&settings))).collect()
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
            let row = Row::named(&name.to_ascii_lowercase()).ok_or_else(|| unknown(&name))?;
            match row.change {
                Change::Fixed => Err(failed(&name, "can't set immutable config")),
                Change::Protected if !old.enable_protected_configs.allows(local) => {
                    Err(failed(&name, "can't set protected config"))
                }
                _ if seen.contains(&&row.name) => Err(failed(&name, "duplicate parameter")),
                _ => row.set(&mut new, value).map_err(|cause| failed(&name, cause)),
            }?;
            if !row.scope.covers(self.daemon) {
                tracing::info!("{name} has no effect in {}", self.daemon.name());
            }
            seen.push(&row.name);
        }
        apply(&old, &new).map_err(|veto| failed(veto.setting, veto.reason))?;
        self.publish(new);
        Ok(())
    }

    /// `CONFIG REWRITE`: brings the file up to date with the settings. Blocks on the disk.
    pub fn rewrite(&self) -> command::Result {
        Err(command::Error::err("The server is running without a config file"))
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
