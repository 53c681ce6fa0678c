//! Decides whether a reply of ours is the one that Redis gives.

use super::wire::{Connection, Reply};

fn has(request: &[Vec<u8>], word: &str) -> bool {
    request.iter().any(|other| other == word.as_bytes())
}

/// Whether a request has one right outcome, on the data that the oracle holds.
pub(super) fn is_defined(request: &[Vec<u8>], oracle: &mut Connection) -> bool {
    let command = &*String::from_utf8_lossy(&request[0]);
    let Some(key) = request.get(if command.ends_with("store") { 2 } else { 1 }) else {
        return true;
    };
    let has = |word| has(request, word);
    let mut ask = |command: &str, key: &[u8], rest: &[&[u8]]| {
        oracle.call(&[&[command.as_bytes(), key], rest].concat())
    };
    let mut scores = || {
        let members = ask("ZRANGE", key, &[b"0", b"-1"]).strings();
        let scores = ask("ZMSCORE", key, &Vec::from_iter(members.iter().map(Vec::as_slice)));
        Vec::from_iter(scores.items.iter().filter_map(Reply::number))
    };
    match command {
        _ if command.starts_with('z') && (command.contains("lex") || has("BYLEX")) => {
            scores().windows(2).all(|pair| pair[0] == pair[1])
        }
        // Other scores are no places, or so close together that distances tie.
        _ if command.starts_with("geo") => scores().iter().all(|score| (1e6..1e16).contains(score)),
        // Elements that tie, or are not sorted at all, keep an order only if they had one.
        "sort" | "sort_ro" if has("BY") && has("ALPHA") && has("LIMIT") => false,
        "sort" | "sort_ro" if has("BY") => {
            let is_pattern = |pair: &[Vec<u8>]| pair[0] == b"BY" && pair[1].contains(&b'*');
            !has("ALPHA") && request.windows(2).any(is_pattern)
                || ask("TYPE", key, &[]).text == b"list"
        }
        // Only Redis 8 has this option, and it is stricter about cursors than 7.2.
        "hscan" if has("NOVALUES") => request[2..].starts_with(&[b"0".to_vec()]),
        // Redis does not replicate dropping the references to an entry that is gone.
        "xdelex" if has("DELREF") => {
            let mut ids = request.iter().skip_while(|word| *word != b"IDS").skip(2);
            ids.all(|id| id.contains(&b'-') && ask("XRANGE", key, &[id, id]).items.len() == 1)
        }
        // Redis 7.2 takes only the low 32 bits of the index.
        "lset" => request.get(2).is_none_or(|index| index.len() < 10),
        // Redis 7.2 takes this count, but a replica of Redis 8 would not.
        "lrem" => !has("-9223372036854775808"),
        // If the write fails, Redis still lengthens the string, but does not tell its replicas.
        "bitfield" if has("FAIL") && ask("STRLEN", key, &[]).number() < Some(50.0) => false,
        // Redis notices only some damage to a HyperLogLog.
        "append" | "setrange" | "setbit" | "bitfield" | "bitop" => {
            request.iter().all(|key| ask("GETRANGE", key, &[b"0", b"3"]).text != b"HYLL")
        }
        _ => true,
    }
}

/// Takes out of a reply what chance, the clock or the layout in memory decides.
pub(super) fn normalise(command: &str, request: &[Vec<u8>], reply: &mut Reply) {
    if has_scores(command) {
        unsign_zeros(reply);
    }
    match command {
        _ if reply.text.starts_with(b"ERR unknown command") => {}
        // Each version of Redis 8 has its own words for a bad list of fields.
        _ if reply.text.starts_with(b"ERR") && takes_fields(command) => reply.text.truncate(3),
        _ if reply.is_error() => {}
        "keys" | "hkeys" | "hvals" | "smembers" | "sdiff" | "sinter" | "sunion" => {
            reply.items.sort()
        }
        "hgetall" => sort_pairs(&mut reply.items),
        "scan" | "sscan" | "hscan" | "zscan" => normalise_page(command, request, reply),
        "dump" | "object" | "randomkey" | "spop" | "srandmember" | "hrandfield" | "zrandmember" => {
            blank(reply);
        }
        "xpending" if request.len() > 3 => {
            reply.items.iter_mut().for_each(|row| blank(&mut row.items[2]))
        }
        "xinfo" => {
            drop_fields(
                reply,
                &["idle", "inactive", "radix-tree", "idmp-", "pids-", "iids-", "nacked-"],
            );
        }
        _ => {}
    }
}

/// Takes out of an `XPENDING` reply how often each entry was delivered.
pub(super) fn without_delivery_counts(pending: &Reply) -> Reply {
    let mut pending = pending.clone();
    pending.items.iter_mut().for_each(|row| row.items.truncate(3));
    pending
}

/// Redis keeps the sign of a zero score only once a set has left its packed form, which `SORT` or
/// a long `ZADD` can make it do early.
fn unsign_zeros(reply: &mut Reply) {
    if reply.text == b"-0" {
        reply.text.remove(0);
    }
    reply.items.iter_mut().for_each(unsign_zeros);
}

/// Leaves only the types and the lengths of arrays.
fn blank(reply: &mut Reply) {
    if reply.kind != b'_' {
        reply.text.clear();
    }
    reply.items.iter_mut().for_each(blank);
}

fn sort_pairs(items: &mut [Reply]) {
    items.as_chunks_mut::<2>().0.sort();
}

/// Only a scan that is sure to finish in one step has a page to compare.
fn normalise_page(command: &str, request: &[Vec<u8>], reply: &mut Reply) {
    let has = |word| has(request, word);
    let from_start = request[if command == "scan" { 1 } else { 2 }] == b"0";
    let [cursor, page] = &mut reply.items[..] else { return };
    if !(from_start && has("1000")) {
        blank(cursor);
        page.items.clear();
    } else if matches!(command, "scan" | "sscan") || has("NOVALUES") {
        page.items.sort();
    } else {
        sort_pairs(&mut page.items);
    }
}

/// Takes out the fields whose names start like one of `names`.
fn drop_fields(reply: &mut Reply, names: &[&str]) {
    reply.items.iter_mut().for_each(|item| drop_fields(item, names));
    let is_named = |name: &Reply| names.iter().any(|start| name.text.starts_with(start.as_bytes()));
    let kept = reply.items.chunks(2).filter(|field| !is_named(&field[0]));
    reply.items = kept.flatten().cloned().collect();
}

fn takes_fields(command: &str) -> bool {
    let signs = ["expire", "ttl", "persist", "getdel", "getex", "setex"];
    command.starts_with('h') && signs.iter().any(|sign| command.contains(sign))
}

/// Whether two replies are the same, but for a little time that may have passed between them, or
/// for a score that Redis spells with more digits than it needs.
pub(super) fn same(command: &str, a: &Reply, b: &Reply) -> bool {
    let slack = match command {
        "ttl" | "httl" | "expiretime" | "hexpiretime" => 60.0,
        "pttl" | "hpttl" | "pexpiretime" | "hpexpiretime" | "xinfo" => 60_000.0,
        "zscan" => return same_values(a, b),
        _ if has_scores(command) => return alike(a, b, &|a, b, digits| a == b && digits > 16),
        _ => return a == b,
    };
    alike(a, b, &|a, b, _| a.min(b) > 90_000.0 && (a - b).abs() <= slack)
}

/// Whether two replies differ only in how floats are spelt.
pub(super) fn same_values(a: &Reply, b: &Reply) -> bool {
    alike(a, b, &|a, b, _| a == b)
}

/// Whether two replies differ only in numbers that are `close`, given the length of the longer.
fn alike(a: &Reply, b: &Reply, close: &impl Fn(f64, f64, usize) -> bool) -> bool {
    let digits = a.text.len().max(b.text.len());
    (a.kind, a.items.len()) == (b.kind, b.items.len())
        && (a.text == b.text
            || a.number().zip(b.number()).is_some_and(|(a, b)| close(a, b, digits)))
        && a.items.iter().zip(&b.items).all(|(a, b)| alike(a, b, close))
}

fn has_scores(command: &str) -> bool {
    command.trim_start_matches('b').starts_with('z')
}
