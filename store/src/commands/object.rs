//! Commands that say how a key is stored and used, without counting as a use.

use super::prelude::*;
use crate::Handler;
use crate::table::Entry;

pub(super) fn commands() -> Vec<Command> {
    let object = |name, handler: Handler, summary| {
        Command::new(name, 3, handler).flags(READ).key(2, Access::Inspect).doc("key", summary)
    };
    vec![
        object("object|encoding", encoding, "Names the Redis encoding nearest to a value's form."),
        object("object|freq", frequency, "Returns a key's logarithmic count of uses."),
        object("object|idletime", idle_time, "Returns the seconds since a key was last used."),
        object("object|refcount", references, "Returns 1 for any key: values are never shared."),
    ]
}

pub(super) fn memory_commands() -> Vec<Command> {
    vec![
        Command::new("memory|usage", -3, memory_usage)
            .flags(READ)
            .key(2, Access::Inspect)
            .doc("key [SAMPLES count]", "Estimates the bytes that a key and its value take."),
    ]
}

fn encoding(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(db.inspect(args[2]).map(|entry| entry.value().encoding()));
    Ok(())
}

fn count_or_null(reply: &mut Reply, count: Option<usize>) -> Result {
    match count {
        Some(count) => reply.count(count),
        None => reply.null(),
    }
    Ok(())
}

/// A key's usage, if the policy keeps it in the way that the command needs.
fn usage(db: &mut Db, key: &[u8], by_frequency: bool) -> Result<Option<u32>> {
    let usage = db.inspect(key).map(Entry::usage);
    if usage.is_none() || db.counts_uses() == by_frequency {
        return Ok(usage);
    }
    Err(Error::err(format_args!(
        "An LFU maxmemory policy is {} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust.",
        if by_frequency { "not selected, access frequency" } else { "selected, idle time" }
    )))
}

fn frequency(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    count_or_null(reply, usage(db, args[2], true)?.map(|usage| db.frequency(usage).into()))
}

fn idle_time(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    count_or_null(reply, usage(db, args[2], false)?.map(|usage| db.idle_seconds(usage) as usize))
}

fn references(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    count_or_null(reply, db.inspect(args[2]).map(|_| 1))
}

fn memory_usage(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let mut options = Options::new(&args[3..]);
    // Each type has its own way to estimate, so the count is only checked.
    while let Some(samples) = options.value("samples") {
        usize::try_from(samples.integer()?).map_err(|_| Error::SYNTAX)?;
    }
    options.finish()?;
    count_or_null(reply, db.peek(args[2]).map(Entry::footprint))
}

#[cfg(test)]
mod tests {
    use standfast_core::settings::MaxmemoryPolicy;

    use super::super::testing::Store;

    #[test]
    fn idle_time_runs_from_the_last_use() {
        let mut store = Store::default();
        store.check("set k 12 => OK \n object encoding k => int \n object idletime none => nil");
        store.now.0 += 7000;
        store.check("object idletime k => 7 \n get k => 12 \n object idletime k => 0");
    }

    #[test]
    fn frequency_grows_with_use_survives_a_new_value_and_decays() {
        let mut store = Store::default();
        store.settings.maxmemory_policy = MaxmemoryPolicy::AllKeysLfu;
        store.settings.lfu_log_factor = 0;
        store.check("set k v => OK \n object freq k => 5 \n get k => v \n object freq k => 6");
        store.check("set k w ex 1000 => OK \n object freq k => 7");
        store.now.0 += 3 * 60_000;
        store.check("object freq k => 4");
    }
}
