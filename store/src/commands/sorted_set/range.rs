//! Commands that read, store, count or remove a run of members.

use std::ops::Range;

use super::interval::{By, Interval};
use super::{End, reply_members, store_result};
use crate::commands::prelude::*;
use crate::value::SortedSet;

pub(super) fn commands() -> Vec<Command> {
    let reader = |name, handler| Command::new(name, -4, handler).flags(READ).key(1, Access::Read);
    let counter =
        |name, handler| Command::new(name, 4, handler).flags(READ | FAST).key(1, Access::Read);
    let remover =
        |name, handler| Command::new(name, 4, handler).flags(WRITE).key(1, Access::Delete);
    vec![
        counter("zcount", |db, args, reply| count(db, args, By::Score, reply))
            .doc("key min max", "Counts the members between two scores."),
        counter("zlexcount", |db, args, reply| count(db, args, By::Name, reply))
            .doc("key min max", "Counts the members between two names."),
        reader("zrange", |db, args, reply| read(db, args, None, reply)).doc(
            "key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
            "Returns the members between two ranks, scores or names.",
        ),
        reader("zrangebylex", |db, args, reply| read(db, args, Some((By::Name, End::Min)), reply))
            .doc("key min max [LIMIT offset count]", "Returns the members between two names."),
        reader("zrangebyscore", |db, args, reply| {
            read(db, args, Some((By::Score, End::Min)), reply)
        })
        .doc(
            "key min max [WITHSCORES] [LIMIT offset count]",
            "Returns the members between two scores.",
        ),
        Command::new("zrangestore", -5, zrangestore)
            .flags(GROW)
            .key(1, Access::Overwrite)
            .key(2, Access::Read)
            .doc(
                "destination source start stop [BYSCORE | BYLEX] [REV] [LIMIT offset count]",
                "Stores the members between two ranks, scores or names.",
            ),
        remover("zremrangebylex", |db, args, reply| remove(db, args, By::Name, reply))
            .doc("key min max", "Removes the members between two names."),
        remover("zremrangebyrank", |db, args, reply| remove(db, args, By::Rank, reply))
            .doc("key start stop", "Removes the members between two ranks."),
        remover("zremrangebyscore", |db, args, reply| remove(db, args, By::Score, reply))
            .doc("key min max", "Removes the members between two scores."),
        reader("zrevrange", |db, args, reply| read(db, args, Some((By::Rank, End::Max)), reply))
            .doc(
                "key start stop [WITHSCORES]",
                "Returns the members between two ranks, counting from the highest.",
            ),
        reader("zrevrangebylex", |db, args, reply| {
            read(db, args, Some((By::Name, End::Max)), reply)
        })
        .doc(
            "key max min [LIMIT offset count]",
            "Returns the members between two names, last first.",
        ),
        reader("zrevrangebyscore", |db, args, reply| {
            read(db, args, Some((By::Score, End::Max)), reply)
        })
        .doc(
            "key max min [WITHSCORES] [LIMIT offset count]",
            "Returns the members between two scores, highest first.",
        ),
    ]
}

/// What `ZRANGE` or one of its relatives asks for.
struct Query<'a> {
    interval: Interval<'a>,
    /// The end at which the reply starts, and from which ranks and the offset count.
    from: End,
    offset: usize,
    limit: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads the arguments after the key. The older commands have a `fixed` kind and direction.
    fn parse(args: Args<'a>, fixed: Option<(By, End)>, storing: bool) -> Result<Self> {
        let (mut options, (mut by, mut from)) = (Options::new(&args[2..]), fixed.unzip());
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        while options.more() {
            if !storing && options.flag("withscores") {
                with_scores = true;
            } else if options.rest().len() > 2 && options.flag("limit") {
                (offset, limit) = (options.take()?.integer()?, options.take()?.integer()?);
            } else if from.is_none() && options.flag("rev") {
                from = Some(End::Max);
            } else if by.is_none() && options.flag("byscore") {
                by = Some(By::Score);
            } else if by.is_none() && options.flag("bylex") {
                by = Some(By::Name);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Min));
        if by == By::Rank && limit != -1 {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Name && with_scores {
            return Err(Error::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ));
        }
        let interval = match (by, from) {
            (By::Rank, _) | (_, End::Min) => Interval::parse(by, args[0], args[1])?,
            (_, End::Max) => Interval::parse(by, args[1], args[0])?,
        };
        // A negative offset skips everything, and a negative limit is none.
        let [offset, limit] = [offset, limit].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
        let offset = if by == By::Rank { 0 } else { offset };
        Ok(Self { interval, from, offset, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let inside = self.interval.ranks(set);
        let (within, wanted) = match self.interval {
            Interval::Ranks(..) => (0..set.len(), inside),
            _ => (inside, self.offset..self.offset.saturating_add(self.limit)),
        };
        self.from.select(within, wanted)
    }
}

fn read(db: &mut Db, args: Args, fixed: Option<(By, End)>, reply: &mut Reply) -> Result {
    let query = Query::parse(&args[2..], fixed, false)?;
    match db.read::<SortedSet>(args[1])? {
        Some(set) => {
            reply_members(reply, query.from.walk(set, query.ranks(set)), query.with_scores)
        }
        None => reply.array(0),
    }
    Ok(())
}

fn zrangestore(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (query, settings) = (Query::parse(&args[3..], None, true)?, db.settings());
    let source = db.read::<SortedSet>(args[2])?;
    let result = source.map(|set| SortedSet::of(set.range(query.ranks(set)), settings));
    store_result(db, args[1], result.unwrap_or_default(), "zrangestore", reply);
    Ok(())
}

fn count(db: &mut Db, args: Args, by: By, reply: &mut Reply) -> Result {
    let interval = Interval::parse(by, args[2], args[3])?;
    reply.count(db.read::<SortedSet>(args[1])?.map_or(0, |set| interval.ranks(set).len()));
    Ok(())
}

fn remove(db: &mut Db, args: Args, by: By, reply: &mut Reply) -> Result {
    let interval = Interval::parse(by, args[2], args[3])?;
    let removed = db.write::<SortedSet>(args[1])?.map_or(0, |set| {
        let ranks = interval.ranks(set);
        set.remove_range(ranks.clone());
        ranks.len()
    });
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Name => "zremrangebylex",
    };
    super::report_removal(db, args[1], removed, event);
    reply.count(removed);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::tests::in_both_forms;

    #[test]
    fn ranges_honour_their_ends_direction_and_limit() {
        in_both_forms(
            "zadd z -inf a 1 b 2 c 2 d inf e => 5
             zrange z -2 9223372036854775807 withscores => [d 2 e inf]
             zrevrange z 1 2 => [d c]
             zrange z (1 +inf byscore limit 1 -1 => [d e]
             zrange z (inf -inf byscore rev limit 1 2 => [c b]
             zrangebyscore z -inf inf limit -1 1 => []
             zrevrangebyscore z inf -inf limit 9223372036854775807 9223372036854775807 => []
             zcount z 2 1 => 0
             zcount z nan 1 => ERR min or max is not a float
             zrangestore copy z 0 1 rev => 2
             zrange copy 0 -1 => [d e]
             zremrangebyscore z (1 2 => 2
             zremrangebyrank z 0 -1 => 3
             exists z => 0",
        );
    }

    #[test]
    fn members_with_one_score_are_ranged_by_name() {
        in_both_forms(
            "zadd z 0 b 0 ab 0 a 0 '' => 4
             zrangebylex z ( [ab => [a ab]
             zrevrangebylex z + (a limit 0 1 => [b]
             zlexcount z + - => 0
             zremrangebylex z - (b => 3
             zlexcount z a b => ERR min or max not valid string range item",
        );
    }
}
