//! Unions, intersections and differences of sets.

use std::collections::HashSet;

use standfast_core::settings::Settings;

use super::reply_set;
use crate::commands::prelude::*;
use crate::commands::sample::Population;
use crate::commands::{at_least, numkeys};
use crate::value::set::Member;
use crate::value::{Set, ValueRef};

/// Beyond this many sets to subtract, one look into their union beats a look into each.
const FEW_SETS: usize = 16;

pub(super) fn commands() -> Vec<Command> {
    let reader = |name, handler, summary| {
        Command::new(name, -2, handler)
            .flags(READ)
            .keys(Keys::From(1), Access::Read)
            .doc("key [key ...]", summary)
    };
    let storer = |name, handler, summary| {
        Command::new(name, -3, handler)
            .flags(GROW)
            .key(1, Access::Overwrite)
            .keys(Keys::From(2), Access::Read)
            .doc("destination key [key ...]", summary)
    };
    vec![
        reader(
            "sdiff",
            |db, args, reply| show(db, args, difference, reply),
            "Returns the members that only the first set has.",
        ),
        reader("sinter", sinter, "Returns the members that all the sets have."),
        reader(
            "sunion",
            |db, args, reply| show(db, args, union, reply),
            "Returns the members that any of the sets has.",
        ),
        storer(
            "sdiffstore",
            |db, args, reply| store(db, args, difference, "sdiffstore", reply),
            "Stores the members that only the first set has.",
        ),
        storer(
            "sinterstore",
            |db, args, reply| store(db, args, intersection, "sinterstore", reply),
            "Stores the members that all the sets have.",
        ),
        storer(
            "sunionstore",
            |db, args, reply| store(db, args, union, "sunionstore", reply),
            "Stores the members that any of the sets has.",
        ),
        Command::new("sintercard", -3, sintercard)
            .flags(READ)
            .keys(Keys::CountedBy(1), Access::Read)
            .doc(
                "numkeys key [key ...] [LIMIT limit]",
                "Counts the members that all the sets have.",
            ),
    ]
}

type Operands<'a> = [Option<&'a Set>];
type Operation = fn(&Operands<'_>, &Settings) -> Set;

fn operands<'a>(db: &'a mut Db, keys: Args) -> Result<Vec<Option<&'a Set>>> {
    db.values(keys)
        .into_iter()
        .map(|value| value.map(ValueRef::as_collection).transpose())
        .collect()
}

/// The sets that exist, each once, so that naming a large one many times costs nothing.
fn unique<'a>(sets: &Operands<'a>) -> Vec<&'a Set> {
    let mut seen = HashSet::new();
    sets.iter().flatten().copied().filter(|&set| seen.insert(std::ptr::from_ref(set))).collect()
}

fn gather<'a>(members: impl Iterator<Item = Member<'a>>, settings: &Settings) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, settings));
    set
}

fn common<'a>(sets: &Operands<'a>) -> impl Iterator<Item = Member<'a>> + use<'a> {
    let mut sets = if sets.iter().all(Option::is_some) { unique(sets) } else { Vec::new() };
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied();
    smallest.all().filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection(sets: &Operands, settings: &Settings) -> Set {
    gather(common(sets), settings)
}

fn union(sets: &Operands, settings: &Settings) -> Set {
    gather(unique(sets).into_iter().flat_map(Set::iter), settings)
}

fn difference(sets: &Operands, settings: &Settings) -> Set {
    let (first, mut others) = (sets[0], unique(&sets[1..]));
    let many = others.len() > FEW_SETS;
    let smaller = others.extract_if(.., |set| many && set.len() < first.size());
    let merged = gather(smaller.flat_map(Set::iter), settings);
    others.push(&merged);
    gather(first.all().filter(|member| !others.iter().any(|set| set.contains(member))), settings)
}

fn show(db: &mut Db, args: Args, operation: Operation, reply: &mut Reply) -> Result {
    let settings = db.settings();
    reply_set(reply, Some(&operation(&operands(db, &args[1..])?, settings)));
    Ok(())
}

fn sinter(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let members: Vec<_> = common(&operands(db, &args[1..])?).collect();
    reply.set(members.len());
    members.iter().for_each(|member| reply.bulk(member));
    Ok(())
}

fn store(
    db: &mut Db,
    args: Args,
    operation: Operation,
    event: &'static str,
    reply: &mut Reply,
) -> Result {
    let (key, settings) = (args[1], db.settings());
    let set = operation(&operands(db, &args[2..])?, settings);
    reply.count(set.len());
    if set.len() > 0 {
        db.store(key, set);
        db.changed(key, Class::SET, event);
    } else if db.delete(key) {
        db.changed(key, Class::GENERIC, "del");
    }
    Ok(())
}

fn sintercard(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (keys, rest) = args[2..]
        .split_at_checked(numkeys(args[1])?)
        .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    let (mut options, mut limit) = (Options::new(rest), 0);
    while let Some(value) = options.value("limit") {
        limit = at_least(0, value, "ERR LIMIT can't be negative")?;
    }
    options.finish()?;
    let limit = if limit == 0 { usize::MAX } else { limit };
    reply.count(common(&operands(db, keys)?).take(limit).count());
    Ok(())
}
