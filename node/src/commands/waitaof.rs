//! `WAITAOF`.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Categories, Error, Flags, Result};
use standfast_core::id::ReplicationOffset;
use standfast_core::resp::Reply;

use crate::engine::Engine;
use crate::exec::{Context, Declared, UNBLOCKED, timeout};
use crate::replication::Replication;

pub(crate) fn commands() -> Vec<Declared<Replication>> {
    vec![
        Declared::<Replication>::new("waitaof", 4, waitaof)
            .flags(Flags::NOSCRIPT)
            .categories(Categories::CONNECTION)
            .doc(
                "numlocal numreplicas timeout",
                "Waits until the connection's writes are on disk, here and on replicas.",
            ),
    ]
}

fn waitaof(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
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
    let offset = cx.client.written.min(cx.engine.log.end());
    let (engine, replication) = (Arc::clone(cx.engine), Arc::clone(replication));
    let copies = on_disk(&engine, &replication, offset);
    if (copies.0 >= here && copies.1 >= wanted) || !cx.may_wait() {
        write_copies(cx.reply(), copies);
        return Ok(());
    }
    if wanted > 0 && cx.mode.pause().is_none() {
        engine.log.append_control(&["REPLCONF", "GETACK", "*"]);
    }
    cx.defer(|mut reply| async move {
        let replicas = &replication.replicas;
        let reached = async {
            if here {
                engine.aof.hasten();
                engine.aof.until_synced(offset).await;
            }
            replicas.until(|_| replicas.count_synced_at(offset) >= wanted).await;
        };
        tokio::select! {
            biased;
            () = engine.modes.until(|mode| !mode.is_master()) => return Err(UNBLOCKED),
            () = reached => {}
            () = tokio::time::sleep(limit), if !limit.is_zero() => {}
        }
        write_copies(&mut reply, on_disk(&engine, &replication, offset));
        Ok(reply)
    });
    Ok(())
}

/// Whether this node has the log on disk up to `offset`, and how many replicas do.
fn on_disk(engine: &Engine, replication: &Replication, offset: ReplicationOffset) -> (bool, usize) {
    let is_here = engine.settings().appendonly && engine.aof.synced() >= Some(offset);
    (is_here, replication.replicas.count_synced_at(offset))
}

fn write_copies(reply: &mut Reply, (is_here, replicas): (bool, usize)) {
    reply.array(2);
    reply.count(is_here);
    reply.count(replicas);
}
