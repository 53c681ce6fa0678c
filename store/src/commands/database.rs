//! Commands on whole databases.

use standfast_core::glob;

use super::prelude::*;
use super::scan::{ScanOptions, parse_cursor, reply_page};
use crate::{DbIndex, Layout};

pub(super) fn commands() -> Vec<Command> {
    let all_at_once = Flags::EXCLUSIVE | Flags::DANGEROUS;
    vec![
        Command::new("dbsize", 1, dbsize)
            .flags(READ | FAST | Flags::EXCLUSIVE)
            .doc("", "Counts the keys of the database."),
        Command::new("flushall", -1, flushall)
            .flags(WRITE | all_at_once)
            .doc("[ASYNC | SYNC]", "Empties every database."),
        Command::new("flushdb", -1, flushdb)
            .flags(WRITE | all_at_once)
            .doc("[ASYNC | SYNC]", "Empties the database."),
        Command::new("keys", 2, keys)
            .flags(READ | all_at_once)
            .doc("pattern", "Lists the keys that match a pattern."),
        Command::new("randomkey", 1, randomkey).flags(READ).doc("", "Returns any one key."),
        Command::new("scan", -2, scan).flags(READ).doc(
            "cursor [MATCH pattern] [COUNT count] [TYPE type]",
            "Lists the keys, a few at a time.",
        ),
        Command::new("swapdb", 3, swapdb)
            .flags(WRITE | FAST | all_at_once)
            .doc("index1 index2", "Exchanges two databases."),
    ]
}

impl Db<'_> {
    /// The database of this number, if there is one.
    pub fn database(&self, number: i64) -> Result<DbIndex> {
        const RANGE: &str =
            "ERR value is out of range, value must between -2147483648 and 2147483647";
        let number = i32::try_from(number).map_err(|_| Error::fixed(RANGE))?;
        let index = usize::try_from(number).ok().filter(|&n| n < self.layout().databases());
        index.map(DbIndex).ok_or(Error::fixed("ERR DB index is out of range"))
    }
}

fn dbsize(db: &mut Db, _: Args, reply: &mut Reply) -> Result {
    reply.count(db.key_count());
    Ok(())
}

fn flushall(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    flush(db, args, 0..db.layout().databases(), reply)
}

fn flushdb(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    flush(db, args, db.index().0..db.index().0 + 1, reply)
}

/// Both modes remove the keys at once, and free them in the background.
fn flush(db: &mut Db, args: Args, databases: std::ops::Range<usize>, reply: &mut Reply) -> Result {
    let mut options = Options::new(&args[1..]);
    _ = options.flag("async") || options.flag("sync");
    options.finish()?;
    databases.for_each(|index| db.flush(DbIndex(index)));
    reply.ok();
    Ok(())
}

fn keys(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (mark, mut len) = (reply.mark(), 0);
    db.scan(0, usize::MAX, |entry| {
        if glob::matches(args[1], entry.key()) {
            reply.bulk(entry.key());
            len += 1;
        }
    });
    reply.array_at(mark, len);
    Ok(())
}

fn randomkey(db: &mut Db, _: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(db.random_key());
    Ok(())
}

fn scan(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (cursor, mut kind) = (parse_cursor(args[1])?, None);
    let options = ScanOptions::parse(&args[2..], |options| {
        options.value("type").map(|name| kind = Some(name)).is_some()
    })?;
    reply_page(reply, |add| {
        db.scan(cursor, options.count, |entry| {
            if options.matches(entry.key()) && kind.is_none_or(|k| k.is(entry.value().type_name()))
            {
                add(entry.key());
            }
        })
    });
    Ok(())
}

fn swapdb(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    if db.layout() == Layout::Slots {
        return Err(Error::fixed("ERR SWAPDB is not allowed in cluster mode"));
    }
    let number = |arg: &[u8], which| {
        let number = arg.integer().ok().filter(|&number| i32::try_from(number).is_ok());
        number.ok_or_else(|| Error::err(format_args!("invalid {which} DB index")))
    };
    let (first, second) = (number(args[1], "first")?, number(args[2], "second")?);
    db.swap(db.database(first)?, db.database(second)?);
    reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Arc;

    use super::super::testing::Store;
    use crate::{DbIndex, Keyspace, Layout, Watch};

    #[test]
    fn a_scan_returns_each_key_once_in_either_layout() {
        for layout in [Layout::Databases(16), Layout::Slots] {
            let mut store = Store { keyspace: Arc::new(Keyspace::new(layout)), ..Store::default() };
            (0..3000).for_each(|i| _ = store.run(&format!("set {{{}}}{i} v", i % 2 * i)));
            let (mut cursor, mut seen) = ("0".to_owned(), HashSet::new());
            loop {
                let page = store.run(&format!("scan {cursor} count 7")).replace(['[', ']'], "");
                let mut words = page.split_whitespace().map(str::to_owned);
                cursor = words.next().unwrap();
                words.for_each(|key| assert!(seen.insert(key)));
                if cursor == "0" {
                    break;
                }
            }
            assert_eq!(seen.len(), 3000);
            assert!(seen.contains(&store.run("randomkey")));
        }
    }

    #[test]
    fn expired_keys_are_not_listed() {
        let mut store = Store::default();
        store.check("set gone v px 1 => OK \n set kept v => OK");
        store.now.0 += 2;
        store.check("keys * => [kept] \n scan 0 => [0 [kept]] \n randomkey => kept");
    }

    #[test]
    fn swapping_and_flushing_break_watches_only_on_keys_that_change() {
        let mut store = Store::default();
        let (present, absent) = (Watch::default(), Watch::default());
        store.check("set a 1 => OK");
        store.db().watch(b"a", &present);
        store.db().watch(b"b", &absent);
        store.check("swapdb 0 1 => OK \n dbsize => 0");
        store.index = DbIndex(1);
        store.check("get a => 1 \n flushall => OK \n dbsize => 0");
        assert!(present.is_broken() && !absent.is_broken());
    }
}
