//! `MULTI`, `EXEC` and `WATCH`.

use std::sync::Arc;

use hashbrown::HashSet;
use standfast_core::acl::Stage;
use standfast_core::command::{Access, Args, Error, Flags, Group, KeyPosition, Result};
use standfast_store::{DbIndex, Keyspace, Watch};

use super::admission::touches_data;
use super::{ALWAYS, Command, Context, Executor, Nesting, Origin, Plain};

/// About what a watch takes besides two copies of its key.
const WATCH_OVERHEAD: usize = 128;

pub(crate) fn commands() -> Vec<Plain> {
    let control = ALWAYS | Flags::NOSCRIPT | Flags::UNQUEUED;
    vec![
        Plain::new("discard", 1, discard)
            .flags(control | Flags::FAST | Flags::ALLOW_BUSY)
            .doc("", "Drops a transaction."),
        Plain::new("exec", 1, exec)
            .flags(control | Flags::SKIP_SLOWLOG)
            .doc("", "Runs a transaction, unless a watched key has changed."),
        Plain::new("multi", 1, multi)
            .flags(control | Flags::FAST | Flags::ALLOW_BUSY)
            .doc("", "Starts to queue commands for a transaction."),
        Plain::new("unwatch", 1, unwatch)
            .flags(ALWAYS | Flags::NOSCRIPT | Flags::FAST | Flags::ALLOW_BUSY)
            .doc("", "Forgets the watched keys."),
        Plain::new("watch", -2, watch)
            .flags(control | Flags::FAST)
            .keys(KeyPosition::From(1), Access::Inspect)
            .doc(
                "key [key ...]",
                "Makes the next transaction fail if any of the keys changes first.",
            ),
    ]
}

/// The commands that a client has queued.
pub(crate) struct Transaction {
    /// Each command's ID, and how many words it has.
    commands: Vec<(usize, usize)>,
    /// All their words, and where each one ends.
    bytes: Vec<u8>,
    word_ends: Vec<usize>,
    /// What any of them does, and where all of them may run.
    flags: Flags,
    doomed: bool,
}

impl Transaction {
    pub(crate) fn flags(&self) -> Flags {
        self.flags
    }

    pub(crate) fn is_exclusive(&self) -> bool {
        self.flags.contains(Flags::EXCLUSIVE)
    }

    /// Makes `EXEC` fail, because a command could not be queued.
    pub(crate) fn doom(&mut self) {
        *self = Self { doomed: true, ..Self::new() };
    }

    fn new() -> Self {
        let (commands, bytes, word_ends) = Default::default();
        Self { commands, bytes, word_ends, flags: ALWAYS, doomed: false }
    }

    fn push(&mut self, command: &Command, args: Args<'_>) {
        let spec = &command.spec;
        // Without keys to lock, a command that looks at the data needs all of it to stand still.
        let is_harmless =
            matches!(spec.group, Group::Connection | Group::PubSub | Group::Transactions);
        let alone =
            if spec.keys.is_empty() && !is_harmless { Flags::EXCLUSIVE } else { Flags::empty() };
        if touches_data(spec, spec.flags) && !spec.flags.intersects(Flags::READONLY | Flags::WRITE)
        {
            // A script, which may do either.
            self.flags |= Flags::READONLY | Flags::MAY_REPLICATE;
        }
        self.flags =
            ((self.flags | spec.flags | alone) - ALWAYS) | (self.flags & spec.flags & ALWAYS);
        self.commands.push((command.id, args.len()));
        for arg in args {
            self.bytes.extend_from_slice(arg);
            self.word_ends.push(self.bytes.len());
        }
    }

    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.word_ends[..]) + size_of_val(&self.commands[..])
    }

    /// The queued commands, given the transaction's [`Transaction::words`].
    pub(crate) fn requests<'a>(
        &self,
        executor: &'a Executor,
        mut words: Args<'a>,
    ) -> Vec<(&'a Command, Args<'a>)> {
        let request = |&(id, len)| {
            (&executor.commands.commands()[id], words.split_off(..len).unwrap_or_default())
        };
        self.commands.iter().map(request).collect()
    }

    pub(crate) fn words(&self) -> Vec<&[u8]> {
        let starts = [0].into_iter().chain(self.word_ends.iter().copied());
        starts.zip(&self.word_ends).map(|(start, &end)| &self.bytes[start..end]).collect()
    }
}

/// The keys that a client watches. They are let go when it leaves.
pub(crate) struct Watched {
    keyspace: Arc<Keyspace>,
    watch: Option<Watch>,
    keys: HashSet<(DbIndex, Box<[u8]>)>,
}

impl Watched {
    pub(crate) fn new(keyspace: Arc<Keyspace>) -> Self {
        Self { keyspace, watch: None, keys: HashSet::new() }
    }

    /// No locks may be held, if any key is watched.
    fn clear(&mut self) {
        if let Some(watch) = self.watch.take() {
            for (db, key) in std::mem::take(&mut self.keys) {
                self.keyspace.unwatch(db, &key, &watch);
            }
        }
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.clear();
    }
}

impl Context<'_> {
    pub(crate) fn enqueue(&mut self, command: &Command, args: Args<'_>) {
        let Some(transaction) = &mut self.client.transaction else { return };
        if !transaction.doomed {
            transaction.push(command, args);
        }
        let mut details = self.session.client.details();
        details.queued = Some(transaction.commands.len());
        details.queued_bytes = transaction.size();
        let held = details.queued_bytes + details.watched_bytes;
        drop(details);
        self.limit_transaction(held);
        self.session.reply.raw(b"+QUEUED\r\n");
    }

    /// Closes a client whose queued commands and watched keys take too many bytes. An error would
    /// not do: a pipelined `EXEC` would then run without its watch.
    fn limit_transaction(&self, bytes: usize) {
        if bytes > self.db.settings().client_query_buffer_limit
            && self.client.origin == Origin::Client
        {
            tracing::warn!("closed a client whose transaction passed client-query-buffer-limit");
            self.engine.server.counters.input_overflows.add(1);
            self.session.client.kill();
        }
    }

    /// Commits, leaves the transaction if there is one, and forgets the watched keys.
    pub(crate) fn end_transaction(&mut self) {
        self.commit();
        self.client.transaction = None;
        self.client.watched.clear();
        let mut details = self.session.client.details();
        (details.queued, details.queued_bytes, details.watched_bytes) = (None, 0, 0);
    }

    fn run_transaction(&mut self, transaction: &Transaction) -> Result {
        if transaction.doomed {
            return Err(Error::fixed(
                "EXECABORT Transaction discarded because of previous errors.",
            ));
        }
        let (executor, words) = (self.executor, transaction.words());
        let requests = transaction.requests(executor, &words);
        let keys = || requests.iter().flat_map(|(command, args)| command.spec.keys_of(args));
        let watched = self.client.watched.keys.iter().map(|(_, key)| &key[..]);
        self.db.lock_keys(keys().map(|(key, _)| key).chain(watched));
        self.route(transaction.flags, &mut keys(), None)?;
        // A watched key that has expired meanwhile breaks the watch as it is deleted.
        for (index, key) in &self.client.watched.keys {
            self.db.within(*index, |db| db.contains(key));
        }
        if self.client.watched.watch.as_ref().is_some_and(Watch::is_broken) {
            self.reply().null_array();
            return Ok(());
        }
        self.reply().array(requests.len());
        self.nesting = Nesting::Transaction;
        let was_master = self.mode.is_master();
        for (command, args) in requests {
            let mut admitted = self.session.authorize(&command.spec, args, Stage::Exec);
            // After a `REPLICAOF` in this transaction, a write would be in no stream.
            if was_master && !self.mode.is_master() && command.spec.flags.contains(Flags::WRITE) {
                admitted = admitted.and_then(|()| self.check_state(command.spec.flags));
            }
            match admitted {
                Ok(()) => self.invoke(command, args),
                Err(error) => self.fail(&error),
            }
        }
        self.nesting = Nesting::None;
        Ok(())
    }
}

fn multi(cx: &mut Context, _: Args) -> Result {
    if cx.client.transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    cx.client.transaction = Some(Transaction::new());
    cx.session.client.details().queued = Some(0);
    cx.reply().ok();
    Ok(())
}

fn discard(cx: &mut Context, _: Args) -> Result {
    cx.client.transaction.as_ref().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    cx.end_transaction();
    cx.reply().ok();
    Ok(())
}

fn exec(cx: &mut Context, _: Args) -> Result {
    let transaction = cx.client.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    let outcome = cx.run_transaction(&transaction);
    cx.end_transaction();
    outcome
}

fn watch(cx: &mut Context, args: Args) -> Result {
    if cx.client.transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let Watched { watch, keys, .. } = &mut cx.client.watched;
    let mut bytes = cx.session.client.details().watched_bytes;
    for &key in &args[1..] {
        if keys.insert((cx.db.index(), key.into())) {
            cx.db.watch(key, watch.get_or_insert_default());
            bytes += 2 * key.len() + WATCH_OVERHEAD;
        }
    }
    cx.session.client.details().watched_bytes = bytes;
    cx.limit_transaction(bytes);
    cx.reply().ok();
    Ok(())
}

fn unwatch(cx: &mut Context, _: Args) -> Result {
    // Inside a transaction, the watch has been checked already and is about to end.
    if cx.nesting == Nesting::None {
        cx.client.watched.clear();
        cx.session.client.details().watched_bytes = 0;
    }
    cx.reply().ok();
    Ok(())
}
