//! Reads the `field:value` lines of `INFO` and `CLUSTER INFO`.
//!
//! [`crate::server::Report`] writes them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::str::FromStr;

use crate::address::Address;

/// The fields of `INFO` or `CLUSTER INFO`, or of one value such as `keys=1,expires=0`.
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

    /// The fields whose names start with `prefix`: the rest of each name, and its value.
    pub fn prefixed(&self, prefix: &str) -> impl Iterator<Item = (&str, &str)> {
        let from = self.0.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        from.map_while(move |(name, value)| Some((name.strip_prefix(prefix)?, value.as_str())))
    }

    /// As [`Self::prefixed`], for fields such as `cmdstat_get:calls=1,usec=2`.
    pub fn lists(&self, prefix: &str) -> impl Iterator<Item = (&str, Self)> {
        self.prefixed(prefix).map(|(name, list)| {
            (name, list.split(',').filter_map(|pair| pair.split_once('=')).collect())
        })
    }

    /// The fields such as `slave0:ip=a,port=1`, in the order of their numbers.
    pub fn numbered(&self, prefix: &str) -> impl Iterator<Item = (u32, Self)> {
        let lists = self.lists(prefix).filter_map(|(name, list)| Some((name.parse().ok()?, list)));
        lists.collect::<BTreeMap<_, _>>().into_iter()
    }

    /// `standalone`, `sentinel` or `cluster`.
    pub fn mode(&self) -> &str {
        self.get("redis_mode").or(self.get("server_mode")).unwrap_or("standalone")
    }

    /// Whether the server knows what Standfast adds to Redis's protocols.
    pub fn is_standfast(&self) -> bool {
        self.get("standfast_version").is_some()
    }

    /// How many keys all databases hold.
    pub fn keys(&self) -> u64 {
        self.databases().fold(0, |sum, (_, keys)| sum.saturating_add(keys))
    }

    /// The databases with keys, and how many.
    pub fn databases(&self) -> impl Iterator<Item = (u32, u64)> {
        self.numbered("db").filter_map(|(db, fields)| Some((db, fields.parsed("keys")?)))
    }

    /// How much of the replication stream the server has applied, or has produced as a master.
    pub fn offset(&self) -> Option<u64> {
        self.parsed("slave_repl_offset").or_else(|| self.parsed("master_repl_offset"))
    }

    /// The master that a replica names.
    pub fn master(&self) -> Option<Address> {
        Some(Address::new(self.get("master_host")?, self.parsed("master_port")?))
    }

    /// Whether a replica is receiving its master's stream.
    pub fn is_linked(&self) -> bool {
        self.get("master_link_status") == Some("up")
    }

    /// The replicas that the server lists, each with its fields.
    pub fn replicas(&self) -> impl Iterator<Item = (Address, Self)> {
        self.numbered("slave").filter_map(|(_, fields)| Some((fields.address()?, fields)))
    }

    /// The address in a description that has `ip` and `port` fields.
    pub fn address(&self) -> Option<Address> {
        Some(Address::new(self.get("ip")?, self.parsed("port")?))
    }
}

impl<'a> FromIterator<(&'a str, &'a str)> for Info {
    fn from_iter<I: IntoIterator<Item = (&'a str, &'a str)>>(fields: I) -> Self {
        Self(fields.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Info {
        Info::parse(&text.replace(' ', "\r\n"))
    }

    #[test]
    fn headings_are_skipped_and_a_value_may_hold_a_colon() {
        let info = parse("#Replication master_host:::1 master_port:7");
        assert_eq!(info.prefixed("").count(), 2);
        assert_eq!(info.master(), Some(Address::new("::1", 7)));
    }

    #[test]
    fn replicas_come_in_their_order_and_malformed_ones_are_skipped() {
        let info = parse(
            "slave2:ip=a,port=2 slave10:ip=a,port=10 slave11:ip=a,port=no slave_x:ip=a,port=1",
        );
        assert_eq!(info.replicas().map(|(address, _)| address.port).collect::<Vec<_>>(), [2, 10]);
    }

    #[test]
    fn keys_are_summed_over_the_databases() {
        assert_eq!(parse("db0:keys=2,expires=1 db3:keys=5 dbfilename:keys=9").keys(), 7);
    }
}
