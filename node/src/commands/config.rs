//! `CONFIG`.

use std::sync::Arc;

use standfast_core::command::{Args, Error, Flags, Result};
use standfast_core::rt;
use standfast_core::settings::Veto;

use super::{ADMIN, ALWAYS, Declared};
use crate::Context;

pub(super) fn commands() -> Vec<Declared> {
    let flags = ALWAYS | ADMIN;
    vec![
        Declared::new("config|get", -3, get)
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

fn get(cx: &mut Context, args: Args) -> Result {
    let found = cx.node.server.config.get(args[2..].iter().copied());
    cx.reply().map(found.len());
    for (name, value) in found {
        cx.reply().bulk(name);
        cx.reply().bulk(value);
    }
    Ok(())
}

fn set(cx: &mut Context, args: Args) -> Result {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::SYNTAX) };
    let (node, pairs) = (cx.node, pairs.iter().map(|&[name, value]| (name, value)));
    let old_limit = node.settings().client_output_buffer_limit.pubsub;
    node.server.config.set(pairs, cx.session.client.is_local(), |old, new| {
        if old.appendonly && new.dir != old.dir {
            let reason = "the append-only file would stay behind; set appendonly to no first";
            return Err(Veto { setting: "dir", reason: reason.into() });
        }
        node.cluster.iter().try_for_each(|cluster| cluster.check(new))?;
        node.reconsider_copy(new)
            .map_err(|error| Veto { setting: "appendfsync", reason: error.to_string() })?;
        node.log.set_backlog_size(new.repl_backlog_size);
        Ok(())
    })?;
    node.count_good_replicas();
    node.apply_surroundings();
    if node.settings().client_output_buffer_limit.pubsub != old_limit {
        node.server.clients.limit_subscribers(&node.settings());
    }
    cx.reply().ok();
    Ok(())
}

fn resetstat(cx: &mut Context, _: Args) -> Result {
    cx.node.reset_statistics();
    cx.reply().ok();
    Ok(())
}

fn rewrite(cx: &mut Context, _: Args) -> Result {
    let config = Arc::clone(&cx.node.server.config);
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
