//! The conversation with the operator: the plan, the question, and the progress.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use standfast_cluster::admin::Observer;
use standfast_cluster::admin::plan::Step;
use tokio::signal::unix::{SignalKind, signal};

use super::options::Conduct;
use crate::access::variable;
use crate::output::{complain, confirm, say};

/// What a shell reports for a program that SIGINT ended.
const INTERRUPTED: i32 = 130;

pub(super) struct Console {
    /// Whether standard output is kept for one JSON document.
    json: bool,
    asks: bool,
}

impl Console {
    pub(super) fn new(conduct: &Conduct) -> Self {
        let agreed = conduct.yes || variable("REDISCLI_CLUSTER_YES").is_some_and(|yes| yes == "1");
        Self { json: conduct.json, asks: !agreed && !conduct.dry_run }
    }

    pub(super) fn say(&self, text: &str) {
        match (self.json, self.asks) {
            (false, _) => say!("{text}"),
            (true, true) => complain!("{text}"),
            (true, false) => {}
        }
    }

    pub(super) fn warn(&self, warning: &str) {
        self.say(&format!("Warning: {warning}"));
    }

    /// Fails unless the operator agrees. Returns whether there was a question.
    pub(super) fn confirm(&self) -> anyhow::Result<bool> {
        if self.asks {
            confirm()?;
        }
        Ok(self.asks)
    }
}

/// Announces each step, and draws a bar for it when the error stream is a terminal.
pub(super) struct Progress<'a> {
    console: &'a Console,
    state: Mutex<State>,
    interrupted: Arc<AtomicBool>,
}

struct State {
    steps: usize,
    begun: usize,
    bar: ProgressBar,
    warnings: Vec<String>,
}

impl<'a> Progress<'a> {
    /// From here on, a first Ctrl-C waits for a safe point, and only a second ends the tool.
    pub(super) fn new(console: &'a Console, steps: usize) -> io::Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
            let (mut signal, interrupted) = (signal(kind)?, Arc::clone(&interrupted));
            tokio::spawn(async move {
                while signal.recv().await.is_some() && !interrupted.swap(true, Relaxed) {
                    complain!("\nStopping at the next safe point. Press Ctrl-C again to stop now.");
                }
                complain!("\nStopped. `standfast cluster fix` settles any slot that is half way.");
                std::process::exit(INTERRUPTED);
            });
        }
        let state = State { steps, begun: 0, bar: ProgressBar::hidden(), warnings: Vec::new() };
        Ok(Self { console, state: Mutex::new(state), interrupted })
    }

    /// Makes room for further steps.
    pub(super) fn expect(&self, steps: usize) {
        self.state.lock().steps += steps;
    }

    /// Removes the bar, and returns the warnings that came up.
    pub(super) fn finish(self) -> Vec<String> {
        let state = self.state.into_inner();
        state.bar.finish_and_clear();
        state.warnings
    }
}

impl Observer for Progress<'_> {
    fn begin(&self, step: &Step) {
        let mut state = self.state.lock();
        state.bar.finish_and_clear();
        state.begun += 1;
        self.console.say(&format!("[{}/{}] {step}", state.begun, state.steps));
        let template = match step {
            Step::Move { .. } => "{bar:40} {pos}/{len} slots, {eta} left",
            Step::Import { .. } => "{bar:40} {pos}/{len} keys, {eta} left",
            _ => "{spinner} {elapsed}",
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        state.bar = ProgressBar::no_length().with_style(style);
        state.bar.enable_steady_tick(Duration::from_millis(100));
    }

    fn progress(&self, done: u64, total: u64) {
        let state = self.state.lock();
        state.bar.set_length(total);
        state.bar.set_position(done);
    }

    fn warn(&self, warning: String) {
        let mut state = self.state.lock();
        state.bar.suspend(|| self.console.warn(&warning));
        state.warnings.push(warning);
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }
}
