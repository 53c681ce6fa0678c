//! Adding and removing entries.

use smallvec::SmallVec;

use super::*;
use crate::value::stream::{ChunkLimits, Groups, History, Keep};

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("xackdel", -6, |db, args, reply| delete_listed(db, args[1], Some(args[2]), &args[3..], reply)).flags(WRITE | FAST).key(1, Access::Delete).doc("key group [KEEPREF | DELREF | ACKED] IDS numids id [id ...]", "Acknowledges entries for a group, and deletes them."),
        Command::new("xadd", -5, xadd).flags(GROW | FAST).key(1, Access::Update).doc("key [NOMKSTREAM] [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> field value [field value ...]", "Appends an entry to a stream, and may trim it."),
        Command::new("xdel", -3, xdel).flags(WRITE | FAST).key(1, Access::Delete).doc("key id [id ...]", "Deletes entries from a stream."),
        Command::new("xdelex", -5, |db, args, reply| delete_listed(db, args[1], None, &args[2..], reply)).flags(WRITE | FAST).key(1, Access::Delete).doc("key [KEEPREF | DELREF | ACKED] IDS numids id [id ...]", "Deletes entries from a stream, minding its groups."),
        Command::new("xsetid", -3, xsetid).flags(GROW | FAST).key(1, Access::Update).doc("key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]", "Sets the last ID of a stream."),
        Command::new("xtrim", -4, xtrim).flags(WRITE).key(1, Access::Delete).doc("key <MAXLEN | MINID> [= | ~] threshold [LIMIT count]", "Removes the oldest entries of a stream."),
    ]
}

/// What removing an entry does about the groups that still need it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum References {
    /// It stays pending for them.
    #[default]
    Keep,
    /// They forget it.
    Delete,
    /// It is not removed.
    Respect,
}

impl References {
    fn parse(options: &mut Options) -> Option<Self> {
        let names = [("keepref", Self::Keep), ("delref", Self::Delete), ("acked", Self::Respect)];
        names.into_iter().find(|(name, _)| options.flag(name)).map(|(_, policy)| policy)
    }

    /// Prepares the removal of an entry, and says whether it may go ahead. `forgot` is told of
    /// each group that had it pending.
    fn release(self, groups: &mut Groups, id: StreamId, mut forgot: impl FnMut(&[u8])) -> bool {
        if self == Self::Delete {
            for (name, group) in groups.iter_mut() {
                if group.acknowledge(id) {
                    forgot(name);
                }
            }
        }
        let needs = |group: &Group| group.cursor.last_id < id || group.pending().contains_key(&id);
        self != Self::Respect || !groups.values().any(needs)
    }
}

/// The options of `XADD` and `XTRIM`.
#[derive(Default)]
struct Trimming {
    keep: Option<Keep>,
    approximate: bool,
    limit: Option<usize>,
    references: References,
}

impl Trimming {
    /// Takes the next option, if it is about trimming.
    fn take(&mut self, options: &mut Options, db: &Db) -> Result<bool> {
        if let Some(threshold) = options.value("maxlen") {
            let count = self.threshold(threshold, options)?.integer()?.try_into();
            let count = count.map_err(|_| Error::fixed("ERR The MAXLEN argument must be >= 0."))?;
            self.keep = Some(Keep::Newest(count));
        } else if let Some(threshold) = options.value("minid") {
            self.keep = Some(Keep::From(parse_id(self.threshold(threshold, options)?)?));
        } else if let Some(limit) = options.value("limit") {
            let limit = limit.integer()?.try_into();
            self.limit =
                Some(limit.map_err(|_| Error::fixed("ERR The LIMIT argument must be >= 0."))?);
        } else if db.obeys_master()
            && let Some(references) = References::parse(options)
        {
            // Redis 8 has these. Clients may not use them, since Redis 7 could not follow.
            self.references = references;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn threshold<'a>(&mut self, first: &'a [u8], options: &mut Options<'a>) -> Result<&'a [u8]> {
        if self.keep.is_some() {
            return Err(Error::fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        self.approximate = first == b"~";
        if matches!(first, b"~" | b"=") && options.more() { options.take() } else { Ok(first) }
    }

    fn check(&mut self, db: &Db, required: bool) -> Result {
        let problem = match (self.keep, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if required => "XTRIM must be called with a trimming strategy",
            // Redis makes its `~` exact for replicas, but leaves the limit in.
            (_, Some(_)) if !self.approximate && !db.obeys_master() => {
                "LIMIT cannot be used without the special ~ option"
            }
            _ => {
                let entries = db.settings().stream_node_max_entries.saturating_mul(100);
                self.limit.get_or_insert(if entries == 0 {
                    10_000
                } else {
                    entries.min(1_000_000)
                });
                return Ok(());
            }
        };
        Err(Error::err(format_args!("syntax error, {problem}")))
    }

    /// Trims, and says whether anything went.
    fn apply(&self, stream: &mut Stream) -> bool {
        let (Some(keep), (log, groups)) = (self.keep, stream.parts_mut()) else { return false };
        let removed = match self.references {
            References::Keep if self.approximate => {
                log.trim_chunks(keep, or_all(self.limit.unwrap_or(0)))
            }
            References::Keep => log.trim(keep),
            references => log.trim_if(keep, |id| references.release(groups, id, |_| ())),
        };
        removed > 0
    }
}

/// The ID that `XADD` is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    Any,
    NextIn(u64),
    Exactly(StreamId),
}

impl NewId {
    fn parse(arg: &[u8]) -> Result<Self> {
        match arg {
            b"*" => Ok(Self::Any),
            [ms @ .., b'-', b'*'] if !ms.contains(&b'-') => Ok(Self::NextIn(parse_id(ms)?.ms)),
            _ => parse_id(arg).map(Self::Exactly),
        }
    }

    fn after(self, last: StreamId, now: u64) -> Result<StreamId> {
        let next = last.next().ok_or(Error::fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        Ok(match self {
            Self::Any => next.max(StreamId { ms: now, seq: 0 }),
            Self::NextIn(ms) if ms == next.ms => next,
            Self::NextIn(ms) => StreamId { ms, seq: 0 },
            Self::Exactly(id) => id,
        })
    }
}

fn xadd(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, mut options) = (args[1], Options::new(&args[2..]));
    let (mut trimming, mut create) = (Trimming::default(), true);
    let wanted = loop {
        if options.flag("nomkstream") {
            create = false;
        } else if !trimming.take(&mut options, db)? {
            break options.take().map_or(Ok(NewId::Any), NewId::parse)?;
        }
    };
    trimming.check(db, false)?;
    let fields = options.rest();
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(Error::arity("xadd"));
    }
    if wanted == NewId::Exactly(StreamId::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if !create && !db.contains(key) {
        reply.null();
        return Ok(());
    }

    let (now, limits) = (db.now().0 as u64, ChunkLimits::of(db.settings()));
    let stream = db.write_or_create::<Stream>(key)?;
    let (log, _) = stream.parts_mut();
    let id = wanted.after(log.history().last_id, now)?;
    if !log.append(id, fields, limits) {
        return Err(Error::fixed(
            "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        ));
    }
    let trimmed_to = trimming.apply(stream).then(|| stream.len());
    let id = id.text();
    db.changed(key, Class::STREAM, "xadd");
    if trimmed_to.is_some() {
        db.notify(key, Class::STREAM, "xtrim");
    }
    if db.journal.wants_effects && trimming.references == References::Keep {
        let mut digits = itoa::Buffer::new();
        let mut words = SmallVec::<[&[u8]; 16]>::from_slice(&[b"XADD", key]);
        if let Some(len) = trimmed_to {
            words.extend_from_slice(&[b"MAXLEN", digits.format(len).as_bytes()]);
        }
        words.push(id.as_ref());
        words.extend_from_slice(fields);
        db.replicate_as(&words);
    }
    reply.bulk(id);
    Ok(())
}

fn xtrim(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, mut options, mut trimming) = (args[1], Options::new(&args[2..]), Trimming::default());
    while trimming.take(&mut options, db)? {}
    options.finish()?;
    trimming.check(db, true)?;
    let (before, after) = db.write::<Stream>(key)?.map_or((0, 0), |stream| {
        let before = stream.len();
        trimming.apply(stream);
        (before, stream.len())
    });
    if after < before {
        db.changed(key, Class::STREAM, "xtrim");
        if trimming.references == References::Keep {
            db.replicate_as(&[b"XTRIM", key, b"MAXLEN", after.to_string().as_bytes()]);
        }
    }
    reply.count(before - after);
    Ok(())
}

fn xdel(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let deleted = match db.write::<Stream>(args[1])?.map(Stream::parts_mut) {
        Some((log, _)) => parse_ids(&args[2..])?.into_iter().filter(|&id| log.delete(id)).count(),
        None => 0,
    };
    if deleted > 0 {
        db.changed(args[1], Class::STREAM, "xdel");
    }
    reply.count(deleted);
    Ok(())
}

fn parse_listed(args: Args<'_>) -> Result<(References, Args<'_>)> {
    let (mut options, mut references, mut ids) = (Options::new(args), None, None);
    while options.more() {
        if let Some(count) = options.value("ids") {
            let count = count.count().ok().filter(|&count| count > 0);
            let count =
                count.ok_or(Error::fixed("ERR Number of IDs must be a positive integer"))?;
            let (listed, rest) = options.rest().split_at_checked(count).ok_or(Error::fixed(
                "ERR The `numids` parameter must match the number of arguments",
            ))?;
            (ids, options) = (Some(listed), Options::new(rest));
        } else if references.is_none() {
            references = Some(References::parse(&mut options).ok_or(Error::SYNTAX)?);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let ids = ids.ok_or(Error::fixed("ERR IDS option is required"))?;
    Ok((references.unwrap_or_default(), ids))
}

/// `XDELEX`, or with a group `XACKDEL`. Replicas get `XACK` and `XDEL`, which Redis 7 knows.
fn delete_listed(
    db: &mut Db,
    key: &[u8],
    group: Option<&[u8]>,
    args: Args,
    reply: &mut Reply,
) -> Result {
    const ABSENT: i64 = -1;
    const DELETED: i64 = 1;
    const NEEDED: i64 = 2;
    db.write::<Stream>(key)?;
    let (references, ids) = parse_listed(args)?;
    reply.array(ids.len());
    let parts = db.write::<Stream>(key)?.map(Stream::parts_mut);
    let Some((log, groups)) =
        parts.filter(|(_, groups)| group.is_none_or(|name| groups.contains_key(name)))
    else {
        ids.iter().for_each(|_| reply.integer(ABSENT));
        return Ok(());
    };
    let (mut acknowledged, mut deleted) = (Vec::new(), Vec::new());
    for id in parse_ids(ids)? {
        if let Some(name) = group {
            if !groups.get_mut(name).is_some_and(|group| group.acknowledge(id)) {
                reply.integer(ABSENT);
                continue;
            }
            acknowledged.push((name.to_vec(), id));
        }
        if !references.release(groups, id, |name| acknowledged.push((name.to_vec(), id))) {
            reply.integer(NEEDED);
        } else if log.delete(id) {
            deleted.push(id);
            reply.integer(DELETED);
        } else {
            reply.integer(if group.is_some() { DELETED } else { ABSENT });
        }
    }
    for (name, id) in acknowledged {
        db.changed_quietly(1);
        db.replicate_as(&[b"XACK", key, &name, id.text().as_ref()]);
    }
    if !deleted.is_empty() {
        db.changed(key, Class::STREAM, "xdel");
    }
    deleted.iter().for_each(|id| db.replicate_as(&[b"XDEL", key, id.text().as_ref()]));
    Ok(())
}

fn xsetid(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let too_low =
        |than| Error::err(format_args!("The ID specified in XSETID is smaller than {than}"));
    let (key, last_id, mut options) = (args[1], parse_id(args[2])?, Options::new(&args[3..]));
    let (mut added, mut max_deleted) = (None, StreamId::MIN);
    while options.more() {
        if let Some(count) = options.value("entriesadded") {
            let count = u64::try_from(count.integer()?);
            added = Some(count.map_err(|_| Error::fixed("ERR entries_added must be positive"))?);
        } else {
            max_deleted = parse_id(options.value("maxdeletedid").ok_or(Error::SYNTAX)?)?;
            if last_id < max_deleted {
                return Err(too_low("the provided max_deleted_entry_id"));
            }
        }
    }
    // A master that runs Redis 7.0 allows this, and its replica must follow.
    let may_pass_deleted = db.expired() == crate::Expired::Keep;
    let (log, _) = db.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.parts_mut();
    let old = log.history();
    if last_id < old.max_deleted_id && !may_pass_deleted {
        return Err(too_low("current max_deleted_entry_id"));
    }
    let is_on_top = log.last_entry().is_none_or(|entry| entry.id <= last_id);
    if is_on_top && added.is_some_and(|added| added < log.len() as u64) {
        return Err(Error::fixed(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        ));
    }
    let max_deleted_id =
        if max_deleted == StreamId::MIN { old.max_deleted_id } else { max_deleted };
    let entries_added = added.unwrap_or(old.entries_added);
    if !log.set_history(History { last_id, max_deleted_id, entries_added }) {
        return Err(too_low("the target stream top item"));
    }
    db.changed_quietly(1);
    db.notify(key, Class::STREAM, "xsetid");
    reply.ok();
    Ok(())
}
