//! Where a daemon's configuration came from, and so where changes to it go.

use std::io;
use std::path::PathBuf;

use super::arguments::Arguments;
use super::daemon::Daemon;
use super::directive::{Directive, Error, Word, subject};
use super::external_secret::SentinelSecrets;
use super::load::Loader;
use super::rewrite;
use super::state::{self, StateFile};
use super::table::{Row, Settings, row_named};
use crate::rt;

/// What the files and flags said.
pub(super) struct Source {
    daemon: Daemon,
    /// The configuration file, by its absolute path.
    pub file: Option<PathBuf>,
    /// What relative paths in it start from.
    start_dir: PathBuf,
    state: StateFile,
    /// A flag or an included file names a master, which a rewrite would then name twice.
    monitors_elsewhere: bool,
    pub sentinel: Vec<Directive>,
    pub secrets: SentinelSecrets,
    pub notices: Vec<String>,
}

/// Where a rewrite went.
pub(super) enum Stored {
    InFile,
    /// Only the role or the sentinel's state was kept.
    InStateFile,
}

impl Source {
    /// The source of settings that were made in code.
    pub(super) fn none(daemon: Daemon, settings: &Settings) -> Self {
        Self {
            daemon,
            file: None,
            start_dir: PathBuf::new(),
            state: state_file(daemon, settings, &[]),
            monitors_elsewhere: false,
            sentinel: Vec::new(),
            secrets: SentinelSecrets::default(),
            notices: Vec::new(),
        }
    }

    /// Reads the file, standard input, the flags and the state file, in that order.
    pub(super) fn load(daemon: Daemon, arguments: &Arguments) -> Result<(Self, Settings), Error> {
        // If the working directory is gone, absolute paths still work.
        let start_dir = rt::process::current_dir().unwrap_or_else(|_| ".".into());
        let file = arguments.file.as_ref().map(|file| start_dir.join(file));
        let mut loader = Loader::new(daemon, Settings::for_daemon(daemon), &start_dir);
        loader.settings.protected_mode &= !arguments.unprotected;
        loader.read_all(file.as_deref(), arguments)?;
        let notices = loader.finish()?;
        let Loader { mut settings, sentinel, .. } = loader;
        let state = state_file(daemon, &settings, &sentinel);
        let monitors_elsewhere = sentinel.iter().any(|directive| {
            subject(&directive.words).0 == b"monitor" && directive.origin.file() != file.as_deref()
        });
        let secrets = SentinelSecrets::default();
        let mut source =
            Self { daemon, file, start_dir, state, monitors_elsewhere, sentinel, secrets, notices };
        source.restore(&mut settings)?;
        source.secrets = SentinelSecrets::fetch(&mut source.sentinel, &settings.dir)?;
        Ok((source, settings))
    }

    fn restore(&mut self, settings: &mut Settings) -> Result<(), Error> {
        // A node without a file never saves its role, and a cluster node's is in `nodes.conf`.
        let keeps_role = self.daemon == Daemon::Node && self.file.is_some();
        if !keeps_role && self.daemon != Daemon::Sentinel {
            return Ok(());
        }
        let Some(saved) = self.state.read()? else { return Ok(()) };
        let path = self.state.path.display();
        if !keeps_role {
            self.sentinel = state::merge_sentinel(&self.sentinel, &saved);
        } else if saved.configured == role(settings) {
            settings.replicaof = None;
            for directive in &saved.current {
                (replicaof().read)(settings, &directive.words).map_err(|e| directive.error(e))?;
            }
        } else {
            self.notices.push(format!("replicaof was changed, so the role in {path} is ignored"));
            return Ok(());
        }
        self.notices.push(format!("The state saved in {path} applies on top of the configuration"));
        Ok(())
    }

    /// Writes the settings, and a sentinel's directives if given, wherever they can be kept.
    pub(super) fn store(
        &self,
        settings: &Settings,
        sentinel: Option<&[Vec<Word>]>,
    ) -> io::Result<Stored> {
        let role = role(settings);
        let state = if self.daemon == Daemon::Node { Some(&role[..]) } else { sentinel };
        let file = self.file.as_deref().filter(|_| !self.monitors_elsewhere);
        if let Some(file) = file.filter(|file| rewrite::is_writable(file)) {
            match rewrite::rewrite(self.daemon, file, &self.start_dir, settings, sentinel) {
                Ok(()) => {
                    state.map(|state| self.state.retire(state)).transpose()?;
                    return Ok(Stored::InFile);
                }
                Err(error) if rewrite::is_read_only(&error) => {}
                // A typing mistake in the file must not keep a sentinel from voting.
                Err(error) if sentinel.is_some() && error.kind() == io::ErrorKind::InvalidData => {
                    tracing::warn!("Saving to {} instead: {error}", self.state.path.display());
                }
                Err(error) => return Err(error),
            }
        }
        state.map(|state| self.state.save(state)).transpose()?;
        Ok(Stored::InStateFile)
    }
}

fn state_file(daemon: Daemon, settings: &Settings, sentinel: &[Directive]) -> StateFile {
    match daemon {
        Daemon::Sentinel => {
            StateFile::new(settings, "sentinel", sentinel.iter().map(|d| d.words.clone()).collect())
        }
        Daemon::Node | Daemon::Cluster => StateFile::new(settings, "replicaof", role(settings)),
    }
}

fn replicaof() -> &'static Row {
    row_named("replicaof").expect("replicaof is in the table")
}

fn role(settings: &Settings) -> Vec<Vec<Word>> {
    (replicaof().write)(settings)
}
