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

fn consumers(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let now = db.now();
    let stream = db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups().get(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply.array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(4);
        reply.field("name").bulk(name);
        reply.field("pending").count(consumer.pending().len());
        reply.field("idle").integer(now.since(consumer.seen).max(0));
        reply.field("inactive").integer(consumer.active.map_or(-1, |time| now.since(time).max(0)));
    }
    Ok(())
}

fn groups(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let stream = db.read::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").count(group.consumers().len());
        reply.field("pending").count(group.pending().len());
        write_progress(reply, stream.log(), group);
    }
    Ok(())
}

/// Three fields on how far a group has read.
fn write_progress(reply: &mut Reply, log: &Log, group: &Group) {
    reply.field("last-delivered-id").bulk(group.cursor.last_id.text());
    let read = group.cursor.entries_read.map(|read| read as i64);
    for (name, count) in [("entries-read", read), ("lag", log.lag(group.cursor))] {
        match count {
            Some(count) => reply.field(name).integer(count),
            None => reply.field(name).null(),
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
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (log, history) = (stream.log(), stream.log().history());
    reply.map(if full.is_some() { 9 } else { 10 });
    reply.field("length").count(log.len());
    // There is no tree: these are the chunks, and the chunks with the list that holds them.
    reply.field("radix-tree-keys").count(log.chunks().len());
    reply.field("radix-tree-nodes").count(log.chunks().len() + 1);
    reply.field("last-generated-id").bulk(history.last_id.text());
    reply.field("max-deleted-entry-id").bulk(history.max_deleted_id.text());
    reply.field("entries-added").integer(history.entries_added as i64);
    reply.field("recorded-first-entry-id").bulk(log.first_id().text());
    if let Some(count) = full {
        write_array(reply.field("entries"), log.entries().take(count), write_entry);
        reply.field("groups").array(stream.groups().len());
        stream
            .groups()
            .iter()
            .for_each(|(name, group)| write_group(reply, log, name, group, count));
        return Ok(());
    }
    reply.field("groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", log.entries().next()), ("last-entry", log.last_entry())] {
        match entry {
            Some(entry) => write_entry(reply.field(name), entry),
            None => reply.field(name).null(),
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
    reply.field("name").bulk(name);
    write_progress(reply, log, group);
    reply.field("pel-count").count(group.pending().len());
    let ids = group.pending().keys().take(count);
    write_array(reply.field("pending"), ids, |reply, id| write_pending(reply, id, true));
    reply.field("consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(5);
        reply.field("name").bulk(name);
        reply.field("seen-time").integer(consumer.seen.0);
        reply.field("active-time").integer(consumer.active.map_or(-1, |time| time.0));
        reply.field("pel-count").count(consumer.pending().len());
        let ids = consumer.pending().iter().take(count);
        write_array(reply.field("pending"), ids, |reply, id| write_pending(reply, id, false));
    }
}
