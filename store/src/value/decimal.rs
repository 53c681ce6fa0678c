//! The arithmetic of `INCRBYFLOAT` and `HINCRBYFLOAT`.
//!
//! Redis on x86 adds 80-bit floats and prints 17 decimals, which hides the error in 0.1 + 0.2. The
//! same is done here in software, so that every processor gives those results.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};
use standfast_core::command::{Error, Result};

/// Longer texts are refused. The largest number takes 4,933 digits.
const MAX_TEXT: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
const SCALE: u128 = 10u128.pow(DECIMALS as u32);

/// A number other than NaN.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Decimal(X87DoubleExtended);

impl Decimal {
    pub(crate) fn is_finite(self) -> bool {
        self.0.is_finite()
    }
}

/// Reads a decimal or hexadecimal float, or an infinity. One too large or small to hold is refused.
pub(crate) fn parse(text: &[u8]) -> Option<Decimal> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT)?;
    let mut text = text.to_ascii_lowercase();
    match text.strip_prefix(['+', '-']).unwrap_or(&text) {
        "inf" | "infinity" => {
            let infinity = X87DoubleExtended::INFINITY;
            return Some(Decimal(if text.starts_with('-') { -infinity } else { infinity }));
        }
        hex if hex.starts_with("0x") && hex.is_ascii() => {
            text += if hex.contains('p') { "" } else { "p0" };
        }
        // The standard parser is strict about the grammar, where the other is lenient.
        _ => _ = text.parse::<f64>().ok().filter(|number| !number.is_nan())?,
    }
    let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
    (parsed.value.is_finite() && !vanished).then_some(Decimal(parsed.value))
}

/// The sum as text, without an exponent or trailing zeros.
pub(crate) fn sum(a: Decimal, b: Decimal) -> Result<String> {
    let sum = (a.0 + b.0).value;
    if !sum.is_finite() {
        return Err(Error::fixed("ERR increment would produce NaN or Infinity"));
    }
    let bits = sum.to_bits();
    let (mantissa, exponent) = (bits as u64, (bits >> 64 & 0x7fff) as i32 - 16_383 - 63);
    let print = if exponent < 0 { fractional } else { whole };
    let digits = print(mantissa, exponent.unsigned_abs());
    Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
}

/// `mantissa / 2^shift`, rounded to the nearest last decimal, and to an even one in a tie.
fn fractional(mantissa: u64, shift: u32) -> String {
    // The product has at most 121 bits, so any greater shift gives zero too.
    let (exact, shift) = (u128::from(mantissa) * SCALE, shift.min(127));
    let scaled = (exact + (1 << (shift - 1)) - 1 + (exact >> shift & 1)) >> shift;
    let text = format!("{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `mantissa * 2^shift`, in full.
fn whole(mantissa: u64, mut shift: u32) -> String {
    // Groups of `DECIMALS` digits, lowest first.
    let mut groups = vec![u128::from(mantissa) % SCALE, u128::from(mantissa) / SCALE];
    while shift > 0 {
        let (step, mut carry) = (shift.min(48), 0);
        for group in &mut groups {
            let product = (*group << step) + carry;
            (*group, carry) = (product % SCALE, product / SCALE);
        }
        groups.extend((carry > 0).then_some(carry));
        shift -= step;
    }
    let groups: Vec<_> = groups.iter().rev().map(|group| format!("{group:0DECIMALS$}")).collect();
    groups.concat().trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_are_those_of_redis() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("1e20", "0", "100000000000000000000"),
            ("1e30", "1", "1000000000000000000024696061952"),
            ("1000", "0.1", "1000.09999999999999998"),
            ("-1e-30", "0", "0"),
            ("0x10", "-.5", "15.5"),
            ("-5.", "+2E1", "15"),
        ] {
            let [a, b] = [a, b].map(|text| parse(text.as_bytes()).unwrap());
            assert_eq!(sum(a, b).unwrap(), expected);
        }
    }

    #[test]
    fn what_is_no_number_or_out_of_range_is_refused() {
        let huge = "1e99999999999999999999";
        for text in ["", " 1", "1e", ".", "nan", "--1", "0x", "0x1p", "1e5000", "1e-5000", huge] {
            assert!(parse(text.as_bytes()).is_none(), "{text:?}");
        }
        let largest = parse(b"1e4932").unwrap();
        assert!(sum(largest, largest).is_err());
    }

    proptest::proptest! {
        #[test]
        fn no_text_makes_it_panic(text in "[-+]?(0x)?[0-9a-f.]{0,24}([ep][-+]?[0-9]{0,12})?") {
            if let Some(number) = parse(text.as_bytes()) {
                let printed = sum(number, parse(b"0").unwrap()).unwrap();
                proptest::prop_assert!(parse(printed.as_bytes()).is_some());
            }
        }
    }
}
