//! The arithmetic of `INCRBYFLOAT` and `HINCRBYFLOAT`.

use standfast_core::command::{Error, Result};

pub(crate) fn parse(text: &[u8]) -> Option<f64> {
    standfast_core::number::parse_float(text)
}

pub(crate) fn sum(a: f64, b: f64) -> Result<String> {
    let sum = Some(a + b).filter(|sum| sum.is_finite());
    Ok(sum.ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))?.to_string())
}
