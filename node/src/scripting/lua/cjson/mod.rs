//! The `cjson` library.

mod decode;
mod encode;

use std::ops::RangeInclusive;
use std::sync::Arc;

use mlua::{IntoLuaMulti, Lua, Result, Table, Value};
use standfast_core::rt::sync::Mutex;

use super::native::{Arguments, MAX_DEPTH, define};

/// What becomes of NaN and the infinities, which JSON lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum InvalidNumbers {
    Refuse,
    Write,
    Null,
}

#[derive(Clone, Copy)]
struct Options {
    /// Whether an array with too many holes becomes an object, rather than an error.
    sparse_convert: bool,
    /// It has too many if it is this many times as long as it has items,
    sparse_ratio: usize,
    /// and longer than this.
    sparse_safe: usize,
    encode_max_depth: usize,
    decode_max_depth: usize,
    precision: usize,
    encode_invalid_numbers: InvalidNumbers,
    decode_invalid_numbers: bool,
    /// Is only reported back: no buffer is kept.
    keep_buffer: bool,
}

const DEFAULTS: Options = Options {
    sparse_convert: false,
    sparse_ratio: 2,
    sparse_safe: 10,
    encode_max_depth: MAX_DEPTH,
    decode_max_depth: MAX_DEPTH,
    precision: 14,
    encode_invalid_numbers: InvalidNumbers::Refuse,
    decode_invalid_numbers: true,
    keep_buffer: true,
};

/// A copy of the library, with its own options.
struct Instance<'a> {
    lua: &'a Lua,
    table: Table,
    options: Arc<Mutex<Options>>,
}

impl Instance<'_> {
    fn define<R: IntoLuaMulti + 'static>(
        &self,
        name: &'static str,
        body: fn(&Lua, &mut Options, &Arguments) -> Result<R>,
    ) -> Result<()> {
        let options = self.options.clone();
        define(self.lua, &self.table, name, move |lua, args| body(lua, &mut options.lock(), &args))
    }
}

pub(super) fn library(lua: &Lua) -> Result<Table> {
    const ANY: usize = i32::MAX as usize;
    let table = lua.create_table_from([("_NAME", "cjson"), ("_VERSION", "2.1.0")])?;
    table.set("null", Value::NULL)?;
    let cjson = Instance { lua, table, options: Arc::new(Mutex::new(DEFAULTS)) };
    cjson.define("new", |lua, _, _| library(lua))?;
    cjson.define("encode", |lua, options, args| {
        lua.create_string(encode::encode(only(args)?, options)?)
    })?;
    cjson.define("decode", |lua, options, args| {
        decode::decode(lua, &only(args).and_then(|_| args.string(1))?.as_bytes(), options)
    })?;
    cjson.define("encode_sparse_array", |_, options, args| {
        Ok((
            switch(args, &mut options.sparse_convert)?,
            number(args, 2, &mut options.sparse_ratio, 0..=ANY)?,
            number(args, 3, &mut options.sparse_safe, 0..=ANY)?,
        ))
    })?;
    cjson.define("encode_max_depth", |_, options, args| {
        number(args, 1, &mut options.encode_max_depth, 1..=ANY)
    })?;
    cjson.define("decode_max_depth", |_, options, args| {
        number(args, 1, &mut options.decode_max_depth, 1..=ANY)
    })?;
    cjson.define("encode_number_precision", |_, options, args| {
        number(args, 1, &mut options.precision, 1..=14)
    })?;
    cjson
        .define("encode_keep_buffer", |_, options, args| switch(args, &mut options.keep_buffer))?;
    cjson.define("decode_invalid_numbers", |_, options, args| {
        switch(args, &mut options.decode_invalid_numbers)
    })?;
    cjson.define("encode_invalid_numbers", encode_invalid_numbers)?;
    Ok(cjson.table)
}

fn only<'a>(args: &'a Arguments) -> Result<&'a Value> {
    args.values
        .front()
        .filter(|_| args.len() == 1)
        .ok_or_else(|| args.bad(1, "expected 1 argument"))
}

/// Sets an option if there is an argument for it, and returns it.
fn number(
    args: &Arguments,
    position: usize,
    option: &mut usize,
    range: RangeInclusive<usize>,
) -> Result<usize> {
    let value = args.integer_or(position, *option as i64)? as usize;
    if !range.contains(&value) {
        let (min, max) = range.into_inner();
        return Err(args.bad(1, format_args!("expected integer between {min} and {max}")));
    }
    *option = value;
    Ok(value)
}

/// Sets an option if there is an argument, and returns it.
fn switch(args: &Arguments, option: &mut bool) -> Result<bool> {
    *option = match args.get(1) {
        None => *option,
        Some(Value::Boolean(on)) => *on,
        Some(_) => match args.string(1)?.to_string_lossy().as_str() {
            "on" => true,
            "off" => false,
            other => return Err(args.bad(1, format_args!("invalid option '{other}'"))),
        },
    };
    Ok(*option)
}

fn encode_invalid_numbers(lua: &Lua, options: &mut Options, args: &Arguments) -> Result<Value> {
    let option = &mut options.encode_invalid_numbers;
    *option = match args.get(1) {
        None => *option,
        Some(Value::String(word)) if word == "null" => InvalidNumbers::Null,
        Some(_) if switch(args, &mut false)? => InvalidNumbers::Write,
        Some(_) => InvalidNumbers::Refuse,
    };
    Ok(match *option {
        InvalidNumbers::Null => Value::String(lua.create_string("null")?),
        other => Value::Boolean(other == InvalidNumbers::Write),
    })
}
