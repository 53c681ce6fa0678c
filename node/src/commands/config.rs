//! `CONFIG`.

use std::sync::Arc;

use standfast_core::command::{Args, Error, Flags, Result};
use standfast_core::rt;
use standfast_core::settings::Veto;

use crate::exec::{ADMIN, ALWAYS, Context, Declared};
use crate::replication::Replication;

pub(crate) fn commands() -> Vec<Declared<Replication>> {
    let flags = ALWAYS | ADMIN;
    vec![
        Declared::<Replication>::new("config|get", -3, get)
            .flags(flags)
            .doc("parameter [parameter ...]", "Returns the settings that match patterns."),
        Declared::new("config|resetstat", 2, resetstat)
            .flags(flags | Flags::EXCLUSIVE)
            .doc("", "Sets the statistics back to zero."),
        Declared::new("config|rewrite", 2, rewrite)
            .flags(flags)
            .doc("", "Writes the current settings to the configuration file."),
        Declared::new("config|set", -4, set).flags(flags | Flags::EXCLUSIVE).doc(
            "parameter value [parameter value ...]",
            "Changes settings: all of them, or none.",
        ),
    ]
}

fn get(_: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let found = cx.engine.server.config.get(args[2..].iter().copied());
    cx.reply().map(found.len());
    for (name, value) in found {
        cx.reply().bulk(name);
        cx.reply().bulk(value);
    }
    Ok(())
}

fn set(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let (engine, pairs) = (cx.engine, pairs.iter().map(|&[name, value]| (name, value)));
    let old_limit = engine.settings().client_output_buffer_limit.pubsub;
    engine.server.config.set(pairs, cx.session.client.is_local(), |old, new| {
        if old.appendonly && new.dir != old.dir {
            let reason = "the append-only file would stay behind; set appendonly to no first";
            return Err(Veto { setting: "dir", reason: reason.into() });
        }
        cx.executor.cluster.iter().try_for_each(|cluster| cluster.check_settings(new))?;
        replication
            .prepare_identity_for(new)
            .map_err(|error| Veto { setting: "appendfsync", reason: error.to_string() })?;
        engine.log.set_backlog_size(new.repl_backlog_size);
        Ok(())
    })?;
    replication.count_good_replicas();
    replication.configure_member();
    if engine.settings().client_output_buffer_limit.pubsub != old_limit {
        engine.server.clients.limit_subscribers(&engine.settings());
    }
    cx.reply().ok();
    Ok(())
}

fn resetstat(replication: &Arc<Replication>, cx: &mut Context, _: Args) -> Result {
    cx.engine.reset_statistics(cx.exclusive());
    replication.counters.reset();
    cx.reply().ok();
    Ok(())
}

fn rewrite(_: &Arc<Replication>, cx: &mut Context, _: Args) -> Result {
    let config = Arc::clone(&cx.engine.server.config);
    if !cx.may_wait() {
        return config.rewrite().map(|()| cx.reply().ok());
    }
    // Sentinels ask for this in the middle of a failover, when no worker may wait for the disk.
    let written = rt::spawn_blocking(move || config.rewrite());
    cx.defer(|mut reply| async move {
        written.await.map_err(Error::err)??;
        reply.ok();
        Ok(reply)
    });
    Ok(())
}
