//! Streams: listpacks of entries, then the history, then the consumer groups.
//!
//! ```text
//! listpack: | live | deleted | n | n shared names | 0 | entry ... |
//! entry:    | flags | ms | seq | values, or n and n pairs | how many elements that was |
//! ```
//!
//! An entry's ID is relative to the one that precedes its listpack.

use std::collections::BTreeMap;

use standfast_core::time::UnixMillis;

use super::error::{Cause, Result, ensure};
use super::format::kind;
use super::input::Input;
use super::output::Output;
use super::packed::{Element, Listpack, Packing};
use crate::value::stream::{
    Chunk, Cursor, Delivery, Group, Groups, History, Log, Stream, StreamId,
};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
/// Stands for a count of entries read that is not known.
const UNKNOWN: u64 = u64::MAX;

/// Writes the second form, the newest that Redis 7.0 loads. All that the third adds is when each
/// consumer last got an entry, which loading then takes to be when it last asked for one.
pub(super) fn write(out: &mut Output, stream: &Stream) {
    let (log, history) = (stream.log(), stream.log().history());
    out.count(log.chunks().len());
    log.chunks().for_each(|chunk| write_chunk(out, chunk));
    out.count(log.len());
    for id in [history.last_id, log.first_id(), history.max_deleted_id] {
        write_id(out, id);
    }
    out.length(history.entries_added);
    out.count(stream.groups().len());
    for (name, group) in stream.groups() {
        out.string(name);
        write_group(out, group);
    }
}

fn write_id(out: &mut Output, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}

fn write_chunk(out: &mut Output, chunk: &Chunk) {
    let first = chunk.entries().next().expect("no chunk is empty");
    let mut pack = Listpack::new();
    [chunk.len(), 0, chunk.names().len()].into_iter().for_each(|n| pack.integer(n as i64));
    chunk.names().for_each(|name| pack.string(name));
    pack.integer(0);
    for entry in chunk.entries() {
        let (shares, count) = (entry.shares_names, entry.fields().len() as i64);
        pack.integer(if shares { SHARES_NAMES } else { 0 });
        pack.integer(entry.id.ms.wrapping_sub(first.id.ms) as i64);
        pack.integer(entry.id.seq.wrapping_sub(first.id.seq) as i64);
        if shares {
            entry.fields().for_each(|(_, value)| pack.string(value));
            pack.integer(3 + count);
        } else {
            pack.integer(count);
            entry.fields().flat_map(<[_; 2]>::from).for_each(|word| pack.string(word));
            pack.integer(4 + 2 * count);
        }
    }
    out.string(&first.id.to_bytes());
    out.string(&pack.finish());
}

fn write_group(out: &mut Output, group: &Group) {
    write_id(out, group.cursor.last_id);
    out.length(group.cursor.entries_read.unwrap_or(UNKNOWN));
    out.count(group.pending().len());
    for (id, pending) in group.pending() {
        out.raw(&id.to_bytes());
        out.millis(pending.delivery.time.0);
        out.length(pending.delivery.count);
    }
    out.count(group.consumers().len());
    for (name, consumer) in group.consumers() {
        out.string(name);
        out.millis(consumer.seen.0);
        out.count(consumer.pending().len());
        consumer.pending().iter().for_each(|id| out.raw(&id.to_bytes()));
    }
}

pub(super) fn read(input: &mut Input<'_>, form: u8) -> Result<Stream> {
    let (mut log, mut buffer) = (Log::default(), Vec::new());
    for _ in 0..input.length()? {
        let base = input.string(&mut buffer)?.try_into().map(StreamId::from_bytes);
        let base = base.map_err(|_| Cause::Damaged("a stream ID has the wrong size"))?;
        let elements = Packing::Listpack.unpack(input.string(&mut buffer)?)?;
        read_chunk(&mut log, base, Elements(&elements))
            .ok_or(Cause::Damaged("a stream's entries are malformed or out of order"))?;
    }
    let len = input.length()?;
    ensure(len == log.len() as u64, "a stream's length is not that of its entries")?;
    let mut history = History { last_id: read_id(input)?, ..log.history() };
    if form != kind::STREAM_1 {
        let _first_id = read_id(input)?;
        (history.max_deleted_id, history.entries_added) = (read_id(input)?, input.length()?);
    }
    ensure(history.entries_added >= len, "a stream has more entries than were ever added")?;
    ensure(log.set_history(history), "a stream has entries beyond its last ID")?;
    let mut groups = Groups::new();
    for _ in 0..input.length()? {
        let (name, group) = (input.owned_string()?, read_group(input, form, &log)?);
        ensure(groups.insert(name.into(), group).is_none(), "a consumer group appears twice")?;
    }
    if form >= kind::STREAM_4 {
        skip_idempotence(input)?;
    }
    Ok(Stream::new(log, groups))
}

/// Redis can remember which messages each producer has added lately, to refuse their repeats. The
/// limits and counters of that mean nothing here, but forgetting a message would break a promise.
fn skip_idempotence(input: &mut Input<'_>) -> Result {
    let (_seconds_kept, _most_kept) = (input.length()?, input.length()?);
    for _ in 0..input.length()? {
        let (_producer, messages) = (input.owned_string()?, input.length()?);
        if messages > 0 {
            return Err(Cause::unsupported(
                "a stream remembers messages of `XADD IDMP`, which Standfast lacks; \
                 stop using that, let them expire in Redis, and save again",
            ));
        }
    }
    let (_added, _refused) = (input.length()?, input.length()?);
    Ok(())
}

fn read_id(input: &mut Input<'_>) -> Result<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

struct Elements<'a>(&'a [Element<'a>]);

impl<'a> Elements<'a> {
    fn integer(&mut self) -> Option<i64> {
        self.0.split_off_first()?.integer()
    }

    fn count(&mut self) -> Option<usize> {
        self.integer()?.try_into().ok()
    }

    fn take(&mut self, count: usize) -> Option<&'a [Element<'a>]> {
        self.0.split_off(..count)
    }
}

/// A listpack becomes one chunk, so that trimming cuts where it did before.
fn read_chunk<'a>(log: &mut Log, base: StreamId, mut rest: Elements<'a>) -> Option<()> {
    let (live, deleted, shared) = (rest.count()?, rest.count()?, rest.count()?);
    let texts = |elements: &'a [Element<'a>]| elements.iter().map(|element| element.to_text());
    let names: Vec<_> = texts(rest.take(shared)?).collect();
    rest.integer().filter(|&end| end == 0)?;
    let (mut chunk, mut words) = (None::<Chunk>, Vec::new());
    for _ in 0..live + deleted {
        let (before, flags) = (rest.0.len(), rest.integer()?);
        let ms = base.ms.wrapping_add_signed(rest.integer()?);
        let id = StreamId { ms, seq: base.seq.wrapping_add_signed(rest.integer()?) };
        let count = if flags & SHARES_NAMES != 0 { shared } else { 2 * rest.count()? };
        words.clear();
        words.extend(texts(rest.take(count)?));
        let size = before - rest.0.len();
        rest.count().filter(|&stated| stated == size)?;
        if flags & DELETED != 0 {
            continue;
        } else if count == 0 || chunk.as_ref().is_some_and(|chunk| id <= chunk.last()) {
            return None;
        }
        let chunk = chunk.get_or_insert_with(|| Chunk::new(id, names.iter().map(AsRef::as_ref), 0));
        match flags & SHARES_NAMES {
            0 => chunk.push(id, &words),
            _ => chunk.push_values(id, words.iter().map(AsRef::as_ref)),
        }
    }
    let is_whole = rest.0.is_empty() && chunk.as_ref().map_or(0, Chunk::len) == live;
    (is_whole && chunk.is_none_or(|chunk| log.append_chunk(chunk))).then_some(())
}

fn read_group(input: &mut Input<'_>, form: u8, log: &Log) -> Result<Group> {
    let last_id = read_id(input)?;
    let entries_read = match form {
        kind::STREAM_1 => log.added_up_to(last_id),
        _ => Some(input.length()?).filter(|&count| count != UNKNOWN),
    };
    let (mut group, mut unowned) = (Group::new(Cursor { last_id, entries_read }), BTreeMap::new());
    for _ in 0..input.length()? {
        let id = StreamId::from_bytes(input.array()?);
        let delivery = Delivery { time: UnixMillis(input.millis()?), count: input.length()? };
        ensure(unowned.insert(id, delivery).is_none(), "a pending entry appears twice")?;
    }
    for _ in 0..input.length()? {
        let (name, seen) = (input.owned_string()?, input.millis()?);
        let active = if form >= kind::STREAM_3 { input.millis()? } else { seen };
        let active = (active >= 0).then_some(UnixMillis(active));
        ensure(group.add_consumer(&name, UnixMillis(seen), active), "a consumer appears twice")?;
        for _ in 0..input.length()? {
            let id = StreamId::from_bytes(input.array()?);
            let damage = "a consumer's pending entry is not its group's to give";
            group.assign(id, &name, unowned.remove(&id).ok_or(Cause::Damaged(damage))?);
        }
    }
    if form >= kind::STREAM_5 && input.length()? > 0 {
        return Err(Cause::unsupported(
            "a stream has entries released by `XNACK`, which Standfast lacks; \
             claim or acknowledge them in Redis, and save again",
        ));
    }
    ensure(unowned.is_empty(), "a pending entry has no consumer").map(|()| group)
}
