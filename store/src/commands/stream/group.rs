//! Managing consumer groups, and replicating what their consumers do.

use standfast_core::time::UnixMillis;

use super::*;
use crate::value::stream::{Consumer, Cursor, Delivery};

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
     use the MKSTREAM option to create an empty stream automatically.",
);

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("xack", -4, xack)
            .flags(WRITE | FAST)
            .key(1, Access::Update)
            .doc("key group id [id ...]", "Marks entries as processed by a group."),
        Command::new("xgroup|create", -5, create).flags(GROW).key(2, Access::Insert).doc(
            "key group <id | $> [MKSTREAM] [ENTRIESREAD entries-read]",
            "Creates a consumer group.",
        ),
        Command::new("xgroup|createconsumer", 5, create_consumer)
            .flags(GROW)
            .key(2, Access::Insert)
            .doc("key group consumer", "Adds a consumer to a group."),
        Command::new("xgroup|delconsumer", 5, delete_consumer)
            .flags(WRITE)
            .key(2, Access::Delete)
            .doc("key group consumer", "Removes a consumer, and forgets what it has pending."),
        Command::new("xgroup|destroy", 4, destroy)
            .flags(WRITE)
            .key(2, Access::Delete)
            .doc("key group", "Removes a consumer group."),
        Command::new("xgroup|setid", -5, set_id).flags(WRITE).key(2, Access::Update).doc(
            "key group <id | $> [ENTRIESREAD entries-read]",
            "Sets the ID after which a group reads on.",
        ),
    ]
}

/// A consumer at work in its group. What it does depends on the time, so it is noted, and replicas
/// are told the outcome.
pub(super) struct Visit<'a> {
    pub(super) log: &'a Log,
    pub(super) group: &'a mut Group,
    pub(super) now: UnixMillis,
    name: &'a [u8],
    assigned: Vec<(Delivery, StreamId)>,
    /// Pending entries that were dropped, as they are no longer in the stream.
    pub(super) dropped: Vec<StreamId>,
}

impl Visit<'_> {
    /// Creates the consumer if need be, and lets it act.
    pub(super) fn run(
        db: &mut Db,
        key: &[u8],
        group_name: &[u8],
        name: &[u8],
        act: impl FnOnce(&mut Visit),
    ) -> Result {
        let now = db.now();
        let found = find_group(db, key, group_name)?;
        let (log, group) = found.ok_or_else(|| no_key_or_group(key, group_name))?;
        let (is_new, old_cursor) = (group.add_consumer(name, now, None), group.cursor);
        let mut visit = Visit { log, group, now, name, assigned: Vec::new(), dropped: Vec::new() };
        visit.consumer().seen = now;
        act(&mut visit);
        let Visit { group: &mut Group { cursor, .. }, assigned, dropped, .. } = visit;

        if is_new {
            db.notify(key, Class::STREAM, "xgroup-createconsumer");
            replicate(db, &[b"XGROUP", b"CREATECONSUMER", key, group_name, name], [], &[]);
        }
        for run in assigned.chunk_by(|a, b| a.0 == b.0) {
            let (time, count) = (run[0].0.time.0.to_string(), run[0].0.count.to_string());
            let how = ["TIME", &time, "RETRYCOUNT", &count, "FORCE", "JUSTID"].map(str::as_bytes);
            let ids = run.iter().map(|&(_, id)| id);
            replicate(db, &[b"XCLAIM", key, group_name, name, b"0"], ids, &how);
        }
        if !dropped.is_empty() {
            replicate(db, &[b"XACK", key, group_name], dropped, &[]);
        }
        if cursor != old_cursor {
            let read = cursor.entries_read.and_then(|read| read.try_into().ok());
            let read = read.unwrap_or(-1i64).to_string();
            let count = [b"ENTRIESREAD", read.as_bytes()];
            replicate(db, &[b"XGROUP", b"SETID", key, group_name], [cursor.last_id], &count);
        }
        Ok(())
    }

    pub(super) fn consumer(&mut self) -> &mut Consumer {
        self.group.consumer_mut(self.name).expect("the visit began by adding it")
    }

    pub(super) fn mark_active(&mut self) {
        self.consumer().active = Some(self.now);
    }

    /// Makes an entry pending for the consumer.
    pub(super) fn assign(&mut self, id: StreamId, mut delivery: Delivery) {
        delivery.count = delivery.count.min(i64::MAX as u64);
        self.group.assign(id, self.name, delivery);
        self.assigned.push((delivery, id));
    }

    /// Forgets an entry that is no longer in the stream, if it is pending.
    pub(super) fn drop_deleted(&mut self, id: StreamId) {
        if self.group.acknowledge(id) {
            self.dropped.push(id);
        }
    }
}

/// Counts a change, and sends replicas a command with some IDs in its middle.
fn replicate(db: &mut Db, head: Args, ids: impl IntoIterator<Item = StreamId>, tail: Args) {
    db.changed_quietly(1);
    if db.journal.wants_effects {
        let ids: Vec<_> = ids.into_iter().map(StreamId::text).collect();
        let ids: Vec<_> = ids.iter().map(AsRef::as_ref).collect();
        db.replicate_as(&[head, &ids, tail].concat());
    }
}

fn xack(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let count = match find_group(db, args[1], args[2])? {
        Some((_, group)) => {
            parse_ids(&args[3..])?.into_iter().filter(|&id| group.acknowledge(id)).count()
        }
        None => 0,
    };
    if count > 0 {
        db.changed_quietly(count);
    }
    reply.count(count);
    Ok(())
}

/// Reads the options after the ID: whether to make the stream, and how many entries were read.
fn parse_options(args: Args, may_make: bool) -> Result<(bool, Option<u64>)> {
    let (mut options, mut make, mut read) = (Options::new(&args[5..]), false, -1);
    while options.more() {
        if may_make && options.flag("mkstream") {
            make = true;
            continue;
        }
        read = options
            .value("entriesread")
            .ok_or_else(|| Error::subcommand_syntax(args))?
            .integer()?;
        if read < -1 {
            return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1"));
        }
    }
    Ok((make, read.try_into().ok()))
}

/// The group that a subcommand names, which must exist.
fn named_group<'a>(db: &'a mut Db, args: Args) -> Result<(&'a Log, &'a mut Group)> {
    db.contains(args[2]).then_some(()).ok_or(NO_STREAM)?;
    find_group(db, args[2], args[3])?.ok_or_else(|| no_group(args[2], args[3]))
}

/// Reports a change to a group, which breaks no `WATCH` and wakes no reader.
fn group_changed(db: &mut Db, key: &[u8], event: &'static str) {
    db.changed_quietly(1);
    db.notify(key, Class::STREAM, event);
}

fn create(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, name, (make, entries_read)) = (args[2], args[3], parse_options(args, true)?);
    let newest = db.write::<Stream>(key)?.map(|stream| stream.log().history().last_id);
    let newest = newest.or(make.then_some(StreamId::MIN)).ok_or(NO_STREAM)?;
    if args.len() > 8 {
        return Err(Error::subcommand_syntax(args));
    }
    let last_id = if args[4] == b"$" { newest } else { parse_id(args[4])? };
    let (_, groups) = db.write_or_create::<Stream>(key)?.parts_mut();
    if groups.contains_key(name) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    groups.insert(name.into(), Group::new(Cursor { last_id, entries_read }));
    if make {
        db.changed(key, Class::STREAM, "xgroup-create");
    } else {
        group_changed(db, key, "xgroup-create");
    }
    reply.ok();
    Ok(())
}

fn set_id(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (_, entries_read) = parse_options(args, false)?;
    let (log, group) = named_group(db, args)?;
    let last_id = match args[4] {
        _ if args.len() > 7 => return Err(Error::subcommand_syntax(args)),
        b"$" => log.history().last_id,
        id => parse_bound(id, 0)?,
    };
    group.cursor = Cursor { last_id, entries_read };
    group_changed(db, args[2], "xgroup-setid");
    reply.ok();
    Ok(())
}

fn destroy(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (_, groups) = db.write::<Stream>(args[2])?.ok_or(NO_STREAM)?.parts_mut();
    let existed = groups.remove(args[3]).is_some();
    if existed {
        // This wakes the group's blocked readers, who then find it gone.
        db.changed(args[2], Class::STREAM, "xgroup-destroy");
    }
    reply.count(existed);
    Ok(())
}

fn create_consumer(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let now = db.now();
    let created = named_group(db, args)?.1.add_consumer(args[4], now, None);
    if created {
        group_changed(db, args[2], "xgroup-createconsumer");
    }
    reply.count(created);
    Ok(())
}

fn delete_consumer(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let pending = named_group(db, args)?.1.remove_consumer(args[4]);
    if pending.is_some() {
        group_changed(db, args[2], "xgroup-delconsumer");
    }
    reply.count(pending.unwrap_or(0));
    Ok(())
}
