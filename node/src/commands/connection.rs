//! Commands that change how a connection is served.

use std::time::Duration;

use standfast_core::command::{Args, Argument, Categories, Error, Flags, Result};
use standfast_core::server::{ClientFlags, ClientId};
use standfast_store::DbIndex;

use super::{ADMIN, ALWAYS, Declared};
use crate::exec::client::Replies;
use crate::{Context, Pause};

pub(super) fn commands() -> Vec<Declared> {
    vec![
        Declared::new("client|no-evict", 3, no_evict)
            .flags(ALWAYS | ADMIN)
            .doc("<ON | OFF>", "Exempts the connection from maxmemory-clients."),
        Declared::new("client|no-touch", 3, no_touch)
            .flags(ALWAYS | Flags::NOSCRIPT)
            .doc("<ON | OFF>", "Keeps the connection's commands from counting as uses of keys."),
        Declared::new("client|pause", -3, pause).flags(ALWAYS | ADMIN | Flags::EXCLUSIVE).doc(
            "timeout [WRITE | ALL]",
            "Makes clients' writes, or all their commands, wait for some milliseconds.",
        ),
        Declared::new("client|reply", 3, replies)
            .flags(ALWAYS | Flags::NOSCRIPT)
            .doc("<ON | OFF | SKIP>", "Turns the connection's replies on or off."),
        Declared::new("client|unblock", -3, unblock)
            .flags(ALWAYS | ADMIN)
            .doc("client-id [TIMEOUT | ERROR]", "Ends another client's wait for a key."),
        Declared::new("client|unpause", 2, unpause)
            .flags(ALWAYS | ADMIN)
            .doc("", "Ends CLIENT PAUSE."),
        Declared::new("echo", 2, echo)
            .flags(ALWAYS | Flags::FAST)
            .doc("message", "Returns the message."),
        Declared::new("reset", 1, reset)
            .flags(
                ALWAYS
                    | Flags::NOSCRIPT
                    | Flags::FAST
                    | Flags::NO_AUTH
                    | Flags::ALLOW_BUSY
                    | Flags::SUBSCRIBED
                    | Flags::UNQUEUED,
            )
            .doc("", "Makes the connection as it was when new."),
        Declared::new("select", 2, select)
            .flags(ALWAYS | Flags::FAST)
            .doc("index", "Changes the database."),
    ]
}

pub(super) fn cluster_commands(in_cluster: bool) -> Vec<Declared> {
    let mut commands = vec![
        Declared::new("asking", 1, asking)
            .flags(Flags::FAST)
            .categories(Categories::CONNECTION)
            .doc("", "Admits the next command to a slot that is being imported."),
        Declared::new("readonly", 1, |cx, _| read_from_replica(cx, true))
            .flags(ALWAYS | Flags::FAST)
            .categories(Categories::CONNECTION)
            .doc("", "Allows the connection to read from a cluster replica."),
        Declared::new("readwrite", 1, |cx, _| read_from_replica(cx, false))
            .flags(ALWAYS | Flags::FAST)
            .categories(Categories::CONNECTION)
            .doc("", "Undoes READONLY."),
    ];
    if !in_cluster {
        commands.push(
            Declared::new("cluster", -2, |cx, _| require_cluster(cx))
                .flags(ALWAYS)
                .doc("subcommand [argument ...]", "Works only in standfast-cluster."),
        );
    }
    commands
}

fn require_cluster(cx: &Context) -> Result {
    cx.node
        .cluster
        .as_ref()
        .map(drop)
        .ok_or(Error::fixed("ERR This instance has cluster support disabled"))
}

fn asking(cx: &mut Context, _: Args) -> Result {
    require_cluster(cx)?;
    cx.client.asking = true;
    cx.reply().ok();
    Ok(())
}

fn read_from_replica(cx: &mut Context, allowed: bool) -> Result {
    require_cluster(cx)?;
    cx.client.readonly = allowed;
    cx.session.client.details().flags.set(ClientFlags::READONLY, allowed);
    cx.reply().ok();
    Ok(())
}

fn echo(cx: &mut Context, args: Args) -> Result {
    cx.reply().bulk(args[1]);
    Ok(())
}

fn select(cx: &mut Context, args: Args) -> Result {
    let number = args[1].integer()?;
    if cx.node.cluster.is_some() && number != 0 {
        return Err(Error::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    let index = cx.db.database(number)?;
    cx.db.select(index);
    cx.reply().ok();
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> Result {
    cx.end_transaction();
    cx.client.tracking = None;
    cx.node.diagnostics.monitors.remove(cx.session.client.id);
    cx.session.reset();
    cx.db.select(DbIndex(0));
    cx.db.set_touching(true);
    let client = &mut *cx.client;
    (client.replies, client.asking, client.readonly, client.no_touch) =
        (Replies::On, false, false, false);
    cx.session.client.details().flags &= ClientFlags::MASTER;
    cx.session.reply.simple("RESET");
    Ok(())
}

fn switch(cx: &mut Context, arg: &[u8], flag: ClientFlags) -> Result<bool> {
    let on = arg.is("on");
    if !on && !arg.is("off") {
        return Err(Error::SYNTAX);
    }
    cx.session.client.details().flags.set(flag, on);
    cx.reply().ok();
    Ok(on)
}

fn no_evict(cx: &mut Context, args: Args) -> Result {
    switch(cx, args[2], ClientFlags::NO_EVICT).map(drop)
}

fn no_touch(cx: &mut Context, args: Args) -> Result {
    cx.client.no_touch = switch(cx, args[2], ClientFlags::NO_TOUCH)?;
    cx.db.set_touching(!cx.client.no_touch);
    Ok(())
}

fn replies(cx: &mut Context, args: Args) -> Result {
    cx.client.replies = match (args[2], cx.client.replies) {
        (mode, _) if mode.is("on") => Replies::On,
        (mode, _) if mode.is("off") => Replies::Off,
        (mode, Replies::Off) if mode.is("skip") => Replies::Off,
        (mode, _) if mode.is("skip") => Replies::Skip(2),
        _ => return Err(Error::SYNTAX),
    };
    cx.reply().ok();
    Ok(())
}

/// The milliseconds for which a command is to wait.
pub(crate) fn timeout(arg: &[u8]) -> Result<Duration> {
    let millis =
        arg.integer().map_err(|_| Error::fixed("ERR timeout is not an integer or out of range"))?;
    let millis = u64::try_from(millis).map_err(|_| Error::fixed("ERR timeout is negative"))?;
    Ok(Duration::from_millis(millis))
}

fn pause(cx: &mut Context, args: Args) -> Result {
    let kind = match &args[3..] {
        [] => Pause::All,
        [mode] if mode.is("all") => Pause::All,
        [mode] if mode.is("write") => Pause::Writes,
        [_] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    cx.node.pause_for(kind, timeout(args[2])?);
    cx.reply().ok();
    Ok(())
}

fn unpause(cx: &mut Context, _: Args) -> Result {
    cx.node.end_timed_pauses();
    cx.reply().ok();
    Ok(())
}

fn unblock(cx: &mut Context, args: Args) -> Result {
    let error = match &args[3..] {
        [] => None,
        [reason] if reason.is("timeout") => None,
        [reason] if reason.is("error") => {
            Some(Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        [_] => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let released = cx.node.blocked.release(ClientId(args[2].integer()? as u64), error);
    cx.reply().count(released);
    Ok(())
}
