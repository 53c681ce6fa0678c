//! The arguments of `MIGRATE`.

use std::ops::Range;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Error, Options, Result};

/// Where keys go, and as whom. Connections are shared among those who agree on all of it.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Target {
    pub(super) address: Address,
    pub(super) db: i64,
    /// The arguments of `AUTH`, if any.
    pub(super) credentials: Vec<Vec<u8>>,
}

pub(super) struct Request {
    pub(super) target: Target,
    /// The longest that the target may be silent.
    pub(super) timeout: Duration,
    pub(super) copy: bool,
    pub(super) replace: bool,
}

impl Request {
    pub(super) fn parse(args: Args<'_>) -> Result<Self> {
        let mut options = Options::new(&args[6..]);
        let (mut copy, mut replace, mut credentials) = (false, false, Vec::new());
        while options.more() {
            if options.flag("copy") {
                copy = true;
            } else if options.flag("replace") {
                replace = true;
            } else if options.flag("auth") {
                credentials = vec![options.take()?.to_vec()];
            } else if options.flag("auth2") {
                credentials = vec![options.take()?.to_vec(), options.take()?.to_vec()];
            } else if !options.flag("keys") {
                return Err(Error::SYNTAX);
            } else if args[3].is_empty() {
                break;
            } else {
                return Err(Error::fixed(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the \
                     empty string",
                ));
            }
        }
        let millis = u64::try_from(args[5].integer()?).ok().filter(|&millis| millis > 0);
        let timeout = Duration::from_millis(millis.unwrap_or(1000));
        // Nothing listens on port 0, so a port that is none fails like any that is closed.
        let port = args[2].integer().ok().and_then(|port| port.try_into().ok()).unwrap_or(0);
        let address = Address::new(args[1].text(), port);
        Ok(Self {
            target: Target { address, db: args[4].integer()?, credentials },
            timeout,
            copy,
            replace,
        })
    }
}

/// Where the keys are: after `KEYS`, or else in the fourth word.
pub(super) fn key_positions(args: Args<'_>) -> Range<usize> {
    let mut index = 6;
    while let Some(word) = args.get(index) {
        index += match word {
            _ if word.is("keys") => return index + 1..args.len(),
            _ if word.is("auth") => 2,
            _ if word.is("auth2") => 3,
            _ => 1,
        };
    }
    3..4
}
