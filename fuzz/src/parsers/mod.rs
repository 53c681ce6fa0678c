//! What must hold for each parser on any input, and sound inputs to derive others from.

mod allocation;
mod append_only;
mod bus;
mod configuration;
mod glob;
mod resp;
mod sentinel;
mod snapshot;

pub use append_only::{AOF, MANIFEST};
pub use bus::{BUS, NODES_CONF};
pub use configuration::{CONF, YAML};
pub use glob::GLOB;
pub use resp::{REPLY, REQUEST};
pub use sentinel::HELLO;
pub use snapshot::{RDB, RESTORE};
use standfast_core::resp::encode_request;
use standfast_core::words;

/// Inputs have a few kilobytes, so a larger block is for a length that was only declared.
const MAX_ALLOCATION: usize = 16 << 20;

/// A parser under test.
pub struct Parser {
    /// Inputs that it accepts.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Panics if it mishandles an input, and otherwise says whether it accepted that.
    check: fn(&[u8]) -> bool,
}

impl Parser {
    /// Panics if the parser mishandles `input`, and otherwise says whether it accepted that.
    pub fn accepts(&self, input: &[u8]) -> bool {
        let (accepted, largest) = allocation::largest_during(|| (self.check)(input));
        assert!(largest <= MAX_ALLOCATION, "{largest} bytes were allocated at once");
        accepted
    }
}

fn split(line: &str) -> Vec<Vec<u8>> {
    words::split(line.as_bytes()).unwrap()
}

/// Each line as a request.
fn requests(lines: &str) -> Vec<u8> {
    let mut encoded = Vec::new();
    lines.lines().for_each(|line| encode_request(&mut encoded, &split(line)));
    encoded
}

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}
