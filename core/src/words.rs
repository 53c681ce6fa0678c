//! Lines of quoted words: the syntax of inline commands and of configuration files.

use std::fmt::Write;

/// A quote is left open, or is closed in the middle of a word.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits a line at white space. `"..."` takes C-style escapes, and `'...'` only `\'`.
pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let bare = rest.iter().position(|b| b.is_ascii_whitespace() || matches!(b, b'"' | b'\''));
        let (word, after) = rest.split_at(bare.unwrap_or(rest.len()));
        let mut word = word.to_vec();
        rest = match after {
            [quote @ (b'"' | b'\''), quoted @ ..] => unquote(*quote, quoted, &mut word)?,
            _ => after,
        }
        .trim_ascii_start();
        words.push(word);
    }
    Ok(words)
}

/// Appends to `word` what stands before the closing quote, and returns what follows it.
fn unquote<'a>(
    quote: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return Err(UnbalancedQuotes),
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if let Some(byte) = hex(*high, *low) => {
                (byte, rest)
            }
            (b'"', [b'\\', escape, rest @ ..]) => (unescape(*escape), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                let ends_word = rest.first().is_none_or(u8::is_ascii_whitespace);
                return ends_word.then_some(rest).ok_or(UnbalancedQuotes);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn hex(high: u8, low: u8) -> Option<u8> {
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

const ESCAPES: [(u8, u8); 5] = [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'b', 8), (b'a', 7)];

fn unescape(letter: u8) -> u8 {
    ESCAPES.iter().find(|(name, _)| *name == letter).map_or(letter, |(_, byte)| *byte)
}

/// Writes a word in double quotes and printable ASCII, so that [`split`] reads it back.
pub fn quote(word: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in word {
        match ESCAPES.iter().find(|(_, escaped)| *escaped == byte) {
            Some((name, _)) => text.extend(['\\', char::from(*name)]),
            None if matches!(byte, b'"' | b'\\') => text.extend(['\\', char::from(byte)]),
            None if matches!(byte, b' '..=b'~') => text.push(char::from(byte)),
            None => _ = write!(text, "\\x{byte:02x}"),
        }
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_escapes_are_resolved() {
        let words = split(br#"  set "a b\x41\n" 'it\'s\n' x"y z" "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a bA\n", b"it's\\n", b"xy z", b""]);
    }

    #[test]
    fn a_quote_must_end_its_word() {
        for line in [r#"a "b"#, "a 'b", r#""a"b"#, r#""a\"#] {
            assert_eq!(split(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }

    proptest::proptest! {
        #[test]
        fn quoted_words_read_back(word: Vec<u8>) {
            assert_eq!(split(quote(&word).as_bytes()), Ok(vec![word]));
        }
    }
}
