//! Reading entries, alone or as a member of a group.

use std::ops::{Bound, Range};
use std::time::Duration;

use super::group::Visit;
use super::*;
use crate::value::stream::Delivery;

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("xlen", 2, xlen).flags(READ | FAST).key(1, Access::Inspect).doc("key", "Returns how many entries a stream has."),
        Command::new("xrange", -4, |db, args, reply| range(db, args, false, reply)).flags(READ).key(1, Access::Read).doc("key start end [COUNT count]", "Returns the entries between two IDs."),
        Command::new("xread", -4, xread).flags(READ | Flags::BLOCKING).keys(Keys::Found(stream_keys), Access::Read).keywords(&[Keyword::Half("STREAMS", 1)]).doc("[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]", "Returns the entries after given IDs, and may wait for some."),
        Command::new("xreadgroup", -7, xreadgroup).flags(WRITE | Flags::BLOCKING).keys(Keys::Found(stream_keys), Access::Read).keywords(&[Keyword::Half("STREAMS", 4)]).doc("GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]", "Gives a consumer new entries, or those that it has pending, and may wait for some."),
        Command::new("xrevrange", -4, |db, args, reply| range(db, args, true, reply)).flags(READ).key(1, Access::Read).doc("key end start [COUNT count]", "Returns the entries between two IDs, newest first."),
    ]
}

fn xlen(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(db.read::<Stream>(args[1])?.map_or(0, Stream::len));
    Ok(())
}

fn range(db: &mut Db, args: Args, backwards: bool, reply: &mut Reply) -> Result {
    let (start, end) = if backwards { (args[3], args[2]) } else { (args[2], args[3]) };
    let (start, end) = (parse_start(start)?, parse_end(end)?);
    let (mut options, mut count) = (Options::new(&args[4..]), usize::MAX);
    while let Some(arg) = options.value("count") {
        count = parse_count(arg)?;
    }
    options.finish()?;
    match db.read::<Stream>(args[1])?.map(Stream::log) {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(log) if backwards => {
            write_array(reply, log.range_backwards(start, end).take(count), write_entry);
        }
        Some(log) => write_array(reply, log.range(start, end).take(count), write_entry),
    }
    Ok(())
}

/// The keys are the first half of what follows `STREAMS`, which may also be the name of a group.
fn stream_keys(args: Args) -> Range<usize> {
    let mut at = 1;
    while let Some(arg) = args.get(at) {
        at += match arg {
            _ if arg.is("streams") => return at + 1..at + 1 + (args.len() - at - 1) / 2,
            _ if arg.is("group") => 3,
            _ if arg.is("noack") => 1,
            _ => 2,
        };
    }
    0..0
}

/// An `XREAD` or an `XREADGROUP`.
#[derive(Default)]
struct Request<'a> {
    count: usize,
    /// Whether to wait, and then for how long.
    block: Option<Option<Duration>>,
    /// The group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(db: &Db, args: Args<'a>, in_group: bool) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), Options::new(&args[1..]));
        let group_only = |option| {
            Error::err(format_args!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        loop {
            if let Some(millis) = options.value("block") {
                request.block = Some(parse_timeout(millis, db)?);
            } else if let Some(count) = options.value("count") {
                request.count = parse_count(count)?;
            } else if let Some(group) = options.value("group") {
                request.member = Some((group, options.take()?));
                in_group.then_some(()).ok_or_else(|| group_only("GROUP"))?;
            } else if options.flag("noack") {
                request.no_ack = true;
                in_group.then_some(()).ok_or_else(|| group_only("NOACK"))?;
            } else if options.flag("streams") && options.more() {
                break;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        (request.keys, request.ids) = options.rest().split_at(options.rest().len() / 2);
        if request.keys.len() != request.ids.len() {
            let (name, symbol) = if in_group { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(Error::err(format_args!(
                "Unbalanced '{name}' list of streams: \
                 for each stream key an ID or '{symbol}' must be specified."
            )));
        }
        request.count = or_all(request.count);
        Ok(request)
    }
}

fn parse_timeout(arg: &[u8], db: &Db) -> Result<Option<Duration>> {
    match arg.integer() {
        Err(_) => Err(Error::fixed("ERR timeout is not an integer or out of range")),
        Ok(..0) => Err(Error::fixed("ERR timeout is negative")),
        Ok(0) => Ok(None),
        Ok(millis) if millis.checked_add(db.now().0).is_none() => {
            Err(Error::fixed("ERR timeout is out of range"))
        }
        Ok(millis) => Ok(Some(Duration::from_millis(millis as u64))),
    }
}

/// The reply to a read: the streams that had something, each with its entries.
struct Answer {
    mark: usize,
    streams: usize,
}

impl Answer {
    fn start(reply: &Reply) -> Self {
        Self { mark: reply.mark(), streams: 0 }
    }

    /// The array of entries must follow.
    fn add(&mut self, reply: &mut Reply, key: &[u8]) {
        self.streams += 1;
        if !reply.is_resp3() {
            reply.array(2);
        }
        reply.bulk(key);
    }

    /// Says whether there was anything.
    fn finish(self, reply: &mut Reply) -> bool {
        match self.streams {
            0 => reply.null_array(),
            streams if reply.is_resp3() => reply.map_at(self.mark, streams),
            streams => reply.array_at(self.mark, streams),
        }
        self.streams > 0
    }
}

/// The entries after an ID, if there are any.
fn entries_after(log: &Log, id: StreamId) -> Option<impl Iterator<Item = StreamEntry<'_>>> {
    let start = id.next().filter(|_| id < log.history().last_id)?;
    let mut entries = log.range(start, StreamId::MAX).peekable();
    entries.peek().is_some().then_some(entries)
}

fn xread(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let request = Request::parse(db, args, false)?;
    let (mut answer, mut positions) = (Answer::start(reply), Vec::new());
    for (key, &id) in request.keys.iter().zip(request.ids) {
        let log = db.read::<Stream>(key)?.map(Stream::log);
        let after = match id {
            b"$" => log.map_or(StreamId::MIN, |log| log.history().last_id),
            b">" => {
                return Err(Error::fixed(
                    "ERR The > ID can be specified only when calling XREADGROUP \
                     using the GROUP <group> <consumer> option.",
                ));
            }
            _ => parse_id(id)?,
        };
        positions.push(after);
        if let Some(entries) = log.and_then(|log| entries_after(log, after)) {
            answer.add(reply, key);
            write_array(reply, entries.take(request.count), write_entry);
        }
    }
    if let (false, Some(timeout)) = (answer.finish(reply), request.block) {
        // `$` means the last ID now, not when the command runs again.
        let head = args[..args.len() - positions.len()].iter().map(|arg| arg.to_vec());
        let retry = head.chain(positions.iter().map(|id| id.to_string().into_bytes()));
        db.block(request.keys, timeout, Some(retry.collect()));
    }
    Ok(())
}

fn xreadgroup(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let request = Request::parse(db, args, true)?;
    let (group, consumer) =
        request.member.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let check = |(key, id): (&&[u8], &&[u8])| check_group_read(db, key, group, id);
    let positions: Vec<_> =
        request.keys.iter().zip(request.ids).map(check).collect::<Result<_>>()?;

    let (mut answer, now) = (Answer::start(reply), db.now());
    for (key, position) in request.keys.iter().zip(positions) {
        Visit::run(db, key, group, consumer, |visit| {
            let log = visit.log;
            if let Some(after) = position {
                answer.add(reply, key);
                deliver_again(visit, after, request.count, reply);
            } else if let Some(entries) = entries_after(log, visit.group.cursor.last_id) {
                answer.add(reply, key);
                write_array(reply, entries.take(request.count), |reply, entry| {
                    write_entry(reply, entry);
                    log.advance(&mut visit.group.cursor, entry.id);
                    if !request.no_ack {
                        visit.assign(entry.id, Delivery { time: now, count: 1 });
                    }
                });
                if !request.no_ack {
                    visit.mark_active();
                }
            }
        })?;
    }
    if let (false, Some(timeout)) = (answer.finish(reply), request.block) {
        db.block(request.keys, timeout, None);
    }
    Ok(())
}

/// Returns the ID after which pending entries are wanted, or `None` for new entries.
fn check_group_read(db: &mut Db, key: &[u8], group: &[u8], id: &[u8]) -> Result<Option<StreamId>> {
    if !db.read::<Stream>(key)?.is_some_and(|stream| stream.groups().contains_key(group)) {
        let missing = no_key_or_group(key, group);
        return Err(Error::new(format!("{missing} in XREADGROUP with GROUP option")));
    }
    match id {
        b">" => Ok(None),
        b"$" => Err(Error::fixed(
            "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the \
             history of this consumer by specifying a proper ID, or use the > ID to get new \
             messages. The $ ID would just return an empty result set.",
        )),
        _ => Ok(Some(parse_id(id)?).filter(|&id| id != StreamId::MAX)),
    }
}

fn deliver_again(visit: &mut Visit, after: StreamId, count: usize, reply: &mut Reply) {
    let own = visit.consumer().pending().range((Bound::Excluded(after), Bound::Unbounded));
    let ids: Vec<_> = own.copied().take(count).collect();
    reply.array(ids.len());
    for id in ids {
        if let Some(entry) = visit.log.get(id) {
            write_entry(reply, entry);
            let count = visit.group.pending()[&id].delivery.count.saturating_add(1);
            visit.assign(id, Delivery { time: visit.now, count });
        } else {
            reply.array(2);
            reply.bulk(id.text());
            reply.null_array();
        }
    }
}
