//! The `struct` library: packs values into binary records, as a format string lays them out.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use super::native::{Arguments, MAX_RESULTS, as_number, define, fail};
use super::run::Allowance;

const MAX_INTEGER_SIZE: usize = 32;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", pack)?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", size)?;
    Ok(library)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a fixed size; with size 0, of whatever size there is.
    Chars,
    /// A string that a zero ends.
    Terminated,
}

#[derive(Clone, Copy)]
struct Field {
    kind: Type,
    size: usize,
    alignment: usize,
    big_endian: bool,
}

impl Field {
    /// Converts between little-endian bytes and the field's order.
    fn reorder(self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }

    fn write_number(self, number: f64, out: &mut Vec<u8>) {
        let bits = match (self.kind, self.size) {
            (Type::Float, 4) => (number as f32).to_bits().into(),
            (Type::Float, _) => number.to_bits(),
            _ if number < 0.0 => number as i64 as u64,
            _ => number as u64,
        };
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(self.size));
        self.reorder(&mut out[start..]);
    }

    fn read_number(self, bytes: &[u8]) -> f64 {
        let mut buffer = [0; MAX_INTEGER_SIZE];
        buffer[..self.size].copy_from_slice(bytes);
        self.reorder(&mut buffer[..self.size]);
        let bits = u64::from_le_bytes(std::array::from_fn(|at| buffer[at]));
        match (self.kind, self.size) {
            (Type::Float, 4) => f32::from_bits(bits as u32).into(),
            (Type::Float, _) => f64::from_bits(bits),
            (Type::Signed, size @ 1..) => {
                let unused = 64 - 8 * size.min(8);
                ((bits << unused) as i64 >> unused) as f64
            }
            _ => bits as f64,
        }
    }
}

/// Reads the fields of a format string.
struct Format<'a> {
    args: &'a Arguments<'a>,
    rest: &'a [u8],
    big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(args: &'a Arguments, text: &'a [u8]) -> Self {
        Self { args, rest: text, big_endian: cfg!(target_endian = "big"), max_alignment: 1 }
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) =
            self.rest.split_at(self.rest.iter().take_while(|b| b.is_ascii_digit()).count());
        self.rest = rest;
        let number = String::from_utf8_lossy(digits).parse::<i32>().map(|number| number as usize);
        if digits.is_empty() {
            Ok(default)
        } else {
            number.map_err(|_| fail("integral size overflow"))
        }
    }

    fn next(&mut self) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Type::Signed } else { Type::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        return Err(fail(format_args!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                        )));
                    }
                },
                b'f' => (Type::Float, 4),
                b'd' => (Type::Float, 8),
                b'x' => (Type::Padding, 1),
                b'c' => (Type::Chars, self.number_or(1)?),
                b's' => (Type::Terminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let alignment = if kind == Type::Chars { 1 } else { size.clamp(1, self.max_alignment) };
            return Ok(Some(Field { kind, size, alignment, big_endian: self.big_endian }));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.big_endian = option == b'>',
            b'!' => match self.number_or(8)? {
                alignment if alignment.is_power_of_two() => self.max_alignment = alignment,
                other => return Err(fail(format_args!("alignment {other} is not a power of 2"))),
            },
            _ => {
                return Err(self
                    .args
                    .bad(1, format_args!("invalid format option '{}'", option as char)));
            }
        }
        Ok(())
    }
}

fn pack(lua: &Lua, mut args: Arguments) -> Result<LuaString> {
    args.values.push_back(Value::Nil);
    let text = args.string(1)?.as_bytes();
    let (mut format, mut allowance) = (Format::new(&args, &text), Allowance::new());
    let (mut out, mut position) = (Vec::new(), 1);
    while let Some(field) = format.next()? {
        allowance.step(out.len())?;
        out.resize(out.len().next_multiple_of(field.alignment), 0);
        position += usize::from(field.kind != Type::Padding);
        match field.kind {
            Type::Padding => out.push(0),
            Type::Chars | Type::Terminated => {
                let string = args.string(position)?.as_bytes();
                let bytes =
                    if field.size == 0 { Some(&string[..]) } else { string.get(..field.size) };
                out.extend_from_slice(
                    bytes.ok_or_else(|| args.bad(position + 1, "string too short"))?,
                );
                out.extend((field.kind == Type::Terminated).then_some(0));
            }
            _ => field.write_number(args.number(position)?, &mut out),
        }
    }
    lua.create_string(out)
}

fn unpack(lua: &Lua, args: Arguments) -> Result<MultiValue> {
    let (text, data) = (args.string(1)?.as_bytes(), args.string(2)?.as_bytes());
    let start @ 1.. = args.integer_or(3, 1)? else {
        return Err(args.bad(3, "offset must be 1 or greater"));
    };
    let (mut format, mut values, mut at) =
        (Format::new(&args, &text), MultiValue::new(), start as usize - 1);
    let too_short = || args.bad(2, "data string too short");
    while let Some(field) = format.next()? {
        at = at.next_multiple_of(field.alignment);
        let rest = data.get(at..).ok_or_else(too_short)?;
        let size = match (field.kind, field.size) {
            (Type::Terminated, _) => rest
                .iter()
                .position(|&byte| byte == 0)
                .ok_or_else(|| fail("unfinished string in data"))?,
            (Type::Chars, 0) => {
                let size = values.pop_back().as_ref().and_then(as_number);
                size.ok_or_else(|| fail("format 'c0' needs a previous size"))? as i64 as usize
            }
            (_, size) => size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        at += size + usize::from(field.kind == Type::Terminated);
        match field.kind {
            Type::Padding => {}
            _ if values.len() == MAX_RESULTS => {
                return Err(fail("stack overflow (too many results)"));
            }
            Type::Chars | Type::Terminated => {
                values.push_back(Value::String(lua.create_string(bytes)?))
            }
            _ => values.push_back(Value::Number(field.read_number(bytes))),
        }
    }
    values.push_back(Value::Number(at as f64 + 1.0));
    Ok(values)
}

fn size(_: &Lua, args: Arguments) -> Result<usize> {
    let text = args.string(1)?.as_bytes();
    let (mut format, mut size) = (Format::new(&args, &text), 0usize);
    while let Some(field) = format.next()? {
        match (field.kind, field.size) {
            (Type::Terminated, _) => return Err(args.bad(1, "option 's' has no fixed size")),
            (Type::Chars, 0) => return Err(args.bad(1, "option 'c0' has no fixed size")),
            _ => size = size.next_multiple_of(field.alignment) + field.size,
        }
    }
    Ok(size)
}
