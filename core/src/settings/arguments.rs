//! The command line, as `redis-server` takes it: `[FILE] [--directive value ...] [-]`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::directive::{Directive, Error, Origin, Word};
use crate::words;

/// What the daemon is asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Request {
    #[default]
    Serve,
    Check,
    Help,
    Version,
}

/// A daemon's command line.
#[derive(Debug, Default)]
pub struct Arguments {
    pub(crate) request: Request,
    pub(super) file: Option<PathBuf>,
    pub(super) stdin: bool,
    pub(super) flags: Vec<Directive>,
    /// `protected-mode` defaults to `no`.
    pub(crate) unprotected: bool,
}

impl Arguments {
    /// Reads the arguments that follow the program's name.
    pub fn parse(arguments: impl IntoIterator<Item: Into<OsString>>) -> Result<Self, Error> {
        let mut parsed = Self::default();
        let mut arguments = arguments.into_iter().map(|a| a.into().into_vec()).peekable();
        while let Some(argument) = arguments.next() {
            let last = arguments.peek().is_none();
            let open = parsed.flags.last_mut();
            match (&argument[..], open) {
                // The word after a name is its value, even if it looks like a flag.
                (_, Some(flag)) if needs_value(flag) => flag.words.push(argument),
                (b"-h" | b"--help", _) => parsed.request = Request::Help,
                (b"-v" | b"--version", _) => parsed.request = Request::Version,
                (b"--check-config", _) => parsed.request = Request::Check,
                (b"-", open) if last || open.is_none() => parsed.stdin = true,
                ([b'-', b'-', flag @ ..], _) => parsed.flags.push(directive(flag)?),
                (_, Some(flag)) if !is_mode(flag, &argument, last) => flag.words.push(argument),
                _ if parsed.file.is_none() => {
                    parsed.file = Some(OsString::from_vec(argument).into())
                }
                _ => {
                    let cause = "more than one file is named; a setting starts with --";
                    return Err(Origin::Flags.error(cause));
                }
            }
        }
        for flag in &mut parsed.flags {
            if flag.name == "save" && flag.words.is_empty() {
                flag.words.push(Word::new());
            }
        }
        Ok(parsed)
    }
}

/// A bare `--save` means no snapshots, and a bare `--sentinel` is `redis-server`'s mode switch.
fn needs_value(flag: &Directive) -> bool {
    flag.words.is_empty() && !matches!(&*flag.name, "save" | "sentinel")
}

/// Whether this is the file in `--sentinel FILE`: a lone word is no `sentinel` directive.
fn is_mode(flag: &Directive, argument: &[u8], last: bool) -> bool {
    flag.name == "sentinel" && flag.words.is_empty() && last && !argument.contains(&b' ')
}

/// Reads `name`, `name=value` or `name value ...` from one argument.
fn directive(flag: &[u8]) -> Result<Directive, Error> {
    let (name, rest) = flag.split_at(flag.iter().take_while(|b| !b"= ".contains(b)).count());
    let mut directive = Directive::new(name, Vec::new(), Origin::Flags);
    directive.words = match rest {
        [b'=', value @ ..] => vec![value.to_vec()],
        _ => words::split(rest).map_err(|cause| directive.error(cause))?,
    };
    Ok(directive)
}
