//! The `bit` library: operations on 32-bit integers.

use std::ops::{BitAnd, BitOr, BitXor, Not};

use mlua::{Lua, Result, Table};

use super::native::{Arguments, define};

type Unary = fn(i32) -> i32;
type Binary = fn(i32, i32) -> i32;
type Shift = fn(i32, u32) -> i32;

pub(super) fn library(lua: &Lua) -> Result<Table> {
    let bit = lua.create_table()?;
    let unary: [(_, Unary); _] = [("tobit", |n| n), ("bnot", i32::not), ("bswap", i32::swap_bytes)];
    for (name, operator) in unary {
        define(lua, &bit, name, move |_, args| bits(&args, 1).map(operator))?;
    }
    let binary: [(_, Binary); _] =
        [("band", i32::bitand), ("bor", i32::bitor), ("bxor", i32::bitxor)];
    for (name, operator) in binary {
        define(lua, &bit, name, move |_, args| {
            (2..=args.len())
                .try_fold(bits(&args, 1)?, |sum, at| Ok(operator(sum, bits(&args, at)?)))
        })?;
    }
    let shifts: [(_, Shift); _] = [
        ("lshift", i32::wrapping_shl),
        ("rshift", |n, by| (n as u32).wrapping_shr(by) as i32),
        ("arshift", i32::wrapping_shr),
        ("rol", i32::rotate_left),
        ("ror", i32::rotate_right),
    ];
    for (name, operator) in shifts {
        define(lua, &bit, name, move |_, args| {
            Ok(operator(bits(&args, 1)?, bits(&args, 2)? as u32))
        })?;
    }
    define(lua, &bit, "tohex", |_, args| {
        let (number, width) = (bits(&args, 1)?, args.get(2).map_or(Ok(8), |_| bits(&args, 2))?);
        let digits = if width < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
        Ok(digits[8 - width.unsigned_abs().min(8) as usize..].to_owned())
    })?;
    Ok(bit)
}

/// An argument, rounded and taken modulo 2^32.
fn bits(args: &Arguments, position: usize) -> Result<i32> {
    // Adding this leaves the integer part in the low bits of the float.
    const ALIGN: f64 = (3u64 << 51) as f64;
    Ok((args.number(position)? + ALIGN).to_bits() as i32)
}
