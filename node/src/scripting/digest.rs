//! The names of scripts.

use sha1::{Digest as _, Sha1};

/// A SHA-1 hash, in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Digest([u8; 40]);

impl Digest {
    pub(super) fn of(bytes: &[u8]) -> Self {
        let hash = Sha1::digest(bytes);
        let nibble = |at: usize| hash[at / 2] >> (4 - at % 2 * 4) & 15;
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(nibble(at))]))
    }

    /// Takes any 40 bytes. If they are no hash, they name no script.
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let mut digits: [u8; 40] = text.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}
