//! Unions, intersections and differences of sorted sets. A plain set has the score 1 throughout.

use std::borrow::Cow;

use hashbrown::HashMap;

use super::{reply_members, store_result};
use crate::commands::prelude::*;
use crate::value::set::Member;
use crate::value::sorted_set::order;
use crate::value::{Set, SortedSet, ValueRef};

pub(super) fn commands() -> Vec<Command> {
    use Operation::{Difference, Intersection, Union};
    let reader = |name, handler| {
        Command::new(name, -3, handler).flags(READ).keys(Keys::CountedBy(1), Access::Read)
    };
    let storer = |name, handler| {
        Command::new(name, -4, handler)
            .flags(GROW)
            .key(1, Access::Overwrite)
            .keys(Keys::CountedBy(2), Access::Read)
    };
    vec![
        reader("zdiff", |db, args, reply| read(db, args, Difference, reply)).doc("numkeys key [key ...] [WITHSCORES]", "Returns the members that only the first sorted set has."),
        storer("zdiffstore", |db, args, reply| store(db, args, Difference, reply)).doc("destination numkeys key [key ...]", "Stores the members that only the first sorted set has."),
        reader("zinter", |db, args, reply| read(db, args, Intersection, reply)).doc("numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]", "Returns the members that all sorted sets have."),
        reader("zintercard", zintercard).doc("numkeys key [key ...] [LIMIT limit]", "Counts the members that all sorted sets have."),
        storer("zinterstore", |db, args, reply| store(db, args, Intersection, reply)).doc("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>]", "Stores the members that all sorted sets have."),
        reader("zunion", |db, args, reply| read(db, args, Union, reply)).doc("numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]", "Returns the members that any of the sorted sets has."),
        storer("zunionstore", |db, args, reply| store(db, args, Union, reply)).doc("destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>]", "Stores the members that any of the sorted sets has."),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// How the scores that a member has in several inputs become one.
#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(arg: &[u8]) -> Result<Self> {
        let names = [("sum", Self::Sum), ("min", Self::Min), ("max", Self::Max)];
        names.into_iter().find_map(|(name, kind)| arg.is(name).then_some(kind)).ok_or(Error::SYNTAX)
    }

    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            _ => total,
        }
    }
}

/// Infinity times zero, or less infinity, counts as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy)]
enum Source<'a> {
    Missing,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

#[derive(Clone, Copy)]
struct Input<'a> {
    source: Source<'a>,
    len: usize,
    weight: f64,
}

type Weighted<'a> = (Cow<'a, [u8]>, f64);

impl<'a> Input<'a> {
    fn of(value: Option<ValueRef<'a>>) -> Result<Self> {
        let source = match value {
            None => Source::Missing,
            Some(ValueRef::Set(set)) => Source::Plain(set),
            Some(other) => Source::Sorted(other.as_collection()?),
        };
        Ok(Self { source, len: value.map_or(0, ValueRef::elements), weight: 1.0 })
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self.source {
            Source::Missing => None,
            Source::Plain(set) => set.contains(member).then_some(self.weight),
            Source::Sorted(set) => set.score(member).map(|score| score * self.weight),
        }
    }

    fn members(self) -> Box<dyn Iterator<Item = Weighted<'a>> + 'a> {
        match self.source {
            Source::Missing => Box::new(std::iter::empty()),
            Source::Plain(set) => Box::new(set.iter().map(move |member| match member {
                Member::Stored(text) => (text.into(), self.weight),
                spelled => (spelled.to_vec().into(), self.weight),
            })),
            Source::Sorted(set) => Box::new(
                set.iter()
                    .map(move |(text, score)| (text.into(), zero_if_nan(score * self.weight))),
            ),
        }
    }
}

/// Reads the keys that `args[counter]` counts, and returns the options after them.
fn inputs<'d, 'a>(
    db: &'d mut Db,
    args: Args<'a>,
    counter: usize,
) -> Result<(Vec<Input<'d>>, Options<'a>)> {
    let count = args[counter].integer()?;
    if count < 1 {
        let name = args[0].text().to_lowercase();
        return Err(Error::err(format_args!(
            "at least 1 input key is needed for '{name}' command"
        )));
    }
    let (keys, rest) = args[counter + 1..].split_at_checked(count as usize).ok_or(Error::SYNTAX)?;
    Ok((db.values(keys).into_iter().map(Input::of).collect::<Result<_>>()?, Options::new(rest)))
}

fn union<'a>(inputs: &[Input<'a>], aggregate: Aggregate) -> Vec<Weighted<'a>> {
    let mut totals = HashMap::new();
    for (member, score) in inputs.iter().flat_map(|input| input.members()) {
        totals
            .entry(member)
            .and_modify(|total| *total = aggregate.apply(*total, score))
            .or_insert(score);
    }
    totals.into_iter().collect()
}

fn intersection<'a>(
    inputs: &[Input<'a>],
    aggregate: Aggregate,
) -> impl Iterator<Item = Weighted<'a>> {
    inputs[0].members().filter_map(move |(member, score)| {
        let add = |total, other: &Input| Some(aggregate.apply(total, other.score(&member)?));
        let total = inputs[1..].iter().try_fold(score, add)?;
        Some((member, total))
    })
}

fn difference<'a>(inputs: &[Input<'a>]) -> Vec<Weighted<'a>> {
    // Each further input costs the smaller of its own size and of what is left of the first.
    let mut left: HashMap<_, _> = inputs[0].members().collect();
    for other in &inputs[1..] {
        if other.len < left.len() {
            other.members().for_each(|(member, _)| _ = left.remove(&member));
        } else {
            left.retain(|member, _| other.score(member).is_none());
        }
    }
    left.into_iter().collect()
}

/// The result in order, and whether scores were asked for.
fn combine<'d>(
    db: &'d mut Db,
    args: Args,
    operation: Operation,
    storing: bool,
) -> Result<(Vec<Weighted<'d>>, bool)> {
    let (mut inputs, mut options) = inputs(db, args, 1 + usize::from(storing))?;
    let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
    let weighs = operation != Operation::Difference;
    while options.more() {
        if weighs && options.rest().len() > inputs.len() && options.flag("weights") {
            for input in &mut inputs {
                let weight = options.take()?.float();
                input.weight = weight.or(Err(Error::fixed("ERR weight value is not a float")))?;
            }
        } else if weighs && let Some(name) = options.value("aggregate") {
            aggregate = Aggregate::parse(name)?;
        } else if !storing && options.flag("withscores") {
            with_scores = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if weighs {
        // The order of addition shows in a sum of floats. Redis replicas start with the smallest.
        inputs.sort_by_key(|input| input.len);
    }
    let mut result = match operation {
        Operation::Union => union(&inputs, aggregate),
        Operation::Intersection => intersection(&inputs, aggregate).collect(),
        Operation::Difference => difference(&inputs),
    };
    result.sort_unstable_by(|a, b| order((&a.0, a.1), (&b.0, b.1)));
    Ok((result, with_scores))
}

fn read(db: &mut Db, args: Args, operation: Operation, reply: &mut Reply) -> Result {
    let (result, with_scores) = combine(db, args, operation, false)?;
    reply_members(reply, result.iter().map(|(member, score)| (&**member, *score)), with_scores);
    Ok(())
}

fn store(db: &mut Db, args: Args, operation: Operation, reply: &mut Reply) -> Result {
    let settings = db.settings();
    let result = SortedSet::of(combine(db, args, operation, true)?.0, settings);
    let event = match operation {
        Operation::Union => "zunionstore",
        Operation::Intersection => "zinterstore",
        Operation::Difference => "zdiffstore",
    };
    store_result(db, args[1], result, event, reply);
    Ok(())
}

fn zintercard(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let ((mut inputs, mut options), mut limit) = (inputs(db, args, 1)?, 0);
    while let Some(value) = options.value("limit") {
        limit = value.count().or(Err(Error::fixed("ERR LIMIT can't be negative")))?;
    }
    options.finish()?;
    inputs.sort_by_key(|input| input.len);
    let limit = if limit == 0 { usize::MAX } else { limit };
    reply.count(intersection(&inputs, Aggregate::Sum).take(limit).count());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::tests::in_both_forms;

    #[test]
    fn scores_are_weighted_and_aggregated() {
        in_both_forms(
            "zadd a 1 x 2 y inf z => 3
             zadd b 10 y -inf z 5 w => 3
             zunion 3 a b none withscores => [z 0 x 1 w 5 y 12]
             zinter 2 a b weights 0 2 aggregate max withscores => [z 0 y 20]
             zdiff 2 a b withscores => [x 1]
             zintercard 2 a b limit 1 => 1
             zinterstore a 2 a b aggregate min => 2
             zrange a 0 -1 withscores => [z -inf y 2]
             zdiffstore a 2 b b => 0
             exists a => 0",
        );
    }

    #[test]
    fn plain_sets_count_with_a_score_of_one() {
        in_both_forms(
            "sadd s 7 8 => 2
             zadd z 5 7 => 1
             zunion 2 s z weights 3 1 withscores => [8 3 7 8]
             zinter 2 s z withscores => [7 6]",
        );
    }

    #[test]
    fn a_bad_request_leaves_the_destination_alone() {
        in_both_forms(
            "set d text => OK
             zunionstore d 0 a => ERR at least 1 input key is needed for 'zunionstore' command
             zunionstore d 9223372036854775807 a => ERR syntax error
             zunionstore d 1 a weights nan => ERR weight value is not a float
             zunionstore d 1 d => WRONGTYPE Operation against a key holding the wrong kind of value
             get d => text",
        );
    }
}
