//! Gives every parser damaged copies of sound input, and holds it to what the fuzzers do.
//!
//! Each case follows from its number, so a failure repeats.

#[allow(unreachable_pub, reason = "the fuzz targets use them")]
#[path = "../fuzz/src/parsers/mod.rs"]
mod parsers;

use std::panic;

use fastrand::Rng;
use parsers::Parser;

/// What lengths and counts go wrong at, in binary and as text.
const EDGES: [&[u8]; 12] = [
    b"\0",
    b"\x7f",
    b"\x80",
    b"\xff",
    b"\x7f\xff\xff\xff",
    b"\x80\x7f\xff\xff\xff",
    b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff",
    b"0",
    b"-1",
    b"2147483647",
    b"9223372036854775807",
    b"18446744073709551615",
];

fn damage(random: &mut Rng, samples: &[Vec<u8>]) -> Vec<u8> {
    let mut input = random.choice(samples).unwrap().clone();
    for _ in 0..random.u8(1..4) {
        let (donor, byte) = (random.choice(samples).unwrap(), [random.u8(..)]);
        let borrowed = &donor[random.usize(..donor.len())..];
        let (removed, added) = match random.u8(..5) {
            0 => (random.usize(1..9), &[][..]),
            1 => (1, &byte[..]),
            2 => (1, &borrowed[..1]),
            3 => (0, &borrowed[..borrowed.len().min(random.usize(1..40))]),
            _ => (random.usize(..5), random.choice(EDGES).unwrap()),
        };
        let at = random.usize(..=input.len());
        input.splice(at..input.len().min(at + removed), added.iter().copied());
    }
    input
}

fn exercise(parser: &Parser, cases: u64) {
    let accepts = |input: &[u8]| {
        let outcome = panic::catch_unwind(|| parser.accepts(input));
        outcome.unwrap_or_else(|_| panic!("the input was b\"{}\"", input.escape_ascii()))
    };
    let samples = (parser.samples)();
    samples.iter().for_each(|it| assert!(accepts(it), "refused b\"{}\"", it.escape_ascii()));
    let accepted = (0..cases).filter(|&case| accepts(&damage(&mut Rng::with_seed(case), &samples)));
    assert!((1..cases as usize).contains(&accepted.count()), "the damage is too heavy or light");
}

macro_rules! tests {
    ($($name:ident: $parser:ident, $cases:literal;)+) => {$(
        #[test]
        fn $name() {
            exercise(&parsers::$parser, $cases);
        }
    )+};
}

tests! {
    requests: REQUEST, 2000;
    replies: REPLY, 5000;
    globs: GLOB, 5000;
    snapshots: RDB, 1000;
    restore_payloads: RESTORE, 3000;
    append_only_files: AOF, 500;
    manifests: MANIFEST, 500;
    bus_frames: BUS, 200;
    nodes_conf: NODES_CONF, 500;
    hellos_and_info: HELLO, 100;
    conf_files: CONF, 150;
    yaml_files: YAML, 150;
}
