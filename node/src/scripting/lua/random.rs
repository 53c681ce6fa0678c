//! `math.random` on POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mlua::{Lua, Result, Table};

use super::native::{define, fail};

pub(super) fn install(lua: &Lua) -> Result<()> {
    let math: Table = lua.globals().get("math")?;
    let state = Arc::new(AtomicU64::new(fastrand::u64(..)));
    let seeded = state.clone();
    define(lua, &math, "randomseed", move |_, args| {
        seeded.store(u64::from(args.integer(1)? as u32) << 16 | 0x330e, Relaxed);
        Ok(())
    })?;
    define(lua, &math, "random", move |_, args| {
        let next = state.load(Relaxed).wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) % (1 << 48);
        state.store(next, Relaxed);
        let fraction = f64::from((next >> 17) as i32 % i32::MAX) / f64::from(i32::MAX);
        let (low, high) = match args.len() {
            0 => return Ok(fraction),
            1 => (1.0, args.number(1)?.trunc()),
            2 => (args.number(1)?.trunc(), args.number(2)?.trunc()),
            _ => return Err(fail("wrong number of arguments")),
        };
        if low > high {
            return Err(args.bad(args.len(), "interval is empty"));
        }
        Ok((fraction * (high - low + 1.0)).floor() + low)
    })
}
