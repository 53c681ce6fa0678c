//! Commands that change how a connection is served.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Categories, Error, Flags, Result};
use standfast_core::id::Epoch;
use standfast_core::server::{ClientFlags, ClientId};
use standfast_store::DbIndex;

use crate::diagnostics::Diagnostics;
use crate::engine::Pause;
use crate::exec::{ADMIN, ALWAYS, Context, Declared, Origin, Plain, Replies, timeout};
use crate::log::EPOCH_PREFIX;
use crate::slot_transfer::NOTE_PREFIX;

pub(crate) fn commands() -> Vec<Plain> {
    vec![
        Plain::new("client|no-evict", 3, no_evict)
            .flags(ALWAYS | ADMIN)
            .doc("<ON | OFF>", "Exempts the connection from maxmemory-clients."),
        Plain::new("client|no-touch", 3, no_touch)
            .flags(ALWAYS | Flags::NOSCRIPT)
            .doc("<ON | OFF>", "Keeps the connection's commands from counting as uses of keys."),
        Plain::new("client|pause", -3, pause).flags(ALWAYS | ADMIN | Flags::EXCLUSIVE).doc(
            "timeout [WRITE | ALL]",
            "Makes clients' writes, or all their commands, wait for some milliseconds.",
        ),
        Plain::new("client|reply", 3, replies)
            .flags(ALWAYS | Flags::NOSCRIPT)
            .doc("<ON | OFF | SKIP>", "Turns the connection's replies on or off."),
        Plain::new("client|unblock", -3, unblock)
            .flags(ALWAYS | ADMIN)
            .doc("client-id [TIMEOUT | ERROR]", "Ends another client's wait for a key."),
        Plain::new("client|unpause", 2, unpause)
            .flags(ALWAYS | ADMIN)
            .doc("", "Ends CLIENT PAUSE."),
        Plain::new("echo", 2, echo)
            .flags(ALWAYS | Flags::FAST)
            .doc("message", "Returns the message."),
        Plain::new("select", 2, select)
            .flags(ALWAYS | Flags::FAST)
            .doc("index", "Changes the database."),
    ]
}

pub(crate) fn reset_command() -> Declared<Diagnostics> {
    let anytime = ALWAYS | Flags::NO_AUTH | Flags::ALLOW_BUSY | Flags::SUBSCRIBED | Flags::UNQUEUED;
    Declared::<Diagnostics>::new("reset", 1, reset)
        .flags(anytime | Flags::NOSCRIPT | Flags::FAST)
        .doc("", "Makes the connection as it was when new.")
}

pub(crate) fn cluster_commands(in_cluster: bool) -> Vec<Plain> {
    let mut commands = vec![
        Plain::new("asking", 1, asking)
            .flags(Flags::FAST)
            .categories(Categories::CONNECTION)
            .doc("", "Admits the next command to a slot that is being imported."),
        Plain::new("readonly", 1, |cx, _| read_from_replica(cx, true))
            .flags(ALWAYS | Flags::FAST)
            .categories(Categories::CONNECTION)
            .doc("", "Allows the connection to read from a cluster replica."),
        Plain::new("readwrite", 1, |cx, _| read_from_replica(cx, false))
            .flags(ALWAYS | Flags::FAST)
            .categories(Categories::CONNECTION)
            .doc("", "Undoes READONLY."),
    ];
    if !in_cluster {
        commands.push(
            Plain::new("cluster", -2, |cx, _| require_cluster(cx))
                .flags(ALWAYS)
                .doc("subcommand [argument ...]", "Works only in standfast-cluster."),
        );
    }
    commands
}

fn require_cluster(cx: &Context) -> Result {
    let disabled = Error::fixed("ERR This instance has cluster support disabled");
    cx.executor.cluster.as_ref().map(drop).ok_or(disabled)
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
    if let (Origin::Stream, Some(cluster)) = (cx.client.origin, &cx.executor.cluster)
        && let Some(note) = args[1].strip_prefix(NOTE_PREFIX.as_bytes())
    {
        return cluster.restore_transit_note(note);
    }
    if let (Origin::Stream, Some(epoch)) =
        (cx.client.origin, args[1].strip_prefix(EPOCH_PREFIX.as_bytes()))
    {
        cx.engine.log.set_epoch(Epoch(epoch.count()? as u64));
    }
    cx.reply().bulk(args[1]);
    Ok(())
}

fn select(cx: &mut Context, args: Args) -> Result {
    let number = args[1].integer()?;
    if cx.executor.cluster.is_some() && number != 0 {
        return Err(Error::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    let index = cx.db.database(number)?;
    cx.db.select(index);
    cx.reply().ok();
    Ok(())
}

fn reset(diagnostics: &Arc<Diagnostics>, cx: &mut Context, _: Args) -> Result {
    cx.end_transaction();
    cx.client.tracking = None;
    diagnostics.monitors.remove(cx.engine, cx.session.client.id);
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

fn pause(cx: &mut Context, args: Args) -> Result {
    let kind = match &args[3..] {
        [] => Pause::All,
        [mode] if mode.is("all") => Pause::All,
        [mode] if mode.is("write") => Pause::Writes,
        [_] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    cx.engine.pause_for(kind, timeout(args[2])?);
    cx.reply().ok();
    Ok(())
}

fn unpause(cx: &mut Context, _: Args) -> Result {
    cx.engine.end_timed_pauses();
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
    let released = cx.executor.blocked.release(ClientId(args[2].integer()? as u64), error);
    cx.reply().count(released);
    Ok(())
}
