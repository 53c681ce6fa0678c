//! `DEBUG`, which tests and operators use.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::command::{Args, Argument, Error, Flags, Result};
use standfast_core::resp::Reply;
use standfast_core::rt;

use crate::engine::Occupancy;
use crate::exec::{ADMIN, ALWAYS, Context, Declared, store_handler};
use crate::persistence::Persistence;

const FORBIDDEN: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can \
     run it from a local connection, otherwise you need to set this option in the configuration \
     file, and then restart the server.",
);

const HELP: [&str; 19] = [
    "DEBUG takes one of these subcommands:",
    "CHANGE-REPL-ID",
    "    Gives the replication stream a new ID, so that replicas need a full sync.",
    "DIGEST",
    "    Returns a fingerprint of all the data.",
    "DIGEST-VALUE [key [key ...]]",
    "    Returns a fingerprint of each key's value and expiry.",
    "HOLD-MIGRATION <state | off>",
    "    Keeps each export of slots waiting once it is in this state.",
    "PANIC-IN <command | aof | eviction | expiry | housekeeping | snapshot | off>",
    "    Makes a command, once it has run, or a task panic.",
    "POPULATE count [prefix [size]]",
    "    Makes string keys named prefix:0, prefix:1 and so on. They are not replicated.",
    "RELOAD",
    "    Saves the data, and loads it again.",
    "SET-ACTIVE-EXPIRE <0 | 1>",
    "    Stops or resumes the search for expired keys.",
    "SLEEP seconds",
    "    Stops all commands for a while.",
];

/// The tasks that `PANIC-IN` can name.
const TASKS: [&str; 5] = ["aof", "eviction", "expiry", "housekeeping", "snapshot"];

pub(crate) fn commands() -> Vec<Declared<Persistence>> {
    vec![
        Declared::<Persistence>::new("debug", -2, debug)
            .flags(ADMIN | ALWAYS | Flags::EXCLUSIVE)
            .doc(
                "subcommand [argument ...]",
                "Helps to test the node, if enable-debug-command allows it. See DEBUG HELP.",
            ),
    ]
}

fn debug(persistence: &Arc<Persistence>, cx: &mut Context, args: Args) -> Result {
    if !cx.db.settings().enable_debug_command.allows(cx.session.client.is_local()) {
        return Err(FORBIDDEN);
    }
    let (db, reply) = (&mut cx.db, &mut cx.session.reply);
    match (&args[1].to_ascii_lowercase()[..], &args[2..]) {
        (b"help", []) => {
            reply.array(HELP.len());
            HELP.into_iter().for_each(|line| reply.simple(line));
        }
        (b"digest", []) => reply.simple(db.digest().to_string()),
        (b"digest-value", keys) => {
            reply.array(keys.len());
            keys.iter().for_each(|key| reply.simple(db.digest_of(key).to_string()));
        }
        (b"change-repl-id", []) => {
            cx.engine.log.disown();
            reply.ok();
        }
        (b"set-active-expire", [on]) => {
            cx.engine.is_expiry_off.store(on.integer()? == 0, Relaxed);
            reply.ok();
        }
        (b"hold-migration", [state]) => {
            cx.executor.moving.debug_hold.send_replace(state.text().to_lowercase());
            reply.ok();
        }
        (b"panic-in", [wanted]) => {
            let commands = cx.executor.commands.commands().iter().map(|it| it.spec.name);
            let place = commands.chain(TASKS).find(|name| wanted.is(name) && *name != "debug");
            if place.is_none() && !wanted.is("off") {
                return Err(Error::subcommand_syntax(args));
            }
            cx.engine.modes.update(|mode| mode.panic_in = place);
            reply.ok();
        }
        (b"sleep", [seconds]) => sleep(cx, seconds.float()?),
        (b"populate", [count, rest @ ..]) if rest.len() <= 2 => populate(cx, count.count()?, rest)?,
        (b"reload", []) => reload(persistence, cx)?,
        _ => return Err(Error::subcommand_syntax(args)),
    }
    Ok(())
}

fn sleep(cx: &mut Context, seconds: f64) {
    cx.engine.gate.occupy(Occupancy::Long);
    // The other tasks move to another thread, so that signals and timers are still served.
    let duration = Duration::try_from_secs_f64(seconds).unwrap_or_default();
    rt::block_in_place(|| rt::sleep_blocking(duration));
    cx.reply().ok();
}

fn populate(cx: &mut Context, count: usize, options: Args) -> Result {
    let prefix = options.first().copied().unwrap_or(b"key");
    let size = options.get(1).map(|size| size.count()).transpose()?.filter(|&size| size > 0);
    if size > Some(cx.db.settings().proto_max_bulk_len) {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    // The members of a synchronous group must stay equal, so there the keys are logged.
    let is_logged = cx.mode.standing.is_some();
    if is_logged && !cx.mode.is_writable() {
        return Err(Error::fixed("ERR With sync-replication, only a serving master can populate"));
    }
    let setnx = store_handler("setnx");
    cx.engine.gate.occupy(Occupancy::Long);
    cx.commit();
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut value = format!("value:{number}").into_bytes();
        value.resize(size.unwrap_or(value.len()), 0);
        cx.db.run(setnx, &[b"setnx", &key, &value], &mut Reply::default())?;
        if !is_logged {
            cx.db.journal.effects.clear();
        }
        cx.commit();
    }
    cx.reply().ok();
    Ok(())
}

fn reload(persistence: &Arc<Persistence>, cx: &mut Context) -> Result {
    if !cx.may_wait() || cx.mode.loading {
        return Err(Error::fixed("ERR DEBUG RELOAD is not allowed here"));
    }
    let persistence = Arc::clone(persistence);
    cx.defer(|mut reply| async move {
        persistence.reload().await?;
        reply.ok();
        Ok(reply)
    });
    Ok(())
}
