//! Random picks from a hash, a set or a sorted set.

use std::collections::HashSet;

use super::prelude::*;

/// Up to this size, walking a collection is cheaper than picking from it again and again.
const WALKABLE: usize = 512;

/// The most picks in one reply. Repeats are not bounded by the size of the data.
const MAX_REPEATS: u64 = 1 << 24;

const OUT_OF_RANGE: Error = Error::fixed("ERR value is out of range");

/// An integer that can be negated.
pub(super) fn signed_count(arg: &[u8]) -> Result<i64> {
    Some(arg.integer()?).filter(|&count| count != i64::MIN).ok_or(Error::fixed(
        "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
    ))
}

/// A signed count, and whether `rest` is the flag that doubles the length of the reply.
pub(super) fn count_and_flag(count: &[u8], rest: Args, flag: &str) -> Result<(i64, bool)> {
    let (count, mut options) = (signed_count(count)?, Options::new(rest));
    let doubled = options.flag(flag);
    options.finish()?;
    if doubled && count.abs() > i64::MAX / 2 { Err(OUT_OF_RANGE) } else { Ok((count, doubled)) }
}

/// Something to pick from. The bytes of an item tell it from all others.
pub(super) trait Population: Copy {
    type Item: Copy + AsRef<[u8]>;

    fn size(self) -> usize;
    fn all(self) -> impl Iterator<Item = Self::Item>;
    fn any(self) -> Option<Self::Item>;

    /// `count` different items, or all that there are.
    fn distinct(self, count: usize) -> Vec<Self::Item> {
        let size = self.size();
        if count >= size {
            self.all().collect()
        } else if size <= WALKABLE || count > size / 3 {
            let mut picks = fastrand::choose_multiple(self.all(), count);
            fastrand::shuffle(&mut picks);
            picks
        } else {
            let mut seen = HashSet::with_capacity(count);
            let picks = std::iter::from_fn(|| self.any());
            picks.filter(|item| seen.insert(item.as_ref().to_vec())).take(count).collect()
        }
    }

    /// Replies with `count` picks, each of which `write` turns into `width` replies. A negative
    /// count allows repeats, in up to `max_bytes`.
    fn reply_picks(
        self,
        reply: &mut Reply,
        (count, max_bytes): (i64, usize),
        width: usize,
        write: impl Fn(&mut Reply, Self::Item),
    ) -> Result {
        let size = self.size();
        if count >= 0 || size == 0 {
            let picks = self.distinct(count.max(0) as usize);
            reply.array(picks.len() * width);
            picks.into_iter().for_each(|item| write(reply, item));
            return Ok(());
        }
        if count.unsigned_abs() > MAX_REPEATS {
            return Err(OUT_OF_RANGE);
        }
        let (count, start) = (count.unsigned_abs() as usize, reply.mark());
        let pool: Vec<_> = if size <= WALKABLE.max(count) { self.all().collect() } else { vec![] };
        reply.array(count * width);
        let picks = std::iter::from_fn(|| fastrand::choice(&pool).copied().or_else(|| self.any()));
        for item in picks.take(count) {
            if reply.mark() - start > max_bytes {
                return Err(OUT_OF_RANGE);
            }
            write(reply, item);
        }
        Ok(())
    }
}
