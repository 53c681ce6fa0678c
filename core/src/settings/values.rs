//! Values that have a structure of their own, and how they are written.

use std::time::Duration;

use super::directive::{Origin, Word};
use super::secret::Secret;
use super::syntax::{
    I64, Int, PORT, Parsed, Scalar, Seconds, Size, Special, Syntax, U64, WRONG_COUNT, text, word,
};
use crate::address::Address;

/// A value of several words.
pub(super) struct List;

/// Whether the words are the `""` that stands for an empty list.
fn is_blank(words: &[Word]) -> bool {
    matches!(words, [only] if only.is_empty())
}

fn one_line(words: impl Iterator<Item = Word>) -> Vec<Vec<Word>> {
    let words: Vec<_> = words.collect();
    vec![if words.is_empty() { vec![Word::new()] } else { words }]
}

/// One of the `bind` addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address, a host name, `*` for every IPv4 address or `::*` for every IPv6 address.
    pub host: String,
    /// Written with a leading `-`: skipped if this machine does not have the address.
    pub optional: bool,
}

impl Syntax<Vec<BindAddress>> for List {
    const LIST: bool = true;

    fn read(&self, words: &[Word], _: Option<&Vec<BindAddress>>) -> Parsed<Vec<BindAddress>> {
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        let address = |word: &Word| {
            let host = text(word.strip_prefix(b"-").unwrap_or(word))?.into();
            Ok(BindAddress { host, optional: word.starts_with(b"-") })
        };
        words.iter().filter(|word| !word.is_empty()).map(address).collect()
    }

    fn write(&self, value: &Vec<BindAddress>) -> Vec<Vec<Word>> {
        let dash = |address: &BindAddress| if address.optional { "-" } else { "" };
        one_line(
            value.iter().map(|address| word(format_args!("{}{}", dash(address), address.host))),
        )
    }

    fn describe(&self) -> String {
        "ADDRESS ...".into()
    }
}

/// A snapshot is due once so much time has passed and so many writes have been made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    /// Time since the last snapshot.
    pub after: Duration,
    /// Writes since the last snapshot.
    pub changes: u64,
}

impl Syntax<Vec<SavePoint>> for List {
    const LIST: bool = true;

    fn read(&self, words: &[Word], _: Option<&Vec<SavePoint>>) -> Parsed<Vec<SavePoint>> {
        if is_blank(words) {
            return Ok(Vec::new());
        }
        let point = |pair: &[Word]| {
            let [after, changes] = pair else { return None };
            let (after, changes) = (Seconds(1).parse(after), Int(0, I64).parse(changes));
            Some(SavePoint { after: after.ok()?, changes: changes.ok()? })
        };
        words.chunks(2).map(point).collect::<Option<_>>().ok_or("Invalid save parameters".into())
    }

    fn write(&self, value: &Vec<SavePoint>) -> Vec<Vec<Word>> {
        if value.is_empty() {
            return vec![vec![Word::new()]];
        }
        value.iter().map(|point| vec![word(point.after.as_secs()), word(point.changes)]).collect()
    }

    fn describe(&self) -> String {
        "SECONDS CHANGES ...".into()
    }
}

impl Syntax<Option<Address>> for List {
    const LIST: bool = true;

    fn read(&self, words: &[Word], _: Option<&Option<Address>>) -> Parsed<Option<Address>> {
        match words {
            _ if is_blank(words) => Ok(None),
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => {
                Ok(None)
            }
            [host, port] => {
                let port = PORT.parse(port).map_err(|_| "Invalid master port")?;
                Ok(Some(Address::new(text(host)?, port)))
            }
            [both] if let Ok(address) = text(both)?.parse() => Ok(Some(address)),
            _ => Err(format!("{WRONG_COUNT}; write HOST PORT")),
        }
    }

    fn write(&self, value: &Option<Address>) -> Vec<Vec<Word>> {
        value.iter().map(|address| vec![word(&address.host), word(address.port)]).collect()
    }

    fn describe(&self) -> String {
        "HOST PORT".into()
    }
}

impl Syntax<Vec<Address>> for List {
    const LIST: bool = true;

    fn read(&self, words: &[Word], _: Option<&Vec<Address>>) -> Parsed<Vec<Address>> {
        let entries = words.iter().flat_map(|word| word.split(|byte| b", ".contains(byte)));
        let address = |entry| text(entry)?.parse::<Address>().map_err(|error| error.to_string());
        entries.filter(|entry| !entry.is_empty()).map(address).collect()
    }

    fn write(&self, value: &Vec<Address>) -> Vec<Vec<Word>> {
        one_line(value.iter().map(word))
    }

    fn describe(&self) -> String {
        "HOST:PORT ...".into()
    }
}

/// How much unsent output a client may have before it is disconnected. 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BufferLimit {
    /// Bytes that may never be reached.
    pub hard: u64,
    /// Bytes that may be exceeded for `soft_for` at most.
    pub soft: u64,
    /// How long the soft limit may be exceeded.
    pub soft_for: Duration,
}

/// The output limit of each class of client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BufferLimits {
    /// Ordinary clients, monitors among them.
    pub normal: BufferLimit,
    /// Replicas.
    pub replica: BufferLimit,
    /// Clients with a subscription.
    pub pubsub: BufferLimit,
}

impl Syntax<BufferLimits> for List {
    const LIST: bool = true;

    fn read(&self, words: &[Word], current: Option<&BufferLimits>) -> Parsed<BufferLimits> {
        let mut limits = current.copied().unwrap_or_default();
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => Err("Invalid client class specified in buffer limit configuration.")?,
            };
            let size = |word| Size(0, U64).parse(word).ok();
            let read = || {
                let soft_for = Seconds(0).parse(seconds).ok()?;
                Some(BufferLimit { hard: size(hard)?, soft: size(soft)?, soft_for })
            };
            *limit = read().ok_or(
                "Error in hard, soft or soft_seconds setting in buffer limit configuration.",
            )?;
        }
        Ok(limits)
    }

    fn write(&self, value: &BufferLimits) -> Vec<Vec<Word>> {
        let line = |(class, limit): (&str, BufferLimit)| {
            vec![word(class), word(limit.hard), word(limit.soft), word(limit.soft_for.as_secs())]
        };
        [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)]
            .map(line)
            .into()
    }

    fn describe(&self) -> String {
        "CLASS HARD SOFT SECONDS ...".into()
    }
}

impl Syntax<Vec<f64>> for List {
    const LIST: bool = true;

    fn read(&self, words: &[Word], _: Option<&Vec<f64>>) -> Parsed<Vec<f64>> {
        let percentile = |word: &Word| match crate::number::parse_float(word) {
            Some(value @ 0.0..=100.0) => Ok(value),
            Some(_) => Err("latency-tracking-info-percentiles parameters should sit between \
                            [0.0,100.0]"
                .into()),
            None => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        words.iter().filter(|word| !word.is_empty()).map(percentile).collect()
    }

    fn write(&self, value: &Vec<f64>) -> Vec<Vec<Word>> {
        one_line(value.iter().map(word))
    }

    fn describe(&self) -> String {
        "PERCENTILE ...".into()
    }
}

bitflags::bitflags! {
    /// How a signal shuts the daemon down: the options of `SHUTDOWN`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        /// Save, even without save points.
        const SAVE = 1;
        /// Do not save.
        const NOSAVE = 1 << 1;
        /// Do not wait for replicas.
        const NOW = 1 << 2;
        /// Exit even if saving fails.
        const FORCE = 1 << 3;
    }
}

impl Syntax<ShutdownFlags> for List {
    const LIST: bool = true;

    fn read(&self, words: &[Word], _: Option<&ShutdownFlags>) -> Parsed<ShutdownFlags> {
        let flag = |word: &Word| match &*String::from_utf8_lossy(word).to_uppercase() {
            // Valkey's `failover` asks for what a shutdown here does anyway.
            "DEFAULT" | "FAILOVER" => Some(ShutdownFlags::empty()),
            name => ShutdownFlags::from_name(name),
        };
        let flags: Option<ShutdownFlags> = words.iter().map(flag).collect();
        let flags = flags
            .ok_or("argument(s) must be one of the following: default, save, nosave, now, force")?;
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(flags)
    }

    fn write(&self, value: &ShutdownFlags) -> Vec<Vec<Word>> {
        let names = value.iter_names().map(|(name, _)| word(name.to_lowercase()));
        one_line(names.chain(value.is_empty().then(|| word("default"))))
    }

    fn describe(&self) -> String {
        "default, or some of save, nosave, now, force".into()
    }
}

bitflags::bitflags! {
    /// Which keyspace notifications are published.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        /// `g`: commands that work on any type, such as `DEL` and `EXPIRE`.
        const GENERIC = 1;
        /// `$`: string commands.
        const STRING = 1 << 1;
        /// `l`: list commands.
        const LIST = 1 << 2;
        /// `s`: set commands.
        const SET = 1 << 3;
        /// `h`: hash commands.
        const HASH = 1 << 4;
        /// `z`: sorted set commands.
        const ZSET = 1 << 5;
        /// `x`: a key expired.
        const EXPIRED = 1 << 6;
        /// `e`: a key was evicted.
        const EVICTED = 1 << 7;
        /// `t`: stream commands.
        const STREAM = 1 << 8;
        /// `d`: module types, of which there are none.
        const MODULE = 1 << 9;
        /// `n`: a key was created.
        const NEW = 1 << 10;
        /// `K`: publish on `__keyspace@DB__:KEY`.
        const KEYSPACE = 1 << 11;
        /// `E`: publish on `__keyevent@DB__:EVENT`.
        const KEYEVENT = 1 << 12;
        /// `m`: a key was looked for and missed.
        const KEY_MISS = 1 << 13;
        /// `A`: every class from `g` to `d`.
        const ALL = (1 << 10) - 1;
    }
}

impl EventClasses {
    /// Each class's letter, `A` first so that it absorbs those that it stands for.
    fn letters() -> impl Iterator<Item = (u8, Self)> {
        let single = b"g$lshzxetdnKEm".iter().zip(0..);
        let single = single.map(|(letter, bit)| (*letter, Self::from_bits_retain(1 << bit)));
        [(b'A', Self::ALL)].into_iter().chain(single)
    }
}

impl Scalar<EventClasses> for Special {
    fn parse(&self, word: &[u8]) -> Parsed<EventClasses> {
        let class = |given: &u8| Some(EventClasses::letters().find(|(l, _)| l == given)?.1);
        let classes: Option<_> = word.iter().map(class).collect();
        classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn print(&self, value: &EventClasses) -> Word {
        let (mut left, mut letters) = (*value, Word::new());
        for (letter, classes) in EventClasses::letters() {
            if left.contains(classes) {
                left.remove(classes);
                letters.push(letter);
            }
        }
        letters
    }

    fn form(&self) -> String {
        "letters of Ag$lshzxeKEtmdn".into()
    }
}

/// An amount of memory, outright or as a share of `maxmemory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemoryShare {
    /// So many bytes.
    Bytes(u64),
    /// So many hundredths of `maxmemory`.
    Percent(u8),
}

impl MemoryShare {
    /// The amount in bytes.
    pub fn of(self, maxmemory: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (maxmemory / 100).saturating_mul(percent.into()),
        }
    }
}

impl Scalar<MemoryShare> for Special {
    fn parse(&self, word: &[u8]) -> Parsed<MemoryShare> {
        match word.strip_suffix(b"%") {
            Some(percent) => Int(0, 100).parse(percent).map(MemoryShare::Percent),
            None => Size(0, I64).parse(word).map(MemoryShare::Bytes),
        }
        .map_err(|_| "argument must be a memory or percent value".into())
    }

    fn print(&self, value: &MemoryShare) -> Word {
        match value {
            MemoryShare::Bytes(bytes) => word(bytes),
            MemoryShare::Percent(percent) => word(format_args!("{percent}%")),
        }
    }

    fn form(&self) -> String {
        "size or percentage".into()
    }
}

/// A port that is worked out unless it is given.
impl Scalar<Option<u16>> for Special {
    fn parse(&self, word: &[u8]) -> Parsed<Option<u16>> {
        (!word.eq_ignore_ascii_case(b"auto")).then(|| PORT.parse(word)).transpose()
    }

    fn print(&self, value: &Option<u16>) -> Word {
        value.map_or(word("auto"), word)
    }

    fn form(&self) -> String {
        "auto, or 0 to 65535".into()
    }
}

/// A `rename-command` directive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rename {
    /// The command's usual name.
    pub old: Word,
    /// The name that it answers to instead; empty to remove it. It serves as a password.
    pub new: Secret,
    /// Where this was asked for, to report a command that does not exist.
    pub origin: Origin,
}
