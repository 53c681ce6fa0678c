//! The three ways to name a run of members: by rank, by score and by name.

use std::cmp::Ordering;
use std::ops::Range;

use crate::commands::index_range;
use crate::commands::prelude::*;
use crate::value::SortedSet;

/// What the ends of an interval refer to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Name,
}

/// A run of members, from one end to the other.
pub(super) enum Interval<'a> {
    Ranks(i64, i64),
    Scores(Cut<f64>, Cut<f64>),
    Names(Cut<Name<'a>>, Cut<Name<'a>>),
}

/// A member's name, or what comes before or after every name.
#[derive(PartialEq, PartialOrd)]
pub(super) enum Name<'a> {
    Least,
    Text(&'a [u8]),
    Greatest,
}

/// A division of an order in two.
pub(super) struct Cut<T> {
    at: T,
    /// Whether `at` itself is on the lower side.
    after: bool,
}

impl<T: PartialOrd> Cut<T> {
    fn is_above(&self, value: T) -> bool {
        match value.partial_cmp(&self.at) {
            Some(Ordering::Equal) => self.after,
            order => order == Some(Ordering::Less),
        }
    }
}

/// Redis is lenient here: an empty end is zero, and one too large to hold is infinite.
fn score_cut(arg: &[u8], is_upper: bool) -> Result<Cut<f64>> {
    let (text, inclusive) = arg.strip_prefix(b"(").map_or((arg, true), |text| (text, false));
    let at = if text.is_empty() { Some(0.0) } else { text.trim_ascii_start().text().parse().ok() };
    let at =
        at.filter(|at: &f64| !at.is_nan()).ok_or(Error::fixed("ERR min or max is not a float"))?;
    Ok(Cut { at, after: inclusive == is_upper })
}

fn name_cut(arg: &[u8], is_upper: bool) -> Result<Cut<Name<'_>>> {
    let (at, after) = match arg {
        b"-" => (Name::Least, false),
        b"+" => (Name::Greatest, false),
        [b'[', text @ ..] => (Name::Text(text), is_upper),
        [b'(', text @ ..] => (Name::Text(text), !is_upper),
        _ => return Err(Error::fixed("ERR min or max not valid string range item")),
    };
    Ok(Cut { at, after })
}

impl<'a> Interval<'a> {
    pub(super) fn parse(by: By, lower: &'a [u8], upper: &'a [u8]) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(lower.integer()?, upper.integer()?),
            By::Score => Self::Scores(score_cut(lower, false)?, score_cut(upper, true)?),
            By::Name => Self::Names(name_cut(lower, false)?, name_cut(upper, true)?),
        })
    }

    /// The ranks of the members inside. Names are in order only if all scores are equal.
    pub(super) fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Self::Ranks(start, end) => return index_range(*start, *end, set.len()),
            Self::Scores(lower, upper) => {
                [lower, upper].map(|cut| set.partition_point(|(_, score)| cut.is_above(score)))
            }
            Self::Names(lower, upper) => [lower, upper]
                .map(|cut| set.partition_point(|(member, _)| cut.is_above(Name::Text(member)))),
        };
        start..end.max(start)
    }
}
