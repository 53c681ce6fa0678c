//! Lets a replica that is ahead of a new master drop its unconfirmed writes, without a full sync.
//!
//! ```text
//! replica: STANDFAST REWIND stream fork key ...
//! master:  [stream, offset, database, epoch, note, [key, [database, expiry, payload] ...] ...]
//! ```
//!
//! The master sends the keys that either has changed since their streams forked, as they are at
//! `offset`. The replica takes them and that position in one step, and continues from there.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error, Result};
use standfast_core::id::{Epoch, Id, ReplicationOffset};
use standfast_core::link::{Link, LinkError};
use standfast_core::resp::{Frame, Reply};
use standfast_core::settings::EventClasses;
use standfast_core::time::UnixMillis;
use standfast_store::rdb::ReplicationMark;
use standfast_store::{Db, DbIndex, Expired, Keyspace};

use super::Membership;
use crate::engine::Access;
use crate::exec::{Context, store_handler};
use crate::replication::Replication;

/// The master stops all commands while it encodes the keys. Beyond this, a snapshot is kinder.
const MAX_BYTES: usize = 32 << 20;

const TOO_MUCH: Error = Error::fixed("ERR too much has changed since the streams forked");

/// `STANDFAST REWIND`.
pub(super) fn answer(_: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let (engine, executor) = (cx.engine, cx.executor);
    let (id, fork) = (Id::parse(args[2]).ok_or(Error::SYNTAX)?, args[3].count()? as u64);
    let fork = ReplicationOffset(fork);
    let is_shared = cx.mode.is_master() && engine.log.history().continues(id, fork);
    let written = executor.keys_written_since(fork).filter(|_| is_shared);
    let mut keys = written.ok_or(TOO_MUCH)?;
    keys.extend(args[4..].iter().map(|key| key.to_vec()));

    let (settings, now) = (cx.db.settings(), cx.db.now());
    let databases = databases_in_use(&engine.keyspace, now);
    let mut db = Db::new(&engine.keyspace, settings, cx.db.journal, now, Expired::Keep);
    db.assume_exclusive();
    let (mut entries, mut size) = (Reply::default(), 0);
    for key in &keys {
        let mut values = Vec::new();
        for &index in &databases {
            db.select(index);
            size += db.memory_of(key).unwrap_or(0);
            (size <= MAX_BYTES).then_some(()).ok_or(TOO_MUCH)?;
            values.extend(db.dump(key).map(|dump| (index, dump)));
            db.unlock();
        }
        entries.array(1 + values.len());
        entries.bulk(key);
        for (index, (payload, expiry)) in values {
            entries.array(3);
            entries.count(index.0);
            entries.integer(expiry.map_or(0, |at| at.0));
            entries.bulk(payload);
        }
    }
    drop(db);

    let metadata = executor.metadata(cx.exclusive());
    let (mark, reply) = (metadata.replication.ok_or(TOO_MUCH)?, cx.reply());
    reply.array(5 + keys.len());
    reply.bulk(mark.id.as_str());
    [mark.offset.0, mark.db.0 as u64, metadata.epoch]
        .iter()
        .for_each(|&it| reply.integer(it as i64));
    reply.bulk(&metadata.transit);
    reply.append(&entries);
    Ok(())
}

impl Membership {
    /// Rewinds, if this replica has more of `stream` than its master had when it took over. If that
    /// cannot be done, a full sync follows.
    pub(crate) async fn rewind(
        &self,
        master: &mut Link,
        (stream, fork): (Id, ReplicationOffset),
        check_link: impl Fn() -> io::Result<()>,
    ) -> std::result::Result<(), LinkError> {
        let ours = self.engine.log.history();
        let is_ahead = ours.id == stream && ours.end > fork;
        let Some(keys) = is_ahead.then(|| self.executor.keys_written_since(fork)).flatten() else {
            return Ok(());
        };
        let offset = fork.to_string();
        let mut request = vec![b"STANDFAST", &b"REWIND"[..], stream.as_bytes(), offset.as_bytes()];
        request.extend(keys.iter().map(Vec::as_slice));
        master.set_max_reply(4 * MAX_BYTES);
        let patch = match master.call(&request).await {
            Err(LinkError::Refused(why)) => {
                tracing::info!("cannot drop the writes that the master lacks: {why}");
                return Ok(());
            }
            reply => reply?,
        };
        let patch = Patch::parse(&patch).ok_or_else(|| io::Error::other("it sent a bad rewind"))?;
        let applied = self.executor.with_db(Access::Exclusive, |db| {
            check_link()?;
            self.apply(db, &patch).or_else(|error| {
                self.discredit()?;
                Err(io::Error::other(error))
            })
        });
        applied.await?;
        tracing::info!("dropped {} bytes of writes that the master lacks", ours.end.since(fork));
        Ok(())
    }

    fn apply(&self, db: &mut Db<'_>, patch: &Patch<'_>) -> Result {
        let (engine, settings, now) = (&self.engine, db.settings(), db.now());
        let count = engine.keyspace.layout().databases();
        let indexes = patch.keys.iter().flat_map(|(_, values)| values).map(|value| value.0);
        if indexes.chain([patch.mark.db]).any(|index| index.0 >= count) {
            return Err(Error::err("the master has more databases"));
        }
        db.journal.wanted_events = EventClasses::empty();
        let mut db = Db::new(&engine.keyspace, settings, db.journal, now, Expired::Keep);
        db.assume_exclusive();
        let (restore, databases) =
            (store_handler("restore"), databases_in_use(&engine.keyspace, now));
        for (key, values) in &patch.keys {
            databases.iter().for_each(|index| _ = db.within(*index, |db| db.drop_key(key)));
            for &(index, expiry, payload) in values {
                let expiry = expiry.to_string();
                let request = [b"RESTORE", *key, expiry.as_bytes(), payload, b"REPLACE", b"ABSTTL"];
                db.within(index, |db| db.run(restore, &request, &mut Reply::default()))?;
            }
        }
        db.unlock();
        self.executor.cluster.iter().try_for_each(|it| it.restore_transit_note(patch.note))?;
        self.executor.start_over_at(engine.exclusive(), patch.mark, patch.epoch);
        self.replicas.disconnect();
        Ok(())
    }
}

/// The first is always among them, because sizes leave out the slots that a move has hidden.
fn databases_in_use(keyspace: &Keyspace, now: UnixMillis) -> BTreeSet<DbIndex> {
    keyspace.sizes(now).into_iter().map(|(index, _)| index).chain([DbIndex(0)]).collect()
}

/// A key's database, its expiry or 0, and its payload.
type Value<'a> = (DbIndex, i64, &'a [u8]);

struct Patch<'a> {
    mark: ReplicationMark,
    epoch: Epoch,
    note: &'a [u8],
    keys: Vec<(&'a [u8], Vec<Value<'a>>)>,
}

impl<'a> Patch<'a> {
    fn parse(reply: &'a Frame) -> Option<Self> {
        let number = |frame: &Frame| u64::try_from(frame.as_integer()?).ok();
        let database = |frame: &Frame| Some(DbIndex(number(frame)?.try_into().ok()?));
        let value = |frame: &'a Frame| match frame.as_array()? {
            [db, expiry, payload] => {
                Some((database(db)?, expiry.as_integer()?, payload.as_bytes()?))
            }
            _ => None,
        };
        let entry = |frame: &'a Frame| {
            let (key, values) = frame.as_array()?.split_first()?;
            Some((key.as_bytes()?, values.iter().map(value).collect::<Option<_>>()?))
        };
        let [id, offset, db, epoch, note, keys @ ..] = reply.as_array()? else { return None };
        let (id, offset) = (Id::parse(id.as_bytes()?)?, ReplicationOffset(number(offset)?));
        Some(Self {
            mark: ReplicationMark { id, offset, db: database(db)? },
            epoch: Epoch(number(epoch)?),
            note: note.as_bytes()?,
            keys: keys.iter().map(entry).collect::<Option<_>>()?,
        })
    }
}
