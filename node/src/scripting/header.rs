//! The `#!` line of a script or a library, and the flags by which code declares what it does.

use standfast_core::command::{Argument, Error, Flags, Result};
use standfast_core::words;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(super) struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    const NAMES: [(&str, Self); 5] = [
        ("no-writes", Self::NO_WRITES),
        ("allow-oom", Self::ALLOW_OOM),
        ("allow-stale", Self::ALLOW_STALE),
        ("no-cluster", Self::NO_CLUSTER),
        ("allow-cross-slot-keys", Self::ALLOW_CROSS_SLOT_KEYS),
    ];

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Self::NAMES.into_iter().find(|(known, _)| known.as_bytes() == name).map(|(_, flag)| flag)
    }

    pub(super) fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        Self::NAMES.into_iter().filter(move |&(_, flag)| self.contains(flag)).map(|(name, _)| name)
    }

    /// The flags of a command that does what such code may do.
    pub(super) fn as_command(self) -> Flags {
        let mut flags = if self.contains(Self::NO_WRITES) { Flags::READONLY } else { Flags::WRITE };
        flags.set(Flags::DENYOOM, !self.intersects(Self::NO_WRITES | Self::ALLOW_OOM));
        flags.set(Flags::STALE, self.contains(Self::ALLOW_STALE));
        flags
    }
}

/// A `#!` line, and the code after it.
struct Shebang<'a> {
    engine: Vec<u8>,
    options: Vec<Vec<u8>>,
    /// It starts with the line break, so that Lua's line numbers are right.
    body: &'a [u8],
}

impl<'a> Shebang<'a> {
    /// Reads what follows the `#!`.
    fn parse(source: &'a [u8]) -> Option<Self> {
        let (line, body) = source.split_at(source.iter().position(|&byte| byte == b'\n')?);
        let mut options = words::split(&[b"#!", line].concat()).ok()?;
        let engine = options.remove(0).split_off(2);
        Some(Self { engine, options, body })
    }
}

/// A script's flags and its code. One without a `#!` line declares nothing.
pub(super) fn of_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8])> {
    let Some(rest) = source.strip_prefix(b"#!") else { return Ok((None, source)) };
    let Shebang { engine, options, body } =
        Shebang::parse(rest).ok_or(Error::fixed("ERR Invalid script shebang"))?;
    if engine != b"lua" {
        return Err(Error::err(format_args!(
            "Unexpected engine in script shebang: #!{}",
            engine.text()
        )));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let unknown = || Error::err(format_args!("Unknown lua shebang option: {}", option.text()));
        let names = option.strip_prefix(b"flags=").ok_or_else(unknown)?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unexpected =
                || Error::err(format_args!("Unexpected flag in script shebang: {}", name.text()));
            flags |= ScriptFlags::named(name).ok_or_else(unexpected)?;
        }
    }
    Ok((Some(flags), body))
}

/// A library's name and its code.
pub(super) fn of_library(source: &[u8]) -> Result<(String, &[u8])> {
    let rest = source.strip_prefix(b"#!").ok_or(Error::fixed("ERR Missing library metadata"))?;
    let Shebang { engine, options, body } =
        Shebang::parse(rest).ok_or(Error::fixed("ERR Invalid library metadata"))?;
    let mut name = None;
    for option in &options {
        let Some((_, value)) = option.split_at_checked(5).filter(|(key, _)| key.is("name=")) else {
            return Err(Error::err(format_args!(
                "Invalid metadata value given: {}",
                option.text()
            )));
        };
        if name.replace(value).is_some() {
            return Err(Error::fixed(
                "ERR Invalid metadata value, name argument was given multiple times",
            ));
        }
    }
    let name = check_name(name.ok_or(Error::fixed("ERR Library name was not given"))?)?;
    if !engine.is("lua") {
        return Err(Error::err(format_args!("Engine '{}' not found", engine.text())));
    }
    Ok((name, body))
}

/// Checks the name of a library or a function.
pub(super) fn check_name(name: &[u8]) -> Result<String> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err(Error::fixed(
            "ERR Library names can only contain letters, numbers, or underscores(_) \
             and must be at least one character long",
        ));
    }
    Ok(name.text().into_owned())
}
