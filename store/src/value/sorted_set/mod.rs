//! Sorted sets: distinct members in order of score, and of their bytes where scores are equal.
//!
//! Every query by score or by name first finds ranks with [`SortedSet::partition_point`], and then
//! reads or removes by rank.

mod indexed;
mod listed;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;

use indexed::Indexed;
use listed::Listed;
use smallvec::SmallVec;
use standfast_core::settings::Settings;

use crate::table::Table;

/// A member and its score, which is never NaN.
pub(crate) type Scored<'a> = (&'a [u8], f64);

/// The order of a sorted set. The two zeros are the same score.
pub(crate) fn order((a, a_score): Scored<'_>, (b, b_score): Scored<'_>) -> Ordering {
    a_score.partial_cmp(&b_score).unwrap_or(Ordering::Equal).then_with(|| a.cmp(b))
}

/// A set of members, each with a score.
#[derive(Clone, Debug)]
pub(crate) struct SortedSet(Form);

#[derive(Clone, Debug)]
enum Form {
    Small(Listed),
    Large(Box<Indexed>),
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Small(Listed::default()))
    }
}

impl SortedSet {
    /// A set of these members. If one comes twice, its last score counts.
    pub(crate) fn of<M: AsRef<[u8]>>(
        members: impl IntoIterator<Item = (M, f64)>,
        settings: &Settings,
    ) -> Self {
        let (members, mut set) = (members.into_iter(), Self::default());
        if members.size_hint().0 > settings.zset_max_listpack_entries {
            set.0 = Form::Large(Box::default());
        }
        members.for_each(|(member, score)| _ = set.insert(member.as_ref(), score, settings));
        set
    }

    pub(crate) fn len(&self) -> usize {
        match &self.0 {
            Form::Small(set) => set.len(),
            Form::Large(set) => set.len(),
        }
    }

    /// The table of a large set's members.
    #[inline]
    pub(super) fn table(&self) -> Option<&Table> {
        match &self.0 {
            Form::Small(_) => None,
            Form::Large(set) => Some(set.table()),
        }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Small(_) => "listpack",
            Form::Large(_) => "skiplist",
        }
    }

    pub(crate) fn heap_size(&self) -> usize {
        match &self.0 {
            Form::Small(set) => set.heap_size(),
            Form::Large(set) => set.heap_size(),
        }
    }

    pub(crate) fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Small(set) => set.score(member),
            Form::Large(set) => set.score(member),
        }
    }

    /// Gives a member a score, which must not be NaN, and returns the one it had.
    pub(crate) fn insert(&mut self, member: &[u8], score: f64, settings: &Settings) -> Option<f64> {
        let small = match &mut self.0 {
            Form::Small(set) => set,
            Form::Large(set) => return set.insert(member, score),
        };
        let old = small.remove(member);
        let fits = small.len() < settings.zset_max_listpack_entries
            && member.len() <= settings.zset_max_listpack_value;
        if fits || old.is_some() {
            small.insert_new(member, score);
        } else {
            self.0 = Form::Large(Box::new(small.iter().chain([(member, score)]).collect()));
        }
        old
    }

    /// Removes a member, and says whether it was there.
    pub(crate) fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Small(set) => set.remove(member).is_some(),
            Form::Large(set) => set.remove(member),
        }
    }

    /// Removes the members with these ranks, which must exist.
    pub(crate) fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Small(set) => set.remove_range(ranks),
            Form::Large(set) => set.remove_range(ranks),
        }
    }

    /// How many members come before the first that is not `before`.
    pub(crate) fn partition_point(&self, before: impl Fn(Scored<'_>) -> bool) -> usize {
        match &self.0 {
            Form::Small(set) => set.iter().take_while(|&scored| before(scored)).count(),
            Form::Large(set) => set.partition_point(before),
        }
    }

    /// A member's place in the order, from zero, and its score.
    pub(crate) fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = self.score(member)?;
        Some((self.partition_point(|other| order(other, (member, score)).is_lt()), score))
    }

    /// All members, in order.
    pub(crate) fn iter(&self) -> Iter<'_> {
        self.range(0..self.len())
    }

    /// The members with these ranks, which must exist.
    pub(crate) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter(match &self.0 {
            Form::Small(set) => {
                let members = set.iter().skip(ranks.start).take(ranks.len());
                Source::Small(SmallVec::from_iter(members).into_iter())
            }
            Form::Large(set) => Source::Large(set.range(ranks)),
        })
    }

    /// Visits about `count` members, and returns the next cursor. A small set takes one step.
    pub(crate) fn scan(&self, cursor: u64, count: usize, visit: impl FnMut(Scored<'_>)) -> u64 {
        match &self.0 {
            Form::Small(set) => set.iter().for_each(visit),
            Form::Large(set) => return set.scan(cursor, count, visit),
        }
        0
    }
}

/// Members with their scores, in order.
pub(crate) struct Iter<'a>(Source<'a>);

enum Source<'a> {
    /// Unpacked beforehand, since the packed form can only be read forwards.
    Small(smallvec::IntoIter<[Scored<'a>; 8]>),
    Large(indexed::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Scored<'a>;

    fn next(&mut self) -> Option<Scored<'a>> {
        match &mut self.0 {
            Source::Small(members) => members.next(),
            Source::Large(members) => members.next(),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Source::Small(members) => members.size_hint(),
            Source::Large(members) => members.size_hint(),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Source::Small(members) => members.next_back(),
            Source::Large(members) => members.next_back(),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    type Model = HashMap<Vec<u8>, f64>;

    fn in_order(model: &Model) -> Vec<Scored<'_>> {
        let mut members: Vec<_> = model.iter().map(|(member, &score)| (&**member, score)).collect();
        members.sort_by(|&a, &b| order(a, b));
        members
    }

    #[test]
    fn both_forms_agree_with_a_plain_map() {
        let (settings, mut random) = (Settings::default(), fastrand::Rng::with_seed(1));
        let magnitudes = [0.0, 5e-324, 0.1, 0.1f64.next_up(), 0.100_000_01, 7.0, f64::INFINITY];
        let scores = [magnitudes, magnitudes.map(|score| -score)].concat();
        for (members, steps, encoding) in [(100, 2_000, "listpack"), (3_000, 20_000, "skiplist")] {
            let (mut set, mut model) = (SortedSet::default(), Model::new());
            for step in 0..steps {
                let member = random.u32(..members).to_string().into_bytes();
                if random.u8(..4) == 0 {
                    assert_eq!(set.remove(&member), model.remove(&member).is_some());
                } else {
                    let score = *random.choice(&scores).unwrap();
                    assert_eq!(set.insert(&member, score, &settings), model.insert(member, score));
                }
                if step % (steps / 20) == 0 && set.len() > 0 {
                    // The copy must outlive the original.
                    set = set.clone();
                    let (expected, start) = (in_order(&model), random.usize(..set.len()));
                    assert_eq!(Vec::from_iter(set.iter()), expected);
                    assert_eq!(set.rank(expected[start].0), Some((start, expected[start].1)));
                    let ranks = start..random.usize(start..=set.len());
                    let doomed = Vec::from_iter(expected[ranks.clone()].iter().rev().copied());
                    assert_eq!(Vec::from_iter(set.range(ranks.clone()).rev()), doomed);
                    let doomed = Vec::from_iter(doomed.iter().map(|(member, _)| member.to_vec()));
                    doomed.iter().for_each(|member| _ = model.remove(member));
                    set.remove_range(ranks);
                }
            }
            assert_eq!((set.len(), set.encoding()), (model.len(), encoding));
        }
    }

    #[test]
    fn a_member_too_long_to_share_an_allocation_with_its_score_can_move() {
        let (settings, long) = (Settings::default(), vec![b'm'; 70_000]);
        let mut set = SortedSet::of([(&long[..], 1.0), (b"a", 2.0)], &settings);
        assert_eq!((set.encoding(), set.insert(&long, 3.0, &settings)), ("skiplist", Some(1.0)));
        assert!(set.iter().eq([(&b"a"[..], 2.0), (&long, 3.0)]));
    }
}
