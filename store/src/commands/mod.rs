//! The commands that work on data, one module for each family.

mod bitfield;
mod bitmap;
mod database;
mod dump;
mod expire;
mod geo;
mod hash;
mod hyperloglog;
mod key;
mod lcs;
mod list;
mod object;
mod sample;
mod scan;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
#[cfg(test)]
pub(crate) mod testing;

use std::time::Duration;

use standfast_core::command::{Args, Argument, Error, Group, Options, Result};
use standfast_core::number::parse_float;
use standfast_core::resp::Reply;

use crate::Db;

/// Runs a data command, whose keys are locked and whose arity is right.
pub type Handler = fn(&mut Db<'_>, Args<'_>, &mut Reply) -> Result;

type Command = standfast_core::command::Command<Handler>;

/// Every data command.
pub fn commands() -> Vec<standfast_core::command::Command<Handler>> {
    [
        Group::Generic.of(key::commands()),
        Group::Generic.of(dump::commands()),
        Group::Generic.of(expire::commands()),
        Group::Generic.of(database::commands()),
        Group::Generic.of(object::commands()),
        Group::Server.of(object::memory_commands()),
        Group::Generic.of(sort::commands()),
        Group::String.of(string::commands()),
        Group::Bitmap.of(bitmap::commands()),
        Group::Bitmap.of(bitfield::commands()),
        Group::HyperLogLog.of(hyperloglog::commands()),
        Group::Stream.of(stream::commands()),
        Group::String.of(lcs::commands()),
        Group::Hash.of(hash::commands()),
        Group::List.of(list::commands()),
        Group::Set.of(set::commands()),
        Group::SortedSet.of(sorted_set::commands()),
        Group::Geo.of(geo::commands()),
    ]
    .concat()
}

/// What nearly every module of commands needs.
mod prelude {
    pub(super) use standfast_core::command::KeyPosition as Keys;
    pub(super) use standfast_core::command::{
        Access, Args, Argument, Error, Flags, Keyword, Options, Result,
    };
    pub(super) use standfast_core::resp::Reply;
    pub(super) use standfast_core::settings::EventClasses as Class;

    pub(super) use super::Command;
    pub(super) use crate::Db;

    pub(super) const READ: Flags = Flags::READONLY;
    pub(super) const WRITE: Flags = Flags::WRITE;
    /// A write that may need memory.
    pub(super) const GROW: Flags = Flags::WRITE.union(Flags::DENYOOM);
    pub(super) const FAST: Flags = Flags::FAST;
}

/// The positions from `start` to `end` inclusive in a sequence of `len`, where negative ones count
/// from the back.
fn index_range(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    let from_front = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_front(end).saturating_add(1).clamp(0, len as i64);
    from_front(start).clamp(0, end) as usize..end as usize
}

/// An integer of at least `least`. Anything else gets `error`.
fn at_least(least: usize, arg: &[u8], error: &'static str) -> Result<usize> {
    arg.count().ok().filter(|&count| count >= least).ok_or(Error::fixed(error))
}

/// The argument that counts the keys after it.
fn numkeys(arg: &[u8]) -> Result<usize> {
    at_least(1, arg, "ERR numkeys should be greater than 0")
}

/// The keys, the end and the count of `LMPOP` or `ZMPOP`, whose arguments start with `numkeys`.
fn multi_pop_arguments<End>(
    args: Args<'_>,
    parse_end: fn(&[u8]) -> Result<End>,
) -> Result<(Args<'_>, End, usize)> {
    let (keys, rest) = args[1..].split_at_checked(numkeys(args[0])?).ok_or(Error::SYNTAX)?;
    let mut options = Options::new(rest);
    let end = parse_end(options.take()?)?;
    let count = options.value("count").unwrap_or(b"1");
    let count = at_least(1, count, "ERR count should be greater than 0")?;
    options.finish().map(|()| (keys, end, count))
}

/// The timeout of a blocking command, in seconds. Zero is for ever.
fn timeout_in_seconds(arg: &[u8], db: &Db<'_>) -> Result<Option<Duration>> {
    let seconds =
        parse_float(arg).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
    let millis = (seconds * 1000.0).ceil();
    if millis < 0.0 {
        return Err(Error::fixed("ERR timeout is negative"));
    }
    if millis >= (i64::MAX - db.now().0) as f64 {
        return Err(Error::fixed("ERR timeout is out of range"));
    }
    Ok((millis > 0.0).then(|| Duration::from_millis(millis as u64)))
}
