//! Conversions between RESP and Lua values. What Lua has no type for is a table with a marker
//! field, such as `{ok = "OK"}`.

use mlua::{IntoLua, Lua, LuaString, Result, Table, Value};
use standfast_core::command::{self, Error};
use standfast_core::resp::{Frame, Protocol, Reply};

use super::native::{MAX_DEPTH, as_number};
use super::run::{self, Allowance};

struct Bytes<'a>(&'a [u8]);

impl IntoLua for Bytes<'_> {
    fn into_lua(self, lua: &Lua) -> Result<Value> {
        lua.create_string(self.0).map(Value::String)
    }
}

/// The names of the marker fields, as Lua strings that are made once.
#[derive(Clone)]
pub(super) struct Markers {
    err: LuaString,
    ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    map: LuaString,
    set: LuaString,
}

impl Markers {
    pub(super) fn new(lua: &Lua) -> Result<Self> {
        Ok(Self {
            err: lua.create_string("err")?,
            ok: lua.create_string("ok")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim_string: lua.create_string("verbatim_string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }

    /// A command's reply, as a script gets it.
    pub(super) fn read(&self, lua: &Lua, frame: &Frame, protocol: Protocol) -> Result<Value> {
        let read = |frame| self.read(lua, frame, protocol);
        let string = |bytes: &[u8]| Bytes(bytes).into_lua(lua);
        let (marker, inner) = match frame {
            Frame::Null if protocol == Protocol::Resp2 => return Ok(Value::Boolean(false)),
            Frame::Null => return Ok(Value::Nil),
            Frame::Boolean(truth) => return Ok(Value::Boolean(*truth)),
            Frame::Integer(number) => return Ok(Value::Number(*number as f64)),
            Frame::Bulk(bytes) => return string(bytes),
            Frame::Array(items) | Frame::Push(items) => {
                let table = lua.create_table_with_capacity(items.len(), 0)?;
                (1..)
                    .zip(items)
                    .try_for_each(|(index, item)| table.raw_seti(index, read(item)?))?;
                return Ok(Value::Table(table));
            }
            Frame::Simple(text) => (&self.ok, string(text.as_bytes())?),
            Frame::Error(text) => (&self.err, string(text.as_bytes())?),
            Frame::Double(number) => (&self.double, Value::Number(*number)),
            Frame::BigNumber(digits) => (&self.big_number, string(digits.as_bytes())?),
            Frame::Verbatim { format, text } => {
                let parts = [("format", Bytes(format.as_bytes())), ("string", Bytes(text))];
                (&self.verbatim_string, Value::Table(lua.create_table_from(parts)?))
            }
            Frame::Map(pairs) => {
                let table = lua.create_table_with_capacity(0, pairs.len())?;
                pairs
                    .iter()
                    .try_for_each(|(key, value)| table.raw_set(read(key)?, read(value)?))?;
                (&self.map, Value::Table(table))
            }
            Frame::Set(items) => {
                let table = lua.create_table_with_capacity(0, items.len())?;
                items.iter().try_for_each(|item| table.raw_set(read(item)?, true))?;
                (&self.set, Value::Table(table))
            }
        };
        lua.create_table_from([(marker, inner)]).map(Value::Table)
    }

    /// Writes what a script returned, unless that is an error reply.
    pub(super) fn write(&self, value: &Value, reply: &mut Reply) -> Result<command::Result> {
        if let Value::Table(table) = value
            && let Some(error) = self.error_in(table)?
        {
            return Ok(Err(error));
        }
        let (start, allowance) = (reply.mark(), Allowance::new());
        Writer { markers: self, reply, start, allowance }.value(value, 0).map(Ok)
    }

    fn error_in(&self, table: &Table) -> Result<Option<Error>> {
        let Value::String(message) = table.raw_get(&self.err)? else { return Ok(None) };
        Ok(Some(Error::new(message.to_string_lossy().trim_end_matches(['\r', '\n']))))
    }
}

struct Writer<'a> {
    markers: &'a Markers,
    reply: &'a mut Reply,
    start: usize,
    allowance: Allowance,
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        /// What C makes of a float that no integer can hold.
        const UNREPRESENTABLE: i64 = i64::MIN;
        self.allowance.step(self.reply.mark() - self.start)?;
        match value {
            Value::String(string) => self.reply.bulk(string.as_bytes()),
            Value::Boolean(truth) if run::with(|run| run.reply.is_resp3()) => {
                self.reply.boolean(*truth)
            }
            Value::Boolean(true) => self.reply.integer(1),
            Value::Table(_) if depth == MAX_DEPTH => {
                return Err(mlua::Error::runtime("reached lua stack limit"));
            }
            Value::Table(table) => self.table(table, depth + 1)?,
            other => match as_number(other) {
                Some(number) if number < i64::MAX as f64 => self.reply.integer(number as i64),
                Some(_) => self.reply.integer(UNREPRESENTABLE),
                None => self.reply.null(),
            },
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (markers, mark, mut len) = (self.markers, self.reply.mark(), 0);
        if self.scalar(table)? {
            return Ok(());
        }
        if let Value::Table(map) = table.raw_get(&markers.map)? {
            map.for_each(|key, value| {
                len += 1;
                self.value(&key, depth).and_then(|()| self.value(&value, depth))
            })?;
            self.reply.map_at(mark, len);
        } else if let Value::Table(set) = table.raw_get(&markers.set)? {
            self.reply.set(set.pairs::<Value, Value>().count());
            set.for_each(|member, _: Value| self.value(&member, depth))?;
        } else {
            for item in table.sequence_values() {
                len += 1;
                self.value(&item?, depth)?;
            }
            self.reply.array_at(mark, len);
        }
        Ok(())
    }

    /// Writes a table if it stands for a single value, and says whether it did.
    fn scalar(&mut self, table: &Table) -> Result<bool> {
        let Self { markers, reply, .. } = self;
        if let Some(error) = markers.error_in(table)? {
            reply.error(&error);
        } else if let Value::String(status) = table.raw_get(&markers.ok)? {
            reply.simple(status.as_bytes());
        } else if let Some(number) = as_number(&table.raw_get(&markers.double)?) {
            reply.double(number);
        } else if let Value::String(digits) = table.raw_get(&markers.big_number)? {
            reply.big_number(&digits.as_bytes());
        } else if let Value::Table(parts) = table.raw_get(&markers.verbatim_string)?
            && let Value::String(format) = parts.raw_get("format")?
            && let Value::String(text) = parts.raw_get("string")?
        {
            let format = format.as_bytes();
            reply.verbatim_as(
                std::array::from_fn(|at| *format.get(at).unwrap_or(&b' ')),
                &text.as_bytes(),
            );
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
