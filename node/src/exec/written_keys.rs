//! Which keys the end of the log has changed. A stalled master does not show them, and a replica
//! that is ahead of its master fetches them again.

use std::collections::BTreeSet;

use standfast_core::command::{Args, Flags};
use standfast_core::id::ReplicationOffset;
use standfast_core::server::Input;

use super::{Executor, STREAM_LIMITS};

/// How much of the log is looked through, and how many keys are listed, at most.
const MAX_BYTES: u64 = 64 << 20;
const MAX_KEYS: usize = 100_000;

/// Names of keys, in whatever database.
pub(crate) type KeyNames = BTreeSet<Vec<u8>>;

/// What a stalled master has written, and not every member has.
#[derive(Debug)]
pub(crate) struct UnconfirmedWrites {
    /// Counts the stalls, from 1.
    pub(crate) stall: u64,
    /// `None` if any key may have changed.
    pub(crate) keys: Option<KeyNames>,
}

impl UnconfirmedWrites {
    pub(crate) fn is_empty(&self) -> bool {
        self.keys.as_ref().is_some_and(BTreeSet::is_empty)
    }
}

impl Executor {
    /// The keys that the log's commands after `offset` have changed. `None` if the log does not
    /// reach back so far, or if a command changes more than the keys that it names.
    pub(crate) fn keys_written_since(&self, offset: ReplicationOffset) -> Option<KeyNames> {
        let (history, mut keys) = (self.engine.log.history(), KeyNames::new());
        let reader = self.engine.log.reader(history.id, offset, MAX_BYTES)?;
        (history.end.since(offset) <= MAX_BYTES).then_some(())?;
        while reader.offset() < history.end {
            let mut input = Input::starting_with(reader.try_read().ok()?.into());
            while input.has_requests() {
                let added = input.run(STREAM_LIMITS, |pipeline, _| {
                    (
                        pipeline.len(),
                        pipeline.iter().try_for_each(|it| self.add_keys(it, &mut keys)),
                    )
                });
                added.ok()??;
            }
        }
        Some(keys)
    }

    fn add_keys(&self, args: Args<'_>, keys: &mut KeyNames) -> Option<()> {
        let spec = &self.commands.find(args).ok().or_else(|| self.find_renamed(args))?.spec;
        if spec.flags.contains(Flags::WRITE) {
            spec.keys_of(args).next()?;
            keys.extend(spec.keys_of(args).map(|(key, _)| key.to_vec()));
        }
        (keys.len() <= MAX_KEYS).then_some(())
    }
}
