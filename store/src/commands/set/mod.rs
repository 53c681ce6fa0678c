//! Commands on sets.

mod algebra;
#[cfg(test)]
mod tests;

use super::prelude::*;
use super::sample::{Population, signed_count};
use super::scan::{ScanOptions, parse_cursor, reply_page};
use crate::value::Set;
use crate::value::set::Member;

/// How many popped members one `SREM` names to replicas.
const MEMBERS_PER_REMOVAL: usize = 1024;

pub(super) fn commands() -> Vec<Command> {
    let mut commands = vec![
        Command::new("sadd", -3, sadd)
            .flags(GROW | FAST)
            .key(1, Access::Insert)
            .doc("key member [member ...]", "Adds members to a set."),
        Command::new("scard", 2, scard)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key", "Counts the members of a set."),
        Command::new("sismember", 3, sismember)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key member", "Says whether a set has a member."),
        Command::new("smembers", 2, smembers)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key", "Returns all members of a set."),
        Command::new("smismember", -3, smismember)
            .flags(READ | FAST)
            .key(1, Access::Read)
            .doc("key member [member ...]", "Says which of several members a set has."),
        Command::new("smove", 4, smove)
            .flags(WRITE | FAST)
            .key(1, Access::ReadDelete)
            .key(2, Access::Insert)
            .doc("source destination member", "Moves a member from one set to another."),
        Command::new("spop", -2, spop)
            .flags(WRITE | FAST)
            .key(1, Access::ReadDelete)
            .doc("key [count]", "Removes random members from a set, and returns them."),
        Command::new("srandmember", -2, srandmember)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key [count]", "Returns random members of a set."),
        Command::new("srem", -3, srem)
            .flags(WRITE | FAST)
            .key(1, Access::Delete)
            .doc("key member [member ...]", "Removes members from a set."),
        Command::new("sscan", -3, sscan).flags(READ).key(1, Access::Read).doc(
            "key cursor [MATCH pattern] [COUNT count]",
            "Goes through a set, some members at a time.",
        ),
    ];
    commands.extend(algebra::commands());
    commands
}

/// A missing set is an empty one.
impl<'a> Population for Option<&'a Set> {
    type Item = Member<'a>;

    fn size(self) -> usize {
        self.map_or(0, Set::len)
    }

    fn all(self) -> impl Iterator<Item = Member<'a>> {
        self.into_iter().flat_map(Set::iter)
    }

    fn any(self) -> Option<Member<'a>> {
        self?.random()
    }
}

fn add(db: &mut Db, key: &[u8], members: Args) -> Result<usize> {
    let settings = db.settings();
    let set = db.write_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member, settings)).count();
    if added > 0 {
        db.changed(key, Class::SET, "sadd");
    }
    Ok(added)
}

fn remove(db: &mut Db, key: &[u8], members: Args, event: &'static str) -> Result<usize> {
    let Some(set) = db.write::<Set>(key)? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(member)).count();
    if removed > 0 {
        db.shrunk(key, Class::SET, event);
    }
    Ok(removed)
}

fn sadd(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(add(db, args[1], &args[2..])?);
    Ok(())
}

fn srem(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(remove(db, args[1], &args[2..], "srem")?);
    Ok(())
}

fn smove(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (source, destination) = (args[1], args[2]);
    let present = db.write::<Set>(source)?.map(|set| set.contains(args[3]));
    if present.is_some() {
        db.write::<Set>(destination)?;
    }
    if present == Some(true) && source != destination {
        remove(db, source, &args[3..], "srem")?;
        add(db, destination, &args[3..])?;
    }
    reply.count(present == Some(true));
    Ok(())
}

fn scard(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(db.read::<Set>(args[1])?.size());
    Ok(())
}

fn sismember(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(db.read::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])));
    Ok(())
}

fn smismember(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let set = db.read::<Set>(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply.count(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smembers(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply_set(reply, db.read(args[1])?);
    Ok(())
}

fn reply_set(reply: &mut Reply, set: Option<&Set>) {
    reply.set(set.size());
    set.all().for_each(|member| reply.bulk(member));
}

fn optional_count<'a>(args: Args<'a>) -> Result<Option<&'a [u8]>> {
    if args.len() > 3 { Err(Error::SYNTAX) } else { Ok(args.get(2).copied()) }
}

fn srandmember(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let count = optional_count(args)?.map(signed_count).transpose()?;
    let max_bytes = db.settings().proto_max_bulk_len;
    let set = db.read::<Set>(args[1])?;
    match count {
        Some(count) => set.reply_picks(reply, (count, max_bytes), 1, Reply::bulk)?,
        None => reply.bulk_or_null(set.any()),
    }
    Ok(())
}

fn spop(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, count) = (args[1], optional_count(args)?.map(Argument::count).transpose()?);
    let set = db.write::<Set>(key)?.map(|set| &*set);
    let picks = match count {
        Some(count) if set.is_some() && count >= set.size() => {
            reply_set(reply, set);
            db.delete(key);
            db.changed(key, Class::SET, "spop");
            db.notify(key, Class::GENERIC, "del");
            db.replicate_as(&[b"DEL", key]);
            return Ok(());
        }
        Some(count) => {
            let picks = set.distinct(count);
            reply.set(picks.len());
            picks.iter().for_each(|member| reply.bulk(member));
            picks
        }
        None => {
            let pick = set.any();
            reply.bulk_or_null(pick);
            pick.into_iter().collect()
        }
    };
    let owned: Vec<_> = picks.iter().map(|member| member.to_vec()).collect();
    let members: Vec<_> = owned.iter().map(Vec::as_slice).collect();
    remove(db, key, &members, "spop")?;
    for members in members.chunks(MEMBERS_PER_REMOVAL) {
        db.replicate_as(&[&[b"SREM", key], members].concat());
    }
    Ok(())
}

fn sscan(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let cursor = parse_cursor(args[2])?;
    let Some(set) = db.read::<Set>(args[1])? else {
        reply_page(reply, |_| 0);
        return Ok(());
    };
    let scan = ScanOptions::parse(&args[3..], |_| false)?;
    reply_page(reply, |add| {
        set.scan(cursor, scan.count, |member| {
            if scan.matches(member) {
                add(member);
            }
        })
    });
    Ok(())
}
