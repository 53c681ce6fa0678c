//! A B-tree that counts its items, so it finds them by rank as well as by value.

use std::ops::Range;
use std::slice;

const MAX_ITEMS: usize = 64;
const MIN_ITEMS: usize = MAX_ITEMS / 4;

/// Nodes grow by this many bytes, not by doubling, so a half-full one wastes little memory. The
/// allocator has a size class at each such step.
const GROWTH: usize = 128;

/// A tree of distinct items, or one node of it.
///
/// A branch finds its way by a clone of each child's last item. Removing an item also drops its
/// clones, so the tree never compares with an item that has left.
#[derive(Debug)]
pub(super) struct Tree<T> {
    /// In order: a leaf's items, or the last item of each of a branch's children.
    items: Vec<T>,
    /// Empty in a leaf.
    children: Vec<Self>,
    /// How many items the leaves hold.
    len: usize,
}

impl<T> Default for Tree<T> {
    fn default() -> Self {
        Self { items: Vec::new(), children: Vec::new(), len: 0 }
    }
}

impl<T: Ord + Clone> Tree<T> {
    /// Adds an item that is absent.
    pub(super) fn insert(&mut self, item: T) {
        if self.items.len() >= MAX_ITEMS {
            let old = std::mem::take(self);
            *self = Self { items: vec![old.last()], len: old.len, children: vec![old] };
        }
        let mut node = self;
        while !node.is_leaf() {
            node.len += 1;
            let index = node.make_way(&item);
            node = &mut node.children[index];
        }
        node.len += 1;
        let index = node.position(&item);
        insert_at(&mut node.items, index, item);
    }

    /// The child for a new item, which then has room for it.
    fn make_way(&mut self, item: &T) -> usize {
        let found = self.position(item);
        let mut index = found.min(self.items.len() - 1);
        if self.children[index].items.len() >= MAX_ITEMS {
            self.split(index);
            index += usize::from(self.items[index] < *item);
        }
        if index + 1 == self.items.len() && self.items[index] < *item {
            self.items[index] = item.clone();
        }
        index
    }

    /// Removes an item that is present.
    pub(super) fn remove(&mut self, item: &T) {
        self.remove_below(item);
        if self.children.len() == 1 {
            *self = self.children.remove(0);
        }
    }

    fn remove_below(&mut self, item: &T) {
        let index = self.position(item);
        self.len -= 1;
        let Some(child) = self.children.get_mut(index) else {
            assert!(self.items.remove(index) == *item, "the item is in the tree");
            if (self.items.capacity() - self.items.len()) * size_of::<T>() >= 2 * GROWTH {
                self.items.shrink_to(room_for_more(&self.items));
            }
            return;
        };
        child.remove_below(item);
        self.items[index] = child.last();
        if child.items.len() < MIN_ITEMS {
            self.merge(index.saturating_sub(1));
        }
    }

    /// Divides a child in two.
    fn split(&mut self, index: usize) {
        let low = &mut self.children[index];
        let half = low.items.len() / 2;
        let items = low.items.split_off(half);
        let children = low.children.split_off(half.min(low.children.len()));
        let len = if low.is_leaf() { items.len() } else { count(&children) };
        low.len -= len;
        low.items.shrink_to_fit();
        low.children.shrink_to_fit();
        insert_at(&mut self.items, index, low.last());
        insert_at(&mut self.children, index + 1, Self { items, children, len });
    }

    /// Joins a child and the next, and divides them evenly if that makes too many.
    fn merge(&mut self, index: usize) {
        let high = self.children.remove(index + 1);
        self.items.remove(index);
        let low = &mut self.children[index];
        low.items.extend(high.items);
        low.children.extend(high.children);
        low.len += high.len;
        if low.items.len() >= MAX_ITEMS {
            self.split(index);
        }
    }

    fn position(&self, item: &T) -> usize {
        self.items.partition_point(|other| other < item)
    }

    fn last(&self) -> T {
        self.items.last().expect("only a root can be empty").clone()
    }
}

impl<T> Tree<T> {
    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    /// How many items come before the first that is not `before`.
    pub(super) fn partition_point(&self, before: impl Fn(&T) -> bool) -> usize {
        let index = self.items.partition_point(&before);
        match self.children.get(index) {
            Some(child) => count(&self.children[..index]) + child.partition_point(before),
            None if self.is_leaf() => index,
            None => self.len,
        }
    }

    /// The items with these ranks, which must exist.
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_, T> {
        Iter { tree: self, ranks, front: [].iter(), back: [].iter() }
    }

    /// The leaf that holds a rank, and the item's index there.
    fn leaf_at(&self, mut rank: usize) -> (&[T], usize) {
        for child in &self.children {
            if rank < child.len {
                return child.leaf_at(rank);
            }
            rank -= child.len;
        }
        (&self.items, rank)
    }
}

fn count<T>(nodes: &[Tree<T>]) -> usize {
    nodes.iter().map(|node| node.len).sum()
}

/// The next capacity that holds more than these items.
fn room_for_more<T>(items: &[T]) -> usize {
    (size_of_val(items) + size_of::<T>()).next_multiple_of(GROWTH) / size_of::<T>()
}

fn insert_at<T>(items: &mut Vec<T>, index: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(room_for_more(items) - items.len());
    }
    items.insert(index, item);
}

/// Some items of a tree in order. It descends once for each leaf.
pub(super) struct Iter<'a, T> {
    tree: &'a Tree<T>,
    ranks: Range<usize>,
    /// The items at hand from `ranks.start` on, and before `ranks.end`.
    front: slice::Iter<'a, T>,
    back: slice::Iter<'a, T>,
}

impl<'a, T> Iterator for Iter<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next()?;
        if self.front.len() == 0 {
            let (leaf, index) = self.tree.leaf_at(rank);
            self.front = leaf[index..].iter();
        }
        self.front.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<T> DoubleEndedIterator for Iter<'_, T> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.len() == 0 {
            let (leaf, index) = self.tree.leaf_at(rank);
            self.back = leaf[..=index].iter();
        }
        self.back.next_back()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Checks the counts, the sizes and the clones in branches, and returns the height.
    fn check(node: &Tree<u32>) -> usize {
        assert!(node.items.len() <= MAX_ITEMS && node.items.is_sorted());
        if node.is_leaf() {
            assert_eq!(node.len, node.items.len());
            return 1;
        }
        assert_eq!(node.len, count(&node.children));
        assert_eq!(node.items, node.children.iter().map(Tree::last).collect::<Vec<_>>());
        assert!(node.children.iter().all(|child| child.items.len() >= MIN_ITEMS));
        let heights: BTreeSet<_> = node.children.iter().map(check).collect();
        assert_eq!(heights.len(), 1);
        1 + heights.first().unwrap()
    }

    #[test]
    fn it_agrees_with_an_ordered_set_while_growing_and_shrinking() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tree, mut model, mut tallest) = (Tree::default(), BTreeSet::new(), 0);
        for insert_percent in [90, 0, 0, 50] {
            for step in 0..30_000 {
                let item = random.u32(..8_000);
                match random.u8(..100) < insert_percent {
                    true if model.insert(item) => tree.insert(item),
                    false if model.remove(&item) => tree.remove(&item),
                    _ => {}
                }
                if step % 500 == 0 {
                    tallest = tallest.max(check(&tree));
                    let rank = tree.partition_point(|&other| other < item);
                    assert!(tree.range(rank..tree.len).eq(model.range(item..)));
                    assert!(tree.range(0..rank).rev().eq(model.range(..item).rev()));
                }
            }
        }
        assert_eq!(tallest, 3);
    }

    #[test]
    fn it_serves_as_a_queue_in_either_direction() {
        for order in [Vec::from_iter(0..5_000), Vec::from_iter((0..5_000).rev())] {
            let mut tree = Tree::default();
            order.iter().for_each(|&item| tree.insert(item));
            for items in order.chunks(100) {
                check(&tree);
                items.iter().for_each(|item| tree.remove(item));
            }
            assert_eq!((check(&tree), tree.len), (1, 0));
        }
    }
}
