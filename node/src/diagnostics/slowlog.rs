//! `SLOWLOG`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use standfast_core::command::{Args, Argument, Error, Flags, Result};
use standfast_core::rt::sync::Mutex;
use standfast_core::server::Client;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_metrics::Samples;

use super::Diagnostics;
use crate::exec::{ALWAYS, Context, Declared, PartHandler};

/// How much of a request an entry keeps.
const MAX_WORDS: usize = 32;
const MAX_WORD: usize = 128;

pub(super) fn commands() -> Vec<Declared<Diagnostics>> {
    let slowlog = |name, arity, handler: PartHandler<Diagnostics>| {
        Declared::new(name, arity, handler).flags(ALWAYS | Flags::ADMIN)
    };
    vec![
        slowlog("slowlog|get", -2, get).doc("[count]", "Returns the latest slow commands."),
        slowlog("slowlog|len", 2, len).doc("", "Counts the entries of the slow log."),
        slowlog("slowlog|reset", 2, reset).doc("", "Empties the slow log."),
    ]
}

struct Entry {
    id: i64,
    time: UnixMillis,
    duration: Duration,
    words: Vec<Vec<u8>>,
    address: String,
    name: String,
}

#[derive(Default)]
pub(crate) struct SlowLog(Mutex<State>);

#[derive(Default)]
struct State {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: i64,
}

impl SlowLog {
    #[cold]
    pub(super) fn add(&self, args: Args<'_>, duration: Duration, by: &Client, settings: &Settings) {
        let ([address, _], name) = (by.endpoints(), by.details().name.clone());
        let (time, words) = (UnixMillis::now(), abridged(args));
        let State { entries, next_id } = &mut *self.0.lock();
        entries.push_front(Entry { id: *next_id, time, duration, words, address, name });
        entries.truncate(settings.slowlog_max_len);
        *next_id += 1;
    }

    pub(crate) fn metrics(&self, samples: &mut Samples) {
        let (length, (id, duration)) = {
            let entries = &self.0.lock().entries;
            (entries.len(), entries.front().map(|it| (it.id, it.duration)).unwrap_or_default())
        };
        samples.gauge("redis_slowlog_length", "Entries in the slow log.").set(length);
        samples.gauge("redis_slowlog_last_id", "The number of the latest.").set(id);
        samples
            .gauge("redis_last_slow_execution_duration_seconds", "How long the latest took.")
            .set(duration.as_micros() as f64 / 1e6);
    }
}

fn abridged(args: Args<'_>) -> Vec<Vec<u8>> {
    let (kept, left_out) =
        args.split_at(if args.len() > MAX_WORDS { MAX_WORDS - 1 } else { args.len() });
    let clip = |word: &&[u8]| match word.split_at(word.len().min(MAX_WORD)) {
        (whole, []) => whole.to_vec(),
        (start, rest) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
    };
    let note = (!left_out.is_empty()).then(|| format!("... ({} more arguments)", left_out.len()));
    kept.iter().map(clip).chain(note.map(String::into_bytes)).collect()
}

fn get(diagnostics: &Arc<Diagnostics>, cx: &mut Context, args: Args) -> Result {
    let count = match &args[2..] {
        [] => 10,
        [b"-1"] => usize::MAX,
        [count] => count
            .count()
            .map_err(|_| Error::fixed("ERR count should be greater than or equal to -1"))?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (log, reply) = (diagnostics.slowlog.0.lock(), &mut cx.session.reply);
    reply.array(log.entries.len().min(count));
    for entry in log.entries.iter().take(count) {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.time.seconds());
        reply.integer(entry.duration.as_micros() as i64);
        reply.bulks(&entry.words);
        reply.bulk(&entry.address);
        reply.bulk(&entry.name);
    }
    Ok(())
}

fn len(diagnostics: &Arc<Diagnostics>, cx: &mut Context, _: Args) -> Result {
    cx.session.reply.count(diagnostics.slowlog.0.lock().entries.len());
    Ok(())
}

fn reset(diagnostics: &Arc<Diagnostics>, cx: &mut Context, _: Args) -> Result {
    diagnostics.slowlog.0.lock().entries.clear();
    cx.reply().ok();
    Ok(())
}
