//! Listing pending entries, and taking them over from other consumers.

use standfast_core::time::UnixMillis;

use super::group::Visit;
use super::*;
use crate::value::stream::{Delivery, Pending};

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("xautoclaim", -6, xautoclaim).flags(WRITE | FAST).key(1, Access::Delete).doc("key group consumer min-idle-time start [COUNT count] [JUSTID]", "Finds entries that have been pending for long, and gives them to a consumer."),
        Command::new("xclaim", -6, xclaim).flags(WRITE | FAST).key(1, Access::Update).doc("key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]", "Gives pending entries to another consumer."),
        Command::new("xpending", -3, xpending).flags(READ).key(1, Access::Read).doc("key group [[IDLE min-idle-time] start end count [consumer]]", "Lists the entries that a group has yet to acknowledge."),
    ]
}

fn read_group<'a>(db: &'a mut Db, args: Args) -> Result<&'a Group> {
    let group = db.read::<Stream>(args[1])?.and_then(|stream| stream.groups().get(args[2]));
    group.ok_or_else(|| no_key_or_group(args[1], args[2]))
}

fn xpending(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    match args.len() {
        3 => read_group(db, args).map(|group| summarize(group, reply)),
        6..=9 => list_pending(db, args, reply),
        _ => Err(Error::SYNTAX),
    }
}

fn summarize(group: &Group, reply: &mut Reply) {
    let pending = group.pending();
    reply.array(4);
    reply.count(pending.len());
    for end in [pending.first_key_value(), pending.last_key_value()] {
        reply.bulk_or_null(end.map(|(id, _)| id.text()));
    }
    if pending.is_empty() {
        return reply.null_array();
    }
    let busy = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    write_array(reply, busy, |reply, (name, consumer)| {
        reply.bulks([name, consumer.pending().len().to_string().as_bytes()]);
    });
}

fn list_pending(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (now, mut options) = (db.now(), Options::new(&args[3..]));
    let min_idle = options.value("idle").map_or(Ok(0), Argument::integer)?;
    let [start, end, count, consumer @ ..] = options.rest() else { return Err(Error::SYNTAX) };
    let (count, start, end) = (parse_count(count)?, parse_start(start)?, parse_end(end)?);
    let group = read_group(db, args)?;
    let ids: &mut dyn Iterator<Item = &StreamId> = match consumer.first() {
        None => &mut group.pending().range(start..).map(|(id, _)| id),
        Some(&name) => {
            let consumer = group.consumers().get(name).into_iter();
            &mut consumer.flat_map(|consumer| consumer.pending().range(start..))
        }
    };
    let in_range = ids.take_while(|&&id| id <= end).map(|id| (id, &group.pending()[id]));
    let idle = in_range.filter(|(_, pending)| idle_time(pending, now) >= min_idle);
    write_array(reply, idle.take(count), |reply, (id, pending)| {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(&pending.consumer);
        reply.integer(idle_time(pending, now));
        reply.integer(pending.delivery.count as i64);
    });
    Ok(())
}

fn idle_time(pending: &Pending, now: UnixMillis) -> i64 {
    now.since(pending.delivery.time).max(0)
}

/// The terms on which entries change hands.
#[derive(Default)]
struct Claim {
    min_idle: i64,
    time: UnixMillis,
    deliveries: Option<u64>,
    /// Whether an entry that is not pending becomes so.
    force: bool,
    just_id: bool,
}

#[derive(PartialEq, Eq)]
enum Claimed {
    Yes,
    No,
    Deleted,
}

impl Claim {
    /// Claims one entry, and if that succeeds writes it to the reply.
    fn take(&self, visit: &mut Visit, id: StreamId, reply: &mut Reply) -> Claimed {
        let Some(entry) = visit.log.get(id) else {
            visit.drop_deleted(id);
            return Claimed::Deleted;
        };
        let before = match visit.group.pending().get(&id) {
            Some(pending) if idle_time(pending, visit.now) >= self.min_idle => {
                pending.delivery.count
            }
            None if self.force => 1,
            _ => return Claimed::No,
        };
        let count = self.deliveries.unwrap_or(before.saturating_add(u64::from(!self.just_id)));
        visit.assign(id, Delivery { time: self.time, count });
        visit.mark_active();
        if self.just_id {
            reply.bulk(id.text());
        } else {
            write_entry(reply, entry);
        }
        Claimed::Yes
    }
}

fn number(arg: &[u8], what: &str, command: &str) -> Result<i64> {
    arg.integer().map_err(|_| Error::err(format_args!("Invalid {what} argument for {command}")))
}

fn xclaim(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    read_group(db, args)?;
    let (now, min_idle) = (db.now(), number(args[4], "min-idle-time", "XCLAIM")?);
    let ids: Vec<_> = args[5..].iter().map_while(|arg| parse_id(arg).ok()).collect();
    let mut options = Options::new(&args[5 + ids.len()..]);
    let (mut claim, mut time) = (Claim { min_idle, ..Claim::default() }, now.0);
    let mut last_id = StreamId::MIN;
    while options.more() {
        if options.flag("force") {
            claim.force = true;
        } else if options.flag("justid") {
            claim.just_id = true;
        } else if let Some(idle) = options.value("idle") {
            time = now.0.saturating_sub(number(idle, "IDLE option", "XCLAIM")?);
        } else if let Some(arg) = options.value("time") {
            time = number(arg, "TIME option", "XCLAIM")?;
        } else if let Some(count) = options.value("retrycount") {
            claim.deliveries = number(count, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
        } else if let Some(id) = options.value("lastid") {
            last_id = parse_id(id)?;
        } else {
            let option = options.take()?.text();
            return Err(Error::err(format_args!("Unrecognized XCLAIM option '{option}'")));
        }
    }
    // A client's clock may be ahead, which is no reason to fail. A master's time stands as it is.
    let is_sane = time >= 0 && (time <= now.0 || db.obeys_master());
    claim.time = if is_sane { UnixMillis(time) } else { now };
    Visit::run(db, args[1], args[2], args[3], |visit| {
        visit.group.cursor.last_id = visit.group.cursor.last_id.max(last_id);
        let mark = reply.mark();
        let claimed =
            ids.iter().filter(|&&id| claim.take(visit, id, reply) == Claimed::Yes).count();
        reply.array_at(mark, claimed);
    })
}

fn xautoclaim(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    /// How many pending entries are looked at for each one that is wanted.
    const EFFORT: usize = 10;
    let min_idle = number(args[4], "min-idle-time", "XAUTOCLAIM")?;
    let (start, mut options, mut wanted) = (parse_start(args[5])?, Options::new(&args[6..]), 100);
    let mut claim = Claim { min_idle, time: db.now(), ..Claim::default() };
    while options.more() {
        if options.flag("justid") {
            claim.just_id = true;
        } else {
            let count = options.value("count").ok_or(Error::SYNTAX)?.count().ok();
            let count = count.filter(|count| (1..=isize::MAX as usize / 16).contains(count));
            wanted = count.ok_or(Error::fixed("ERR COUNT must be > 0"))?;
        }
    }
    Visit::run(db, args[1], args[2], args[3], |visit| {
        let pending_from =
            |visit: &Visit, id| visit.group.pending().range(id..).next().map(|p| *p.0);
        let (mut entries, mut claimed) = (Reply::new(reply.protocol()), 0);
        let mut next = pending_from(visit, start);
        for _ in 0..wanted * EFFORT {
            let Some(id) = next.filter(|_| claimed + visit.dropped.len() < wanted) else { break };
            claimed += usize::from(claim.take(visit, id, &mut entries) == Claimed::Yes);
            next = id.next().and_then(|id| pending_from(visit, id));
        }
        reply.array(3);
        reply.bulk(next.unwrap_or_default().text());
        reply.array(claimed);
        reply.raw(entries.as_bytes());
        reply.bulks(visit.dropped.iter().map(|id| id.text()));
    })
}
