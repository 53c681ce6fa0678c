//! Library functions written in Rust, which take arguments and fail as Lua's own do.

use std::fmt::Display;

use mlua::{IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

/// How deeply values may nest when they are encoded or decoded.
pub(super) const MAX_DEPTH: usize = 1000;
/// No more results than this fit on Lua's stack.
pub(super) const MAX_RESULTS: usize = 7900;

/// Adds a function to a library. Its [`fail`]ures get the position of the calling line.
pub(super) fn define<R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    name: &'static str,
    body: impl Fn(&Lua, Arguments) -> Result<R> + Send + 'static,
) -> Result<()> {
    let function = lua.create_function(move |lua, values| {
        body(lua, Arguments { lua, name, values }).map_err(|error| match error {
            mlua::Error::RuntimeError(message) => fail(format_args!("{}{message}", position(lua))),
            other => other,
        })
    })?;
    library.raw_set(name, function)
}

fn position(lua: &Lua) -> String {
    let describe = |frame: &mlua::debug::Debug| {
        Some(format!("{}:{}: ", frame.source().short_src?, frame.current_line()?))
    };
    lua.inspect_stack(1, describe).flatten().unwrap_or_default()
}

/// An error that is a plain string to Lua.
pub(super) fn fail(message: impl Display) -> mlua::Error {
    mlua::Error::runtime(message)
}

/// The value of a number. mlua reports whole numbers as integers, but Lua 5.1 has only floats.
pub(super) fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// What Lua's `type` says.
pub(super) fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

/// The number of keys in a table and the highest, if all are positive integers.
pub(super) fn array_shape(table: &Table) -> Result<Option<(usize, usize)>> {
    let (mut count, mut highest) = (0, 0);
    for pair in table.pairs::<Value, Value>() {
        let (Value::Integer(index @ 1..), _) = pair? else { return Ok(None) };
        (count, highest) = (count + 1, highest.max(index as usize));
    }
    Ok(Some((count, highest)))
}

/// The arguments of a call. Positions count from 1, as in Lua's messages.
pub(super) struct Arguments<'a> {
    lua: &'a Lua,
    name: &'static str,
    pub(super) values: MultiValue,
}

impl Arguments<'_> {
    pub(super) fn len(&self) -> usize {
        self.values.len()
    }

    /// An argument, unless it is absent or nil.
    pub(super) fn get(&self, position: usize) -> Option<&Value> {
        self.values.get(position - 1).filter(|value| !value.is_nil())
    }

    pub(super) fn bad(&self, position: usize, problem: impl Display) -> mlua::Error {
        fail(format_args!("bad argument #{position} to '{}' ({problem})", self.name))
    }

    fn mistyped(&self, position: usize, expected: &str) -> mlua::Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.bad(position, format_args!("{expected} expected, got {found}"))
    }

    /// A number, or a string that spells one.
    pub(super) fn number(&self, position: usize) -> Result<f64> {
        let number = self.get(position).map(|value| self.lua.coerce_number(value.clone()));
        number.transpose()?.flatten().ok_or_else(|| self.mistyped(position, "number"))
    }

    pub(super) fn integer(&self, position: usize) -> Result<i64> {
        self.number(position).map(|number| number as i64)
    }

    pub(super) fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        self.get(position).map_or(Ok(default), |_| self.integer(position))
    }

    /// A string, or a number spelled out.
    pub(super) fn string(&self, position: usize) -> Result<LuaString> {
        let string = self.get(position).map(|value| self.lua.coerce_string(value.clone()));
        string.transpose()?.flatten().ok_or_else(|| self.mistyped(position, "string"))
    }
}
