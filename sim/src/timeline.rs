//! What happened, line by line: the daemons' logs, the acts, and how the clients fared.

use std::cell::RefCell;
use std::fmt::{self, Write};

use standfast_sim_os::{Host, elapsed};
use tokio::sync::Notify;
use tracing::field::Field;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

thread_local! {
    static LINES: RefCell<String> = const { RefCell::new(String::new()) };
}

static DAEMON_LOGGED: Notify = Notify::const_new();

/// Adds a line, under the name of the host whose code is running.
macro_rules! note {
    ($($text:tt)*) => { $crate::timeline::add(format_args!($($text)*)) };
}
pub(crate) use note;

pub(crate) fn add(text: fmt::Arguments<'_>) {
    let host = Host::current().map(|host| format!("{host:?}")).unwrap_or_default();
    let line = format!("{:8.3} {host:10} {}\n", elapsed().as_secs_f64(), with_names(text));
    LINES.with_borrow_mut(|lines| lines.push_str(&line));
}

/// Puts hosts' names in the place of their addresses, and shortens IDs.
fn with_names(text: fmt::Arguments<'_>) -> String {
    let (text, is_separator) = (text.to_string(), |c: char| !c.is_ascii_alphanumeric() && c != '.');
    let rename = |piece: &str| {
        let (word, rest) = piece.split_at(piece.trim_end_matches(is_separator).len());
        match word.len() {
            40 => format!("{}{rest}", &word[..6]),
            _ if word.matches('.').count() != 3 => piece.to_owned(),
            _ => Host::find(word).map_or(piece.to_owned(), |host| format!("{host:?}{rest}")),
        }
    };
    text.split_inclusive(is_separator).map(rename).collect()
}

pub(crate) fn take() -> String {
    LINES.take()
}

/// Waits until a daemon logs something, which it does when its state changes.
pub(crate) async fn next_log_line() {
    DAEMON_LOGGED.notified().await;
}

/// From now on, the daemons' log lines of this level and above go into the timeline.
pub(crate) fn capture_logs(level: Level) {
    let subscriber = tracing_subscriber::registry().with(Logs(level));
    tracing::subscriber::set_global_default(subscriber).expect("a process runs one schedule");
}

struct Logs(Level);

impl<S: Subscriber> Layer<S> for Logs {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= self.0
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(text, " {value:?}"));
        note!("{}", text.trim_start());
        // More detail must not change the schedule.
        if *event.metadata().level() <= Level::INFO {
            DAEMON_LOGGED.notify_waiters();
        }
    }
}
