//! Commands on lists.

mod pop;
#[cfg(test)]
mod tests;

use super::prelude::*;
use super::sample::signed_count;
use super::{at_least, index_range};
use crate::value::List;
use crate::value::list::End;

pub(super) fn commands() -> Vec<Command> {
    let pusher = |name, handler, summary| {
        Command::new(name, -3, handler)
            .flags(GROW | FAST)
            .key(1, Access::Insert)
            .doc("key element [element ...]", summary)
    };
    let mut commands = vec![
        pusher(
            "lpush",
            |db, args, reply| push(db, args[1], End::Front, &args[2..]).map(|len| reply.count(len)),
            "Adds elements at the head of a list.",
        ),
        pusher(
            "rpush",
            |db, args, reply| push(db, args[1], End::Back, &args[2..]).map(|len| reply.count(len)),
            "Adds elements at the tail of a list.",
        ),
        pusher(
            "lpushx",
            |db, args, reply| pushx(db, args, End::Front, reply),
            "Adds elements at the head of a list that exists.",
        ),
        pusher(
            "rpushx",
            |db, args, reply| pushx(db, args, End::Back, reply),
            "Adds elements at the tail of a list that exists.",
        ),
        Command::new("lindex", 3, lindex)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key index", "Returns the element at an index."),
        Command::new("linsert", 5, linsert)
            .flags(GROW)
            .key(1, Access::Insert)
            .doc("key <BEFORE | AFTER> pivot element", "Adds an element next to another."),
        Command::new("llen", 2, llen)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key", "Counts the elements of a list."),
        Command::new("lpos", -3, lpos).flags(READ).key(1, Access::Read).doc(
            "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
            "Returns the indexes at which a list has an element.",
        ),
        Command::new("lrange", 4, lrange)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key start stop", "Returns a part of a list."),
        Command::new("lrem", 4, lrem)
            .flags(WRITE)
            .key(1, Access::Delete)
            .doc("key count element", "Removes the elements that equal a given one."),
        Command::new("lset", 4, lset)
            .flags(GROW)
            .key(1, Access::Update)
            .doc("key index element", "Replaces the element at an index."),
        Command::new("ltrim", 4, ltrim)
            .flags(WRITE)
            .key(1, Access::Delete)
            .doc("key start stop", "Keeps only a part of a list."),
    ];
    commands.extend(pop::commands());
    commands
}

/// Adds elements, and returns the new length.
#[inline]
fn push(db: &mut Db, key: &[u8], end: End, elements: Args) -> Result<usize> {
    let settings = db.settings();
    let list = db.write_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element, settings));
    let len = list.len();
    db.changed(key, Class::LIST, if end == End::Front { "lpush" } else { "rpush" });
    Ok(len)
}

fn pushx(db: &mut Db, args: Args, end: End, reply: &mut Reply) -> Result {
    let exists = db.write::<List>(args[1])?.is_some();
    reply.count(if exists { push(db, args[1], end, &args[2..])? } else { 0 });
    Ok(())
}

fn llen(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(db.read(args[1])?.map_or(0, List::len));
    Ok(())
}

/// The index that an argument names, if the list has it. Negative ones count from the back.
fn parse_index(arg: &[u8], list: &List) -> Result<Option<usize>> {
    let index = arg.integer()?;
    let index = if index < 0 { index + list.len() as i64 } else { index };
    Ok(usize::try_from(index).ok().filter(|&index| index < list.len()))
}

fn lindex(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(match db.read::<List>(args[1])? {
        Some(list) => parse_index(args[2], list)?.and_then(|at| list.range(at..at + 1).next()),
        None => None,
    });
    Ok(())
}

fn lrange(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (start, stop, none) = (args[2].integer()?, args[3].integer()?, List::default());
    let list = db.read(args[1])?.unwrap_or(&none);
    let range = index_range(start, stop, list.len());
    reply.array(range.len());
    list.range(range).for_each(|element| reply.bulk(element));
    Ok(())
}

fn lset(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let settings = db.settings();
    let list = db.write::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index = parse_index(args[2], list)?.ok_or(Error::fixed("ERR index out of range"))?;
    list.set(index, args[3], settings);
    db.changed(args[1], Class::LIST, "lset");
    reply.ok();
    Ok(())
}

fn linsert(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (settings, after) = (db.settings(), args[2].is("after"));
    if !after && !args[2].is("before") {
        return Err(Error::SYNTAX);
    }
    let Some(list) = db.write::<List>(args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let Some(pivot) = list.iter().position(|element| element == args[3]) else {
        reply.integer(-1);
        return Ok(());
    };
    list.insert(pivot + usize::from(after), args[4], settings);
    reply.count(list.len());
    db.changed(args[1], Class::LIST, "linsert");
    Ok(())
}

fn ltrim(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (start, stop) = (args[2].integer()?, args[3].integer()?);
    if let Some(list) = db.write::<List>(args[1])? {
        let kept = index_range(start, stop, list.len());
        list.discard(End::Back, list.len() - kept.end);
        list.discard(End::Front, kept.start);
        db.shrunk(args[1], Class::LIST, "ltrim");
    }
    reply.ok();
    Ok(())
}

/// The end at which a search starts, by the sign of an argument.
fn start_of(signed: i64) -> End {
    if signed < 0 { End::Back } else { End::Front }
}

fn zero_is_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn lrem(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let count = signed_count(args[2])?;
    let most = zero_is_unlimited(count.unsigned_abs() as usize);
    let list = db.write::<List>(args[1])?;
    let removed = list.map_or(0, |list| list.remove(start_of(count), args[3], most));
    if removed > 0 {
        db.shrunk(args[1], Class::LIST, "lrem");
    }
    reply.count(removed);
    Ok(())
}

fn lpos(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (mut options, mut rank, mut count, mut max_len) = (Options::new(&args[3..]), 1, None, 0);
    while options.more() {
        if let Some(value) = options.value("rank") {
            rank = Some(signed_count(value)?).filter(|&rank| rank != 0).ok_or(Error::fixed(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second \
                 ... or use negative to start from the end of the list",
            ))?;
        } else if let Some(value) = options.value("count") {
            count = Some(at_least(0, value, "ERR COUNT can't be negative")?);
        } else {
            let value = options.value("maxlen").ok_or(Error::SYNTAX)?;
            max_len = at_least(0, value, "ERR MAXLEN can't be negative")?;
        }
    }
    let (end, none) = (start_of(rank), List::default());
    let list = db.read(args[1])?.unwrap_or(&none);
    let searched = end.walk(0..list.len()).zip(end.walk(list.iter()));
    let mut indexes = searched
        .take(zero_is_unlimited(max_len))
        .filter_map(|(index, element)| (element == args[2]).then_some(index))
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let indexes: Vec<_> = indexes.take(zero_is_unlimited(count)).collect();
        reply.array(indexes.len());
        indexes.into_iter().for_each(|index| reply.count(index));
    } else if let Some(index) = indexes.next() {
        reply.count(index);
    } else {
        reply.null();
    }
    Ok(())
}
