//! What lets an operator see which commands run, and how long they take.

pub(crate) mod command_stats;
pub(crate) mod latency;
pub(crate) mod memory;
mod monitor;
mod rates;
mod redaction;
mod slowlog;

use std::time::Duration;

use standfast_core::command::{Args, Flags, Spec};

use crate::exec::{Context, Declared, Nesting, Observer};

pub(crate) fn commands() -> Vec<Declared<Diagnostics>> {
    [monitor::commands(), slowlog::commands()].concat()
}

#[derive(Default)]
pub(crate) struct Diagnostics {
    pub(crate) monitors: monitor::Monitors,
    pub(crate) slowlog: slowlog::SlowLog,
    pub(crate) rates: rates::Rates,
}

impl Observer for Diagnostics {
    fn show_to_monitors(&self, cx: &Context<'_>, spec: &Spec, args: Args<'_>) {
        self.monitors.show(cx, spec, args);
    }

    /// Records a command if it was slow. A script's commands count as part of the script.
    fn note_duration(&self, cx: &Context<'_>, spec: &Spec, args: Args<'_>, duration: Duration) {
        if cx.nesting == Nesting::Script {
            return;
        }
        let settings = cx.db.settings();
        let event = if spec.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        cx.engine.delays.record(event, duration, settings);
        let threshold = u64::try_from(settings.slowlog_log_slower_than).map(Duration::from_micros);
        if threshold.is_ok_and(|t| duration >= t) && !spec.flags.contains(Flags::SKIP_SLOWLOG) {
            let words = redaction::redacted(spec, args);
            self.slowlog.add(&words, duration, &cx.session.client, settings);
        }
    }
}
