//! Replies made of `field:value` lines.

use std::collections::BTreeMap;
use std::str::FromStr;

/// The fields of `INFO` or `CLUSTER INFO`.
#[derive(Clone, Debug, Default)]
pub struct Info(BTreeMap<String, String>);

impl Info {
    /// Reads the fields, and skips every other line.
    pub fn parse(text: &str) -> Self {
        text.lines().filter_map(|line| line.split_once(':')).collect()
    }

    /// The value of a field.
    pub fn get(&self, field: &str) -> Option<&str> {
        self.0.get(field).map(String::as_str)
    }

    /// The value of a field, if it is a `T`.
    pub fn parsed<T: FromStr>(&self, field: &str) -> Option<T> {
        self.get(field)?.parse().ok()
    }

    /// The fields such as `slave0:ip=a,port=1`: their numbers, and their values as fields.
    pub fn numbered(&self, prefix: &str) -> impl Iterator<Item = (u32, Self)> {
        self.0.iter().filter_map(move |(name, value)| {
            let number = name.strip_prefix(prefix)?.parse().ok()?;
            Some((number, value.split(',').filter_map(|pair| pair.split_once('=')).collect()))
        })
    }

    /// `standalone`, `sentinel` or `cluster`.
    pub fn mode(&self) -> &str {
        self.get("redis_mode").or(self.get("server_mode")).unwrap_or("standalone")
    }

    /// How many keys all databases hold.
    pub fn keys(&self) -> u64 {
        self.databases().fold(0, |sum, (_, keys)| sum.saturating_add(keys))
    }

    /// The databases with keys, and how many.
    pub(super) fn databases(&self) -> impl Iterator<Item = (u32, u64)> {
        self.numbered("db").filter_map(|(db, fields)| Some((db, fields.parsed("keys")?)))
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Info {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(fields: I) -> Self {
        Self(fields.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}
