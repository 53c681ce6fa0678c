//! A large sorted set: a table from member to score, and a tree in order of score.
//!
//! The table owns each member's one allocation, and the tree points into it. That is sound because
//! only this module makes such pointers, and it keeps two rules:
//!
//! - An entry leaves the tree before it is changed or dropped. The table itself moves only the
//!   pointers to entries, never their bytes, and the tree keeps no clone of what has left it.
//! - A member is lent out for no longer than the borrow of the whole set.
#![allow(unsafe_code)]

use std::cmp::Ordering;
use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::Range;

use super::tree::{self, Tree};
use super::{Scored, order};
use crate::table::{Entry, KeyHash, Table};

/// What a member takes beyond its text: its entry, and its share of the table and the tree.
const OVERHEAD: usize = 44;

#[derive(Debug, Default)]
pub(super) struct Indexed {
    tree: Tree<Link>,
    table: Table,
    member_bytes: usize,
}

/// A pointer to an entry of the table, in 12 bytes. It carries the first 48 bits of the score, 16
/// of them as the pointer's tag, so comparing seldom has to follow it.
#[repr(C, packed(4))]
struct Link {
    entry: ManuallyDrop<Entry>,
    leading_bits: u32,
}

impl Link {
    /// # Safety
    ///
    /// The link and its clones must not be used once the entry has been changed or dropped.
    unsafe fn new(entry: &Entry) -> Self {
        // Adding zero makes the two zeros one. The bits then sort as the scores do.
        let score = score_of(entry) + 0.0;
        let bits = if score < 0.0 { !score.to_bits() } else { score.to_bits() | 1 << 63 };
        // SAFETY: an `Entry` is a raw pointer, and this copy is never dropped or written through.
        let mut entry = ManuallyDrop::new(unsafe { std::ptr::read(entry) });
        entry.set_tag((bits >> 16) as u16);
        Self { entry, leading_bits: (bits >> 32) as u32 }
    }

    #[inline]
    fn entry(&self) -> ManuallyDrop<Entry> {
        // SAFETY: as in `new`; the field is initialised, though it may be misaligned.
        unsafe { (&raw const self.entry).read_unaligned() }
    }

    #[inline]
    fn rough_score(&self) -> (u32, u16) {
        (self.leading_bits, self.entry().tag())
    }

    #[inline]
    fn scored(&self) -> Scored<'_> {
        let entry = self.entry();
        // SAFETY: the key is in the entry's allocation, which outlives the use of this link.
        (unsafe { &*std::ptr::from_ref(entry.key()) }, score_of(&entry))
    }
}

impl Clone for Link {
    fn clone(&self) -> Self {
        Self { entry: self.entry(), leading_bits: self.leading_bits }
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.entry().fmt(f)
    }
}

impl Ord for Link {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let roughly = self.rough_score().cmp(&other.rough_score());
        roughly.then_with(|| order(self.scored(), other.scored()))
    }
}

impl PartialOrd for Link {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Link {}

fn score_of(entry: &Entry) -> f64 {
    let bytes = entry.value().as_string().ok().and_then(|bytes| bytes.try_into().ok());
    f64::from_ne_bytes(bytes.expect("an entry's value is its score"))
}

impl Indexed {
    pub(super) fn table(&self) -> &Table {
        &self.table
    }

    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    pub(super) fn heap_size(&self) -> usize {
        size_of::<Self>() + self.member_bytes + self.len() * OVERHEAD
    }

    pub(super) fn score(&self, member: &[u8]) -> Option<f64> {
        self.table.get(member).map(score_of)
    }

    /// Gives a member a score, and returns the one it had.
    pub(super) fn insert(&mut self, member: &[u8], score: f64) -> Option<f64> {
        // The tree could not find a member again whose score has no place in the order.
        assert!(!score.is_nan(), "a score is a number");
        let hash = KeyHash::of(member);
        let (handle, old) = if let Some(handle) = self.table.find(hash, member) {
            let old = score_of(&self.table[handle]);
            if old == score {
                return Some(old);
            }
            Self::unlink(&mut self.tree, &self.table[handle]);
            self.table[handle].set_string(&score.to_ne_bytes());
            (handle, Some(old))
        } else {
            self.member_bytes += member.len();
            (self.table.insert_new(hash, Entry::string(member, &score.to_ne_bytes(), None)), None)
        };
        // SAFETY: entries are changed above and dropped in `remove`, each time after `unlink`.
        self.tree.insert(unsafe { Link::new(&self.table[handle]) });
        old
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Some(handle) = self.table.find(KeyHash::of(member), member) else { return false };
        Self::unlink(&mut self.tree, &self.table[handle]);
        self.table.remove_at(handle);
        self.member_bytes -= member.len();
        true
    }

    fn unlink(tree: &mut Tree<Link>, entry: &Entry) {
        // SAFETY: this link ends before the borrow of the entry does.
        tree.remove(&unsafe { Link::new(entry) });
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        let mut member = Vec::new();
        for _ in ranks.clone() {
            member.clear();
            member.extend(self.range(ranks.start..ranks.start + 1).flat_map(|(member, _)| member));
            self.remove(&member);
        }
    }

    pub(super) fn partition_point(&self, before: impl Fn(Scored<'_>) -> bool) -> usize {
        self.tree.partition_point(|link| before(link.scored()))
    }

    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter(self.tree.range(ranks))
    }

    pub(super) fn scan(&self, cursor: u64, count: usize, mut visit: impl FnMut(Scored<'_>)) -> u64 {
        self.table.scan(cursor, count, |entry| visit((entry.key(), score_of(entry))))
    }
}

impl<'a> FromIterator<Scored<'a>> for Indexed {
    fn from_iter<I: IntoIterator<Item = Scored<'a>>>(members: I) -> Self {
        let mut set = Self::default();
        members.into_iter().for_each(|(member, score)| _ = set.insert(member, score));
        set
    }
}

/// A copy needs links to its own entries.
impl Clone for Indexed {
    fn clone(&self) -> Self {
        self.range(0..self.len()).collect()
    }
}

pub(super) struct Iter<'a>(tree::Iter<'a, Link>);

impl<'a> Iterator for Iter<'a> {
    type Item = Scored<'a>;

    fn next(&mut self) -> Option<Scored<'a>> {
        self.0.next().map(Link::scored)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().map(Link::scored)
    }
}
