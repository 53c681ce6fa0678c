//! Fitting `maxclients` and the limit on open files to each other.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::settings::Config;

/// Descriptors kept for listeners, files, links and HTTP, so that clients cannot starve a save.
const RESERVED: u64 = 128;

/// Asked for at least, so that `CONFIG SET maxclients` finds room too.
const MIN_REQUESTED: u64 = 1 << 20;

/// Raises the limit as far as is allowed, and lowers `maxclients` if that is not enough.
pub(super) fn make_room(config: &Config) -> Result<(), String> {
    let maxclients = config.load().maxclients as u64;
    let needed = maxclients + RESERVED;
    let limit = raise(needed);
    if limit >= needed {
        return Ok(());
    }
    if limit <= RESERVED {
        return Err(format!("only {limit} files may be open; raise `ulimit -n` to {needed}"));
    }
    let room = limit - RESERVED;
    tracing::warn!(
        "maxclients is lowered from {maxclients} to {room}, because only {limit} files may be \
         open; raise `ulimit -n` to {needed}"
    );
    config.update(|settings| settings.maxclients = room as usize);
    Ok(())
}

/// Refuses a `maxclients` that the limit cannot be raised for.
pub(crate) fn check_room(maxclients: usize) -> Result<(), String> {
    let room = raise(maxclients as u64 + RESERVED).saturating_sub(RESERVED);
    if room >= maxclients as u64 {
        return Ok(());
    }
    Err(format!(
        "The operating system is not able to handle the specified number of clients, try with \
         {room}"
    ))
}

fn raise(needed: u64) -> u64 {
    let limit = getrlimit(Resource::Nofile);
    let (soft, hard) = (limit.current.unwrap_or(u64::MAX), limit.maximum.unwrap_or(u64::MAX));
    let set = |wanted: &u64| {
        let maximum = limit.maximum.map(|hard| hard.max(*wanted));
        setrlimit(Resource::Nofile, Rlimit { current: Some(*wanted), maximum }).is_ok()
    };
    let attempts = [hard.min(MIN_REQUESTED).max(needed), needed, hard];
    attempts.into_iter().filter(|wanted| *wanted > soft).find(set).unwrap_or(soft)
}
