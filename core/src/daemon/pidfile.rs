//! The file that tells init scripts which process to signal.

use std::path::PathBuf;

use rustix::process::{Pid, getpid, test_kill_process};

use crate::rt;
use crate::rt::fs;
use crate::settings::Settings;

/// Where scripts written for Redis look when `daemonize` is set and `pidfile` is not.
const DEFAULT: &str = "/var/run/redis.pid";

pub(super) struct Pidfile(PathBuf);

impl Pidfile {
    /// Writes the file, unless it names a live process. That may be a twin which holds our port,
    /// and it must not lose its file to a start that is about to fail.
    pub(super) fn claim(settings: &Settings, detached: bool) -> Option<Self> {
        let path = settings.pidfile.clone().or_else(|| detached.then(|| DEFAULT.into()))?;
        let pidfile = Self(settings.dir.join(path));
        if pidfile.owner().is_none_or(|pid| test_kill_process(pid).is_err()) {
            // A failure is reported once, by `write`.
            _ = pidfile.try_write();
        }
        Some(pidfile)
    }

    /// Stock configurations name a file that only root can write, so failing is not fatal.
    pub(super) fn write(&self) {
        if let Err(error) = self.try_write() {
            tracing::warn!("cannot write pidfile {}: {error}", self.0.display());
        }
    }

    pub(super) fn remove(&self) {
        if self.owner() == Some(getpid()) {
            _ = fs::remove_file(&self.0);
        }
    }

    fn try_write(&self) -> std::io::Result<()> {
        fs::write(&self.0, format!("{}\n", rt::process::id()))
    }

    fn owner(&self) -> Option<Pid> {
        let pid: i32 = fs::read_to_string(&self.0).ok()?.trim().parse().ok()?;
        Pid::from_raw(pid.max(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_start_leaves_a_running_twin_its_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("pid");
        let settings = Settings { pidfile: Some(path.clone()), ..Settings::default() };
        let twin = std::os::unix::process::parent_id().to_string();
        fs::write(&path, &twin).unwrap();
        let pidfile = Pidfile::claim(&settings, false).unwrap();
        pidfile.remove();
        assert_eq!(fs::read_to_string(&path).unwrap(), twin);

        pidfile.write();
        assert_eq!(pidfile.owner(), Some(getpid()));
        pidfile.remove();
        assert!(!path.exists());
    }
}
