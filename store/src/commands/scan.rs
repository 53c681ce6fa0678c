//! The arguments and the reply that `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN` share.

use standfast_core::glob;

use super::prelude::*;

/// Some clients keep a cursor in a signed integer, or start from an empty one.
pub(super) fn parse_cursor(arg: &[u8]) -> Result<u64> {
    let cursor = if arg.is_empty() { Some(0) } else { arg.text().parse::<i128>().ok() };
    let cursor = cursor.filter(|cursor| cursor.unsigned_abs() <= u64::MAX.into());
    cursor.map(|cursor| cursor as u64).ok_or(Error::fixed("ERR invalid cursor"))
}

pub(super) struct ScanOptions<'a> {
    pattern: Option<&'a [u8]>,
    pub(super) count: usize,
}

impl<'a> ScanOptions<'a> {
    /// Reads `MATCH` and `COUNT`. `other` takes a command's own option, and says whether it did.
    pub(super) fn parse(
        args: Args<'a>,
        mut other: impl FnMut(&mut Options<'a>) -> bool,
    ) -> Result<Self> {
        let (mut options, mut scan) = (Options::new(args), Self { pattern: None, count: 10 });
        while options.more() {
            if let Some(pattern) = options.value("match") {
                scan.pattern = Some(pattern);
            } else if let Some(count) = options.value("count") {
                let count = usize::try_from(count.integer()?).ok();
                scan.count = count.filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
            } else if !other(&mut options) {
                return Err(Error::SYNTAX);
            }
        }
        Ok(scan)
    }

    pub(super) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// Replies with one page of a scan. `scan` adds the strings, and returns the next cursor.
pub(super) fn reply_page(reply: &mut Reply, scan: impl FnOnce(&mut dyn FnMut(&[u8])) -> u64) {
    let (mut page, mut len) = (Reply::default(), 0);
    let cursor = scan(&mut |string| {
        page.bulk(string);
        len += 1;
    });
    reply.array(2);
    reply.bulk(itoa::Buffer::new().format(cursor));
    reply.array(len);
    reply.raw(page.as_bytes());
}
