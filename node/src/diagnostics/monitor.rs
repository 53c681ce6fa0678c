//! `MONITOR`. A monitor that does not keep up is closed at its output limit, as a subscriber is.

use std::fmt::Write;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use standfast_core::command::{Args, Error, Flags, Result, Spec};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::{Client, ClientFlags, ClientId};

use super::Diagnostics;
use super::redaction::redacted;
use crate::engine::Engine;
use crate::exec::{ADMIN, ALWAYS, Context, Declared, Nesting};

pub(super) fn commands() -> Vec<Declared<Diagnostics>> {
    vec![
        Declared::new("monitor", 1, monitor)
            .flags(ADMIN | ALWAYS)
            .doc("", "Shows each command that any client runs."),
    ]
}

#[derive(Default)]
pub(crate) struct Monitors(Mutex<Vec<Arc<Client>>>);

impl Monitors {
    /// Edits the list, and drops from it the clients that have left.
    fn edit(&self, engine: &Engine, edit: impl FnOnce(&mut Vec<Arc<Client>>)) {
        let mut clients = self.0.lock();
        edit(&mut clients);
        clients.retain(|client| !client.is_killed());
        engine.modes.update(|mode| mode.monitored = !clients.is_empty());
    }

    pub(crate) fn remove(&self, engine: &Engine, id: ClientId) {
        self.edit(engine, |clients| clients.retain(|client| client.id != id));
    }

    /// Shows a command to the monitors. Its keys are locked, so each key's come in their order.
    pub(super) fn show(&self, cx: &Context, spec: &Spec, args: Args<'_>) {
        let is_hidden = spec.flags.intersects(Flags::ADMIN | Flags::SKIP_MONITOR);
        // Scripts carry the flag because Redis shows them early, which we do for every command.
        if (is_hidden && !runs_a_script(spec)) || cx.mode.loading {
            return;
        }
        let now = rt::wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        let client = &cx.session.client;
        let address = match client.addresses {
            Some((peer, _)) => peer.to_string(),
            None => format!("unix:{}", client.socket().display()),
        };
        let source = if cx.nesting == Nesting::Script { "lua" } else { &address };
        let (seconds, micros, db) = (now.as_secs(), now.subsec_micros(), cx.db.index());
        let mut line = format!("{seconds}.{micros:06} [{db} {source}]");
        redacted(spec, args).into_iter().for_each(|word| push_quoted(&mut line, word));
        self.edit(cx.engine, |clients| {
            clients.iter().for_each(|client| client.send(|out| out.simple(&line)));
        });
    }
}

fn monitor(diagnostics: &Arc<Diagnostics>, cx: &mut Context, _: Args) -> Result {
    if !cx.may_wait() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let client = Arc::clone(&cx.session.client);
    if !client.details().flags.contains(ClientFlags::MONITOR) {
        client.details().flags.insert(ClientFlags::MONITOR);
        diagnostics.monitors.edit(cx.engine, |clients| clients.push(client));
        cx.reply().ok();
    }
    Ok(())
}

fn runs_a_script(spec: &Spec) -> bool {
    spec.name.starts_with("eval") || spec.name.starts_with("fcall")
}

fn push_quoted(line: &mut String, word: &[u8]) {
    line.push_str(" \"");
    for &byte in word {
        match byte {
            b'\'' => line.push('\''),
            7 => line.push_str("\\a"),
            8 => line.push_str("\\b"),
            _ => _ = write!(line, "{}", byte.escape_ascii()),
        }
    }
    line.push('"');
}
