//! A small file in `dir`, by which a node knows at its start that it was part of a watched group.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use standfast_core::durable;
use standfast_core::rt;
use standfast_core::rt::fs;

use crate::Node;

const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Memory {
    /// With the most replicas that it had at one time.
    Master {
        replicas: usize,
    },
    Replica,
}

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    role: Memory,
}

impl Memory {
    /// How many replicas can confirm together that this node is still the master. 0 if none can.
    pub(super) fn replicas(self) -> usize {
        match self {
            Self::Master { replicas } => replicas.max(1),
            Self::Replica => 0,
        }
    }
}

impl Node {
    /// The port is in the name because daemons may share a directory.
    fn memory_path(&self) -> PathBuf {
        let settings = self.settings();
        settings.dir.join(format!("standfast-{}.watched", settings.main_port()))
    }

    pub(super) fn recall(&self) -> Option<Memory> {
        let path = self.memory_path();
        let file = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            read => read.ok().and_then(|bytes| serde_json::from_slice::<File>(&bytes).ok()),
        };
        self.failover.was_watched.store(true, Relaxed);
        let role = file.filter(|file| file.version == VERSION).map(|file| file.role);
        Some(role.unwrap_or_else(|| {
            tracing::warn!("cannot read {}, so this node's last role is unknown", path.display());
            Memory::Replica
        }))
    }

    /// Notes that nothing watches this node any more.
    pub(super) async fn forget_watchers(&self) {
        self.failover.was_watched.store(false, Relaxed);
        let path = self.memory_path();
        _ = rt::spawn_blocking(|| fs::remove_file(path)).await;
    }

    async fn remember(&self, role: Memory) {
        let (path, file) = (self.memory_path(), File { version: VERSION, role });
        let write = move || durable::write(&path, &serde_json::to_vec(&file)?);
        if let Ok(Err(error)) = rt::spawn_blocking(write).await {
            let path = self.memory_path();
            tracing::warn!(
                "cannot write {}, so after a restart this node will take writes before it knows \
                 whether it is the master: {error}",
                path.display()
            );
        }
    }
}

/// Keeps the file up to date. A master that never had a replica has nothing to protect.
pub(super) async fn keep(node: Arc<Node>, mut stored: Option<Memory>) {
    let (mut watchers, mut settings) = (node.watchers(), node.server.config.subscribe());
    let (replicas, mut most) = (&node.replication.replicas, 0);
    loop {
        node.modes.until(|mode| !mode.awaits_role).await;
        let is_master = node.modes.get().is_master();
        let connected = replicas.all().len();
        if connected > most && most == 0 && is_master {
            warn_if_unprotected(&node);
        }
        most = if is_master { most.max(connected) } else { 0 };
        stored = stored.filter(|_| node.failover.was_watched.load(Relaxed));
        let role = match (is_master, stored) {
            (false, _) => Some(Memory::Replica),
            (true, None | Some(Memory::Master { .. })) if most == 0 => stored,
            (true, _) => Some(Memory::Master { replicas: most }),
        };
        if let Some(role) = role.filter(|&role| Some(role) != stored && node.is_guarded()) {
            node.remember(role).await;
            node.failover.was_watched.store(true, Relaxed);
            stored = Some(role);
        }
        tokio::select! {
            _ = watchers.changed() => {}
            _ = settings.changed() => {}
            () = replicas.until(|all| is_master && all.len() > most) => {}
        }
    }
}

fn warn_if_unprotected(node: &Node) {
    let settings = node.settings();
    if settings.save.is_empty() && !settings.appendonly && !node.is_guarded() {
        tracing::warn!(
            "this master saves nothing, so a restart would wipe its replicas, unless sentinels \
             watch it or restart-protection is on"
        );
    }
}
