//! The way in and the way out that nearly every script takes, on Lua's own stack.
//!
//! mlua guards each string and table that it makes with a protected call and a reference, which
//! costs more than most commands do. So a script's arguments, its commands and their plain replies
//! are handled here. Errors and other replies go on to `api.rs`.
//!
//! Lua raises an error by jumping over the frames in between. No frame here owns anything to drop
//! while it calls a function of Lua's that allocates.

#![allow(unsafe_code, reason = "mlua's safe functions cost too much here")]

use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::{Function, Lua, Table, ffi};
use standfast_core::command::Args;
use standfast_core::number::parse_integer;

use super::run;
use super::words::{Word, with_words};

type State = *mut ffi::lua_State;

/// Deeper replies take the other way.
const MAX_DEPTH: usize = 8;

/// Two arrays of strings.
pub(super) fn lists(lua: &Lua, lists: [Args; 2]) -> mlua::Result<(Table, Table)> {
    let size = |count: usize| c_int::try_from(count).unwrap_or(0);
    // SAFETY: the call is protected, and has room for the three values that are on the stack at once.
    unsafe {
        lua.exec_raw((), |state| {
            for items in lists {
                ffi::lua_createtable(state, size(items.len()), 0);
                for (index, item) in (1..).zip(items) {
                    push_string(state, item);
                    ffi::lua_rawseti(state, -2, index);
                }
            }
        })
    }
}

/// Makes `redis.call` or `redis.pcall`. It calls `general` for an outcome that is not a plain reply.
pub(super) fn caller(lua: &Lua, general: Function) -> mlua::Result<Function> {
    // SAFETY: the function is on top of the stack, and becomes the closure's upvalue.
    unsafe { lua.exec_raw(general, |state| ffi::lua_pushcclosure(state, call, 1)) }
}

unsafe extern "C-unwind" fn call(state: State) -> c_int {
    // SAFETY: Lua calls this as the closure that `caller` made, so the stack has the arguments and
    // room for twenty more values. Nothing writes to the reply until the next command.
    unsafe {
        if let Some(reply) = execute(state, ffi::lua_gettop(state))
            && push_reply(state, &mut &*reply, MAX_DEPTH).is_some()
        {
            return 1;
        }
        ffi::lua_settop(state, 0);
        ffi::lua_pushvalue(state, ffi::lua_upvalueindex(1));
        ffi::lua_call(state, 0, 1);
        1
    }
}

/// Runs the command, leaves its outcome in the run, and gives its reply if it succeeds.
///
/// # Safety
/// The stack must hold `count` arguments.
unsafe fn execute(state: State, count: c_int) -> Option<*const [u8]> {
    // SAFETY: a value is read only as what it is, which allocates nothing. A string lives while it
    // is on the stack.
    let word = |index| unsafe {
        match ffi::lua_type(state, index) {
            ffi::LUA_TSTRING => {
                let mut len = 0;
                let start = ffi::lua_tolstring(state, index, &mut len);
                Some(Word::String(std::slice::from_raw_parts(start.cast(), len)))
            }
            ffi::LUA_TNUMBER => Some(Word::number(ffi::lua_tonumber(state, index))),
            _ => None,
        }
    };
    run::with(|run| {
        let attempt = || with_words((1..=count).map(word), |words| run.execute(words));
        // A panic may not cross Lua's frames. mlua knows how to carry it over them.
        run.outcome = catch_unwind(AssertUnwindSafe(attempt));
        matches!(run.outcome, Ok(Ok(()))).then(|| &raw const *run.reply.as_bytes())
    })
}

/// Pushes the reply at the front of `input`, if it is made of RESP2's types and has no error in it.
///
/// # Safety
/// The stack must have room for two values, and for one more at each level of `depth`.
unsafe fn push_reply(state: State, input: &mut &[u8], depth: usize) -> Option<()> {
    let line = input.split_off(..input.iter().position(|&byte| byte == b'\n')? + 1)?;
    let [kind, text @ .., b'\r', b'\n'] = line else { return None };
    // SAFETY: each branch leaves one value, and an array holds only itself while it reads another.
    unsafe {
        match (kind, text) {
            (b'$' | b'*', b"-1") => ffi::lua_pushboolean(state, 0),
            (b':', _) => ffi::lua_pushnumber(state, parse_integer(text)? as f64),
            (b'$', _) => {
                let len = usize::try_from(parse_integer(text)?).ok()?;
                push_string(state, input.split_off(..len + 2)?.get(..len)?);
            }
            (b'+', _) => {
                ffi::lua_createtable(state, 0, 1);
                push_string(state, text);
                ffi::lua_setfield(state, -2, c"ok".as_ptr());
            }
            (b'*', _) => {
                let len = c_int::try_from(parse_integer(text)?).ok()?;
                ffi::lua_createtable(state, len, 0);
                for index in 1..=len {
                    push_reply(state, input, depth.checked_sub(1)?)?;
                    ffi::lua_rawseti(state, -2, index.into());
                }
            }
            _ => return None,
        }
    }
    Some(())
}

/// # Safety
/// The stack must have room for one value.
unsafe fn push_string(state: State, bytes: &[u8]) {
    // SAFETY: Lua copies the bytes.
    unsafe { ffi::lua_pushlstring(state, bytes.as_ptr().cast(), bytes.len()) };
}
