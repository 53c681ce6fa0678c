//! Secrets that are taken from files or the environment.
//!
//! Each directive that takes a secret has two more forms, `NAME-file PATH` and `NAME-env VARIABLE`.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::directive::{Directive, Error, Word, subject};
use super::syntax::{Parsed, WRONG_COUNT};
use super::table::{Row, row_named};
use crate::rt;

const MAX_FILE_BYTES: u64 = 64 * 1024;

/// The `sentinel` options whose last word is a secret.
const SENTINEL_SECRETS: [&str; 2] = ["auth-pass", "sentinel-pass"];

/// Where a secret is kept, if not in the configuration.
#[derive(Clone, Copy)]
pub(super) enum SecretSource {
    File,
    Environment,
}

impl SecretSource {
    /// The place that a directive's name ends in, and the name before that.
    fn split(name: &str) -> Option<(&str, Self)> {
        let file = name.strip_suffix("-file").map(|stem| (stem, Self::File));
        file.or_else(|| Some((name.strip_suffix("-env")?, Self::Environment)))
    }

    /// The setting that a directive such as `requirepass-file` fills.
    pub(super) fn of_setting(name: &str) -> Option<(&'static Row, Self)> {
        let (stem, place) = Self::split(name)?;
        Some((row_named(stem).filter(|row| row.is_secret())?, place))
    }

    fn of_sentinel_option(words: &[Word]) -> Option<(&'static str, Self)> {
        let name = str::from_utf8(words.first()?).ok()?.to_ascii_lowercase();
        let (stem, place) = Self::split(&name)?;
        Some((SENTINEL_SECRETS.into_iter().find(|option| *option == stem)?, place))
    }

    /// An empty secret is an error: it would stand for no password at all.
    pub(super) fn fetch(self, words: &[Word], dir: &Path) -> Parsed<Word> {
        let [name] = words else { return Err(WRONG_COUNT.into()) };
        let name = OsStr::from_bytes(name);
        let secret = match self {
            Self::File => read(&dir.join(name)).map_err(|error| error.to_string()),
            Self::Environment => std::env::var_os(name)
                .map(OsStringExt::into_vec)
                .ok_or_else(|| "the variable is not set".into()),
        };
        secret
            .and_then(
                |secret| if secret.is_empty() { Err("it is empty".into()) } else { Ok(secret) },
            )
            .map_err(|cause| format!("{}: {cause}", name.display()))
    }
}

/// A file's contents, without the line end that editors add.
fn read(path: &Path) -> std::io::Result<Word> {
    let mut secret = Vec::new();
    if rt::fs::File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut secret)? as u64
        == MAX_FILE_BYTES
    {
        return Err(std::io::ErrorKind::FileTooLarge.into());
    }
    while secret.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
    Ok(secret)
}

/// The `sentinel` directives that name a secret's place, each with the plain one made of it.
#[derive(Default)]
pub(super) struct SentinelSecrets(Vec<(Vec<Word>, Vec<Word>)>);

impl SentinelSecrets {
    /// Turns such directives into plain ones, so that the sentinel need not know of them.
    pub(super) fn fetch(directives: &mut [Directive], dir: &Path) -> Result<Self, Error> {
        let mut fetched = Vec::new();
        for directive in directives {
            let Some((option, place)) = SecretSource::of_sentinel_option(&directive.words) else {
                continue;
            };
            let (mut plain, last) = (directive.words.clone(), directive.words.len().max(2) - 1);
            plain[last] = place.fetch(&plain[last..], dir).map_err(|e| directive.error(e))?;
            plain[0] = option.into();
            fetched.push((std::mem::replace(&mut directive.words, plain.clone()), plain));
        }
        Ok(Self(fetched))
    }

    /// Turns them back, for writing.
    pub(super) fn conceal(&self, lines: &[Vec<Word>]) -> Vec<Vec<Word>> {
        let original = |line: &Vec<Word>| {
            let found = self.0.iter().find(|(_, plain)| subject(plain) == subject(line));
            found.map_or(line, |(original, _)| original).clone()
        };
        lines.iter().map(original).collect()
    }
}
