//! `BITFIELD`: integers of any width, at any bit of a string.

use super::bitmap::{bit, padded, parse_offset, set_bit};
use super::prelude::*;

pub(super) fn commands() -> Vec<Command> {
    vec![
        Command::new("bitfield", -2, |db, args, reply| bitfield(db, args, true, reply)).flags(GROW).key(1, Access::ReadUpdate).varying(access).doc("key [GET encoding offset | [OVERFLOW <WRAP | SAT | FAIL>] <SET encoding offset value | INCRBY encoding offset increment> ...]", "Reads, sets and adds to integers within a string."),
        Command::new("bitfield_ro", -2, |db, args, reply| bitfield(db, args, false, reply)).flags(READ | FAST).key(1, Access::Read).doc("key [GET encoding offset ...]", "Reads integers within a string."),
    ]
}

fn access(args: Args) -> Access {
    let writes = args.iter().skip(2).any(|word| word.is("set") || word.is("incrby"));
    if writes { Access::ReadUpdate } else { Access::Read }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

/// Where an integer lies, and of what type it is.
#[derive(Clone, Copy)]
struct Field {
    signed: bool,
    width: usize,
    offset: usize,
}

impl Field {
    fn parse(db: &Db, encoding: &[u8], offset: &[u8]) -> Result<Self> {
        let (signed, width) = match encoding.split_first().map(|(sign, bits)| (sign, bits.count()))
        {
            Some((b'i', Ok(width @ 1..=64))) => (true, width),
            Some((b'u', Ok(width @ 1..=63))) => (false, width),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. \
                     Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let (offset, unit) = offset.strip_prefix(b"#").map_or((offset, 1), |index| (index, width));
        Ok(Self { signed, width, offset: parse_offset(db, offset, unit)? })
    }

    fn end(self) -> usize {
        self.offset + self.width
    }

    fn get(self, string: &[u8]) -> i64 {
        let bits = (self.offset..self.end()).map(|at| i128::from(bit(string, at)));
        self.wrap(bits.fold(0, |value, bit| value << 1 | bit))
    }

    fn set(self, string: &mut [u8], value: i64) {
        for (shift, at) in (self.offset..self.end()).rev().enumerate() {
            set_bit(string, at, value >> shift & 1 == 1);
        }
    }

    fn limits(self) -> (i128, i128) {
        let min = if self.signed { -(1 << (self.width - 1)) } else { 0 };
        (min, min + (1 << self.width) - 1)
    }

    fn wrap(self, value: i128) -> i64 {
        let (min, _) = self.limits();
        (((value - min) & ((1 << self.width) - 1)) + min) as i64
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let (min, max) = self.limits();
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(value.clamp(min, max) as i64),
            Overflow::Fail => (min..=max).contains(&value).then_some(value as i64),
        }
    }
}

struct Operation {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Operation {
    /// Writes the reply, and says whether the field changed.
    fn apply(&self, string: &mut [u8], reply: &mut Reply) -> bool {
        let (field, old) = (self.field, self.field.get(string));
        let wanted = match self.action {
            Action::Get => {
                reply.integer(old);
                return false;
            }
            // Redis's check overflows on the very lowest values, and takes them for too high. Its
            // replicas run this command as it is, so the mistake must be shared.
            Action::Set(value)
                if matches!(self.overflow, Overflow::Saturate)
                    && field.width < 64
                    && field.limits().1 - i128::from(value) > i64::MAX.into() =>
            {
                i128::MAX
            }
            Action::Set(value) if field.signed => i128::from(value),
            // To an unsigned field, a negative value is a very large one.
            Action::Set(value) => i128::from(value as u64),
            Action::Add(increment) => i128::from(old) + i128::from(increment),
        };
        let Some(new) = field.fit(wanted, self.overflow) else {
            reply.null();
            return false;
        };
        field.set(string, new);
        reply.integer(if matches!(self.action, Action::Set(_)) { old } else { new });
        new != old
    }
}

fn parse(db: &Db, mut args: Args) -> Result<Vec<Operation>> {
    let (mut operations, mut overflow) = (Vec::new(), Overflow::Wrap);
    loop {
        let (field, action, rest) = match args {
            [] => return Ok(operations),
            [name, mode, rest @ ..] if name.is("overflow") => {
                overflow = match &mode.to_ascii_lowercase()[..] {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
                };
                args = rest;
                continue;
            }
            [name, encoding, offset, rest @ ..] if name.is("get") => {
                (Field::parse(db, encoding, offset)?, Action::Get, rest)
            }
            [name, encoding, offset, value, rest @ ..] if name.is("set") || name.is("incrby") => {
                let action = if name.is("set") { Action::Set } else { Action::Add };
                (Field::parse(db, encoding, offset)?, action(value.integer()?), rest)
            }
            _ => return Err(Error::SYNTAX),
        };
        operations.push(Operation { field, action, overflow });
        args = rest;
    }
}

fn bitfield(db: &mut Db, args: Args, may_write: bool, reply: &mut Reply) -> Result {
    let (key, operations) = (args[1], parse(db, &args[2..])?);
    let writes = operations.iter().filter(|operation| operation.action != Action::Get);
    reply.array(operations.len());
    let Some(end) = writes.map(|operation| operation.field.end()).max() else {
        let string = db.string(key)?.unwrap_or_default();
        operations.iter().for_each(|operation| reply.integer(operation.field.get(string)));
        return Ok(());
    };
    if !may_write {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let (string, grew) = padded(db, key, end.div_ceil(8))?;
    let changes = operations.iter().filter(|operation| operation.apply(string, reply));
    if changes.count() > 0 || grew {
        db.changed(key, Class::STRING, "setbit");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;

    #[test]
    fn overflow_wraps_saturates_or_fails() {
        Store::default().check(
            "bitfield k set i8 0 127 incrby i8 0 1 get u8 0 => [0 -128 128]
             bitfield k overflow sat incrby i8 0 -1 set u4 #1 -1 get u8 0 => [-128 0 143]
             bitfield k overflow fail incrby u8 0 113 incrby u8 0 112 => [nil 255]
             bitfield k set i64 3 -9223372036854775808 incrby i64 3 -1 => [-576460752303423488 9223372036854775807]
             bitfield low overflow sat set i8 0 -9223372036854775808 get i8 0 => [0 127]
             bitfield_ro k get u3 0 get u63 1000 => [7 0]",
        );
    }

    #[test]
    fn one_bad_operation_stops_them_all() {
        Store::default().check(
            "bitfield k set u8 0 1 get u8 #9223372036854775807 => ERR bit offset is not an integer or out of range
             bitfield k set u8 0 1 get u8 => ERR syntax error
             bitfield_ro k set u8 0 1 => ERR BITFIELD_RO only supports the GET subcommand
             exists k => 0",
        );
    }
}
