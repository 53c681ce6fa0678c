//! The patterns of `KEYS`, `SCAN`, `PSUBSCRIBE` and `CONFIG GET`.

/// How many bytes of a pattern any match may read in attempts that fail.
const SPARE_EFFORT: usize = 1 << 22;
/// How many more it may read for each byte of the text.
const EFFORT_PER_BYTE: usize = 256;

/// Whether `text` matches `pattern`, which may hold `*`, `?`, `[a-z]`, `[^abc]` and `\` escapes.
///
/// Only the latest `*` is ever retried, so no pattern takes exponential time or recurses. A long
/// stretch that almost matches everywhere would still take quadratic time, so the search gives up
/// on it, as on a mismatch. A pattern of up to 256 bytes never comes to that.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut pattern, mut text) = (pattern, text);
    let mut retry: Option<(&[u8], &[u8])> = None;
    let mut effort = text.len().saturating_mul(EFFORT_PER_BYTE).saturating_add(SPARE_EFFORT);
    while let Some((&byte, rest)) = text.split_first() {
        if let [b'*', after @ ..] = pattern {
            if after.is_empty() {
                return true;
            }
            retry = Some((after, text));
            pattern = after;
            continue;
        }
        let (matched, after) = consume(pattern, byte);
        if matched {
            (pattern, text) = (after, rest);
        } else if let Some((after_star, [_, later @ ..])) = retry
            && let Some(left) = effort.checked_sub(after_star.len() - after.len())
        {
            effort = left;
            retry = Some((after_star, later));
            (pattern, text) = (after_star, later);
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// Whether the pattern's first element matches `byte`, and the rest of the pattern.
fn consume(pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    match pattern {
        [] => (false, pattern),
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    }
}

/// Whether a character class holds `byte`, and the pattern after the class.
fn search_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [a, b'-', b, rest @ ..] => (a.min(b), a.max(b), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (low..=high).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_element_matches() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo", "heeello", true),
            ("*a*b", "aabab", true),
            ("*a*b", "aaba", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hbllo", true),
            ("h\\*", "h*", true),
            ("h\\*", "hi", false),
            ("[\\]]", "]", true),
            ("[ab", "b", true),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} {text}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_exponentially() {
        assert!(!matches(&[&b"a*".repeat(200)[..], b"b"].concat(), &[b'a'; 2000]));
    }

    #[test]
    fn a_long_near_match_is_given_up_but_a_short_one_is_not() {
        let text = [&b"a".repeat(20_000)[..], b"b"].concat();
        let pattern = |len| [b"*", &b"a".repeat(len)[..], b"b"].concat();
        assert!(matches(&pattern(254), &text));
        assert!(!matches(&pattern(10_000), &text));
        assert!(matches(&pattern(20_000), &text));
    }
}
