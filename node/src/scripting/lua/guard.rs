//! Checks in front of the standard functions that could write to a frozen table, or that some
//! arguments crash or stall.
//!
//! They are C functions that go on to the original in the same call frame. So they cost next to
//! nothing, and the original's errors still name the script's line.

#![allow(unsafe_code, reason = "mlua's safe functions cannot share a call frame")]

use std::ffi::{CStr, c_int};

use mlua::{Function, Lua, Table, ffi};

type State = *mut ffi::lua_State;

/// Matching recurses once for each quantifier and capture, with no limit of its own.
const MAX_PATTERN_DEPTH: usize = 1000;

pub(super) fn install(lua: &Lua) -> mlua::Result<()> {
    let guards: [(&str, &[&str], ffi::lua_CFunction); 6] = [
        ("_G", &["rawset", "setmetatable"], unless_frozen),
        ("table", &["insert"], unless_frozen_or_far_ahead),
        ("_G", &["unpack"], unless_too_many),
        ("string", &["gfind", "gmatch", "gsub", "match"], unless_too_complex),
        ("string", &["find"], unless_too_complex_or_plain),
        ("string", &["rep"], once_if_empty),
    ];
    for (library, names, guard) in guards {
        let library: Table = lua.globals().get(library)?;
        for &name in names {
            let original: Function = library.get(name)?;
            // SAFETY: the original is on top of the stack, and becomes the closure's upvalue.
            let guarded: Function =
                unsafe { lua.exec_raw(original, |state| ffi::lua_pushcclosure(state, guard, 1)) }?;
            library.set(name, guarded)?;
        }
    }
    Ok(())
}

/// Raises `problem`, or else runs the original.
///
/// # Safety
/// `state` must be running a closure that [`install`] made, whose frames own nothing to drop.
unsafe fn proceed(state: State, problem: Option<&CStr>) -> c_int {
    // SAFETY: the upvalue is a C function that has no upvalues of its own, so it can run in this
    // frame. A C function always has room for a few more values on the stack.
    unsafe {
        match (problem, ffi::lua_tocfunction(state, ffi::lua_upvalueindex(1))) {
            (None, Some(original)) => original(state),
            _ => {
                ffi::lua_pushstring(state, problem.unwrap_or_default().as_ptr());
                ffi::lua_error(state)
            }
        }
    }
}

unsafe extern "C-unwind" fn unless_frozen(state: State) -> c_int {
    // SAFETY: Lua calls this as `proceed` requires. The lookup pushes a value only if it finds one.
    unsafe {
        let frozen = ffi::lua_gettop(state) > 0
            && ffi::luaL_getmetafield(state, 1, c"__frozen".as_ptr()) != ffi::LUA_TNIL;
        proceed(state, frozen.then_some(c"Attempt to modify a readonly table"))
    }
}

/// `table.insert` shifts each index from its position on, whether it is in use or not.
unsafe extern "C-unwind" fn unless_frozen_or_far_ahead(state: State) -> c_int {
    // SAFETY: Lua calls this as `proceed` requires.
    unsafe {
        if ffi::lua_gettop(state) == 3 && (ffi::luaL_checkinteger(state, 2) as c_int) < -0xffff {
            proceed(state, Some(c"position out of bounds"))
        } else {
            unless_frozen(state)
        }
    }
}

/// `unpack` counts its results in an `int`, which can overflow.
unsafe extern "C-unwind" fn unless_too_many(state: State) -> c_int {
    // SAFETY: Lua calls this as `proceed` requires, and the type is checked before the length.
    unsafe {
        ffi::luaL_checktype(state, 1, ffi::LUA_TTABLE);
        let first = ffi::luaL_optinteger(state, 2, 1) as c_int;
        let last = ffi::luaL_optinteger(state, 3, ffi::lua_objlen(state, 1) as _) as c_int;
        let overflows =
            i64::from(last) - i64::from(first) >= i64::from(c_int::MAX) || last == c_int::MAX;
        proceed(state, overflows.then_some(c"too many results to unpack"))
    }
}

unsafe extern "C-unwind" fn unless_too_complex(state: State) -> c_int {
    // SAFETY: Lua calls this as `proceed` requires. The pattern lives while it is on the stack.
    unsafe {
        let mut len = 0;
        let start = ffi::luaL_checklstring(state, 2, &mut len);
        let pattern = std::slice::from_raw_parts(start.cast::<u8>(), len);
        let too_deep = len > MAX_PATTERN_DEPTH
            && pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count() > MAX_PATTERN_DEPTH;
        proceed(state, too_deep.then_some(c"pattern too complex"))
    }
}

unsafe extern "C-unwind" fn unless_too_complex_or_plain(state: State) -> c_int {
    // SAFETY: Lua calls this as `proceed` requires.
    unsafe {
        if ffi::lua_toboolean(state, 4) != 0 {
            proceed(state, None)
        } else {
            unless_too_complex(state)
        }
    }
}

/// No memory limit would stop the empty string from being repeated billions of times.
unsafe extern "C-unwind" fn once_if_empty(state: State) -> c_int {
    // SAFETY: Lua calls this as `proceed` requires, and there is room for one more value.
    unsafe {
        let mut len = 0;
        ffi::luaL_checklstring(state, 1, &mut len);
        if len == 0 && ffi::lua_isnumber(state, 2) != 0 {
            ffi::lua_settop(state, 1);
            ffi::lua_pushnumber(state, 1.0);
        }
        proceed(state, None)
    }
}
