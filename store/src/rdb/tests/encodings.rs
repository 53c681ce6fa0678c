//! The encodings that only others write.

use super::*;
use crate::rdb::packed::{Element, Listpack, Packing};

/// A type, then `before`, then a string of under 64 bytes.
fn packed(kind: u8, before: &[u8], string: &[u8]) -> Vec<u8> {
    [&[kind], before, &[string.len() as u8], string].concat()
}

fn listpack(words: &str) -> Vec<u8> {
    let mut pack = Listpack::new();
    words.split_whitespace().for_each(|word| pack.string(word.as_bytes()));
    pack.finish()
}

fn ziplist(elements: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut previous) = (Vec::new(), 0);
    for element in elements {
        body.push(previous as u8);
        body.extend_from_slice(element);
        previous = element.len() + 1;
    }
    let [size, tail] = [body.len() + 11, body.len() + 10 - previous].map(|n| n as u32);
    [&size.to_le_bytes()[..], &tail.to_le_bytes(), &[elements.len() as u8, 0], &body, &[0xff]]
        .concat()
}

/// A stream whose one entry, `1-1`, is pending for consumer `c` of group `g`.
pub(super) fn stream(kind: u8) -> Vec<u8> {
    let (id, time) = (StreamId { ms: 1, seq: 1 }.to_bytes(), 9i64.to_le_bytes());
    let since = |first: u8, bytes: &[u8]| if kind >= first { bytes.to_vec() } else { Vec::new() };
    [
        &packed(kind, &[1], &id)[..],
        &packed(0, &[], &listpack("1 1 1 a 0 3 0 -1 gone 4 2 0 0 b 4"))[1..],
        &[1, 1, 1],
        &since(19, &[1, 1, 1, 0, 2]),
        b"\x01\x01g\x01\x01",
        &since(19, &[2]),
        &[&[1], &id[..], &time, b"\x03\x01\x01c", &time].concat(),
        &since(21, &time),
        &[&[1], &id[..]].concat(),
        &since(27, &[0]),
        &since(26, b"\x3c\x0a\x01\x01p\x00\x05\x02"),
    ]
    .concat()
}

/// Values with the version that they come from, and what they hold.
pub(super) fn samples() -> Vec<(u16, Vec<u8>, &'static str)> {
    let numbers = ziplist(&[
        b"\xf1",
        b"\xfe\xff",
        b"\xc0\x00\x80",
        b"\xf0\xff\xff\x7f",
        b"\xd0\x00\x00\x00\x80",
        b"\xe0\x00\x00\x00\x00\x01\x00\x00\x00",
        b"\x40\x01a",
        b"\x80\x00\x00\x00\x01b",
    ]);
    let pair = ziplist(&[b"\x01a", b"\x031.5"]);
    let (triples, earliest) = (listpack("a 1 70 b 2 0"), 70i64.to_le_bytes());
    let expiring = "hash a=1@70 b=2";
    let none = (-1i64).to_le_bytes();
    vec![
        (1, b"\x00\xc1\x00\x80".to_vec(), "string -32768"),
        (1, b"\x00\xc3\x05\x07\x01ab\x60\x01".to_vec(), "string abababa"),
        (8, b"\x00\x81\0\0\0\0\0\0\0\x01a".to_vec(), "string a"),
        (1, b"\x03\x03\x01a\x031.5\x01b\xfe\x01c\xff".to_vec(), "zset c=-inf a=1.5 b=inf"),
        (2, packed(9, &[], b"\x02\x01a\x01\x02x??\x01b\xfe\x01\0\0\0\0y\xff"), "hash a=x b=y"),
        (2, packed(10, &[], &numbers), "list 0 -1 -32768 8388607 -2147483648 4294967296 a b"),
        (2, packed(11, &[], b"\x02\0\0\0\x02\0\0\0\xff\xff\x07\x00"), "set -1 7"),
        (2, packed(12, &[], &pair), "zset a=1.5"),
        (4, packed(13, &[], &pair), "hash a=1.5"),
        (7, packed(14, &[1], &pair), "list a 1.5"),
        (10, packed(16, &[], &listpack("a 1 2 b")), "hash 2=b a=1"),
        (10, packed(17, &[], &listpack("a 1 b inf")), "zset a=1 b=inf"),
        (10, packed(18, b"\x02\x01\x03big\x02", &listpack("a -5000")), "list big a -5000"),
        (11, packed(20, &[], &listpack("a 1")), "set 1 a"),
        (12, b"\x16\x02\x40\x46\x01a\x011\x00\x01b\x012".to_vec(), expiring),
        (12, packed(23, &[], &triples), expiring),
        (12, [&[24], &earliest[..], b"\x02\x01\x01a\x011\x00\x01b\x012"].concat(), expiring),
        (12, packed(25, &earliest, &triples), expiring),
        (80, [b"\x16\x02\x01a\x011", &earliest[..], b"\x01b\x012", &none].concat(), expiring),
        (9, stream(15), "stream 1-1/0-0/1 1-1 a=b g:1-1:Some(1) c@9 1-1>c*3@9"),
        (10, stream(19), "stream 1-1/1-0/2 1-1 a=b g:1-1:Some(2) c@9 1-1>c*3@9"),
        (11, stream(21), "stream 1-1/1-0/2 1-1 a=b g:1-1:Some(2) c@9 1-1>c*3@9"),
        (13, stream(26), "stream 1-1/1-0/2 1-1 a=b g:1-1:Some(2) c@9 1-1>c*3@9"),
        (14, stream(27), "stream 1-1/1-0/2 1-1 a=b g:1-1:Some(2) c@9 1-1>c*3@9"),
    ]
}

#[test]
fn every_encoding_is_read() {
    for (version, body, expected) in samples() {
        assert_eq!(decode(version, &body), expected, "type {}", body[0]);
    }
}

#[test]
fn opcodes_apply_to_the_next_key_only() {
    let file = b"REDIS0004\xfa\x01x\x01y\xfe\x02\xfb\x02\x01\xf4\x01\x02\x03\
        \xfd\x02\0\0\0\xf8\x05\x00\x01a\x01v\xf9\x07\x00\xc0\x05\x01w\xff";
    let loaded = format!("{:?}", reload(file).unwrap());
    assert_eq!(loaded, r#"{"2 5": "string w", "2 a": "string v@2000"}"#);
    assert!(reload(b"VALKEY080\xff\0\0\0\0\0\0\0\0").unwrap().is_empty());
}

#[test]
fn a_listpack_holds_every_size_of_integer_and_string() {
    let edges = (0..63).flat_map(|bits| [1 << bits, (1 << bits) - 1, -1 << bits, !(1 << bits)]);
    let long = [b'x'; 16_400];
    let strings = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378].map(|len| &long[..len]);
    let expected: Vec<_> = edges.map(Element::Integer).chain(strings.map(Element::Bytes)).collect();
    let mut pack = Listpack::new();
    expected.iter().for_each(|element| pack.string(&element.to_text()));
    assert_eq!(Packing::Listpack.unpack(&pack.finish()).unwrap(), expected);
}

#[test]
fn values_that_break_the_rules_are_damage() {
    let nan = [b"\x05\x01\x01a", &f64::NAN.to_le_bytes()[..]].concat();
    for (body, damage) in [
        (b"\x02\x02\x011\xc0\x01".to_vec(), "appears twice"),
        (packed(16, &[], &listpack("a 1 a 2")), "appears twice"),
        (packed(17, &[], &listpack("a 1 a 2")), "appears twice"),
        (packed(16, &[], &listpack("a 1 b")), "lacks its value"),
        (packed(17, &[], &listpack("a nan")), "not a number"),
        (nan, "not a number"),
        (packed(23, &[], &listpack("a 1 -5")), "not a time"),
        (packed(11, &[], b"\x02\0\0\0\x02\0\0\0\x07\x00\x06\x00"), "intset is malformed"),
        (packed(18, &[1, 2], &listpack("")), "is empty"),
        (b"\x04\x00".to_vec(), "is empty"),
        (b"\x00\x01ab".to_vec(), "something follows"),
        (b"\x07".to_vec(), "module"),
        (b"\x08".to_vec(), "unknown type"),
    ] {
        let outcome = decode(12, &body);
        assert!(outcome.contains(damage), "{}: {outcome}", text(&body));
    }
}
