//! `XINFO`.

use super::*;

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("xinfo|consumers", 4, consumers)
            .flags(READ)
            .key(2, Access::Read)
            .doc("key group", "Describes the consumers of a group."),
        Command::new("xinfo|groups", 3, groups)
            .flags(READ)
            .key(2, Access::Read)
            .doc("key", "Describes the groups of a stream."),
        Command::new("xinfo|stream", -3, stream)
            .flags(READ)
            .key(2, Access::Read)
            .doc("key [FULL [COUNT count]]", "Describes a stream."),
    ]
}

/// Writes the name of a field in a map. Its value must follow.
fn field<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}

fn consumers(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let now = db.now();
    let stream = db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups().get(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply.array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").count(consumer.pending().len());
        field(reply, "idle").integer(now.since(consumer.seen).max(0));
        field(reply, "inactive").integer(consumer.active.map_or(-1, |time| now.since(time).max(0)));
    }
    Ok(())
}

fn groups(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let stream = db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        write_progress(reply, stream.log(), group);
    }
    Ok(())
}

/// Three fields on how far a group has read.
fn write_progress(reply: &mut Reply, log: &Log, group: &Group) {
    field(reply, "last-delivered-id").bulk(group.cursor.last_id.text());
    let read = group.cursor.entries_read.map(|read| read as i64);
    for (name, count) in [("entries-read", read), ("lag", log.lag(group.cursor))] {
        match count {
            Some(count) => field(reply, name).integer(count),
            None => field(reply, name).null(),
        }
    }
}

fn stream(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    const DEFAULT_COUNT: usize = 10;
    let stream = db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let full = match &args[3..] {
        [] => None,
        [full] if full.is("full") => Some(DEFAULT_COUNT),
        [full, option, count] if full.is("full") && option.is("count") => {
            Some(count.integer()?.try_into().map_or(DEFAULT_COUNT, or_all))
        }
        _ => return Err(bad_subcommand("XINFO", args)),
    };
    let (log, history) = (stream.log(), stream.log().history());
    reply.map(if full.is_some() { 9 } else { 10 });
    field(reply, "length").count(log.len());
    // There is no tree: these are the chunks, and the chunks with the list that holds them.
    field(reply, "radix-tree-keys").count(log.chunks().len());
    field(reply, "radix-tree-nodes").count(log.chunks().len() + 1);
    field(reply, "last-generated-id").bulk(history.last_id.text());
    field(reply, "max-deleted-entry-id").bulk(history.max_deleted_id.text());
    field(reply, "entries-added").integer(history.entries_added as i64);
    field(reply, "recorded-first-entry-id").bulk(log.first_id().text());
    if let Some(count) = full {
        write_array(field(reply, "entries"), log.entries().take(count), write_entry);
        field(reply, "groups").array(stream.groups().len());
        stream
            .groups()
            .iter()
            .for_each(|(name, group)| write_group(reply, log, name, group, count));
        return Ok(());
    }
    field(reply, "groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", log.entries().next()), ("last-entry", log.last_entry())] {
        match entry {
            Some(entry) => write_entry(field(reply, name), entry),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

/// Everything about a group, with up to `count` items in each list of pending entries.
fn write_group(reply: &mut Reply, log: &Log, name: &[u8], group: &Group, count: usize) {
    let write_pending = |reply: &mut Reply, id: &StreamId, with_consumer: bool| {
        let pending = &group.pending()[id];
        reply.array(3 + usize::from(with_consumer));
        reply.bulk(id.text());
        if with_consumer {
            reply.bulk(&pending.consumer);
        }
        reply.integer(pending.delivery.time.0);
        reply.integer(pending.delivery.count as i64);
    };
    reply.map(7);
    field(reply, "name").bulk(name);
    write_progress(reply, log, group);
    field(reply, "pel-count").count(group.pending().len());
    let ids = group.pending().keys().take(count);
    write_array(field(reply, "pending"), ids, |reply, id| write_pending(reply, id, true));
    field(reply, "consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen.0);
        field(reply, "active-time").integer(consumer.active.map_or(-1, |time| time.0));
        field(reply, "pel-count").count(consumer.pending().len());
        let ids = consumer.pending().iter().take(count);
        write_array(field(reply, "pending"), ids, |reply, id| write_pending(reply, id, false));
    }
}
