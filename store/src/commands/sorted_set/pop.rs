//! The commands that take members off the ends of sorted sets, and those that wait for one.
//!
//! A replica must never wait, so it gets the plain pop that took place.

use super::{End, reply_members, reply_scored, report_removal};
use crate::commands::prelude::*;
use crate::commands::{multi_pop_arguments, timeout_in_seconds};
use crate::value::SortedSet;

pub(super) fn commands() -> Vec<Command> {
    let popper = |name, arity, keys, handler| {
        Command::new(name, arity, handler).flags(WRITE).keys(keys, Access::ReadDelete)
    };
    vec![
        popper("bzmpop", -5, Keys::CountedBy(2), bzmpop).flags(Flags::BLOCKING).doc(
            "timeout numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "Pops members from the first sorted set that has any, or waits for some.",
        ),
        popper("bzpopmax", -3, Keys::FromUntilLast(1), |db, args, reply| {
            blocking_pop(db, args, End::Max, reply)
        })
        .flags(Flags::BLOCKING | FAST)
        .doc(
            "key [key ...] timeout",
            "Pops the highest member of the first sorted set that has one, or waits for one.",
        ),
        popper("bzpopmin", -3, Keys::FromUntilLast(1), |db, args, reply| {
            blocking_pop(db, args, End::Min, reply)
        })
        .flags(Flags::BLOCKING | FAST)
        .doc(
            "key [key ...] timeout",
            "Pops the lowest member of the first sorted set that has one, or waits for one.",
        ),
        popper("zmpop", -4, Keys::CountedBy(1), zmpop).doc(
            "numkeys key [key ...] <MIN | MAX> [COUNT count]",
            "Pops members from the first sorted set that has any.",
        ),
        popper("zpopmax", -2, Keys::At(1), |db, args, reply| zpop(db, args, End::Max, reply))
            .flags(FAST)
            .doc("key [count]", "Removes the highest members, and returns them."),
        popper("zpopmin", -2, Keys::At(1), |db, args, reply| zpop(db, args, End::Min, reply))
            .flags(FAST)
            .doc("key [count]", "Removes the lowest members, and returns them."),
    ]
}

fn parse_end(arg: &[u8]) -> Result<End> {
    let ends = [("min", End::Min), ("max", End::Max)];
    ends.into_iter().find_map(|(name, end)| arg.is(name).then_some(end)).ok_or(Error::SYNTAX)
}

/// The form of a pop's reply.
#[derive(Clone, Copy)]
enum Layout {
    /// `[member, score]`
    One,
    /// The members with their scores, as `ZRANGE` has them.
    Several(usize),
    /// `[key, member, score]`
    KeyAndOne,
    /// `[key, [[member, score], ...]]`
    KeyAndSeveral(usize),
}

/// Pops from the first of `keys` that exists, and says whether one does. If not, it has not replied.
fn pop(db: &mut Db, keys: Args, end: End, layout: Layout, reply: &mut Reply) -> Result<bool> {
    let name = if end == End::Min { "zpopmin" } else { "zpopmax" };
    let count = if let Layout::Several(n) | Layout::KeyAndSeveral(n) = layout { n } else { 1 };
    for &key in keys {
        let Some(set) = db.write::<SortedSet>(key)? else { continue };
        let ranks = end.select(0..set.len(), 0..count);
        let (popped, members) = (ranks.len(), end.walk(set, ranks.clone()));
        match layout {
            Layout::One => {
                reply.array(2);
                members.for_each(|scored| reply_scored(reply, scored));
            }
            Layout::Several(_) => reply_members(reply, members, true),
            Layout::KeyAndOne => {
                reply.array(3);
                reply.bulk(key);
                members.for_each(|scored| reply_scored(reply, scored));
            }
            Layout::KeyAndSeveral(_) => {
                reply.array(2);
                reply.bulk(key);
                reply.array(popped);
                for scored in members {
                    reply.array(2);
                    reply_scored(reply, scored);
                }
            }
        }
        set.remove_range(ranks);
        report_removal(db, key, popped, name);
        if matches!(layout, Layout::KeyAndOne | Layout::KeyAndSeveral(_)) {
            db.replicate_as(&[name.as_bytes(), key, itoa::Buffer::new().format(popped).as_bytes()]);
        }
        return Ok(true);
    }
    Ok(false)
}

fn zpop(db: &mut Db, args: Args, end: End, reply: &mut Reply) -> Result {
    let layout = match args[2..] {
        [] => Layout::One,
        [count] => Layout::Several(count.count()?),
        _ => return Err(Error::SYNTAX),
    };
    if !pop(db, &args[1..2], end, layout, reply)? {
        reply.array(0);
    }
    Ok(())
}

fn zmpop(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (keys, end, count) = multi_pop_arguments(&args[1..], parse_end)?;
    if !pop(db, keys, end, Layout::KeyAndSeveral(count), reply)? {
        reply.null_array();
    }
    Ok(())
}

fn bzmpop(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (keys, end, count) = multi_pop_arguments(&args[2..], parse_end)?;
    pop_or_wait(db, keys, end, Layout::KeyAndSeveral(count), args[1], reply)
}

fn blocking_pop(db: &mut Db, args: Args, end: End, reply: &mut Reply) -> Result {
    let (keys, timeout) = args[1..].split_at(args.len() - 2);
    pop_or_wait(db, keys, end, Layout::KeyAndOne, timeout[0], reply)
}

fn pop_or_wait(
    db: &mut Db,
    keys: Args,
    end: End,
    layout: Layout,
    timeout: &[u8],
    reply: &mut Reply,
) -> Result {
    let timeout = timeout_in_seconds(timeout, db)?;
    if !pop(db, keys, end, layout, reply)? {
        db.block(keys, timeout, None);
        reply.null_array();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::tests::in_both_forms;
    use crate::commands::testing::Store;

    #[test]
    fn pops_take_from_the_first_set_that_exists() {
        in_both_forms(
            "zadd z 1 a 2 b 3 c 4 d => 4
             zpopmin z 0 => []
             zmpop 2 none z max count 2 => [z [[d 4] [c 3]]]
             bzpopmin none z 0 => [z a 1]
             zpopmin z -1 => ERR value is out of range, must be positive
             zpopmax z 9223372036854775807 => [b 2]
             zmpop 1 z min => nil",
        );
    }

    #[test]
    fn a_blocking_pop_waits_on_its_keys_and_replicates_as_a_plain_one() {
        let mut store = Store::default();
        store.journal.may_block = true;
        store.check("bzmpop 1.5 2 a b min count 5 => nil");
        let block = store.journal.block.take().unwrap();
        assert_eq!(
            (block.keys.concat(), block.timeout),
            (b"ab".to_vec(), Some(Duration::from_millis(1500)))
        );
        store.check("zadd b 1 x => 1 \n bzmpop 1.5 2 a b min count 5 => [b [[x 1]]]");
        assert_eq!(store.effects(), "[zadd b 1 x] [zpopmin b 1]");
        assert_eq!(store.events(), "new zadd zpopmin del");
        assert_eq!(store.journal.block, None);
    }
}
