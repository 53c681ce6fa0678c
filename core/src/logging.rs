//! The log: one line for each `tracing` event, on standard output or in `logfile`.
//!
//! `warn!` and `error!` show at `loglevel warning`, `info!` at `notice`, `debug!` at `verbose`
//! and `trace!` at `debug`.

use std::fmt::{self, Write as _};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Registry, reload};

use crate::rt;
use crate::rt::fs::File;
use crate::rt::sync::Mutex;
use crate::settings::LogLevel;

static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

/// Starts this process's log. Fails if the file cannot be written.
pub(crate) fn start(level: LogLevel, file: Option<PathBuf>) -> io::Result<()> {
    file.as_deref().map(open).transpose()?;
    let (filter, handle) = reload::Layer::new(filter(level));
    let lines = tracing_subscriber::fmt::layer()
        .log_internal_errors(false)
        .event_format(OneLine)
        .with_writer(move || destination(file.as_deref()));
    rt::process::set_log(Registry::default().with(filter).with(lines)).map_err(io::Error::other)?;
    _ = LEVEL.set(handle);
    Ok(())
}

/// Changes how much is logged, if the log has been started.
pub(crate) fn set_level(level: LogLevel) {
    if let Some(handle) = LEVEL.get() {
        _ = handle.reload(filter(level));
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

/// The file is opened for each line, so that rotating it takes no signal.
fn destination(file: Option<&Path>) -> Box<dyn Write> {
    match file.map(open) {
        Some(Ok(file)) => Box::new(file),
        Some(Err(_)) => Box::new(io::stderr()),
        None => Box::new(io::stdout()),
    }
}

/// Keeps a warning that strangers can cause at will to one line a minute.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    /// One that permits its first line.
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// Whether the line may be logged now.
    pub fn permits(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| rt::since(last) >= Duration::from_secs(60));
        if is_due {
            *last = Some(rt::now());
        }
        is_due
    }
}

/// `TIME PID LEVEL MESSAGE FIELD=VALUE ...`
struct OneLine;

impl<S, F> FormatEvent<S, F> for OneLine
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    F: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, F>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = match *event.metadata().level() {
            Level::ERROR => "error",
            Level::WARN => "warning",
            Level::INFO => "notice",
            Level::DEBUG => "verbose",
            _ => "debug",
        };
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        SystemTime.format_time(&mut line)?;
        writeln!(line, " {} {level:7} {}", rt::process::id(), Escaped(&message))
    }
}

/// Text that can neither forge a line of the log nor drive a terminal.
pub(crate) struct Escaped<'a>(pub &'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            let reorders_or_breaks = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders_or_breaks {
                write!(f, "{}", c.escape_default())
            } else {
                f.write_char(c)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_text_stays_on_its_line() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log");
        let log = tracing_subscriber::fmt().event_format(OneLine).with_writer(open(&path).unwrap());
        tracing::subscriber::with_default(log.finish(), || {
            tracing::warn!(name = %"a\rb", "café\nforged\u{1b}[2J");
        });
        let logged = std::fs::read_to_string(path).unwrap();
        assert!(logged.contains(r"warning café\nforged") && logged.ends_with("name=a\\rb\n"));
        assert_eq!(logged.matches(char::is_control).count(), 1, "{logged}");
    }
}
