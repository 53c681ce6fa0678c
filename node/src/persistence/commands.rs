//! The commands of persistence.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Categories, Error, Flags, Result};

use super::Persistence;
use crate::exec::{ADMIN, ALWAYS, Context, Declared};

pub(crate) fn commands() -> Vec<Declared<Persistence>> {
    vec![
        Declared::<Persistence>::new("bgrewriteaof", 1, bgrewriteaof)
            .flags(ADMIN)
            .doc("", "Rewrites the append-only file in the background."),
        Declared::new("bgsave", -1, bgsave)
            .flags(ADMIN | Flags::EXCLUSIVE)
            .doc("[SCHEDULE]", "Saves a snapshot in the background."),
        Declared::new("lastsave", 1, lastsave)
            .flags(ALWAYS | Flags::FAST | Flags::DANGEROUS)
            .categories(Categories::ADMIN)
            .doc("", "Returns the time of the last save that succeeded."),
        Declared::new("save", 1, save)
            .flags(ADMIN | Flags::NO_MULTI)
            .doc("", "Saves a snapshot, and answers when it is on disk."),
    ]
}

fn save(persistence: &Arc<Persistence>, cx: &mut Context, _: Args) -> Result {
    if !cx.may_wait() {
        return Err(Error::fixed("ERR SAVE is not allowed here"));
    }
    let saved = persistence.start_save(None)?;
    cx.defer(|mut reply| async move {
        if !saved.await.unwrap_or(false) {
            return Err(Error::fixed("ERR the snapshot could not be saved; the log says why"));
        }
        reply.ok();
        Ok(reply)
    });
    Ok(())
}

fn bgsave(persistence: &Arc<Persistence>, cx: &mut Context, args: Args) -> Result {
    if args.len() > 2 || args.get(1).is_some_and(|option| !option.is("schedule")) {
        return Err(Error::SYNTAX);
    }
    // A snapshot must not start in the middle of a transaction.
    let turn = cx.engine.snapshots.try_turn().filter(|_| cx.may_wait());
    let answer = if turn.is_some() { "started" } else { "scheduled" };
    persistence.start_save(turn.map(|turn| (cx.exclusive(), turn)))?;
    cx.reply().simple(format!("Background saving {answer}"));
    Ok(())
}

fn lastsave(persistence: &Arc<Persistence>, cx: &mut Context, _: Args) -> Result {
    let (time, _) = persistence.saves.lock().last_success;
    cx.reply().integer(time.seconds());
    Ok(())
}

fn bgrewriteaof(persistence: &Arc<Persistence>, cx: &mut Context, _: Args) -> Result {
    let is_free = cx.may_wait() && cx.engine.snapshots.try_turn().is_some();
    if !persistence.schedule_rewrite() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    let answer = if is_free { "started" } else { "scheduled" };
    cx.reply().simple(format!("Background append only file rewriting {answer}"));
    Ok(())
}

/// Runs the store's `FLUSHALL`, and answers once a crash would not bring the keys back.
pub(crate) fn flushall(
    persistence: &Arc<Persistence>,
    cx: &mut Context,
    flush: standfast_store::Handler,
    args: Args,
) -> Result {
    cx.db.run(flush, args, &mut cx.session.reply)?;
    persistence.save_soon().into_iter().for_each(|saved| cx.hold_reply(saved));
    Ok(())
}
