//! `redis.register_function`.

use mlua::{Function, Lua, Result, Table, Value};

use super::api::refuse;
use super::native::Arguments;
use super::{Compiled, run};
use crate::scripting::header::{ScriptFlags, check_name};

/// A function of a library.
#[derive(Debug)]
pub(in crate::scripting) struct Registration {
    pub(in crate::scripting) name: String,
    pub(in crate::scripting) description: Option<Vec<u8>>,
    pub(in crate::scripting) flags: ScriptFlags,
    pub(in crate::scripting) code: Compiled,
}

#[derive(Default)]
struct Parameters {
    name: Option<Vec<u8>>,
    callback: Option<Function>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

pub(super) fn register_function(lua: &Lua, args: Arguments) -> Result<()> {
    if run::with(|run| run.registered.is_none()) {
        return Err(refuse("redis.register_function can only be called on FUNCTION LOAD command"));
    }
    let Parameters { name, callback, description, flags } = match (args.len(), args.get(1)) {
        (1, Some(Value::Table(table))) => named(lua, table)?,
        (1, _) => {
            return Err(refuse(
                "calling redis.register_function with a single argument is only applicable to \
                 Lua table (representing named arguments).",
            ));
        }
        (2, _) => Parameters {
            name: Some(string(lua, &args.values[0], "first argument")?),
            callback: Some(function(&args.values[1], "second argument")?),
            ..Parameters::default()
        },
        _ => return Err(refuse("wrong number of arguments to redis.register_function")),
    };
    let name =
        name.ok_or_else(|| refuse("redis.register_function must get a function name argument"))?;
    let callback =
        callback.ok_or_else(|| refuse("redis.register_function must get a callback argument"))?;
    let name = check_name(&name).map_err(mlua::Error::external)?;
    let code = Compiled(lua.create_registry_value(callback)?);
    run::with(|run| {
        let registered = run.registered.get_or_insert_default();
        if registered.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
            return Err(refuse("Function already exists in the library"));
        }
        registered.push(Registration { name, description, flags, code });
        Ok(())
    })
}

fn named(lua: &Lua, table: &Table) -> Result<Parameters> {
    let mut parameters = Parameters::default();
    table.for_each(|key: Value, value: Value| {
        match &string(lua, &key, "named argument key given")?.to_ascii_lowercase()[..] {
            b"function_name" => {
                parameters.name = Some(string(lua, &value, "function_name argument given")?)
            }
            b"description" => {
                parameters.description = Some(string(lua, &value, "description argument given")?)
            }
            b"callback" => parameters.callback = Some(function(&value, "callback argument given")?),
            b"flags" => parameters.flags = flags(&value)?,
            _ => return Err(refuse("unknown argument given to redis.register_function")),
        }
        Ok(())
    })?;
    Ok(parameters)
}

fn string(lua: &Lua, value: &Value, what: &str) -> Result<Vec<u8>> {
    let string = lua.coerce_string(value.clone())?.map(|string| string.as_bytes().to_vec());
    string.ok_or_else(|| refuse(&format!("{what} to redis.register_function must be a string")))
}

fn function(value: &Value, what: &str) -> Result<Function> {
    let function = value.as_function().cloned();
    function.ok_or_else(|| refuse(&format!("{what} to redis.register_function must be a function")))
}

fn flags(value: &Value) -> Result<ScriptFlags> {
    let Value::Table(names) = value else {
        return Err(refuse(
            "flags argument to redis.register_function must be a table representing function flags",
        ));
    };
    let flag = |name: Result<Value>| {
        let flag = name?
            .as_string()
            .and_then(|name| ScriptFlags::named(&name.as_bytes().to_ascii_lowercase()));
        flag.ok_or_else(|| refuse("unknown flag given"))
    };
    names.sequence_values().map(flag).collect()
}
