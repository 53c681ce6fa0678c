//! Checks that a standalone server's keys can be brought into a cluster.

use standfast_core::address::Address;

use super::{Duplicates, Plan, Step, require_sound};
use crate::admin::error::refuse;
use crate::admin::{Info, Result, Topology};

/// Where keys come from, and how.
#[derive(Debug)]
pub struct Import {
    /// The standalone server.
    pub from: Address,
    /// Whether it keeps its keys.
    pub copy: bool,
    /// What to do about a key that the cluster has too.
    pub duplicates: Duplicates,
}

/// Imports database 0 of the server whose `INFO` is `source`.
pub fn import(topology: &Topology, source: &Info, wish: &Import) -> Result<Plan> {
    let &Import { ref from, copy, duplicates } = wish;
    require_sound(topology)?;
    if source.mode() != "standalone" {
        refuse!("{from} runs in {} mode; keys come only from a standalone server", source.mode());
    }
    if source.get("role") == Some("slave") {
        refuse!("{from} is a replica; import from its master");
    }
    let left_behind = source.databases().filter(|&(db, _)| db != 0).map(|(db, keys)| {
        format!("the {keys} keys of database {db} stay behind, as a cluster has only database 0")
    });
    let step = Step::Import { from: from.clone(), copy, duplicates };
    Ok(Plan::new(topology, vec![step]).warn(left_behind))
}
