//! `MONITOR`. A monitor that does not keep up is closed at its output limit, as a subscriber is.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use standfast_core::command::{Args, Error, Flags, Result, Spec};
use standfast_core::rt;
use standfast_core::rt::sync::Mutex;
use standfast_core::server::{Client, ClientFlags, ClientId};

use super::redaction::redacted;
use crate::Context;
use crate::commands::{ADMIN, ALWAYS, Declared};

pub(super) fn commands() -> Vec<Declared> {
    vec![
        Declared::new("monitor", 1, monitor)
            .flags(ADMIN | ALWAYS)
            .doc("", "Shows each command that any client runs."),
    ]
}

#[derive(Default)]
pub(crate) struct Monitors {
    clients: Mutex<Vec<Arc<Client>>>,
    any: AtomicBool,
}

impl Monitors {
    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// Edits the list, and drops from it the clients that have left.
    fn edit(&self, edit: impl FnOnce(&mut Vec<Arc<Client>>)) {
        let mut clients = self.clients.lock();
        edit(&mut clients);
        clients.retain(|client| !client.is_killed());
        self.any.store(!clients.is_empty(), Relaxed);
    }

    pub(crate) fn remove(&self, id: ClientId) {
        self.edit(|clients| clients.retain(|client| client.id != id));
    }
}

fn monitor(cx: &mut Context, _: Args) -> Result {
    if !cx.may_wait() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    let client = Arc::clone(&cx.session.client);
    if !client.details().flags.contains(ClientFlags::MONITOR) {
        client.details().flags.insert(ClientFlags::MONITOR);
        cx.node.diagnostics.monitors.edit(|clients| clients.push(client));
        cx.reply().ok();
    }
    Ok(())
}

impl Context<'_> {
    /// Shows a command to the monitors. Its keys are locked, so each key's come in their order.
    #[cold]
    pub(crate) fn show_to_monitors(&self, spec: &Spec, args: Args<'_>) {
        let is_hidden = spec.flags.intersects(Flags::ADMIN | Flags::SKIP_MONITOR);
        // Scripts carry the flag because Redis shows them early, which we do for every command.
        if (is_hidden && !runs_a_script(spec)) || self.mode.loading {
            return;
        }
        let now = rt::wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default();
        let client = &self.session.client;
        let address = match client.addresses {
            Some((peer, _)) => peer.to_string(),
            None => format!("unix:{}", client.socket().display()),
        };
        let source = if self.is_scripted() { "lua" } else { &address };
        let (seconds, micros, db) = (now.as_secs(), now.subsec_micros(), self.db.index());
        let mut line = format!("{seconds}.{micros:06} [{db} {source}]");
        redacted(spec, args).into_iter().for_each(|word| push_quoted(&mut line, word));
        self.node.diagnostics.monitors.edit(|clients| {
            clients.iter().for_each(|client| client.send(|out| out.simple(&line)));
        });
    }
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
