//! Numbers as Redis reads and writes them.

use std::fmt::{self, Write};

/// Reads an integer in its one canonical spelling: no `+`, spaces, leading zeros or `-0`.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits, [b'1'..=b'9', ..]) || digits.len() > 19 {
        return None;
    }
    let magnitude = digits.iter().try_fold(0u64, |sum, digit| {
        digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0'))
    })?;
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// Reads a float. `inf` is one; NaN, and a number too large or small to hold, are not.
pub fn parse_float(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let value: f64 = text.parse().ok()?;
    if value.is_normal() {
        return Some(value);
    }
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    let has_magnitude = mantissa.bytes().any(|byte| matches!(byte, b'1'..=b'9'));
    let out_of_range = (value.is_infinite() || value == 0.0) && has_magnitude;
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// The shortest text that reads back as the same float, laid out as Redis 7.2 does it.
#[derive(Clone, Copy, Default)]
pub struct FloatText {
    bytes: [u8; 32],
    len: usize,
}

impl FloatText {
    /// Formats `value`.
    pub fn new(value: f64) -> Self {
        let mut text = Self::default();
        text.format(value).expect("a float takes at most 32 bytes");
        text
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).expect("only strings were written")
    }

    /// The text.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    fn format(&mut self, value: f64) -> fmt::Result {
        if value.is_nan() {
            return self.write_str("nan");
        }
        if value == 0.0 || value.is_infinite() {
            return write!(self, "{value}");
        }
        if value.fract() == 0.0 && value.abs() <= (i64::MAX / 2) as f64 {
            return self.write_str(itoa::Buffer::new().format(value as i64));
        }
        let mut scientific = Self::default();
        write!(scientific, "{value:e}")?;
        let (mantissa, exponent) = scientific.as_str().split_once('e').ok_or(fmt::Error)?;
        let exponent: i32 = exponent.parse().map_err(|_| fmt::Error)?;
        let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
        let decimals = digits - 1 - exponent;
        let plain = if decimals <= 0 { -decimals < 8 } else { decimals < 7 || exponent.abs() < 4 };
        if plain { write!(self, "{value}") } else { write!(self, "{mantissa}e{exponent:+}") }
    }
}

impl Write for FloatText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len + text.len();
        self.bytes.get_mut(self.len..end).ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.len = end;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_canonical_integers_are_integers() {
        for number in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(number.to_string().as_bytes()), Some(number));
        }
        for text in ["", "-", "-0", "01", "+1", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_out_of_range_are_refused() {
        assert_eq!(parse_float(b"-inf"), Some(f64::NEG_INFINITY));
        assert_eq!(parse_float(b"0e5"), Some(0.0));
        for text in ["", "nan", " 1", "1e400", "1e-400", "1x"] {
            assert_eq!(parse_float(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_print_as_in_redis() {
        for text in ["0", "-0", "inf", "-inf", "3", "0.1", "-1.5", "1e+30", "1.5e-7", "0.00001"] {
            assert_eq!(FloatText::new(text.parse().unwrap()).as_str(), text);
        }
    }

    proptest::proptest! {
        #[test]
        fn printed_floats_read_back(bits: u64) {
            let value = f64::from_bits(bits);
            proptest::prop_assume!(!value.is_nan());
            assert_eq!(parse_float(FloatText::new(value).as_bytes()), Some(value));
        }
    }
}
