//! One process's row in the status table.

use serde::Serialize;
use standfast_core::address::Address;
use standfast_core::info::Info;

const HEALTHY: &str = "ok";

#[derive(Serialize)]
pub(super) struct Member {
    pub(super) address: String,
    /// `master`, `replica` or `sentinel`.
    pub(super) role: &'static str,
    /// `ok`, or what is wrong in a few words.
    pub(super) health: String,
    pub(super) keys: Option<u64>,
    pub(super) offset: Option<u64>,
    /// How much of its master's stream it lacks.
    pub(super) lag_bytes: Option<u64>,
    /// How long ago its master last heard from it.
    pub(super) lag_seconds: Option<u64>,
    /// With `sync-replication`, whether it is in the in-sync set.
    pub(super) in_sync: Option<bool>,
}

impl Member {
    /// A member of which little is known.
    pub(super) fn new(address: &Address, role: &'static str, fault: Option<String>) -> Self {
        let (address, health) = (address.to_string(), fault.unwrap_or_else(|| HEALTHY.into()));
        let (keys, offset, lag_bytes, lag_seconds, in_sync) = Default::default();
        Self { address, role, health, keys, offset, lag_bytes, lag_seconds, in_sync }
    }

    /// A node that is meant to have `role`, from its `INFO` and that of its master.
    pub(super) fn node(
        address: &Address,
        role: &'static str,
        info: Result<&Info, &String>,
        master: Option<&Info>,
    ) -> Self {
        let info = match info {
            Ok(info) => info,
            Err(why) => return Self::new(address, role, Some(format!("down: {why}"))),
        };
        let offset = info.offset();
        let behind = master.and_then(Info::offset).zip(offset).filter(|_| info.is_linked());
        let listed = master.and_then(|master| master.replicas().find(|(at, _)| at == address));
        Self {
            keys: Some(info.keys()),
            offset,
            lag_bytes: behind.map(|(master, own)| master.saturating_sub(own)),
            lag_seconds: listed.and_then(|(_, fields)| fields.parsed("lag")),
            in_sync: in_sync(info, master),
            ..Self::new(address, role, fault(info, role))
        }
    }

    /// Records what others say is wrong with it, unless something is known already.
    pub(super) fn or_fault(self, fault: Option<String>) -> Self {
        match fault {
            Some(health) if self.is_healthy() => Self { health, ..self },
            _ => self,
        }
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.health == HEALTHY
    }
}

/// A replica that has been dropped may not know it, so its master's word goes first.
fn in_sync(info: &Info, master: Option<&Info>) -> Option<bool> {
    let members = master.and_then(|master| master.get("sync_members"));
    let members = members.or(info.get("sync_members"))?;
    Some(info.get("sync_copy").is_some_and(|copy| members.contains(copy)))
}

fn fault(info: &Info, role: &str) -> Option<String> {
    let is = |field, value| info.get(field) == Some(value);
    Some(match info.master() {
        _ if is("loading", "1") => "loading".into(),
        Some(master) if role == "master" => format!("replicates {master}"),
        None if role == "replica" => "takes itself for a master".into(),
        Some(_) if is("master_sync_in_progress", "1") => "syncing".into(),
        Some(_) if !info.is_linked() => "link to master down".into(),
        _ if is("rdb_last_bgsave_status", "err") || is("aof_last_write_status", "err") => {
            "cannot write to disk".into()
        }
        _ => {
            let complaints = ["sync_reason", "sync_warning"].map(|field| info.get(field));
            complaints.into_iter().flatten().find(|text| !text.is_empty())?.into()
        }
    })
}
