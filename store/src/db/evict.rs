//! Chooses the keys that make room, and deletes them.

use standfast_core::settings::{EventClasses, MaxmemoryPolicy as Policy};

use super::Db;
use crate::keyspace::{DbIndex, Partition};
use crate::table::{CURSOR_BITS, Entry, Table};

/// How many of the best candidates are kept from one choice to the next.
const POOL: usize = 16;

#[derive(Debug)]
struct Candidate {
    /// The higher, the sooner it goes.
    rank: u64,
    db: DbIndex,
    key: Box<[u8]>,
}

/// Evicts keys by the policy in the settings. It compares random samples, and remembers the
/// runners-up, which brings it close to the exact order.
#[derive(Debug, Default)]
pub struct Evictor {
    /// In order of rank.
    pool: Vec<Candidate>,
    /// The policy that ranked them.
    policy: Option<Policy>,
}

impl Evictor {
    /// Evicts a key, unless the one chosen has been used meanwhile. `false` means that the policy
    /// leaves no key to choose.
    ///
    /// `db` must hold no locks. Afterwards it may hold one, for the caller to log the deletion under.
    pub fn step(&mut self, db: &mut Db<'_>) -> bool {
        let policy = db.settings.maxmemory_policy;
        if self.policy.replace(policy) != Some(policy) {
            self.pool.clear();
        }
        let samples = match policy {
            Policy::NoEviction => 0,
            Policy::AllKeysRandom | Policy::VolatileRandom => 1,
            _ => db.settings.maxmemory_samples,
        };
        for candidate in (0..samples).map_while(|_| db.draw_candidate()) {
            self.pool.insert(self.pool.partition_point(|c| c.rank < candidate.rank), candidate);
        }
        self.pool.drain(..self.pool.len().saturating_sub(POOL));
        let Some(best) = self.pool.pop() else { return false };
        db.within(best.db, |db| db.evict(&best));
        true
    }
}

impl Db<'_> {
    /// Any one key that the policy may evict.
    fn draw_candidate(&self) -> Option<Candidate> {
        let volatile = self.settings.maxmemory_policy.is_volatile();
        let count = self.keyspace.partition_count();
        let first = fastrand::usize(..count);
        (first..count).chain(0..first).find_map(|partition| {
            let partition = self.keyspace.lock(partition);
            let (table, entry) = draw(&partition, volatile)?;
            let rank = self.rank(entry.usage(), entry.expiry().map(|at| at.0))?;
            Some(Candidate { rank, db: self.layout().database_of(table), key: entry.key().into() })
        })
    }

    /// `None` if the policy spares such a key.
    fn rank(&self, usage: u32, expiry: Option<i64>) -> Option<u64> {
        match self.settings.maxmemory_policy {
            policy if policy.is_volatile() && expiry.is_none() => None,
            Policy::NoEviction => None,
            Policy::AllKeysRandom | Policy::VolatileRandom => Some(0),
            Policy::AllKeysLru | Policy::VolatileLru => Some(self.idle_seconds(usage).into()),
            Policy::AllKeysLfu | Policy::VolatileLfu => Some((!self.frequency(usage)).into()),
            Policy::VolatileTtl => expiry.map(|at| at.abs_diff(i64::MAX)),
        }
    }

    fn evict(&mut self, Candidate { rank, key, .. }: &Candidate) {
        self.lock_keys([&key[..]]);
        if self.is_hidden(key) {
            return;
        }
        let now = self.peek(key).map(|entry| (entry.usage(), entry.expiry().map(|at| at.0)));
        if now.and_then(|(usage, expiry)| self.rank(usage, expiry)) >= Some(*rank) {
            self.delete(key);
            self.journal.tally.evicted += 1;
            self.emit(&[&b"DEL"[..], key]);
            self.announce(key, EventClasses::EVICTED, "evicted");
        }
    }
}

/// Any one entry of a partition, or any one with an expiry, and the number of its table.
fn draw(partition: &Partition, volatile: bool) -> Option<(usize, &Entry)> {
    let size = |table: &Table| if volatile { table.expiring() } else { table.len() };
    let total: usize = partition.tables().map(|(_, table)| size(table)).sum();
    let mut rank = fastrand::usize(..total.max(1));
    let (index, table) = partition
        .tables()
        .find(|(_, table)| rank.checked_sub(size(table)).map(|rest| rank = rest).is_none())?;
    let entry = if volatile { draw_expiring(table) } else { &table[table.random()?] };
    Some((index, entry))
}

/// The first entry with an expiry after a random point, in a table that has one.
fn draw_expiring(table: &Table) -> &Entry {
    let (mut cursor, mut found) = (fastrand::u64(..1 << CURSOR_BITS), None);
    loop {
        cursor = table.scan(cursor, 4, |entry| found = found.or(entry.expiry().map(|_| entry)));
        if let Some(entry) = found {
            return entry;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::testing::Store;

    /// Evicts 100 of 1000 keys, of which the even ones are cold: idle, rarely used and soon to
    /// expire. Returns how many of the victims were not.
    fn mistakes(policy: Policy) -> usize {
        let mut store = Store::default();
        store.settings.maxmemory_policy = policy;
        store.settings.maxmemory_samples = 10;
        (0..1000).for_each(|i| _ = store.run(&format!("set {i} v ex {}", 100 + i % 2 * 100)));
        store.now.0 += 5000;
        let hot = || (1..1000).step_by(2);
        hot().for_each(|i| _ = store.run(&format!("get {i}")));
        let mut evictor = Evictor::default();
        while store.journal.tally.evicted < 100 {
            assert!(evictor.step(&mut store.db()));
        }
        hot().filter(|i| store.run(&format!("exists {i}")) == "0").count()
    }

    #[test]
    fn each_policy_picks_its_own_victims() {
        use Policy::*;
        for policy in [AllKeysLru, VolatileLru, AllKeysLfu, VolatileLfu, VolatileTtl] {
            assert!(mistakes(policy) < 5, "{policy:?}");
        }
        for policy in [AllKeysRandom, VolatileRandom] {
            assert!(mistakes(policy) > 15, "{policy:?}");
        }
    }

    #[test]
    fn a_volatile_policy_finds_the_one_key_with_an_expiry_and_no_other() {
        let mut store = Store::default();
        store.settings.maxmemory_policy = Policy::VolatileLru;
        (0..3000).for_each(|i| _ = store.run(&format!("set {i} v")));
        store.check("expire 7 100 => 1");
        let mut evictor = Evictor::default();
        while evictor.step(&mut store.db()) {}
        store.check("dbsize => 2999 \n exists 7 => 0");
    }
}
