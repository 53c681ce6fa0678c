//! `standfast-PORT.watched`, by which a node knows at its start that it was in a watched group.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use standfast_core::durable;
use standfast_core::rt::{self, fs};
use standfast_core::settings::Settings;

use super::Replication;

const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum SavedRole {
    /// With the most replicas that it had at one time.
    Master {
        replicas: usize,
    },
    Replica,
}

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    role: SavedRole,
}

impl SavedRole {
    /// How many replicas can confirm together that this node is still the master. 0 if none can.
    pub(super) fn replicas(self) -> usize {
        match self {
            Self::Master { replicas } => replicas.max(1),
            Self::Replica => 0,
        }
    }
}

/// The port is in the name because daemons may share a directory.
fn path(settings: &Settings) -> PathBuf {
    settings.dir.join(format!("standfast-{}.watched", settings.main_port()))
}

pub(super) fn read(settings: &Settings) -> Option<SavedRole> {
    let path = path(settings);
    let file = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        read => read.ok().and_then(|bytes| serde_json::from_slice::<File>(&bytes).ok()),
    };
    let role = file.filter(|file| file.version == VERSION).map(|file| file.role);
    Some(role.unwrap_or_else(|| {
        tracing::warn!("cannot read {}, so this node's last role is unknown", path.display());
        SavedRole::Replica
    }))
}

pub(super) async fn remove(settings: &Settings) {
    let path = path(settings);
    _ = rt::spawn_blocking(|| fs::remove_file(path)).await;
}

async fn write(settings: &Settings, role: SavedRole) {
    let (target, file) = (path(settings), File { version: VERSION, role });
    let write = move || durable::write(&target, &serde_json::to_vec(&file)?);
    if let Ok(Err(error)) = rt::spawn_blocking(write).await {
        tracing::warn!(
            "cannot write {}, so after a restart this node will take writes before it knows \
             whether it is the master: {error}",
            path(settings).display()
        );
    }
}

/// A master that never had a replica gets no file, since it has nothing to protect.
pub(super) async fn keep_up_to_date(replication: Arc<Replication>, mut saved: Option<SavedRole>) {
    let (engine, replicas, mut most) = (&replication.engine, &replication.replicas, 0);
    // A new role changes `replicaof`, so the settings tell of that too.
    let (mut watchers, mut config) =
        (replication.watchers.subscribe(), engine.server.config.subscribe());
    loop {
        engine.modes.until(|mode| !mode.awaits_role).await;
        let (settings, connected) = (engine.settings(), replicas.all().len());
        let (is_master, is_protected, has_file) = replication.read(|machine| {
            (machine.role().is_master(), machine.is_protected(&settings), machine.has_role_file)
        });
        let saves_nothing = settings.save.is_empty() && !settings.appendonly;
        if is_master && most == 0 && connected > 0 && saves_nothing && !is_protected {
            tracing::warn!(
                "this master saves nothing, so a restart would wipe its replicas, unless sentinels \
                 watch it or restart-protection is on"
            );
        }
        most = if is_master { most.max(connected) } else { 0 };
        saved = saved.filter(|_| has_file);
        let role = match (is_master, saved) {
            (false, _) => Some(SavedRole::Replica),
            (true, None | Some(SavedRole::Master { .. })) if most == 0 => saved,
            (true, _) => Some(SavedRole::Master { replicas: most }),
        };
        if let Some(role) = role.filter(|&role| Some(role) != saved && is_protected) {
            write(&settings, role).await;
            replication.update(|machine| machine.has_role_file = true);
            saved = Some(role);
        }
        tokio::select! {
            _ = watchers.changed() => {}
            _ = config.changed() => {}
            () = replicas.until(|all| is_master && all.len() > most) => {}
        }
    }
}
