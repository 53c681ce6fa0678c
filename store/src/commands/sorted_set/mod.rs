//! Commands on sorted sets. Those that concern single members are in this file.

mod combine;
mod interval;
mod pop;
mod range;

use std::ops::Range;

use smallvec::SmallVec;
use standfast_core::number::FloatText;

use super::prelude::*;
use super::sample::{Population, count_and_flag};
use super::scan::{ScanOptions, parse_cursor, reply_page};
use crate::value::SortedSet;
use crate::value::sorted_set::Scored;

pub(super) fn commands() -> Vec<Command> {
    let reader =
        |name, arity, handler| Command::new(name, arity, handler).flags(READ).key(1, Access::Read);
    let own = vec![
        Command::new("zadd", -4, zadd).flags(GROW | FAST).key(1, Access::Update).doc(
            "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
            "Adds members, or changes their scores.",
        ),
        Command::new("zcard", 2, zcard)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key", "Counts the members."),
        Command::new("zincrby", 4, |db, args, reply| add(db, args, true, reply))
            .flags(GROW | FAST)
            .key(1, Access::ReadUpdate)
            .doc("key increment member", "Adds to a member's score."),
        reader("zmscore", -3, zmscore)
            .flags(FAST)
            .doc("key member [member ...]", "Returns the scores of several members."),
        reader("zrandmember", -2, zrandmember)
            .doc("key [count [WITHSCORES]]", "Returns members at random."),
        reader("zrank", -3, |db, args, reply| rank(db, args, End::Min, reply)).flags(FAST).doc(
            "key member [WITHSCORE]",
            "Returns a member's place, counting from the lowest score.",
        ),
        Command::new("zrem", -3, zrem)
            .flags(WRITE | FAST)
            .key(1, Access::Delete)
            .doc("key member [member ...]", "Removes members."),
        reader("zrevrank", -3, |db, args, reply| rank(db, args, End::Max, reply)).flags(FAST).doc(
            "key member [WITHSCORE]",
            "Returns a member's place, counting from the highest score.",
        ),
        reader("zscan", -3, zscan).doc(
            "key cursor [MATCH pattern] [COUNT count]",
            "Returns members and scores, a few at a time.",
        ),
        reader("zscore", 3, zscore).flags(FAST).doc("key member", "Returns a member's score."),
    ];
    [own, range::commands(), pop::commands(), combine::commands()].concat()
}

/// An end of a sorted set.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Min,
    Max,
}

impl End {
    /// Those ranks of `within` that have the `wanted` positions, counting from this end.
    fn select(self, within: Range<usize>, wanted: Range<usize>) -> Range<usize> {
        let [near, far] = [wanted.start, wanted.end].map(|position| position.min(within.len()));
        match self {
            Self::Min => within.start + near..within.start + far,
            Self::Max => within.end - far..within.end - near,
        }
    }

    /// The members with these ranks, starting at this end.
    fn walk(
        self,
        set: &SortedSet,
        ranks: Range<usize>,
    ) -> impl ExactSizeIterator<Item = Scored<'_>> {
        let mut members = set.range(ranks.clone());
        ranks.map(move |_| {
            let next = if self == Self::Min { members.next() } else { members.next_back() };
            next.expect("each rank has a member")
        })
    }
}

fn reply_scored(reply: &mut Reply, (member, score): Scored) {
    reply.bulk(member);
    reply.double(score);
}

/// With scores, RESP3 has an array of pairs, where RESP2 has a flat one.
fn reply_members<'a>(
    reply: &mut Reply,
    members: impl ExactSizeIterator<Item = Scored<'a>>,
    with_scores: bool,
) {
    if !with_scores {
        return reply.bulks(members.map(|(member, _)| member));
    }
    reply.array(members.len() * if reply.is_resp3() { 1 } else { 2 });
    for scored in members {
        if reply.is_resp3() {
            reply.array(2);
        }
        reply_scored(reply, scored);
    }
}

fn reply_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

/// Puts a result in the place of whatever a key held, and replies with its size.
pub(super) fn store_result(
    db: &mut Db,
    key: &[u8],
    result: SortedSet,
    event: &'static str,
    reply: &mut Reply,
) {
    reply.count(result.len());
    if result.len() > 0 {
        db.store(key, result);
        db.changed(key, Class::ZSET, event);
    } else if db.delete(key) {
        db.changed(key, Class::GENERIC, "del");
    }
}

fn report_removal(db: &mut Db, key: &[u8], removed: usize, event: &'static str) {
    if removed > 0 {
        db.changed_quietly(removed - 1);
        db.shrunk(key, Class::ZSET, event);
    }
}

/// The options of `ZADD`.
#[derive(Clone, Copy, Default)]
struct Rules {
    only_new: bool,
    only_existing: bool,
    only_greater: bool,
    only_less: bool,
    count_updates: bool,
    increment: bool,
}

impl Rules {
    /// Reads the options, and returns the pairs of score and member after them.
    fn parse<'a>(&mut self, args: Args<'a>) -> Result<&'a [[&'a [u8]; 2]]> {
        let mut options = Options::new(args);
        loop {
            *match () {
                () if options.flag("nx") => &mut self.only_new,
                () if options.flag("xx") => &mut self.only_existing,
                () if options.flag("gt") => &mut self.only_greater,
                () if options.flag("lt") => &mut self.only_less,
                () if options.flag("ch") => &mut self.count_updates,
                () if options.flag("incr") => &mut self.increment,
                () => break,
            } = true;
        }
        let (pairs @ [_, ..], []) = options.rest().as_chunks() else { return Err(Error::SYNTAX) };
        let conditions = [self.only_new, self.only_greater, self.only_less];
        Err(Error::fixed(if self.only_new && self.only_existing {
            "ERR XX and NX options at the same time are not compatible"
        } else if conditions.into_iter().filter(|&given| given).count() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increment && pairs.len() > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(pairs);
        }))
    }

    /// The score that a member is to get, unless the rules leave it alone.
    fn decide(self, set: &SortedSet, member: &[u8], given: f64) -> Result<Option<f64>> {
        if !(self.only_new
            || self.only_existing
            || self.only_greater
            || self.only_less
            || self.increment)
        {
            return Ok(Some(given));
        }
        let Some(old) = set.score(member) else {
            return Ok((!self.only_existing).then_some(given));
        };
        let new = if self.increment { old + given } else { given };
        if self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old) {
            return Ok(None);
        }
        if new.is_nan() {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        Ok(Some(new))
    }
}

pub(super) fn zadd(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    add(db, args, false, reply)
}

fn add(db: &mut Db, args: Args, increment: bool, reply: &mut Reply) -> Result {
    let (key, settings, mut rules) =
        (args[1], db.settings(), Rules { increment, ..Rules::default() });
    let pairs = rules.parse(&args[2..])?;
    let scores =
        pairs.iter().map(|[score, _]| score.float()).collect::<Result<SmallVec<[_; 8]>>>()?;
    let set = if rules.only_existing { db.write(key)? } else { Some(db.write_or_create(key)?) };
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    if let Some(set) = set {
        for (&[_, member], &given) in pairs.iter().zip(&scores) {
            last_score = rules.decide(set, member, given)?;
            let Some(score) = last_score else { continue };
            let old = set.insert(member, score, settings);
            added += usize::from(old.is_none());
            changed += usize::from(old != Some(score));
        }
    }
    if changed > 0 {
        db.changed_quietly(changed - 1);
        db.changed(key, Class::ZSET, if rules.increment { "zincr" } else { "zadd" });
    }
    if rules.increment {
        reply_score(reply, last_score);
    } else {
        reply.count(if rules.count_updates { changed } else { added });
    }
    Ok(())
}

fn zrem(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let set = db.write::<SortedSet>(args[1])?;
    let removed = set.map_or(0, |set| args[2..].iter().filter(|member| set.remove(member)).count());
    report_removal(db, args[1], removed, "zrem");
    reply.count(removed);
    Ok(())
}

fn zcard(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(db.read(args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let set = db.read::<SortedSet>(args[1])?;
    args[2..].iter().for_each(|member| reply_score(reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn zmscore(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len() - 2);
    zscore(db, args, reply)
}

fn rank(db: &mut Db, args: Args, from: End, reply: &mut Reply) -> Result {
    let with_score = match args[3..] {
        [] => false,
        [option] if option.is("withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(&args[0].text().to_lowercase())),
    };
    let found = db.read::<SortedSet>(args[1])?.and_then(|set| {
        let (rank, score) = set.rank(args[2])?;
        Some((if from == End::Min { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.count(rank),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
    }
    Ok(())
}

/// A member with its score, which its name tells from all others.
#[derive(Clone, Copy)]
pub(super) struct Pick<'a>(Scored<'a>);

impl AsRef<[u8]> for Pick<'_> {
    fn as_ref(&self) -> &[u8] {
        self.0.0
    }
}

impl<'a> Population for Option<&'a SortedSet> {
    type Item = Pick<'a>;

    fn size(self) -> usize {
        self.map_or(0, SortedSet::len)
    }

    fn all(self) -> impl Iterator<Item = Pick<'a>> {
        self.into_iter().flat_map(SortedSet::iter).map(Pick)
    }

    fn any(self) -> Option<Pick<'a>> {
        let rank = fastrand::choice(0..self.size())?;
        self?.range(rank..rank + 1).next().map(Pick)
    }
}

fn zrandmember(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let [_, key, count, rest @ ..] = args else {
        reply.bulk_or_null(db.read::<SortedSet>(args[1])?.any());
        return Ok(());
    };
    let (count, with_scores) = count_and_flag(count, rest, "withscores")?;
    let (limits, paired) = ((count, db.settings().proto_max_bulk_len), reply.is_resp3());
    let width = 1 + usize::from(with_scores && !paired);
    db.read::<SortedSet>(key)?.reply_picks(reply, limits, width, |reply, Pick(scored)| {
        if with_scores && paired {
            reply.array(2);
        }
        if with_scores { reply_scored(reply, scored) } else { reply.bulk(scored.0) }
    })
}

fn zscan(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let cursor = parse_cursor(args[2])?;
    let Some(set) = db.read::<SortedSet>(args[1])? else {
        reply_page(reply, |_| 0);
        return Ok(());
    };
    let options = ScanOptions::parse(&args[3..], |_| false)?;
    reply_page(reply, |add| {
        set.scan(cursor, options.count, |(member, score)| {
            if options.matches(member) {
                add(member);
                add(FloatText::new(score).as_bytes());
            }
        })
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use standfast_core::resp::Protocol;

    use super::super::testing::Store;

    /// Checks a script on sets that stay packed, and on sets that never are.
    #[track_caller]
    pub(super) fn in_both_forms(script: &str) {
        for packed_entries in [128, 0] {
            let mut store = Store::default();
            store.settings.zset_max_listpack_entries = packed_entries;
            store.check(script);
        }
    }

    #[test]
    fn zadd_honours_its_conditions() {
        in_both_forms(
            "zadd z xx 1 a => 0
             exists z => 0
             zadd z 1 a 2 b 3 a => 2
             zadd z nx ch 9 a 9 c => 1
             zadd z gt ch 2 a 4 b => 1
             zadd z lt incr 1 a => nil
             zincrby z 0.5 a => 3.5
             zmscore z a b none => [3.5 4 nil]
             zrevrank z a withscore => [2 3.5]
             zscan z 0 match c => [0 [c 9]]
             zrem z a b c none => 3
             exists z => 0",
        );
    }

    #[test]
    fn a_bad_score_changes_nothing() {
        in_both_forms(
            "zadd z 1 a nan b => ERR value is not a valid float
             exists z => 0
             zadd z inf a => 1
             zincrby z -inf a => ERR resulting score is not a number (NaN)
             zadd z gt lt 1 a => ERR GT, LT, and/or NX options at the same time are not compatible
             zscore z a => inf",
        );
    }

    #[test]
    fn only_changes_are_announced_and_replicated() {
        let mut store = Store::default();
        store.check("zadd z 1 a => 1 \n zadd z 1 a => 0 \n zincrby z 1 a => 2 \n zrem z a => 1");
        assert_eq!(store.events(), "new zadd zincr zrem del");
        assert_eq!(store.effects(), "[zadd z 1 a] [zincrby z 1 a] [zrem z a]");
    }

    #[test]
    fn resp3_pairs_members_with_their_scores() {
        Store { protocol: Protocol::Resp3, ..Store::default() }.check(
            "zadd z 1 a 2 b => 2
             zrange z 0 -1 withscores => [[a 1] [b 2]]
             zpopmax z => [b 2]
             zpopmax z 1 => [[a 1]]",
        );
    }

    #[test]
    fn random_members_repeat_only_for_a_negative_count() {
        in_both_forms(
            "zadd z 1 a => 1
             zrandmember z => a
             zrandmember z 9223372036854775807 => [a]
             zrandmember z -2 withscores => [a 1 a 1]
             zrandmember z -9223372036854775807 => ERR value is out of range",
        );
    }
}
