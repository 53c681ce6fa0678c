//! Bad files give errors, and never a panic or a huge allocation.

use super::*;
use crate::rdb::Cause;

fn small_file() -> Vec<u8> {
    let mut store = Store::default();
    fill(&mut store, 4);
    save(&store)
}

#[test]
fn a_file_that_is_cut_short_says_where() {
    let file = small_file();
    for len in 0..file.len() {
        let error = reload(&file[..len]).unwrap_err();
        assert!(matches!(error.cause, Cause::Truncated) && error.offset == len as u64, "{error}");
    }
}

#[test]
fn a_change_to_any_byte_is_noticed() {
    let file = small_file();
    for index in 0..file.len() {
        let mut changed = file.clone();
        changed[index] ^= 1 << (index % 8);
        assert!(reload(&changed).is_err(), "byte {index}");
    }
}

#[test]
fn what_cannot_be_loaded_is_named_with_its_offset() {
    for (file, expected) in [
        (&b"REDIS0015"[..], "at offset 9: RDB version 15 is newer"),
        (b"#!/bin/sh\n", "at offset 9: damaged data: this is not an RDB file"),
        (b"REDIS0009\xf7", "at offset 10: this is data of a Redis module"),
        (b"REDIS0009\x07\x01k", "at offset 12: this is data of a Redis module"),
        (b"REDIS0013\xf3", "at offset 10: this is data of a Redis module"),
        (b"REDIS0014\x1c\x01k", "at offset 12: Standfast has no arrays"),
        (b"REDIS0009\xfe\x10", "at offset 11: there are keys in database 16"),
        (b"REDIS0003\x00\x01k\x01a\x00\x01k\x01b\xff", "at offset 20: damaged data: a key appears"),
    ] {
        let error = reload(file).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_declared_length_allocates_nothing() {
    let huge = b"\x81\x3f\xff\xff\xff\xff\xff\xff\xff";
    for kind in (0..=27).filter(|kind| !(6..=8).contains(kind)) {
        let body = [&[kind], &huge[..], huge, huge].concat();
        let outcome = decode(12, &body);
        assert!(outcome.contains("cut short") || outcome.contains("damaged"), "{kind}: {outcome}");
    }
    assert_eq!(
        reload(&[b"REDIS0004\xfb", &huge[..], b"\0\0\x01k\x01v\xff"].concat()).unwrap().len(),
        1
    );
    assert!(decode(12, &[b"\x00\xc3\x02", &huge[..], b"\x00a"].concat()).contains("expand"));
}

#[test]
fn a_stream_must_agree_with_itself() {
    let sound = encodings::stream(19);
    let length =
        sound.windows(9).position(|w| w == b"\xff\x01\x01\x01\x01\x01\x01\x00\x02").unwrap();
    for (index, byte, damage) in [
        (length + 1, 2, "length is not that of its entries"),
        (length + 2, 0, "beyond its last ID"),
        (length + 8, 0, "than were ever added"),
        (sound.len() - 1, 2, "not its group's to give"),
        (sound.len() - 17, 0, "has no consumer"),
    ] {
        let mut body = sound.clone();
        body[index] = byte;
        assert!(decode(10, &body).contains(damage), "{damage}: {}", decode(10, &body));
    }
}

/// The checksum is made to fit, so that the changes reach the decoders.
#[test]
fn a_mutated_value_is_refused_or_is_sound() {
    const EDGES: [u8; 10] = [0, 1, 0x3f, 0x7f, 0x80, 0x81, 0xc3, 0xf4, 0xfe, 0xff];
    let (samples, settings) = (encodings::samples(), Settings::default());
    for seed in 0..40_000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (version, mut body, _) = samples[random.usize(..samples.len())].clone();
        for _ in 0..random.u8(1..4) {
            let (at, byte) = (random.usize(..body.len()), random.u8(..));
            match random.u8(..8) {
                0 => body.insert(at, byte),
                1 => _ = body.remove(at),
                2..5 => body[at] = EDGES[usize::from(byte) % EDGES.len()],
                _ => body[at] = byte,
            }
        }
        let restore =
            |bytes: &[u8]| payload::Payload::verify(bytes)?.entry(b"k", None, &settings).ok();
        if let Some(entry) = restore(&payload::with_footer(body, Version(version))) {
            let again = restore(&payload::dump(entry.value(), &settings));
            assert_eq!(again.as_ref().map(describe), Some(describe(&entry)), "seed {seed}");
        }
    }
}
