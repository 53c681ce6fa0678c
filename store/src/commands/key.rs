//! Commands on keys of any type.

use super::prelude::*;
use crate::Layout;

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("copy", -3, copy)
            .flags(GROW)
            .key(1, Access::Read)
            .key(2, Access::Overwrite)
            .doc("source destination [DB destination-db] [REPLACE]", "Copies a key."),
        Command::new("del", -2, del)
            .flags(WRITE)
            .keys(Keys::From(1), Access::Remove)
            .doc("key [key ...]", "Deletes keys."),
        Command::new("exists", -2, exists)
            .flags(READ | FAST)
            .keys(Keys::From(1), Access::Inspect)
            .doc("key [key ...]", "Counts the keys that exist."),
        Command::new("move", 3, move_key)
            .flags(WRITE | FAST)
            .key(1, Access::ReadUpdate)
            .doc("key db", "Moves a key to another database."),
        Command::new("rename", 3, rename)
            .flags(WRITE)
            .key(1, Access::ReadDelete)
            .key(2, Access::Overwrite)
            .doc("key newkey", "Renames a key, replacing whatever has the new name."),
        Command::new("renamenx", 3, renamenx)
            .flags(WRITE | FAST)
            .key(1, Access::ReadDelete)
            .key(2, Access::Overwrite)
            .doc("key newkey", "Renames a key, unless the new name is taken."),
        Command::new("touch", -2, touch)
            .flags(READ | FAST)
            .keys(Keys::From(1), Access::Inspect)
            .doc("key [key ...]", "Marks keys as just used."),
        Command::new("type", 2, type_of)
            .flags(READ | FAST)
            .key(1, Access::Inspect)
            .doc("key", "Names the type of a key's value."),
        Command::new("unlink", -2, del)
            .flags(WRITE | FAST)
            .keys(Keys::From(1), Access::Remove)
            .doc(
                "key [key ...]",
                "Deletes keys. Like DEL, it frees large values in the background.",
            ),
    ]
}

fn del(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let mut deleted = 0usize;
    for key in &args[1..] {
        if db.delete(key) {
            db.changed(key, Class::GENERIC, "del");
            deleted += 1;
        }
    }
    reply.count(deleted);
    Ok(())
}

fn exists(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(args[1..].iter().filter(|key| db.inspect(key).is_some()).count());
    Ok(())
}

fn touch(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(args[1..].iter().filter(|key| db.value(key).is_some()).count());
    Ok(())
}

fn type_of(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.simple(db.inspect(args[1]).map_or("none", |entry| entry.value().type_name()));
    Ok(())
}

fn rename(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    rename_key(db, args[1], args[2])?;
    reply.ok();
    Ok(())
}

fn renamenx(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let taken = db.contains(args[1]) && db.contains(args[2]);
    if !taken {
        rename_key(db, args[1], args[2])?;
    }
    reply.count(!taken);
    Ok(())
}

fn rename_key(db: &mut Db, from: &[u8], to: &[u8]) -> Result {
    if from == to {
        return db.contains(from).then_some(()).ok_or(Error::NO_SUCH_KEY);
    }
    let entry = db.take(from).ok_or(Error::NO_SUCH_KEY)?;
    db.insert(to, entry.renamed(to));
    db.changed(from, Class::GENERIC, "rename_from");
    db.changed(to, Class::GENERIC, "rename_to");
    Ok(())
}

fn move_key(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    if db.layout() == Layout::Slots {
        return Err(Error::fixed("ERR MOVE is not allowed in cluster mode"));
    }
    let (key, target) = (args[1], db.database(args[2].integer()?)?);
    if target == db.index() {
        return Err(SAME_KEY);
    }
    let entry = if db.within(target, |db| db.contains(key)) { None } else { db.take(key) };
    reply.count(entry.is_some());
    if let Some(entry) = entry {
        db.within(target, |db| db.insert(key, entry));
        db.changed(key, Class::GENERIC, "move_from");
        db.within(target, |db| db.changed(key, Class::GENERIC, "move_to"));
    }
    Ok(())
}

fn copy(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (from, to, mut options) = (args[1], args[2], Options::new(&args[3..]));
    let (mut target, mut replace) = (db.index(), false);
    while options.more() {
        if let Some(number) = options.value("db") {
            if db.layout() == Layout::Slots && number.integer()? != 0 {
                return Err(Error::fixed(
                    "ERR Copying to another database is not allowed in cluster mode",
                ));
            }
            target = db.database(number.integer()?)?;
        } else if options.flag("replace") {
            replace = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if from == to && target == db.index() {
        return Err(SAME_KEY);
    }
    let refused = !replace && db.within(target, |db| db.contains(to));
    let copy = db.inspect(from).filter(|_| !refused).cloned();
    reply.count(copy.is_some());
    if let Some(copy) = copy {
        db.within(target, |db| {
            db.insert(to, copy.renamed(to));
            db.changed(to, Class::GENERIC, "copy_to");
        });
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;
    use crate::DbIndex;

    #[test]
    fn a_key_takes_its_expiry_wherever_it_goes() {
        let mut store = Store::default();
        store.check(
            "set a v ex 9 => OK
             rename a b => OK
             rename a b => ERR no such key
             copy b c => 1
             copy b c => 0
             renamenx b c => 0
             move c 3 => 1
             exists a b b c => 2
             ttl b => 9",
        );
        store.index = DbIndex(3);
        store.check("ttl c => 9 \n type c => string \n del c c => 1 \n type c => none");
    }
}
