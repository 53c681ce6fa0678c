//! Commands on streams.

mod claim;
mod group;
mod info;
mod read;
#[cfg(test)]
mod tests;
mod write;

use super::prelude::*;
use crate::value::stream::{Group, Log, Stream, StreamEntry, StreamId};

const INVALID_ID: Error =
    Error::fixed("ERR Invalid stream ID specified as stream command argument");

pub(super) fn commands() -> Vec<Command> {
    [write::commands(), read::commands(), group::commands(), claim::commands(), info::commands()]
        .concat()
}

/// Reads `ms-seq`, or `ms` alone with `missing_seq` for the rest.
fn parse_id_with(arg: &[u8], missing_seq: u64) -> Result<StreamId> {
    let text = str::from_utf8(arg).ok().filter(|text| text.len() < 128).ok_or(INVALID_ID)?;
    let number = |text: &str| text.trim_ascii_start().parse().map_err(|_| INVALID_ID);
    Ok(match text.split_once('-') {
        Some((ms, seq)) => StreamId { ms: number(ms)?, seq: number(seq)? },
        None => StreamId { ms: number(text)?, seq: missing_seq },
    })
}

fn parse_id(arg: &[u8]) -> Result<StreamId> {
    parse_id_with(arg, 0)
}

fn parse_ids(args: Args) -> Result<Vec<StreamId>> {
    args.iter().map(|arg| parse_id(arg)).collect()
}

/// Reads an ID, or `-` or `+` for the lowest or highest.
fn parse_bound(arg: &[u8], missing_seq: u64) -> Result<StreamId> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => parse_id_with(arg, missing_seq),
    }
}

/// Reads the start of an interval. `(` leaves the ID itself out.
fn parse_start(arg: &[u8]) -> Result<StreamId> {
    let Some(id) = arg.strip_prefix(b"(") else { return parse_bound(arg, 0) };
    parse_id(id)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval"))
}

/// Reads the end of an interval. `(` leaves the ID itself out.
fn parse_end(arg: &[u8]) -> Result<StreamId> {
    let Some(id) = arg.strip_prefix(b"(") else { return parse_bound(arg, u64::MAX) };
    let id = parse_id_with(id, u64::MAX)?;
    id.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))
}

/// Reads a count, of which any that is negative means zero.
fn parse_count(arg: &[u8]) -> Result<usize> {
    Ok(arg.integer()?.max(0) as usize)
}

/// Makes a count of zero mean no limit.
fn or_all(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

fn write_entry(reply: &mut Reply, entry: StreamEntry) {
    let fields = entry.fields();
    reply.array(2);
    reply.bulk(entry.id.text());
    reply.array(fields.len() * 2);
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// Writes an array whose length is known only at its end.
fn write_array<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) {
    let mark = reply.mark();
    let len = items.map(|item| write(reply, item)).count();
    reply.array_at(mark, len);
}

/// A group to change, with the entries that it reads.
fn find_group<'a>(
    db: &'a mut Db,
    key: &[u8],
    name: &[u8],
) -> Result<Option<(&'a Log, &'a mut Group)>> {
    let Some((log, groups)) = db.write::<Stream>(key)?.map(Stream::parts_mut) else {
        return Ok(None);
    };
    Ok(groups.get_mut(name).map(|group| (&*log, group)))
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    Error::new(format!("NOGROUP No such key '{}' or consumer group '{}'", key.text(), group.text()))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    let (key, group) = (key.text(), group.text());
    Error::new(format!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}
