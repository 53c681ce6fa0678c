//! Commands on strings.

use standfast_core::time::UnixMillis;

use super::expire::{TimeForm, apply_expiry, clear_expiry, invalid_time};
use super::prelude::*;
use crate::value::decimal;

pub(super) fn commands() -> Vec<Command> {
    let counter = |name, arity, handler| {
        Command::new(name, arity, handler).flags(GROW | FAST).key(1, Access::ReadUpdate)
    };
    vec![
        Command::new("append", 3, append).flags(GROW | FAST).key(1, Access::Insert).doc("key value", "Appends to a string."),
        counter("decr", 2, |db, args, reply| add(db, args[1], -1, reply)).doc("key", "Subtracts one from an integer."),
        counter("decrby", 3, decrby).doc("key decrement", "Subtracts from an integer."),
        Command::new("get", 2, get).flags(READ | FAST).key(1, Access::Read).doc("key", "Returns a string."),
        Command::new("getdel", 2, getdel).flags(WRITE | FAST).key(1, Access::ReadDelete).doc("key", "Returns a string, and deletes it."),
        Command::new("getex", -2, getex).flags(WRITE | FAST).key(1, Access::ReadUpdate).doc("key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST]", "Returns a string, and changes its expiry."),
        Command::new("getrange", 4, getrange).flags(READ).key(1, Access::Read).doc("key start end", "Returns a part of a string."),
        Command::new("getset", 3, getset).flags(GROW | FAST).key(1, Access::ReadUpdate).doc("key value", "Sets a string, and returns the one before."),
        counter("incr", 2, |db, args, reply| add(db, args[1], 1, reply)).doc("key", "Adds one to an integer."),
        counter("incrby", 3, |db, args, reply| add(db, args[1], args[2].integer()?, reply)).doc("key increment", "Adds to an integer."),
        counter("incrbyfloat", 3, incrbyfloat).doc("key increment", "Adds to a decimal number."),
        Command::new("mget", -2, mget).flags(READ | FAST).keys(Keys::From(1), Access::Read).doc("key [key ...]", "Returns several strings."),
        Command::new("mset", -3, mset).flags(GROW).keys(Keys::Pairs(1), Access::Overwrite).doc("key value [key value ...]", "Sets several strings at once."),
        Command::new("msetnx", -3, msetnx).flags(GROW).keys(Keys::Pairs(1), Access::Overwrite).doc("key value [key value ...]", "Sets several strings, if none of the keys exists."),
        Command::new("psetex", 4, |db, args, reply| setex(db, args, TimeForm::MILLIS, reply)).flags(GROW).key(1, Access::Overwrite).doc("key milliseconds value", "Sets a string that expires after some milliseconds."),
        Command::new("set", -3, set).flags(GROW).key(1, Access::ReadUpdate).varying(set_access).doc("key value [NX | XX] [GET] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL]", "Sets a string, whatever the key held."),
        Command::new("setex", 4, |db, args, reply| setex(db, args, TimeForm::SECONDS, reply)).flags(GROW).key(1, Access::Overwrite).doc("key seconds value", "Sets a string that expires after some seconds."),
        Command::new("setnx", 3, setnx).flags(GROW | FAST).key(1, Access::Overwrite).doc("key value", "Sets a string, if the key does not exist."),
        Command::new("setrange", 4, setrange).flags(GROW).key(1, Access::Update).doc("key offset value", "Overwrites a part of a string, padding it with zeros."),
        Command::new("strlen", 2, strlen).flags(READ | FAST).key(1, Access::Inspect).doc("key", "Returns the length of a string."),
        Command::new("substr", 4, getrange).flags(READ).key(1, Access::Read).doc("key start end", "Is the old name of GETRANGE."),
    ]
}

fn get(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(db.string(args[1])?);
    Ok(())
}

fn mget(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 1);
    args[1..].iter().for_each(|key| reply.bulk_or_null(db.string(key).ok().flatten()));
    Ok(())
}

fn strlen(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(db.string(args[1])?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (start, end) = (args[2].integer()?, args[3].integer()?);
    let string = db.string(args[1])?.unwrap_or_default();
    reply.bulk(&string[byte_range(start, end, string.len())]);
    Ok(())
}

/// Like `index_range`, but an end before the front still takes in the first position.
pub(super) fn byte_range(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    if end < start && start < 0 {
        return 0..0;
    }
    super::index_range(start, end.max(-(len as i64)), len)
}

fn getdel(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    get(db, args, reply)?;
    if db.delete(args[1]) {
        db.changed(args[1], Class::GENERIC, "del");
        db.replicate_as(&[b"DEL", args[1]]);
    }
    Ok(())
}

/// What `SET` or `GETEX` does about the expiry.
#[derive(Clone, Copy, Default)]
enum ExpiryOption<'a> {
    #[default]
    Absent,
    /// `KEEPTTL` for the one, `PERSIST` for the other.
    Keyword,
    Time(TimeForm, &'a [u8]),
}

impl<'a> ExpiryOption<'a> {
    /// Takes the next option. It may be repeated, but not mixed with another kind.
    fn parse(self, options: &mut Options<'a>, keyword: &str) -> Result<Self> {
        let option = options.take()?;
        match (self, TimeForm::of_option(option)) {
            (Self::Absent | Self::Keyword, None) if option.is(keyword) => Ok(Self::Keyword),
            (Self::Absent, Some(form)) => Ok(Self::Time(form, options.take()?)),
            (Self::Time(old, _), Some(form)) if old == form => {
                Ok(Self::Time(form, options.take()?))
            }
            _ => Err(Error::SYNTAX),
        }
    }

    fn time(self, db: &Db, args: Args) -> Result<Option<UnixMillis>> {
        let Self::Time(form, amount) = self else { return Ok(None) };
        let amount = Some(amount.integer()?).filter(|&amount| amount > 0);
        amount.and_then(|n| form.resolve(n, db.now())).map(Some).ok_or_else(|| invalid_time(args))
    }
}

fn getex(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, mut options, mut expiry) = (args[1], Options::new(&args[2..]), ExpiryOption::Absent);
    while options.more() {
        expiry = expiry.parse(&mut options, "persist")?;
    }
    get(db, args, reply)?;
    if db.contains(key) {
        if let Some(time) = expiry.time(db, args)? {
            apply_expiry(db, key, time);
        } else if matches!(expiry, ExpiryOption::Keyword) {
            clear_expiry(db, key);
        }
    }
    Ok(())
}

#[inline]
fn overwrite(db: &mut Db, key: &[u8], value: &[u8]) {
    db.set_string(key, value, |_| None);
    db.changed(key, Class::STRING, "set");
}

fn overwrite_until(db: &mut Db, key: &[u8], value: &[u8], expiry: UnixMillis) {
    db.set_string(key, value, |_| Some(expiry));
    db.changed(key, Class::STRING, "set");
    db.notify(key, Class::GENERIC, "expire");
    db.replicate_as(&[
        b"SET",
        key,
        value,
        b"PXAT",
        itoa::Buffer::new().format(expiry.0).as_bytes(),
    ]);
}

fn set_access(args: Args) -> Access {
    let returns_old = args.iter().skip(3).any(|option| option.is("get"));
    if returns_old { Access::ReadUpdate } else { Access::Overwrite }
}

fn set(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return set_with_options(db, args, reply);
    }
    overwrite(db, args[1], args[2]);
    reply.ok();
    Ok(())
}

fn set_with_options(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, value, mut options) = (args[1], args[2], Options::new(&args[3..]));
    let (mut must_exist, mut return_old, mut expiry) = (None, false, ExpiryOption::Absent);
    while options.more() {
        if must_exist != Some(true) && options.flag("nx") {
            must_exist = Some(false);
        } else if must_exist != Some(false) && options.flag("xx") {
            must_exist = Some(true);
        } else if options.flag("get") {
            return_old = true;
        } else {
            expiry = expiry.parse(&mut options, "keepttl")?;
        }
    }
    let time = expiry.time(db, args)?;
    let allowed = must_exist.is_none_or(|must_exist| must_exist == db.contains(key));
    match (return_old, allowed) {
        (true, _) => get(db, args, reply)?,
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    match (time, expiry) {
        _ if !allowed => {}
        (Some(time), _) => overwrite_until(db, key, value, time),
        (None, ExpiryOption::Keyword) => {
            db.set_string(key, value, |old| old);
            db.changed(key, Class::STRING, "set");
            db.replicate_as(&[b"SET", key, value, b"KEEPTTL"]);
        }
        (None, _) => {
            overwrite(db, key, value);
            db.replicate_as(&[b"SET", key, value]);
        }
    }
    Ok(())
}

fn setex(db: &mut Db, args: Args, form: TimeForm, reply: &mut Reply) -> Result {
    if let Some(time) = ExpiryOption::Time(form, args[2]).time(db, args)? {
        overwrite_until(db, args[1], args[3], time);
    }
    reply.ok();
    Ok(())
}

fn setnx(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let absent = !db.contains(args[1]);
    if absent {
        overwrite(db, args[1], args[2]);
    }
    reply.count(absent);
    Ok(())
}

fn getset(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    get(db, args, reply)?;
    overwrite(db, args[1], args[2]);
    db.replicate_as(&[b"SET", args[1], args[2]]);
    Ok(())
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Result<&'a [[&'a [u8]; 2]]> {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Error::arity(command)) };
    Ok(pairs)
}

fn mset(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    pairs(args, "mset")?.iter().for_each(|[key, value]| overwrite(db, key, value));
    reply.ok();
    Ok(())
}

fn msetnx(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let pairs = pairs(args, "msetnx")?;
    let all_absent = pairs.iter().all(|[key, _]| !db.contains(key));
    if all_absent {
        pairs.iter().for_each(|[key, value]| overwrite(db, key, value));
    }
    reply.count(all_absent);
    Ok(())
}

/// A string that is about to be changed, which is no hit or miss.
pub(super) fn current<'a>(db: &'a mut Db, key: &[u8]) -> Result<Option<&'a [u8]>> {
    db.peek(key).map(|entry| entry.value().as_string()).transpose()
}

fn add(db: &mut Db, key: &[u8], increment: i64, reply: &mut Reply) -> Result {
    let old = current(db, key)?.map_or(Ok(0), Argument::integer)?;
    let new = old
        .checked_add(increment)
        .ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
    db.set_string(key, itoa::Buffer::new().format(new).as_bytes(), |old| old);
    db.changed(key, Class::STRING, "incrby");
    reply.integer(new);
    Ok(())
}

fn decrby(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let increment = args[2].integer()?.checked_neg();
    add(db, args[1], increment.ok_or(Error::fixed("ERR decrement would overflow"))?, reply)
}

fn incrbyfloat(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let key = args[1];
    let old = decimal::parse(current(db, key)?.unwrap_or(b"0")).ok_or(Error::NOT_FLOAT)?;
    let sum = decimal::sum(old, decimal::parse(args[2]).ok_or(Error::NOT_FLOAT)?)?;
    db.set_string(key, sum.as_bytes(), |old| old);
    db.changed(key, Class::STRING, "incrbyfloat");
    db.replicate_as(&[b"SET", key, sum.as_bytes(), b"KEEPTTL"]);
    reply.bulk(sum);
    Ok(())
}

/// Refuses to let a string grow beyond what a client could send or receive.
pub(super) fn check_length(db: &Db, len: usize) -> Result {
    if len > db.settings().proto_max_bulk_len && db.expired() != crate::Expired::Keep {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    Ok(())
}

fn append(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, tail) = (args[1], args[2]);
    let len = current(db, key)?.map_or(0, <[u8]>::len) + tail.len();
    check_length(db, len)?;
    db.string_buffer(key)?.extend_from_slice(tail);
    db.changed(key, Class::STRING, "append");
    reply.count(len);
    Ok(())
}

fn setrange(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, patch) = (args[1], args[3]);
    let start = usize::try_from(args[2].integer()?)
        .map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let mut len = current(db, key)?.map_or(0, <[u8]>::len);
    if !patch.is_empty() {
        let end = start + patch.len();
        check_length(db, end)?;
        len = len.max(end);
        let string = db.string_buffer(key)?;
        string.resize(len, 0);
        string[start..end].copy_from_slice(patch);
        db.changed(key, Class::STRING, "setrange");
    }
    reply.count(len);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;

    #[test]
    fn set_honours_its_conditions() {
        Store::default().check(
            "set k 1 xx => nil
             set k 1 nx ex 5 => OK
             set k 2 nx get => 1
             set k 3 keepttl get => 1
             ttl k => 5
             set k 4 => OK
             ttl k => -1
             set k 5 nx xx => ERR syntax error
             set k 5 ex 1 px 1 => ERR syntax error
             set k 5 ex 0 => ERR invalid expire time in 'set' command
             getdel k => 4
             mget k => [nil]",
        );
    }

    #[test]
    fn counters_refuse_to_overflow() {
        Store::default().check(
            "incrby n 9223372036854775807 => 9223372036854775807
             incr n => ERR increment or decrement would overflow
             decrby n -9223372036854775808 => ERR decrement would overflow
             set n 01 => OK
             incr n => ERR value is not an integer or out of range",
        );
    }

    #[test]
    fn ranges_are_clamped_and_gaps_are_zeros() {
        Store::default().check(
            r"setrange k 2 ab => 4
             append k c => 5
             getrange k 0 -1 => \x00\x00abc
             getrange k -2 100 => bc
             getrange k 0 -100 => \x00
             getrange k -1 -2 =>
             setrange k 536870912 x => ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        );
    }

    #[test]
    fn replicas_get_results_rather_than_time_or_float_arithmetic() {
        let mut store = Store::default();
        store.check("setex k 2 1 => OK \n incrbyfloat k 0.5 => 1.5 \n setnx k 2 => 0");
        assert_eq!(store.effects(), "[SET k 1 PXAT 1002000] [SET k 1.5 KEEPTTL]");
    }
}
