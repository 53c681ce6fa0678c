//! The `cmsgpack` library: MessagePack, without its binary and extension types.

use mlua::{Lua, MultiValue, Result, Table, Value};

use super::native::{Arguments, MAX_DEPTH, MAX_RESULTS, array_shape, as_number, define, fail};
use super::run::Allowance;

/// Tables that nest deeper than this are packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xc0;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table_from([("_NAME", "cmsgpack")])?;
    define(lua, &library, "pack", |lua, args| {
        if args.len() == 0 {
            return Err(args.bad(0, "MessagePack pack needs input."));
        }
        let mut packer = Packer { out: Vec::new(), allowance: Allowance::new() };
        args.values.iter().try_for_each(|value| packer.value(value, 0))?;
        lua.create_string(packer.out)
    })?;
    define(lua, &library, "unpack", |lua, args| unpack(lua, &args, 0, 0))?;
    define(lua, &library, "unpack_one", |lua, args| unpack(lua, &args, 1, args.integer_or(2, 0)?))?;
    define(lua, &library, "unpack_limit", |lua, args| {
        unpack(lua, &args, args.integer(2)?, args.integer_or(3, 0)?)
    })?;
    Ok(library)
}

struct Packer {
    out: Vec<u8>,
    allowance: Allowance,
}

impl Packer {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.allowance.step(self.out.len())?;
        match value {
            Value::Boolean(truth) => self.out.push(0xc2 + u8::from(*truth)),
            Value::String(string) => {
                let bytes = string.as_bytes();
                match bytes.len() {
                    len @ ..32 => self.out.push(0xa0 | len as u8),
                    len => self.unsigned(0xd9, len as u64),
                }
                self.out.extend_from_slice(&bytes);
            }
            Value::Table(table) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1)?,
            other => match as_number(other) {
                Some(number) => self.number(number),
                None => self.out.push(NIL),
            },
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if let Some((len, _)) = array_shape(table)?.filter(|(count, highest)| count == highest) {
            self.collection(0x90, 0xdc, len);
            return table.sequence_values().try_for_each(|item| self.value(&item?, depth));
        }
        self.collection(0x80, 0xde, table.pairs::<Value, Value>().count());
        table
            .for_each(|key, value| self.value(&key, depth).and_then(|()| self.value(&value, depth)))
    }

    fn collection(&mut self, short_tag: u8, long_tag: u8, len: usize) {
        match len {
            ..16 => self.out.push(short_tag | len as u8),
            16..0x1_0000 => self.tagged(long_tag, len as u64, 2),
            _ => self.tagged(long_tag + 1, len as u64, 4),
        }
    }

    fn number(&mut self, number: f64) {
        let (whole, single) = (number as i64, number as f32);
        match whole {
            _ if whole as f64 != number || whole == i64::MAX => {
                if f64::from(single) == number {
                    self.tagged(0xca, single.to_bits().into(), 4);
                } else {
                    self.tagged(0xcb, number.to_bits(), 8);
                }
            }
            -32..128 => self.out.push(whole as u8),
            128.. => self.unsigned(0xcc, whole as u64),
            _ => self.narrowest(0xd0, whole as u64, 65 - whole.leading_ones()),
        }
    }

    fn unsigned(&mut self, first_tag: u8, number: u64) {
        self.narrowest(first_tag, number, 64 - number.leading_zeros());
    }

    /// Picks among consecutive tags for 1, 2, 4 and 8 bytes.
    fn narrowest(&mut self, first_tag: u8, number: u64, bits: u32) {
        let size = bits.div_ceil(8).next_power_of_two();
        self.tagged(first_tag + size.ilog2() as u8, number, size as usize);
    }

    fn tagged(&mut self, tag: u8, number: u64, size: usize) {
        self.out.push(tag);
        self.out.extend_from_slice(&number.to_be_bytes()[8 - size..]);
    }
}

/// Returns up to `limit` values from `offset` on, after the offset at which to go on. With neither,
/// it returns just all the values.
fn unpack(lua: &Lua, args: &Arguments, limit: i64, offset: i64) -> Result<MultiValue> {
    let input = args.string(1)?.as_bytes();
    let len = input.len();
    if offset < 0 || limit < 0 {
        return Err(fail(format_args!(
            "Invalid request to unpack with offset of {offset} and limit of {len}."
        )));
    }
    let rest = input.get(offset as usize..);
    let rest = rest.ok_or_else(|| {
        fail(format_args!("Start offset {offset} greater than input length {len}."))
    })?;
    let (mut unpacker, mut values) = (Unpacker { lua, rest }, MultiValue::new());
    let takes_all = limit == 0 && offset == 0;
    while !unpacker.rest.is_empty() && (takes_all || values.len() < limit as usize) {
        if values.len() == MAX_RESULTS {
            return Err(fail(
                "too many return values at once; use unpack_one or unpack_limit instead.",
            ));
        }
        values.push_back(unpacker.value(0)?);
    }
    if !takes_all {
        let left = unpacker.rest.len();
        values.push_front(Value::Number(if left == 0 { -1.0 } else { (len - left) as f64 }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| fail("Missing bytes in input."))
    }

    fn unsigned(&mut self, size: usize) -> Result<u64> {
        Ok(self.take(size)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        if depth > MAX_DEPTH {
            return Err(fail("Input is nested too deeply."));
        }
        let tag = self.take(1)?[0];
        Ok(match tag {
            NIL => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(tag == 0xc3),
            0..0x80 | 0xe0.. => Value::Number((tag as i8).into()),
            0xca => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.unsigned(8)?)),
            0xcc..=0xcf => Value::Number(self.unsigned(1 << (tag - 0xcc))? as f64),
            0xd0..=0xd3 => {
                let size = 1 << (tag - 0xd0);
                let unused = 64 - 8 * size;
                Value::Number(((self.unsigned(size)? << unused) as i64 >> unused) as f64)
            }
            0xa0..0xc0 | 0xd9..=0xdb => {
                let len =
                    if tag < 0xc0 { (tag & 31).into() } else { self.unsigned(1 << (tag - 0xd9))? };
                Value::String(self.lua.create_string(self.take(len as usize)?)?)
            }
            0x80..0xa0 => self.table((tag & 15).into(), tag < 0x90, depth)?,
            0xdc..=0xdf => {
                let len = self.unsigned(2 << (tag & 1))?;
                self.table(len, tag >= 0xde, depth)?
            }
            _ => return Err(fail("Bad data format in input.")),
        })
    }

    fn table(&mut self, len: u64, has_keys: bool, depth: usize) -> Result<Value> {
        let table = self.lua.create_table()?;
        for index in 1..=len {
            let key = if has_keys { self.value(depth + 1)? } else { Value::Number(index as f64) };
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }
}
