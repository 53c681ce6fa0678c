//! The names that a daemon answers to: its own, and those of Redis's programs.

use std::env;
use std::ffi::OsString;
use std::path::Path;

use crate::rt;
use crate::settings::{Arguments, Daemon, daemon_for};

const REDIS_SERVER: &str = "redis-server";
const REDIS_SENTINEL: &str = "redis-sentinel";

/// Set in our container image. Redis's own images are built with protected mode off, and the
/// operators and charts that start `redis-server` count on that.
const UNPROTECTED: &str = "STANDFAST_REDIS_UNPROTECTED";

/// The daemon that the name of this process and its command line ask for, if any.
pub fn invoked_as() -> Option<Daemon> {
    match program()?.to_str()? {
        REDIS_SENTINEL => Some(Daemon::Sentinel),
        // A wrong command line goes to the data node, which reports it as any daemon would.
        REDIS_SERVER => {
            let arguments = Arguments::parse(rt::process::args_os().skip(1));
            Some(arguments.map_or(Daemon::Node, |it| daemon_for(&it)))
        }
        name => Daemon::ALL.into_iter().find(|daemon| daemon.name() == name),
    }
}

/// Whether this process was started by one of Redis's names.
pub(super) fn is_redis() -> bool {
    program().is_some_and(|name| name == REDIS_SERVER || name == REDIS_SENTINEL)
}

/// Whether `protected-mode` is off unless the configuration says otherwise.
pub(super) fn is_unprotected() -> bool {
    is_redis() && env::var_os(UNPROTECTED).is_some_and(|value| value == "yes")
}

fn program() -> Option<OsString> {
    Some(Path::new(&rt::process::args_os().next()?).file_name()?.to_owned())
}
