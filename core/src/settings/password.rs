//! Passwords: kept out of logs, and compared in constant time.

use std::fmt;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::syntax::Parsed;
use super::{Settings, Word};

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

const ONLY_DEFAULT: &str = "access control lists are not supported, so this user would not be \
    restricted; only `user default on PASSWORD ~* &* +@all` is understood";

/// The password hashes in a `user` directive that gives the default user every right, as the one
/// that Redis writes does. Empty for `nopass`.
pub(super) fn read_user(words: &[Word]) -> Parsed<Vec<Secret>> {
    let Some((_, rules)) = words.split_first().filter(|(name, _)| *name == b"default") else {
        return Err(ONLY_DEFAULT.into());
    };
    let mut hashes = None;
    // Redis 6.0 knew no channel rules, and its users could reach every channel.
    let (mut on, mut keys, mut channels, mut commands) = (false, false, true, false);
    for rule in rules {
        match &rule.to_ascii_lowercase()[..] {
            b"on" => on = true,
            b"~*" | b"allkeys" => keys = true,
            b"&*" | b"allchannels" => channels = true,
            b"resetchannels" => channels = false,
            b"+@all" | b"allcommands" => commands = true,
            b"alldbs" | b"sanitize-payload" | b"skip-sanitize-payload" => {}
            b"nopass" => hashes = Some(Vec::new()),
            [b'>', ..] => hashes.get_or_insert_default().push(hash(&rule[1..])),
            [b'#', hex @ ..] if hex.len() == 64 && hex.iter().all(u8::is_ascii_hexdigit) => {
                hashes.get_or_insert_default().push(Secret::new(hex));
            }
            [b'#', ..] => return Err("a password hash must be 64 hexadecimal digits".into()),
            _ => return Err(ONLY_DEFAULT.into()),
        }
    }
    hashes.filter(|_| on && keys && channels && commands).ok_or(ONLY_DEFAULT.into())
}

/// The words of the `user` directive that [`read_user`] reads back.
pub(super) fn write_user(hashes: &[Secret]) -> Vec<Word> {
    let passwords = hashes.iter().map(|hash| [b"#", hash.expose()].concat());
    let passwords = passwords.chain(hashes.is_empty().then(|| "nopass".into()));
    let rights = ["~*", "&*", "+@all"].map(Word::from);
    ["default", "on"].map(Word::from).into_iter().chain(passwords).chain(rights).collect()
}
