//! Commands on the bits of strings. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

use super::prelude::*;
use super::string::{byte_range, current};
use crate::value::Value;

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("bitcount", -2, bitcount)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key [start end [BYTE | BIT]]", "Counts the bits that are set."),
        Command::new("bitop", -4, bitop)
            .flags(GROW)
            .key(2, Access::Overwrite)
            .keys(Keys::From(3), Access::Read)
            .doc(
                "<AND | OR | XOR | NOT> destkey key [key ...]",
                "Combines strings bit by bit, and stores the result.",
            ),
        Command::new("bitpos", -3, bitpos).flags(READ).key(1, Access::Read).doc(
            "key bit [start [end [BYTE | BIT]]]",
            "Finds the first bit that is set, or clear.",
        ),
        Command::new("getbit", 3, getbit)
            .flags(READ | FAST)
            .key(1, Access::Read)
            .doc("key offset", "Returns one bit."),
        Command::new("setbit", 4, setbit)
            .flags(GROW)
            .key(1, Access::ReadUpdate)
            .doc("key offset value", "Sets or clears one bit, and returns what it was."),
    ]
}

/// Reads an offset that counts in units of some bits, and returns it in bits.
pub(super) fn parse_offset(db: &Db, arg: &[u8], unit: usize) -> Result<usize> {
    let offset = arg.count().ok().and_then(|offset| offset.checked_mul(unit));
    let limit = if db.obeys_master() { usize::MAX } else { db.settings().proto_max_bulk_len };
    let offset = offset.filter(|&offset| offset / 8 < limit && offset <= isize::MAX as usize);
    offset.ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

/// A string of at least `len` bytes, and whether it had to be padded with zeros or made.
pub(super) fn padded<'a>(db: &'a mut Db, key: &[u8], len: usize) -> Result<(&'a mut [u8], bool)> {
    let no_memory = |_| Error::fixed("OOM the string is too large to allocate");
    let old_len = current(db, key)?.map(<[u8]>::len);
    if old_len.is_none() {
        let mut string = Vec::new();
        string.try_reserve_exact(len).map_err(no_memory)?;
        db.store(key, Value::String(string));
    }
    let (string, missing) = (db.string_buffer(key)?, len.saturating_sub(old_len.unwrap_or(0)));
    string.try_reserve(missing).map_err(no_memory)?;
    string.resize(string.len() + missing, 0);
    Ok((string, missing > 0))
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// Bits beyond the string are clear.
pub(super) fn bit(string: &[u8], offset: usize) -> bool {
    string.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

pub(super) fn set_bit(string: &mut [u8], offset: usize, value: bool) {
    let byte = &mut string[offset / 8];
    *byte = if value { *byte | mask(offset) } else { *byte & !mask(offset) };
}

fn getbit(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let offset = parse_offset(db, args[2], 1)?;
    reply.count(bit(db.string(args[1])?.unwrap_or_default(), offset));
    Ok(())
}

fn setbit(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, offset) = (args[1], parse_offset(db, args[2], 1)?);
    let new @ (b"0" | b"1") = args[3] else {
        return Err(Error::fixed("ERR bit is not an integer or out of range"));
    };
    let (string, grew) = padded(db, key, offset / 8 + 1)?;
    let (old, new) = (bit(string, offset), new == b"1");
    set_bit(string, offset, new);
    if grew || old != new {
        db.changed(key, Class::STRING, "setbit");
    }
    reply.count(old);
    Ok(())
}

/// How many bits one step of a range covers.
fn parse_unit(arg: Option<&&[u8]>) -> Result<usize> {
    match arg {
        Some(arg) if arg.is("bit") => Ok(1),
        Some(arg) if !arg.is("byte") => Err(Error::SYNTAX),
        _ => Ok(8),
    }
}

/// Splits a range of bits into those before its whole words, the words, and the bits after them.
fn split(string: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let (words, _) = string[start / 8..bits.end / 8].as_chunks();
    (bits.start..start, words, start + words.len() * 64..bits.end)
}

fn bitcount(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let Some(string) = db.string(args[1])? else {
        reply.integer(0);
        return Ok(());
    };
    let bits = match &args[2..] {
        [] => 0..string.len() * 8,
        [start, end, unit @ ..] if unit.len() < 2 => {
            let (start, end) = (start.integer()?, end.integer()?);
            let unit = if end < start && start < 0 { 8 } else { parse_unit(unit.first())? };
            let range = byte_range(start, end, string.len() * 8 / unit);
            range.start * unit..range.end * unit
        }
        _ => return Err(Error::SYNTAX),
    };
    let (head, words, tail) = split(string, bits);
    let ones = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones() as usize);
    reply.count(ones.sum::<usize>() + head.chain(tail).filter(|&at| bit(string, at)).count());
    Ok(())
}

fn find_bit(string: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let (head, words, tail) = split(string, bits);
    let without = if wanted { [0; 8] } else { [0xff; 8] };
    let skipped = words.iter().take_while(|&&word| word == without).count();
    let rest = head.end + skipped * 64..tail.end;
    head.chain(rest).find(|&at| bit(string, at) == wanted)
}

fn bitpos(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let wanted = match args[2].integer()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let Some(string) = db.string(args[1])? else {
        reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let start = args.get(3).map_or(Ok(0), |start| start.integer())?;
    let unit = parse_unit(args.get(5))?;
    let end = args.get(4).map(|end| end.integer()).transpose()?;
    let len = string.len() * 8 / unit;
    let range = super::index_range(start, end.unwrap_or(-1).max(-(len as i64)), len);
    // Unless the range has an end, the string goes on in zeros.
    let beyond = (!wanted && end.is_none() && !range.is_empty()).then_some(string.len() * 8);
    let found = find_bit(string, range.start * unit..range.end * unit, wanted).or(beyond);
    reply.integer(found.map_or(-1, |at| at as i64));
    Ok(())
}

/// Combines a string into `result`, as if it were padded with zeros.
fn combine(mut result: Vec<u8>, source: &[u8], operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    result.resize(result.len().max(source.len()), 0);
    let (shared, rest) = result.split_at_mut(source.len());
    shared.iter_mut().zip(source).for_each(|(byte, &other)| *byte = operator(*byte, other));
    rest.iter_mut().for_each(|byte| *byte = operator(*byte, 0));
    result
}

fn fold(sources: Args, operator: impl Fn(u8, u8) -> u8 + Copy) -> Vec<u8> {
    let [first, others @ ..] = sources else { return Vec::new() };
    others.iter().fold(first.to_vec(), |result, source| combine(result, source, operator))
}

fn any(sources: Args) -> Vec<u8> {
    fold(sources, |a, b| a | b)
}

fn exactly_one(sources: Args) -> Vec<u8> {
    let (mut seen, mut repeated) = (Vec::new(), Vec::new());
    for source in sources {
        repeated = combine(repeated, &fold(&[&seen, source], |a, b| a & b), |a, b| a | b);
        seen = combine(seen, source, |a, b| a | b);
    }
    combine(seen, &repeated, |seen, repeated| seen & !repeated)
}

fn bitop(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (destination, keys) = (args[2], &args[3..]);
    let operation: fn(Args) -> Vec<u8> = match &args[1].to_ascii_lowercase()[..] {
        b"and" => |sources| fold(sources, |a, b| a & b),
        b"or" => any,
        b"xor" => |sources| fold(sources, |a, b| a ^ b),
        b"not" if keys.len() == 1 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        b"not" => {
            return Err(Error::fixed("ERR BITOP NOT must be called with a single source key."));
        }
        // Redis 8 has the rest. Clients may not use them, since Redis 7 could not follow.
        _ if !db.obeys_master() => return Err(Error::SYNTAX),
        b"diff" => |sources| combine(any(&sources[1..]), sources[0], |others, x| x & !others),
        b"diff1" => |sources| combine(any(&sources[1..]), sources[0], |others, x| !x & others),
        b"andor" => |sources| combine(any(&sources[1..]), sources[0], |others, x| x & others),
        b"one" => exactly_one,
        _ => return Err(Error::SYNTAX),
    };
    let sources =
        db.values(keys).into_iter().map(|value| value.map_or(Ok(&[][..]), |v| v.as_string()));
    let result = operation(&sources.collect::<Result<Vec<_>>>()?);
    reply.count(result.len());
    if !result.is_empty() {
        db.store(destination, Value::String(result));
        db.changed(destination, Class::STRING, "set");
    } else if db.delete(destination) {
        db.changed(destination, Class::GENERIC, "del");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;
    use super::*;

    #[test]
    fn setting_a_bit_is_a_change_only_if_it_makes_one() {
        let mut store = Store::default();
        store.check(
            r"setbit k 9 1 => 0
              setbit k 9 1 => 1
              setbit k 16 0 => 0
              get k => \x00@\x00
              getbit k 4294967295 => 0
              setbit k 4294967296 1 => ERR bit offset is not an integer or out of range
              setbit k 0 2 => ERR bit is not an integer or out of range",
        );
        assert_eq!(store.effects(), "[setbit k 9 1] [setbit k 16 0]");
    }

    #[test]
    fn ranges_count_in_bytes_or_bits() {
        Store::default().check(
            r#"set k foobar => OK
               bitcount k => 26
               bitcount k 1 1 => 6
               bitcount k 5 30 bit => 17
               bitcount k 0 => ERR syntax error
               set k "\xff\xff" => OK
               bitpos k 0 => 16
               bitpos k 0 0 -1 => -1
               bitpos k 0 2 => -1
               bitpos k 1 -3 -1 bit => 13
               bitpos none 0 => 0"#,
        );
    }

    #[test]
    fn short_operands_are_padded_with_zeros() {
        let mut store = Store::default();
        store.check(
            r"mset a ab b c => OK
              bitop and d a b => 2
              get d => a\x00
              bitop xor d a b none => 2
              get d => \x02b
              bitop not d none => 0
              exists d => 0
              bitop one d a b => ERR syntax error",
        );
        store.expired = crate::Expired::Keep;
        store.check(
            r"bitop one d a b b => 2
                      get d => \x00b
                      bitop diff d b a => 2
                      get d => \x02\x00",
        );
    }

    proptest::proptest! {
        #[test]
        fn skipping_words_finds_the_same_bit(set in 0..400usize, start in 0..400usize, len in 0..400usize) {
            let mut string = [0; 50];
            set_bit(&mut string, set, true);
            let bits = start..(start + len).min(400);
            proptest::prop_assert_eq!(find_bit(&string, bits.clone(), true), bits.contains(&set).then_some(set));
        }
    }
}
