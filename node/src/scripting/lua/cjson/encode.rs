//! Lua values as JSON.

use mlua::{Result, Table, Value};

use super::super::native::{MAX_DEPTH, array_shape, as_number, fail, type_name};
use super::super::run::Allowance;
use super::{InvalidNumbers, Options};

pub(super) fn encode(value: &Value, options: &Options) -> Result<Vec<u8>> {
    let mut encoder =
        Encoder { out: Vec::with_capacity(128), options, allowance: Allowance::new() };
    encoder.value(value, 0)?;
    Ok(encoder.out)
}

fn cannot(kind: &str, why: &str) -> mlua::Error {
    fail(format_args!("Cannot serialise {kind}: {why}"))
}

struct Encoder<'a> {
    out: Vec<u8>,
    options: &'a Options,
    allowance: Allowance,
}

impl Encoder<'_> {
    fn text(&mut self, text: &str) {
        self.out.extend_from_slice(text.as_bytes());
    }

    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.allowance.step(self.out.len())?;
        match value {
            _ if value.is_nil() || value.is_null() => self.text("null"),
            Value::Boolean(truth) => self.text(if *truth { "true" } else { "false" }),
            Value::String(string) => self.string(&string.as_bytes()),
            Value::Table(table) => self.table(table, depth + 1)?,
            _ => self.number(
                as_number(value).ok_or_else(|| cannot(type_name(value), "type not supported"))?,
            )?,
        }
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) {
        self.text("\"");
        for &byte in bytes {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                8 => self.text("\\b"),
                12 => self.text("\\f"),
                b'\t' => self.text("\\t"),
                b'\n' => self.text("\\n"),
                b'\r' => self.text("\\r"),
                ..0x20 | 0x7f => self.text(&format!("\\u{byte:04x}")),
                _ => self.out.push(byte),
            }
        }
        self.text("\"");
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match self.options.encode_invalid_numbers {
            _ if number.is_finite() => {
                self.text(&significant_digits(number, self.options.precision))
            }
            InvalidNumbers::Refuse => return Err(cannot("number", "must not be NaN or Inf")),
            InvalidNumbers::Null => self.text("null"),
            InvalidNumbers::Write => self.text(&number.to_string().to_lowercase()),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.options.encode_max_depth.min(MAX_DEPTH) {
            return Err(fail(format_args!("Cannot serialise, excessive nesting ({depth})")));
        }
        let Some(len) = self.array_len(table)? else { return self.object(table, depth) };
        for index in 1..=len {
            self.text(if index == 1 { "[" } else { "," });
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.text("]");
        Ok(())
    }

    /// The length of a table that is to be an array. An empty table is an object.
    fn array_len(&self, table: &Table) -> Result<Option<usize>> {
        let Some((items @ 1.., len)) = array_shape(table)? else { return Ok(None) };
        let Options { sparse_ratio: ratio, sparse_safe: safe, sparse_convert, .. } = *self.options;
        match ratio > 0 && len > safe.max(items * ratio) {
            false => Ok(Some(len)),
            true if sparse_convert => Ok(None),
            true => Err(cannot("table", "excessively sparse array")),
        }
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        let mut separator = "";
        self.text("{");
        table.for_each(|key: Value, value: Value| {
            self.text(std::mem::replace(&mut separator, ","));
            if let Value::String(name) = &key {
                self.string(&name.as_bytes());
            } else {
                let unfit = || cannot(type_name(&key), "table key must be a number or string");
                self.text("\"");
                self.number(as_number(&key).ok_or_else(unfit)?)?;
                self.text("\"");
            }
            self.text(":");
            self.value(&value, depth)
        })?;
        self.text("}");
        Ok(())
    }
}

/// A finite number as C's `%g` writes it.
fn significant_digits(number: f64, precision: usize) -> String {
    if number.fract() == 0.0 && number.abs() < 10f64.powi(precision as i32) {
        return number.to_string();
    }
    let trim = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
            .to_owned()
    };
    let scientific = format!("{number:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision as i32).contains(&exponent) {
        trim(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize))
    } else {
        format!("{}e{exponent:+03}", trim(mantissa))
    }
}
