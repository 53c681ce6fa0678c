//! A small sorted set: members and scores by turns in one buffer, in order.

use std::ops::Range;

use super::{Scored, order};
use crate::value::packed::{self, Packed, Position};

#[derive(Clone, Debug, Default)]
pub(super) struct Listed(Packed);

/// A score is kept big-endian without its trailing zeros, so a round number takes few bytes.
fn decode(bytes: &[u8]) -> f64 {
    let bits = bytes.iter().rev().fold(0, |bits, &byte| bits >> 8 | u64::from(byte) << 56);
    f64::from_bits(bits)
}

fn next_scored<'a>(items: &mut packed::Iter<'a>) -> Option<Scored<'a>> {
    Some((items.next()?, decode(items.next()?)))
}

impl Listed {
    pub(super) fn len(&self) -> usize {
        self.0.len() / 2
    }

    pub(super) fn heap_size(&self) -> usize {
        self.0.heap_size()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        let mut items = self.0.iter();
        std::iter::from_fn(move || next_scored(&mut items))
    }

    /// The place before the first member that is `wanted`, and its score; or else the end.
    fn seek(&self, mut wanted: impl FnMut(Scored<'_>) -> bool) -> (Position, Option<f64>) {
        let mut items = self.0.iter();
        loop {
            let position = items.position();
            match next_scored(&mut items) {
                Some(scored) if !wanted(scored) => {}
                found => return (position, found.map(|(_, score)| score)),
            }
        }
    }

    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.seek(|(other, _)| other == member).1
    }

    /// Adds a member that is absent.
    pub(super) fn insert_new(&mut self, member: &[u8], score: f64) {
        // Redis's packed form has no negative zero either.
        let bits = (score + 0.0).to_bits();
        let width = 8 - bits.trailing_zeros() as usize / 8;
        let (position, _) = self.seek(|other| order(other, (member, score)).is_gt());
        self.0.splice(position, 0, &[member, &bits.to_be_bytes()[..width]]);
    }

    /// Removes a member, and returns its score.
    pub(super) fn remove(&mut self, member: &[u8]) -> Option<f64> {
        let (position, score) = self.seek(|(other, _)| other == member);
        score.inspect(|_| self.0.splice(position, 2, &[]))
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        let mut items = self.0.iter();
        items.by_ref().take(2 * ranks.start).for_each(drop);
        self.0.splice(items.position(), 2 * ranks.len(), &[]);
    }
}
