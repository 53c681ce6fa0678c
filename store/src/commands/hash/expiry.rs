//! The commands that name fields after `FIELDS`, most of which concern their expiry.
//!
//! Replicas get absolute times for just the fields that changed, or a deletion.

use standfast_core::number::parse_integer;
use standfast_core::time::UnixMillis;

use super::Visible;
use crate::commands::expire::{TimeForm, invalid_time};
use crate::commands::prelude::*;
use crate::value::Hash;

/// The latest expiry that Redis can hold for a field.
const LATEST: UnixMillis = UnixMillis((1 << 46) - 1);

// What the commands reply for a field.
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const CONDITION_FAILED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

pub(super) fn commands() -> Vec<Command> {
    let setter =
        |name, handler| Command::new(name, -6, handler).flags(WRITE | FAST).key(1, Access::Update);
    let getter = |name, handler, summary| {
        Command::new(name, -5, handler)
            .flags(READ | FAST)
            .key(1, Access::Read)
            .doc("key FIELDS numfields field [field ...]", summary)
    };
    vec![
        setter("hexpire", |db, args, reply| hexpire(db, args, TimeForm::SECONDS, reply)).doc("key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire after some seconds."),
        setter("hpexpire", |db, args, reply| hexpire(db, args, TimeForm::MILLIS, reply)).doc("key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire after some milliseconds."),
        setter("hexpireat", |db, args, reply| hexpire(db, args, TimeForm::UNIX_SECONDS, reply)).doc("key unix-time-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire at a Unix time in seconds."),
        setter("hpexpireat", |db, args, reply| hexpire(db, args, TimeForm::UNIX_MILLIS, reply)).doc("key unix-time-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]", "Makes fields expire at a Unix time in milliseconds."),
        getter("httl", |db, args, reply| httl(db, args, TimeForm::SECONDS, reply), "Returns the seconds that fields have left."),
        getter("hpttl", |db, args, reply| httl(db, args, TimeForm::MILLIS, reply), "Returns the milliseconds that fields have left."),
        getter("hexpiretime", |db, args, reply| httl(db, args, TimeForm::UNIX_SECONDS, reply), "Returns the expiry of fields as Unix times in seconds."),
        getter("hpexpiretime", |db, args, reply| httl(db, args, TimeForm::UNIX_MILLIS, reply), "Returns the expiry of fields as Unix times in milliseconds."),
        Command::new("hpersist", -5, hpersist).flags(WRITE | FAST).key(1, Access::Update).doc("key FIELDS numfields field [field ...]", "Removes the expiry of fields."),
        Command::new("hgetdel", -5, hgetdel).flags(WRITE | FAST).key(1, Access::ReadDelete).doc("key FIELDS numfields field [field ...]", "Returns the values of fields, and deletes them."),
        Command::new("hgetex", -5, hgetex).flags(WRITE | FAST).key(1, Access::ReadUpdate).doc("key [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | PERSIST] FIELDS numfields field [field ...]", "Returns the values of fields, and changes their expiry."),
        Command::new("hsetex", -6, hsetex).flags(GROW | FAST).key(1, Access::Update).doc("key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-time-seconds | PXAT unix-time-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]", "Sets fields together with their expiry."),
    ]
}

const BAD_COUNT: Error = Error::fixed("ERR Number of fields must be a positive integer");

/// Reads `FIELDS numfields field...`, which must be all that is left.
fn field_names(rest: Args<'_>, bad_count: Error) -> Result<Args<'_>> {
    let mut options = Options::new(rest);
    let count = options.value("fields").ok_or(Error::fixed(
        "ERR Mandatory argument FIELDS is missing or not at the right position",
    ))?;
    let count = parse_integer(count).filter(|&count| count > 0).ok_or(bad_count)?;
    Some(options.rest())
        .filter(|names| names.len() as i64 == count)
        .ok_or(Error::fixed("ERR The `numfields` parameter must match the number of arguments"))
}

fn parse_time(db: &Db, args: Args, form: TimeForm, amount: &[u8]) -> Result<UnixMillis> {
    let amount = amount.integer()?;
    if amount < 0 {
        return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
    }
    form.resolve(amount, db.now()).filter(|&time| time <= LATEST).ok_or_else(|| invalid_time(args))
}

fn replicate_fields(db: &mut Db, head: Args, names: Args) {
    let mut count = itoa::Buffer::new();
    db.replicate_as(&[head, &[b"FIELDS", count.format(names.len()).as_bytes()], names].concat());
}

/// Tells replicas when these fields expire.
pub(super) fn replicate(db: &mut Db, key: &[u8], expiry: UnixMillis, names: Args) {
    let mut time = itoa::Buffer::new();
    replicate_fields(db, &[b"HPEXPIREAT", key, time.format(expiry.0).as_bytes()], names);
}

/// Sets or clears the expiry of the fields whose old expiry passes `allowed`, and returns what
/// became of each.
fn change_expiry(
    db: &mut Db,
    key: &[u8],
    names: Args,
    new: Option<UnixMillis>,
    allowed: impl Fn(Option<UnixMillis>) -> bool,
) -> Result<Vec<i64>> {
    let (horizon, past) = (db.field_horizon(), new.is_some_and(|time| db.is_past(time)));
    let Some(hash) = db.write::<Hash>(key)? else { return Ok(vec![NO_FIELD; names.len()]) };
    let mut changed = Vec::new();
    let change = |&name| match hash.get(name).filter(|field| field.is_alive(horizon)) {
        None => NO_FIELD,
        Some(field) if field.expiry.or(new).is_none() => NO_EXPIRY,
        Some(field) if !allowed(field.expiry) => CONDITION_FAILED,
        Some(_) if past => {
            changed.push(name);
            hash.remove(name);
            DELETED
        }
        Some(_) => {
            changed.push(name);
            hash.set_expiry(name, new);
            CHANGED
        }
    };
    let outcomes = names.iter().map(change).collect();
    match new {
        _ if changed.is_empty() => {}
        Some(_) if past => {
            db.shrunk(key, Class::HASH, "hdel");
            replicate_removal(db, key, &changed);
        }
        Some(time) => {
            db.note_deadline(key);
            db.changed(key, Class::HASH, "hexpire");
            replicate(db, key, time, &changed);
        }
        None => {
            db.changed(key, Class::HASH, "hpersist");
            replicate_fields(db, &[b"HPERSIST", key], &changed);
        }
    }
    Ok(outcomes)
}

fn replicate_removal(db: &mut Db, key: &[u8], names: Args) {
    db.replicate_as(&[&[b"HDEL", key], names].concat());
}

fn reply_integers(reply: &mut Reply, integers: impl ExactSizeIterator<Item = i64>) {
    reply.array(integers.len());
    integers.for_each(|integer| reply.integer(integer));
}

fn hexpire(db: &mut Db, args: Args, form: TimeForm, reply: &mut Reply) -> Result {
    Visible::peek(db, args[1])?;
    let new = parse_time(db, args, form, args[2])?;
    let [nx, xx, gt, lt] = ["nx", "xx", "gt", "lt"].map(|condition| args[3].is(condition));
    let names = field_names(
        &args[3 + usize::from(nx || xx || gt || lt)..],
        Error::fixed("ERR Parameter `numFields` should be greater than 0"),
    )?;
    let outcomes = change_expiry(db, args[1], names, Some(new), |old| match old {
        None => !xx && !gt,
        Some(old) => !nx && (!gt || new > old) && (!lt || new < old),
    })?;
    reply_integers(reply, outcomes.into_iter());
    Ok(())
}

fn hpersist(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    Visible::peek(db, args[1])?;
    let names = field_names(&args[2..], BAD_COUNT)?;
    reply_integers(reply, change_expiry(db, args[1], names, None, |_| true)?.into_iter());
    Ok(())
}

fn httl(db: &mut Db, args: Args, form: TimeForm, reply: &mut Reply) -> Result {
    let (origin, unit) = (form.origin(db.now()), form.unit_millis);
    let hash = Visible::read(db, args[1])?;
    let ttl = |name: &&[u8]| match hash.field(name).map(|field| field.expiry) {
        None => NO_FIELD,
        Some(None) => NO_EXPIRY,
        Some(Some(expiry)) => expiry.since(origin).max(0).saturating_add(unit - 1) / unit,
    };
    reply_integers(reply, field_names(&args[2..], BAD_COUNT)?.iter().map(ttl));
    Ok(())
}

fn hgetdel(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, horizon) = (args[1], db.field_horizon());
    let mut hash = db.write::<Hash>(key)?;
    let names = field_names(&args[2..], BAD_COUNT)?;
    let mut removed = Vec::new();
    reply.array(names.len());
    for &name in names {
        reply.bulk_or_null(Visible { hash: hash.as_deref(), horizon }.value(name));
        if hash.as_mut().is_some_and(|hash| hash.remove(name)) {
            removed.push(name);
        }
    }
    if !removed.is_empty() {
        db.shrunk(key, Class::HASH, "hdel");
        replicate_removal(db, key, &removed);
    }
    Ok(())
}

fn hgetex(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let key = args[1];
    Visible::peek(db, key)?;
    let (change, rest) = match TimeForm::of_option(args[2]) {
        Some(form) => (Some(Some(parse_time(db, args, form, args[3])?)), &args[4..]),
        None if args[2].is("persist") => (Some(None), &args[3..]),
        None => (None, &args[2..]),
    };
    if rest.len() < 2 {
        return Err(Error::arity("hgetex"));
    }
    let names = field_names(rest, BAD_COUNT)?;
    let deletes = change.flatten().is_some_and(|expiry| db.is_past(expiry));
    let (hash, mut gone) = (Visible::read(db, key)?, std::collections::HashSet::new());
    reply.array(names.len());
    for &name in names {
        reply.bulk_or_null(hash.value(name).filter(|_| !deletes || gone.insert(name)));
    }
    if let Some(new) = change {
        change_expiry(db, key, names, new, |_| true)?;
    }
    Ok(())
}

/// The arguments of `HSETEX`.
#[derive(Default)]
struct Assignment<'a> {
    /// Whether all of the fields must exist, or none.
    must_exist: Option<bool>,
    keep_expiry: bool,
    expiry: Option<UnixMillis>,
    pairs: &'a [[&'a [u8]; 2]],
}

impl<'a> Assignment<'a> {
    fn parse(db: &Db, args: Args<'a>) -> Result<Self> {
        let (mut parsed, mut options) = (Self::default(), Options::new(&args[2..]));
        let arity = |_| Error::arity("hsetex");
        while !options.flag("fields") {
            let option = options.take().map_err(arity)?;
            let form = TimeForm::of_option(option);
            if option.is("fnx") || option.is("fxx") {
                if parsed.must_exist.replace(option.is("fxx")).is_some() {
                    return Err(Error::err("Only one of FXX or FNX arguments can be specified"));
                }
            } else if form.is_none() && !option.is("keepttl") {
                return Err(Error::err(format_args!("unknown argument: {}", option.text())));
            } else if parsed.keep_expiry || parsed.expiry.is_some() {
                return Err(Error::fixed(
                    "ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified",
                ));
            } else if let Some(form) = form {
                parsed.expiry = Some(parse_time(db, args, form, options.take().map_err(arity)?)?);
            } else {
                parsed.keep_expiry = true;
            }
        }
        if options.rest().len() < 3 {
            return Err(Error::arity("hsetex"));
        }
        let count = parse_integer(options.take()?).filter(|&count| count > 0);
        let count = count.ok_or(Error::fixed("ERR invalid number of fields"))?;
        match options.rest().as_chunks() {
            (pairs, []) if pairs.len() as i64 == count => Ok(Self { pairs, ..parsed }),
            _ => Err(Error::arity("hsetex")),
        }
    }
}

fn hsetex(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, settings, horizon) = (args[1], db.settings(), db.field_horizon());
    let Assignment { must_exist, keep_expiry, expiry, pairs } = Assignment::parse(db, args)?;
    let names: Vec<_> = pairs.iter().map(|[name, _]| *name).collect();
    let old = Visible::peek(db, key)?;
    let allowed =
        must_exist.is_none_or(|must| names.iter().all(|name| old.field(name).is_some() == must));
    reply.count(allowed);
    if !allowed {
        return Ok(());
    }
    let hash = db.write_or_create::<Hash>(key)?;
    for [name, value] in pairs {
        let old = Visible { hash: keep_expiry.then_some(hash), horizon }.field(name);
        let kept = old.and_then(|field| field.expiry);
        hash.insert(name, value, settings);
        if kept.is_some() {
            hash.set_expiry(name, kept);
        }
    }
    db.changed(key, Class::HASH, "hset");
    if !keep_expiry {
        db.replicate_as(&[&[b"HSET", key], pairs.as_flattened()].concat());
    }
    if expiry.is_some() {
        change_expiry(db, key, &names, expiry, |_| true)?;
    }
    Ok(())
}
