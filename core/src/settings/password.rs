//! Passwords: kept out of logs, and compared in constant time.

use std::fmt;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::Settings;

/// Bytes that must never be logged.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// Wraps a password.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    /// The password itself, to send to a peer or to write to the configuration file.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// A password's SHA-256 in lower-case hexadecimal, as a `user` line holds it.
pub(super) fn hash(password: &[u8]) -> Secret {
    Secret::new(Sha256::digest(password).iter().map(|b| format!("{b:02x}")).collect::<String>())
}

impl Settings {
    /// Whether clients must authenticate, because of `requirepass` or a `user default` line.
    pub fn requires_password(&self) -> bool {
        match &self.extras.password_hashes {
            Some(hashes) => !hashes.is_empty(),
            None => self.requirepass.is_some(),
        }
    }

    /// Whether `password` lets the default user in. Any does, if none is required.
    pub fn accepts_password(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let hashes = self.password_hashes();
        let matches = hashes.iter().map(|known| known.expose().ct_eq(given.expose()));
        hashes.is_empty() || matches.fold(Choice::from(0), |any, this| any | this).into()
    }

    pub(super) fn password_hashes(&self) -> Vec<Secret> {
        let of_requirepass = || self.requirepass.iter().map(|p| hash(p.expose())).collect();
        self.extras.password_hashes.clone().unwrap_or_else(of_requirepass)
    }
}
