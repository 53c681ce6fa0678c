//! Patterns.

use standfast_core::glob;

use super::{Parser, texts};

/// Up to this length the matcher never gives up.
const EXACT_LEN: usize = 256;

/// The matcher agrees with one that tries every way. The input is a pattern, a space and a text.
pub const GLOB: Parser = Parser {
    samples: || texts(&["h?l*o hello", "*a*b* aabab", "[^a-c][z-x\\]]\\*[ab dy*b", "**?\\ ab\\"]),
    check: |input| {
        let mut parts = input.splitn(2, |&byte| byte == b' ');
        let [pattern, text] = [(); 2].map(|()| parts.next().unwrap_or_default());
        let matches = glob::matches(pattern, text);
        if pattern.len().max(text.len()) <= EXACT_LEN {
            assert_eq!(matches, reference(pattern, text));
        }
        matches
    },
};

fn reference(mut pattern: &[u8], text: &[u8]) -> bool {
    // Whether the pattern so far matches each prefix of the text.
    let mut reached: Vec<_> = (0..=text.len()).map(|len| len == 0).collect();
    while let Some(&first) = pattern.split_off_first() {
        let (negated, ranges) = match first {
            b'*' => {
                (1..reached.len()).for_each(|len| reached[len] |= reached[len - 1]);
                continue;
            }
            b'?' => (true, Vec::new()),
            b'[' => class(&mut pattern),
            b'\\' => (false, vec![[*pattern.split_off_first().unwrap_or(&first); 2]]),
            _ => (false, vec![[first; 2]]),
        };
        let fits = |byte| ranges.iter().any(|[low, high]| (low..=high).contains(&byte)) != negated;
        let longer = text.iter().zip(&reached).map(|(byte, &before)| before && fits(byte));
        reached = [false].into_iter().chain(longer).collect();
    }
    reached[text.len()]
}

/// Takes a class, from after its `[`.
fn class(pattern: &mut &[u8]) -> (bool, Vec<[u8; 2]>) {
    let negated = pattern.strip_prefix(b"^").map(|rest| *pattern = rest).is_some();
    let mut ranges = Vec::new();
    while let Some(&byte) = pattern.split_off_first().filter(|&&byte| byte != b']') {
        let (range, len) = match **pattern {
            [escaped, ..] if byte == b'\\' => ([escaped; 2], 1),
            [b'-', end, ..] => ([byte.min(end), byte.max(end)], 2),
            _ => ([byte; 2], 0),
        };
        ranges.push(range);
        *pattern = &pattern[len..];
    }
    (negated, ranges)
}
