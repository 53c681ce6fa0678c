//! The commands of persistence.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Categories, Error, Flags, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::resp::Reply;

use crate::commands::{ADMIN, ALWAYS, Declared, timeout};
use crate::replication::UNBLOCKED;
use crate::{Context, Node};

pub(crate) fn commands() -> Vec<Declared> {
    vec![
        Declared::new("bgrewriteaof", 1, bgrewriteaof)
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
        Declared::new("waitaof", 4, waitaof)
            .flags(Flags::NOSCRIPT)
            .categories(Categories::CONNECTION)
            .doc(
                "numlocal numreplicas timeout",
                "Waits until the connection's writes are on disk, here and on replicas.",
            ),
    ]
}

fn save(cx: &mut Context, _: Args) -> Result {
    if !cx.may_wait() {
        return Err(Error::fixed("ERR SAVE is not allowed here"));
    }
    let saved = cx.node.start_save(None)?;
    cx.defer(|mut reply| async move {
        if !saved.await.unwrap_or(false) {
            return Err(Error::fixed("ERR the snapshot could not be saved; the log says why"));
        }
        reply.ok();
        Ok(reply)
    });
    Ok(())
}

fn bgsave(cx: &mut Context, args: Args) -> Result {
    if args.len() > 2 || args.get(1).is_some_and(|option| !option.is("schedule")) {
        return Err(Error::SYNTAX);
    }
    // A snapshot must not start in the middle of a transaction.
    let turn = cx.node.snapshots.try_turn().filter(|_| cx.may_wait());
    let answer = if turn.is_some() { "started" } else { "scheduled" };
    cx.node.start_save(turn)?;
    cx.reply().simple(format!("Background saving {answer}"));
    Ok(())
}

fn lastsave(cx: &mut Context, _: Args) -> Result {
    let (time, _) = cx.node.persistence.saves.lock().last_success;
    cx.reply().integer(time.seconds());
    Ok(())
}

fn bgrewriteaof(cx: &mut Context, _: Args) -> Result {
    let is_free = cx.may_wait() && cx.node.snapshots.try_turn().is_some();
    if !cx.node.schedule_rewrite() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    let answer = if is_free { "started" } else { "scheduled" };
    cx.reply().simple(format!("Background append only file rewriting {answer}"));
    Ok(())
}

/// Whether this node has the log on disk up to `offset`, and how many replicas do.
fn copies_on_disk(node: &Node, offset: ReplicationOffset) -> (bool, usize) {
    let is_here = node.settings().appendonly && node.persistence.aof.synced() >= Some(offset);
    (is_here, node.replication.replicas.count_synced_at(offset))
}

fn write_copies(reply: &mut Reply, (is_here, replicas): (bool, usize)) {
    reply.array(2);
    reply.count(is_here);
    reply.count(replicas);
}

fn waitaof(cx: &mut Context, args: Args) -> Result {
    let here = match args[1].integer()? {
        count @ (0 | 1) => count == 1,
        _ => return Err(Error::fixed("ERR value is out of range, value must between 0 and 1")),
    };
    let (wanted, limit) = (args[2].count()?, timeout(args[3])?);
    if !cx.mode.is_master() {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if here && !cx.db.settings().appendonly {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.",
        ));
    }
    let (node, offset) = (Arc::clone(cx.node), cx.client.written.min(cx.node.log.end()));
    let copies = copies_on_disk(&node, offset);
    if (copies.0 >= here && copies.1 >= wanted) || !cx.may_wait() {
        write_copies(cx.reply(), copies);
        return Ok(());
    }
    if wanted > 0 && cx.mode.pause().is_none() {
        node.log.append_control(&["REPLCONF", "GETACK", "*"]);
    }
    cx.defer(|mut reply| async move {
        let (aof, replicas) = (&node.persistence.aof, &node.replication.replicas);
        let reached = async {
            if here {
                aof.hasten();
                aof.until_synced(offset).await;
            }
            replicas.until(|_| replicas.count_synced_at(offset) >= wanted).await;
        };
        tokio::select! {
            biased;
            () = node.modes.until(|mode| !mode.is_master()) => return Err(UNBLOCKED),
            () = reached => {}
            () = tokio::time::sleep(limit), if !limit.is_zero() => {}
        }
        write_copies(&mut reply, copies_on_disk(&node, offset));
        Ok(reply)
    });
    Ok(())
}
