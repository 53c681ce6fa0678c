//! A keyspace to run commands on, for tests.

use std::sync::{Arc, LazyLock};

use standfast_core::command::{Args, Flags, Table};
use standfast_core::resp::{Frame, Protocol, Reply};
use standfast_core::settings::{EventClasses, Settings};
use standfast_core::time::UnixMillis;
use standfast_core::words;

use crate::{Db, DbIndex, Expired, Handler, Journal, Keyspace, Layout};

static TABLE: LazyLock<Table<Handler>> = LazyLock::new(|| Table::new(super::commands()));

/// Runs commands written as lines, on a clock that the test sets.
pub(crate) struct Store {
    pub(crate) keyspace: Arc<Keyspace>,
    pub(crate) settings: Settings,
    pub(crate) journal: Journal,
    pub(crate) now: UnixMillis,
    pub(crate) expired: Expired,
    pub(crate) protocol: Protocol,
    pub(crate) index: DbIndex,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            keyspace: Arc::new(Keyspace::new(Layout::Databases(16))),
            settings: Settings::default(),
            journal: Journal {
                wants_effects: true,
                wanted_events: EventClasses::all(),
                ..Journal::default()
            },
            now: UnixMillis(1_000_000),
            expired: Expired::Delete,
            protocol: Protocol::Resp2,
            index: DbIndex(0),
        }
    }
}

impl Store {
    pub(crate) fn db(&mut self) -> Db<'_> {
        let mut db =
            Db::new(&self.keyspace, &self.settings, &mut self.journal, self.now, self.expired);
        db.select(self.index);
        db
    }

    pub(crate) fn call(&mut self, args: Args<'_>) -> Frame {
        let mut reply = Reply::new(self.protocol);
        let mut db = self.db();
        let outcome = TABLE.resolve(args).and_then(|command| {
            if command.spec.flags.contains(Flags::EXCLUSIVE) {
                db.assume_exclusive();
            }
            db.lock_keys(command.spec.keys_of(args).map(|(key, _)| key));
            db.run(command.handler.expect("not a container"), args, &mut reply)
        });
        outcome.unwrap_or_else(|error| reply.error(&error));
        let (frame, len) = Frame::parse(reply.as_bytes()).unwrap().expect("a whole reply");
        assert_eq!(len, reply.mark(), "more than one reply");
        frame
    }

    /// Runs a line, and renders its reply like `[a 1 nil]`.
    pub(crate) fn run(&mut self, line: &str) -> String {
        let words = words::split(line.as_bytes()).unwrap();
        render(&self.call(&words.iter().map(Vec::as_slice).collect::<Vec<_>>()))
    }

    /// Runs lines of the form `COMMAND => expected reply`.
    #[track_caller]
    pub(crate) fn check(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" =>").expect("an expected reply");
            assert_eq!(self.run(command), expected.trim_start(), "{command}");
        }
    }

    /// The commands that replicas would have got since the last call, rendered like replies.
    pub(crate) fn effects(&mut self) -> String {
        let mut stream = Vec::new();
        self.journal.effects.drain_into(&mut stream, &mut Some(self.index));
        let (mut rest, mut commands) = (&stream[..], Vec::new());
        while let Some((frame, len)) = Frame::parse(rest).unwrap() {
            commands.push(render(&frame));
            rest = &rest[len..];
        }
        commands.retain(|command| command != "[MULTI]" && command != "[EXEC]");
        commands.join(" ")
    }

    /// The names of the events since the last call.
    pub(crate) fn events(&mut self) -> String {
        self.journal.events.drain(..).map(|event| event.name).collect::<Vec<_>>().join(" ")
    }
}

pub(crate) fn render(frame: &Frame) -> String {
    let list = |items: Vec<String>| format!("[{}]", items.join(" "));
    match frame {
        Frame::Simple(text) | Frame::Error(text) | Frame::BigNumber(text) => text.clone(),
        Frame::Bulk(text) | Frame::Verbatim { text, .. } => text.escape_ascii().to_string(),
        Frame::Integer(value) => value.to_string(),
        Frame::Double(value) => value.to_string(),
        Frame::Boolean(value) => value.to_string(),
        Frame::Null => "nil".to_owned(),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => {
            list(items.iter().map(render).collect())
        }
        Frame::Map(pairs) => {
            list(pairs.iter().map(|(k, v)| format!("{}:{}", render(k), render(v))).collect())
        }
    }
}
