//! LZF, the compression of long strings.
//!
//! ```text
//! 000LLLLL                    L + 1 literal bytes follow
//! LLLddddd dddddddd           copy L + 2 bytes from d + 1 back
//! 111ddddd LLLLLLLL dddddddd  copy L + 9 bytes from d + 1 back
//! ```

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_COPY: usize = 264;
/// Three bytes can stand for the longest copy, and nothing expands further.
const MAX_RATIO: usize = MAX_COPY / 3;

/// Appends `packed`, expanded, to `out`. It must come to exactly `len` bytes.
pub(super) fn decompress(mut packed: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    if len > packed.len().saturating_mul(MAX_RATIO).min(u32::MAX as usize) {
        return None;
    }
    out.try_reserve(len).ok()?;
    let start = out.len();
    while let Some(&control) = packed.split_off_first() {
        let (control, done) = (usize::from(control), out.len() - start);
        if control < MAX_LITERALS {
            out.extend_from_slice(packed.split_off(..control + 1)?);
            continue;
        }
        let mut next = || packed.split_off_first().map(|&byte| usize::from(byte));
        let count = 2 + if control >> 5 == 7 { 7 + next()? } else { control >> 5 };
        let distance = ((control & 0x1f) << 8 | next()?) + 1;
        if distance > done || done + count > len {
            return None;
        }
        let (from, end) = (out.len() - distance, out.len() + count);
        // A copy may overlap itself. Each round doubles the pattern that there is to repeat.
        while out.len() < end {
            out.extend_from_within(from..out.len().min(from + end - out.len()));
        }
    }
    (out.len() - start == len).then_some(())
}

/// Appends `input`, compressed, to `out`, if that takes at most `limit` bytes. If not, it leaves
/// something there for the caller to cut off.
pub(super) fn compress(input: &[u8], limit: usize, out: &mut Vec<u8>) -> bool {
    // Clearing the table is most of the cost for a short string.
    match input.len() {
        ..=128 => compress_with::<64>(input, limit, out),
        129..=1024 => compress_with::<256>(input, limit, out),
        _ => compress_with::<4096>(input, limit, out),
    }
}

fn compress_with<const SLOTS: usize>(input: &[u8], limit: usize, out: &mut Vec<u8>) -> bool {
    let word = |at: usize| input[at..].first_chunk().map(|&bytes| u32::from_le_bytes(bytes));
    // The low bits of the last position at which each hash was seen.
    let mut seen = [0u16; SLOTS];
    let (start, mut written, mut at) = (out.len(), 0, 1);
    while let Some(here) = word(at.min(input.len())) {
        let slot = &mut seen[(here.wrapping_mul(0x9e37_79b1) >> (32 - SLOTS.ilog2())) as usize];
        let distance = usize::from((at as u16).wrapping_sub(std::mem::replace(slot, at as u16)));
        if !(1..=MAX_DISTANCE.min(at)).contains(&distance) || word(at - distance) != Some(here) {
            // The longer nothing repeats, the longer the stride: random data costs next to nothing.
            at += 1 + (at - written) / 16;
            continue;
        }
        let count = common_prefix(&input[at - distance..], &input[at..]).min(MAX_COPY);
        put_literals(&input[written..at], out);
        let [high, low] = (distance as u16 - 1).to_be_bytes();
        match count - 2 {
            short @ ..7 => out.extend([(short as u8) << 5 | high, low]),
            long => out.extend([7 << 5 | high, (long - 7) as u8, low]),
        }
        at += count;
        written = at;
    }
    let rest = &input[written..];
    let fits = out.len() - start + rest.len() + rest.len().div_ceil(MAX_LITERALS) <= limit;
    if fits {
        put_literals(rest, out);
    }
    fits
}

fn put_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

/// How many bytes two strings start with in common, counted little further than one copy goes.
fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take(MAX_COPY / 8);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + a[whole..].iter().zip(&b[whole..]).take(7).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_compressed_comes_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in (0..300).chain([1_000, 9_000, 70_000, 140_000]) {
            for alphabet in [0, 1, 3, 255] {
                let input: Vec<u8> = (0..len).map(|_| random.u8(..=alphabet)).collect();
                let (mut packed, mut output) = (Vec::new(), b"kept".to_vec());
                assert!(compress(&input, usize::MAX, &mut packed));
                assert_eq!(decompress(&packed, len, &mut output), Some(()));
                assert_eq!(output[4..], input);
            }
        }
    }

    #[test]
    fn repetition_shrinks_and_noise_is_declined() {
        let text = br#"{"name":"widget","price":12,"tags":["a","b"]}"#.repeat(20);
        assert!(compress(&text, 80, &mut Vec::new()));
        let mut random = fastrand::Rng::with_seed(1);
        let noise: Vec<u8> = (0..500).map(|_| random.u8(..)).collect();
        assert!(!compress(&noise, 496, &mut Vec::new()));
    }

    #[test]
    fn a_copy_cannot_reach_before_the_string() {
        assert_eq!(decompress(b"\x00a\x20\x01", 4, &mut b"earlier".to_vec()), None);
    }
}
