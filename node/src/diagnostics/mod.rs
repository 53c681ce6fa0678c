//! What lets an operator see which commands run, and how long they take.

mod latency;
mod memory;
mod monitor;
mod rates;
mod redaction;
mod slowlog;

use std::time::Duration;

use standfast_core::command::{Args, Flags, Spec};
use standfast_core::settings::Settings;
use standfast_metrics::Samples;

use crate::Context;
use crate::commands::Declared;
use crate::exec::Nesting;

/// A quick command may pass a slow log threshold that is below this many microseconds.
const LOW_THRESHOLD: i64 = 1000;

pub(crate) fn commands() -> Vec<Declared> {
    [latency::commands(), monitor::commands(), slowlog::commands(), memory::commands()].concat()
}

#[derive(Default)]
pub(crate) struct Diagnostics {
    pub(crate) monitors: monitor::Monitors,
    pub(crate) events: latency::Events,
    slowlog: slowlog::SlowLog,
    rates: rates::Rates,
}

impl Diagnostics {
    /// Whether even quick commands must be shown and timed one by one.
    #[inline]
    pub(crate) fn wants_every_command(&self, settings: &Settings) -> bool {
        self.monitors.any() || (0..LOW_THRESHOLD).contains(&settings.slowlog_log_slower_than)
    }

    pub(crate) fn metrics(&self, samples: &mut Samples) {
        self.slowlog.metrics(samples);
        self.events.metrics(samples);
    }
}

impl Context<'_> {
    /// Whether a script has called the running command.
    fn is_scripted(&self) -> bool {
        !matches!(self.nesting, Nesting::None | Nesting::Transaction)
    }

    /// Records a command that was timed alone, if it was slow. A script's are part of the script.
    #[inline]
    pub(crate) fn note_duration(&self, spec: &Spec, args: Args<'_>, duration: Duration) {
        if self.is_scripted() {
            return;
        }
        let (diagnostics, settings) = (&self.node.diagnostics, self.db.settings());
        let event = if spec.flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        diagnostics.events.record(event, duration, settings);
        let threshold = u64::try_from(settings.slowlog_log_slower_than).map(Duration::from_micros);
        if threshold.is_ok_and(|t| duration >= t) && !spec.flags.contains(Flags::SKIP_SLOWLOG) {
            let words = redaction::redacted(spec, args);
            diagnostics.slowlog.add(&words, duration, &self.session.client, settings);
        }
    }
}
