//! Commands that count distinct elements approximately.

use super::prelude::*;
use super::string::current;
use crate::Expired;
use crate::value::hyperloglog::{EMPTY, Header, REGISTERS, Registers, Sketch, estimate};

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("pfadd", -2, pfadd)
            .flags(GROW | FAST)
            .key(1, Access::Insert)
            .doc("key [element ...]", "Adds elements to a HyperLogLog."),
        Command::new("pfcount", -2, pfcount)
            .flags(READ | Flags::MAY_REPLICATE)
            .keys(Keys::From(1), Access::Read)
            .doc(
                "key [key ...]",
                "Estimates how many distinct elements some HyperLogLogs have seen.",
            ),
        Command::new("pfdebug", 3, pfdebug).flags(GROW | Flags::ADMIN).key(2, Access::Read).doc(
            "<GETREG | DECODE | ENCODING | TODENSE> key",
            "Shows the insides of a HyperLogLog.",
        ),
        Command::new("pfmerge", -2, pfmerge)
            .flags(GROW)
            .key(1, Access::ReadUpdate)
            .keys(Keys::From(2), Access::Read)
            .doc("destkey [sourcekey ...]", "Merges HyperLogLogs into one."),
        Command::new("pfselftest", 1, pfselftest)
            .flags(Flags::ADMIN)
            .doc("", "Checks that HyperLogLogs count well, and alike in both encodings."),
    ]
}

/// A sketch to change, and whether it had to be made.
fn open<'a>(db: &'a mut Db, key: &[u8]) -> Result<(Sketch<'a>, bool)> {
    let (is_new, limit) = (current(db, key)?.is_none(), db.settings().hll_sparse_max_bytes);
    let bytes = db.string_buffer(key)?;
    if is_new {
        bytes.extend_from_slice(EMPTY);
    }
    Ok((Sketch::open(bytes, limit)?, is_new))
}

fn registers_of(string: &[u8]) -> Result<Registers> {
    let mut registers = [0; REGISTERS];
    Header::parse(string)?.merge_into(&mut registers)?;
    Ok(registers)
}

/// The union of some sketches, and whether any of them is dense.
fn union(db: &mut Db, keys: Args) -> Result<(Registers, bool)> {
    let (mut registers, mut any_dense) = ([0; REGISTERS], false);
    for key in keys {
        if let Some(sketch) = db.string(key)?.map(Header::parse).transpose()? {
            sketch.merge_into(&mut registers)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok((registers, any_dense))
}

fn pfadd(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (mut sketch, is_new) = open(db, args[1])?;
    let changed = args[2..].iter().fold(is_new, |changed, element| sketch.add(element) | changed);
    if changed {
        sketch.forget_count();
        db.changed(args[1], Class::STRING, "pfadd");
    }
    reply.count(changed);
    Ok(())
}

fn pfcount(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let count = match &args[1..] {
        [key] => count_one(db, key)?,
        keys => estimate(&union(db, keys)?.0),
    };
    reply.integer(count as i64);
    Ok(())
}

/// The cached count is part of the string, so filling it in is a write that replicas repeat. A
/// replica's own clients, and those of a paused master, leave it alone.
fn count_one(db: &mut Db, key: &[u8]) -> Result<u64> {
    let Some(string) = db.string(key)? else { return Ok(0) };
    if let Some(count) = Header::parse(string)?.cached_count() {
        return Ok(count);
    }
    let count = estimate(&registers_of(string)?);
    if db.expired() != Expired::Hide {
        open(db, key)?.0.cache_count(count);
        db.changed_quietly(1);
    }
    Ok(count)
}

fn pfmerge(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (registers, any_dense) = union(db, &args[1..])?;
    let (mut sketch, _) = open(db, args[1])?;
    if any_dense {
        sketch.make_dense();
    }
    for (index, &value) in registers.iter().enumerate().filter(|&(_, &value)| value > 0) {
        sketch.raise(index, value);
    }
    sketch.forget_count();
    db.changed(args[1], Class::STRING, "pfadd");
    reply.ok();
    Ok(())
}

fn pfdebug(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (what, key) = (args[1], args[2]);
    let string = current(db, key)?.ok_or(Error::fixed("ERR The specified key does not exist"))?;
    let sketch = Header::parse(string)?;
    let was_sparse = !sketch.is_dense();
    match &what.to_ascii_lowercase()[..] {
        b"encoding" => reply.simple(if was_sparse { "sparse" } else { "dense" }),
        b"decode" if was_sparse => reply.bulk(sketch.describe_runs()),
        b"decode" => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        b"todense" => reply.count(was_sparse),
        b"getreg" => {
            reply.array(REGISTERS);
            registers_of(string)?.into_iter().for_each(|value| reply.count(value));
        }
        _ => return Err(Error::err(format_args!("Unknown PFDEBUG subcommand '{}'", what.text()))),
    }
    if (what.is("todense") || what.is("getreg")) && open(db, key)?.0.make_dense() {
        db.changed_quietly(1);
    }
    Ok(())
}

fn pfselftest(db: &mut Db, _: Args, reply: &mut Reply) -> Result {
    /// Six standard errors.
    const TOLERANCE: f64 = 6.0 * 1.04 / 128.0;
    let (mut sparse, mut dense) = (EMPTY.to_vec(), EMPTY.to_vec());
    Sketch::open(&mut dense, 0)?.make_dense();
    let limit = db.settings().hll_sparse_max_bytes.min(3000);
    for count in [10u32, 100, 1000, 10_000, 100_000] {
        for bytes in [&mut sparse, &mut dense] {
            let mut sketch = Sketch::open(bytes, limit)?;
            (0..count).for_each(|element| _ = sketch.add(&element.to_le_bytes()));
        }
        let registers = registers_of(&dense)?;
        if registers != registers_of(&sparse)? {
            return Err(Error::fixed("TESTFAILED dense/sparse disagree"));
        }
        let error = estimate(&registers).abs_diff(count.into());
        if error as f64 > (f64::from(count) * TOLERANCE).ceil() {
            return Err(Error::new(format!(
                "TESTFAILED Too big error. card:{count} abserr:{error}"
            )));
        }
    }
    reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;

    #[test]
    fn the_bytes_are_those_of_redis() {
        Store::default().check(
            r"pfadd h a b c => 1
              pfadd h a => 0
              pfcount h => 3
              get h => HYLL\x01\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00`\xf3\x80P\xb1\x84K\xfb\x80BZ
              pfdebug decode h => Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603
              pfselftest => OK",
        );
    }

    #[test]
    fn a_growing_sketch_turns_dense_and_counts_as_redis_does() {
        let mut store = Store::default();
        let elements: Vec<_> = (0..5000).map(|n| format!("element:{n}")).collect();
        store.run(&format!("pfadd small {}", elements[..1000].join(" ")));
        store.run(&format!("pfadd large {}", elements[500..].join(" ")));
        store.check(
            "strlen small => 1897
             pfdebug encoding large => dense
             pfcount small => 997
             pfcount small large none => 5005
             pfmerge small large => OK
             pfcount small => 5005",
        );
    }

    #[test]
    fn corrupt_strings_are_refused() {
        Store::default().check(
            "set s HYLL => OK
             pfadd s a => WRONGTYPE Key is not a valid HyperLogLog string value.
             pfadd h a => 1
             append h x => 22
             pfcount h => INVALIDOBJ Corrupted HLL object detected
             pfadd h b => INVALIDOBJ Corrupted HLL object detected
             pfmerge d h => INVALIDOBJ Corrupted HLL object detected
             exists d => 0",
        );
    }

    #[test]
    fn only_a_master_fills_the_cache_and_its_replicas_follow() {
        let mut store = Store::default();
        store.run("pfadd h a");
        let stale = store.run("get h");
        store.expired = crate::Expired::Hide;
        store.check("pfcount h => 1");
        assert_eq!(store.run("get h"), stale);
        store.expired = crate::Expired::Delete;
        store.check("pfcount h => 1 \n pfcount h => 1");
        assert_eq!(store.effects(), "[pfadd h a] [pfcount h]");
    }
}
