//! Hands the checks in [`parsers`] to libFuzzer. `tests/parsers.rs` runs them on seeded input.

pub mod parsers;

use std::fs;
use std::path::Path;

/// Makes a fuzz target of one of the [`parsers`].
#[macro_export]
macro_rules! target {
    ($parser:ident) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::seed(env!("CARGO_BIN_NAME"), &$crate::parsers::$parser),
            |input| { $crate::parsers::$parser.accepts(input); }
        );
    };
}

/// Puts a parser's samples in the directory that `cargo fuzz run` takes its corpus from.
pub fn seed(target: &str, parser: &parsers::Parser) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).unwrap();
    for (index, sample) in (parser.samples)().iter().enumerate() {
        fs::write(corpus.join(format!("sample-{index}")), sample).unwrap();
    }
}
