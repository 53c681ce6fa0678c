//! Commands on hashes.

mod expiry;
#[cfg(test)]
mod tests;

use standfast_core::number::parse_integer;
use standfast_core::time::UnixMillis;

use super::prelude::*;
use super::sample::{Population, count_and_flag};
use super::scan::{ScanOptions, parse_cursor, reply_page};
use crate::value::hash::Field;
use crate::value::set::Member;
use crate::value::{Hash, decimal};

pub(super) fn commands() -> Vec<Command> {
    let mut commands = vec![
        Command::new("hdel", -3, hdel)
            .flags(WRITE | FAST)
            .key(1, Access::Delete)
            .doc("key field [field ...]", "Removes fields from a hash."),
        Command::new("hexists", 3, hexists)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key field", "Says whether a hash has a field."),
        Command::new("hget", 3, hget)
            .flags(READ | FAST)
            .key(1, Access::Read)
            .doc("key field", "Returns the value of a field."),
        Command::new("hgetall", 2, hgetall)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key", "Returns all fields of a hash, with their values."),
        Command::new("hincrby", 4, hincrby)
            .flags(GROW | FAST)
            .key(1, Access::ReadUpdate)
            .doc("key field increment", "Adds to an integer in a field."),
        Command::new("hincrbyfloat", 4, hincrbyfloat)
            .flags(GROW | FAST)
            .key(1, Access::ReadUpdate)
            .doc("key field increment", "Adds to a decimal number in a field."),
        Command::new("hkeys", 2, |db, args, reply| column(db, args[1], |field| field.name, reply))
            .flags(READ)
            .key(1, Access::Read)
            .doc("key", "Returns the names of a hash's fields."),
        Command::new("hlen", 2, hlen)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key", "Counts the fields of a hash."),
        Command::new("hmget", -3, hmget)
            .flags(READ | FAST)
            .key(1, Access::Read)
            .doc("key field [field ...]", "Returns the values of several fields."),
        Command::new("hmset", -4, |db, args, reply| {
            set_pairs(db, args, "hmset").map(|_| reply.ok())
        })
        .flags(GROW | FAST)
        .key(1, Access::Update)
        .doc("key field value [field value ...]", "Is an older form of HSET."),
        Command::new("hrandfield", -2, hrandfield)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key [count [WITHVALUES]]", "Returns random fields of a hash."),
        Command::new("hscan", -3, hscan).flags(READ).key(1, Access::Read).doc(
            "key cursor [MATCH pattern] [COUNT count] [NOVALUES]",
            "Goes through a hash, some fields at a time.",
        ),
        Command::new("hset", -4, |db, args, reply| {
            set_pairs(db, args, "hset").map(|added| reply.count(added))
        })
        .flags(GROW | FAST)
        .key(1, Access::Update)
        .doc("key field value [field value ...]", "Sets fields of a hash."),
        Command::new("hsetnx", 4, hsetnx)
            .flags(GROW | FAST)
            .key(1, Access::Insert)
            .doc("key field value", "Sets a field, if it does not exist."),
        Command::new("hstrlen", 3, hstrlen)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key field", "Returns the length of a field's value."),
        Command::new("hvals", 2, |db, args, reply| column(db, args[1], |field| field.value, reply))
            .flags(READ)
            .key(1, Access::Read)
            .doc("key", "Returns the values of a hash's fields."),
    ];
    commands.extend(expiry::commands());
    commands
}

/// A hash as a client sees it: empty if it is missing, and without the expired fields that a
/// replica holds until its master deletes them.
#[derive(Clone, Copy)]
struct Visible<'a> {
    hash: Option<&'a Hash>,
    horizon: UnixMillis,
}

impl<'a> Visible<'a> {
    #[inline]
    fn read(db: &'a mut Db, key: &[u8]) -> Result<Self> {
        Ok(Self { horizon: db.field_horizon(), hash: db.read(key)? })
    }

    /// For a hash that is about to be changed, which is no hit or miss.
    fn peek(db: &'a mut Db, key: &[u8]) -> Result<Self> {
        let horizon = db.field_horizon();
        let hash = db.peek(key).map(|entry| entry.value().as_collection()).transpose()?;
        Ok(Self { hash, horizon })
    }

    #[inline]
    fn field(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash?.get(name).filter(|field| field.is_alive(self.horizon))
    }

    #[inline]
    fn value(self, name: &[u8]) -> Option<&'a [u8]> {
        self.field(name).map(|field| field.value)
    }

    fn reply_values(self, names: Args, reply: &mut Reply) {
        reply.array(names.len());
        names.iter().for_each(|name| reply.bulk_or_null(self.value(name)));
    }
}

impl AsRef<[u8]> for Field<'_> {
    fn as_ref(&self) -> &[u8] {
        self.name
    }
}

impl<'a> Population for Visible<'a> {
    type Item = Field<'a>;

    fn size(self) -> usize {
        match self.hash {
            Some(hash) if hash.deadline() >= self.horizon => hash.len(),
            _ => self.all().count(),
        }
    }

    fn all(self) -> impl Iterator<Item = Field<'a>> {
        self.hash.into_iter().flat_map(Hash::iter).filter(move |field| field.is_alive(self.horizon))
    }

    fn any(self) -> Option<Field<'a>> {
        let hash = self.hash?;
        let mut tries = (0..hash.len()).filter_map(|_| hash.random());
        tries.find(|field| field.is_alive(self.horizon)).or_else(|| self.all().next())
    }
}

fn hget(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(Visible::read(db, args[1])?.value(args[2]));
    Ok(())
}

fn hmget(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    Visible::read(db, args[1])?.reply_values(&args[2..], reply);
    Ok(())
}

fn hexists(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(Visible::read(db, args[1])?.field(args[2]).is_some());
    Ok(())
}

fn hstrlen(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(Visible::read(db, args[1])?.value(args[2]).map_or(0, <[u8]>::len));
    Ok(())
}

/// Like `DBSIZE`, this takes constant time, so on a replica it counts what is only hidden.
fn hlen(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(db.read(args[1])?.map_or(0, Hash::len));
    Ok(())
}

fn hgetall(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let hash = Visible::read(db, args[1])?;
    reply.map(hash.size());
    hash.all().for_each(|field| reply_pair(reply, field));
    Ok(())
}

fn reply_pair(reply: &mut Reply, field: Field) {
    reply.bulk(field.name);
    reply.bulk(field.value);
}

fn column(db: &mut Db, key: &[u8], part: fn(Field<'_>) -> &[u8], reply: &mut Reply) -> Result {
    let hash = Visible::read(db, key)?;
    reply.array(hash.size());
    hash.all().for_each(|field| reply.bulk(part(field)));
    Ok(())
}

fn hrandfield(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let Some(count) = args.get(2) else {
        reply.bulk_or_null(Visible::read(db, args[1])?.any());
        return Ok(());
    };
    let (count, with_values) = count_and_flag(count, &args[3..], "withvalues")?;
    let limits = (count, db.settings().proto_max_bulk_len);
    let hash = Visible::read(db, args[1])?;
    match (with_values, reply.is_resp3()) {
        (false, _) => hash.reply_picks(reply, limits, 1, |reply, field| reply.bulk(field.name)),
        (true, false) => hash.reply_picks(reply, limits, 2, reply_pair),
        (true, true) => hash
            .reply_picks(reply, limits, 1, |reply, field| reply.bulks([field.name, field.value])),
    }
}

fn hscan(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let cursor = parse_cursor(args[2])?;
    let Visible { hash: Some(hash), horizon } = Visible::read(db, args[1])? else {
        reply_page(reply, |_| 0);
        return Ok(());
    };
    let mut with_values = true;
    let scan = ScanOptions::parse(&args[3..], |options| {
        let taken = options.flag("novalues");
        with_values &= !taken;
        taken
    })?;
    reply_page(reply, |add| {
        hash.scan(cursor, scan.count, |field| {
            if field.is_alive(horizon) && scan.matches(field.name) {
                add(field.name);
                if with_values {
                    add(field.value);
                }
            }
        })
    });
    Ok(())
}

/// Sets the fields that follow the key, and counts the new ones.
#[inline]
fn set_pairs(db: &mut Db, args: Args, command: &str) -> Result<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    let settings = db.settings();
    let hash = db.write_or_create::<Hash>(args[1])?;
    let added = pairs.iter().filter(|[name, value]| hash.insert(name, value, settings)).count();
    db.changed(args[1], Class::HASH, "hset");
    Ok(added)
}

fn hsetnx(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let absent = Visible::peek(db, args[1])?.field(args[2]).is_none();
    if absent {
        set_pairs(db, args, "hsetnx")?;
    }
    reply.count(absent);
    Ok(())
}

/// Sets a field to what `change` makes of its value, and keeps its expiry, which it returns.
fn update<T: AsRef<[u8]>>(
    db: &mut Db,
    args: Args,
    change: impl FnOnce(&[u8]) -> Result<T>,
) -> Result<(T, Option<UnixMillis>)> {
    let (key, name, settings) = (args[1], args[2], db.settings());
    let old = Visible::peek(db, key)?.field(name);
    let expiry = old.and_then(|field| field.expiry);
    let new = change(old.map_or(b"0", |field| field.value))?;
    let hash = db.write_or_create::<Hash>(key)?;
    hash.insert(name, new.as_ref(), settings);
    if expiry.is_some() {
        hash.set_expiry(name, expiry);
    }
    Ok((new, expiry))
}

fn hincrby(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let increment = args[3].integer()?;
    update(db, args, |old| {
        let old = parse_integer(old).ok_or(Error::fixed("ERR hash value is not an integer"))?;
        let sum = old.checked_add(increment);
        let sum = sum.ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
        reply.integer(sum);
        Ok(Member::spell(sum))
    })?;
    db.changed(args[1], Class::HASH, "hincrby");
    Ok(())
}

fn hincrbyfloat(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, name) = (args[1], args[2]);
    let increment = decimal::parse(args[3]).ok_or(Error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let (sum, expiry) = update(db, args, |old| {
        let old = decimal::parse(old).ok_or(Error::fixed("ERR hash value is not a float"))?;
        decimal::sum(old, increment)
    })?;
    db.changed(key, Class::HASH, "hincrbyfloat");
    db.replicate_as(&[b"HSET", key, name, sum.as_bytes()]);
    if let Some(expiry) = expiry {
        expiry::replicate(db, key, expiry, &[name]);
    }
    reply.bulk(sum);
    Ok(())
}

fn hdel(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(remove(db, args[1], &args[2..])?);
    Ok(())
}

/// Removes fields, and counts those that existed.
fn remove(db: &mut Db, key: &[u8], names: Args) -> Result<usize> {
    let Some(hash) = db.write::<Hash>(key)? else { return Ok(0) };
    let removed = names.iter().filter(|name| hash.remove(name)).count();
    if removed > 0 {
        db.shrunk(key, Class::HASH, "hdel");
    }
    Ok(removed)
}
