//! How single-word values are read and written. The error texts are those of `CONFIG SET`.

use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::choices::Named;
use super::directive::Word;
use super::secret::Secret;

/// A value, or why the words do not make one.
pub(super) type Parsed<T> = Result<T, String>;

/// The written form of a setting of type `T`.
pub(super) trait Syntax<T> {
    /// Whether the value is several words, which `CONFIG SET` takes as one argument.
    const LIST: bool = false;

    /// Reads a value. `current` is for directives that change only a part of it.
    fn read(&self, words: &[Word], current: Option<&T>) -> Parsed<T>;

    /// The words of each directive that it takes to state the value.
    fn write(&self, value: &T) -> Vec<Vec<Word>>;

    /// What may be written, for the reference.
    fn describe(&self) -> String;
}

/// The written form of a setting that is exactly one word.
pub(super) trait Scalar<T> {
    fn parse(&self, word: &[u8]) -> Parsed<T>;
    fn print(&self, value: &T) -> Word;
    fn form(&self) -> String;
}

pub(super) const WRONG_COUNT: &str = "wrong number of arguments";

/// Adapts a [`Scalar`] to the table.
macro_rules! scalars {
    ($($kind:ty),+) => {$(
        impl<T> Syntax<T> for $kind where Self: Scalar<T> {
            fn read(&self, words: &[Word], _: Option<&T>) -> Parsed<T> {
                match words {
                    [word] => self.parse(word),
                    _ => Err(WRONG_COUNT.into()),
                }
            }

            fn write(&self, value: &T) -> Vec<Vec<Word>> {
                vec![vec![self.print(value)]]
            }

            fn describe(&self) -> String {
                self.form()
            }
        }
    )+};
}

scalars!(YesNo, Int, Size, Seconds, Millis, Octal, OneOf, Text, Hostname, FileName, Special);

/// A value whose type has a form of its own.
pub(super) struct Special;

pub(super) fn text(word: &[u8]) -> Parsed<&str> {
    str::from_utf8(word).map_err(|_| "argument must be valid UTF-8".into())
}

pub(super) fn word(value: impl ToString) -> Word {
    value.to_string().into_bytes()
}

pub(super) struct YesNo;

impl Scalar<bool> for YesNo {
    fn parse(&self, word: &[u8]) -> Parsed<bool> {
        match &word.to_ascii_lowercase()[..] {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn print(&self, value: &bool) -> Word {
        word(if *value { "yes" } else { "no" })
    }

    fn form(&self) -> String {
        "yes or no".into()
    }
}

fn within<T: TryFrom<i128>>(value: i128, least: i128, most: i128) -> Parsed<T> {
    let fitting = T::try_from(value).ok().filter(|_| (least..=most).contains(&value));
    fitting.ok_or_else(|| format!("argument must be between {least} and {most} inclusive"))
}

/// An integer between two bounds, both allowed.
pub(super) struct Int(pub i128, pub i128);

pub(super) const PORT: Int = Int(0, 65535);
pub(super) const I32: i128 = i32::MAX as i128;
pub(super) const I64: i128 = i64::MAX as i128;
pub(super) const U64: i128 = u64::MAX as i128;

impl<T: TryFrom<i128> + ToString> Scalar<T> for Int {
    fn parse(&self, word: &[u8]) -> Parsed<T> {
        let value = crate::number::parse_integer(word);
        within(value.ok_or("argument couldn't be parsed into an integer")?.into(), self.0, self.1)
    }

    fn print(&self, value: &T) -> Word {
        value.to_string().into_bytes()
    }

    fn form(&self) -> String {
        match self.1 {
            I32.. => format!("integer from {}", self.0),
            most => format!("{} to {most}", self.0),
        }
    }
}

/// A number of bytes between two bounds, with an optional unit.
pub(super) struct Size(pub i128, pub i128);

impl<T: TryFrom<i128> + ToString> Scalar<T> for Size {
    fn parse(&self, word: &[u8]) -> Parsed<T> {
        let (digits, unit) = word.split_at(word.iter().take_while(|b| b.is_ascii_digit()).count());
        let unit: Option<u64> = match &unit.to_ascii_lowercase()[..] {
            b"" | b"b" => Some(1),
            b"k" => Some(1_000),
            b"m" => Some(1_000_000),
            b"g" => Some(1_000_000_000),
            b"kb" => Some(1 << 10),
            b"mb" => Some(1 << 20),
            b"gb" => Some(1 << 30),
            _ => None,
        };
        let bytes = unit.and_then(|unit| unit.checked_mul(text(digits).ok()?.parse().ok()?));
        within(bytes.ok_or("argument must be a memory value")?.into(), self.0, self.1)
    }

    fn print(&self, value: &T) -> Word {
        value.to_string().into_bytes()
    }

    fn form(&self) -> String {
        "size".into()
    }
}

/// Whole seconds, at least so many.
pub(super) struct Seconds(pub i128);

impl Scalar<Duration> for Seconds {
    fn parse(&self, word: &[u8]) -> Parsed<Duration> {
        Int(self.0, I32).parse(word).map(Duration::from_secs)
    }

    fn print(&self, value: &Duration) -> Word {
        word(value.as_secs())
    }

    fn form(&self) -> String {
        "seconds".into()
    }
}

/// Whole milliseconds, at least so many.
pub(super) struct Millis(pub i128);

impl Scalar<Duration> for Millis {
    fn parse(&self, word: &[u8]) -> Parsed<Duration> {
        Int(self.0, I64).parse(word).map(Duration::from_millis)
    }

    fn print(&self, value: &Duration) -> Word {
        word(value.as_millis())
    }

    fn form(&self) -> String {
        "milliseconds".into()
    }
}

/// File permissions.
pub(super) struct Octal;

impl Scalar<u32> for Octal {
    fn parse(&self, word: &[u8]) -> Parsed<u32> {
        let mode = u32::from_str_radix(text(word)?, 8);
        let mode = mode.map_err(|_| "argument couldn't be parsed as an octal number")?;
        Some(mode)
            .filter(|mode| *mode <= 0o777)
            .ok_or("argument must be between 0 and 777 inclusive".into())
    }

    fn print(&self, value: &u32) -> Word {
        word(format_args!("{value:o}"))
    }

    fn form(&self) -> String {
        "octal".into()
    }
}

/// One of an enum's names.
pub(super) struct OneOf;

impl<T: Named> Scalar<T> for OneOf {
    fn parse(&self, word: &[u8]) -> Parsed<T> {
        let found = T::NAMES.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|(_, value)| *value).ok_or_else(|| {
            format!("argument(s) must be one of the following: {}", Scalar::<T>::form(self))
        })
    }

    fn print(&self, value: &T) -> Word {
        T::NAMES.iter().filter(|(_, named)| named == value).flat_map(|(n, _)| n.bytes()).collect()
    }

    fn form(&self) -> String {
        T::NAMES.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ")
    }
}

/// Text, a path, an IP address or a secret, as the setting's type says.
pub(super) struct Text;

macro_rules! texts {
    ($($type:ty, $form:literal, $parse:expr, $print:expr;)+) => {$(
        impl Scalar<$type> for Text {
            fn parse(&self, word: &[u8]) -> Parsed<$type> {
                $parse(word)
            }

            fn print(&self, value: &$type) -> Word {
                $print(value)
            }

            fn form(&self) -> String {
                $form.into()
            }
        }

        /// The empty word stands for none.
        impl Scalar<Option<$type>> for Text {
            fn parse(&self, word: &[u8]) -> Parsed<Option<$type>> {
                (!word.is_empty()).then(|| $parse(word)).transpose()
            }

            fn print(&self, value: &Option<$type>) -> Word {
                value.as_ref().map($print).unwrap_or_default()
            }

            fn form(&self) -> String {
                $form.into()
            }
        }
    )+};
}

texts! {
    String, "text", |w| text(w).map(String::from), word;
    IpAddr, "IP address", ip_address, word;
    Secret, "secret", |w| Ok(Secret::new(w)), |s: &Secret| s.expose().to_vec();
    PathBuf, "path", |w| Ok(OsStr::from_bytes(w).into()), |p: &PathBuf| p.as_os_str().as_bytes().to_vec();
}

fn ip_address(word: &[u8]) -> Parsed<IpAddr> {
    text(word)?.parse().map_err(|_| "argument must be an IP address".into())
}

/// A name or address that is told to peers, and so must not break their line-based formats.
pub(super) struct Hostname;

impl Scalar<Option<String>> for Hostname {
    fn parse(&self, word: &[u8]) -> Parsed<Option<String>> {
        if word.len() > 255 {
            return Err("Hostnames must be less than 256 characters".into());
        }
        if !word.iter().all(|b| b.is_ascii_alphanumeric() || b"-._:%".contains(b)) {
            return Err(
                "Hostnames may only contain alphanumeric characters, hyphens or dots".into()
            );
        }
        Text.parse(word)
    }

    fn print(&self, value: &Option<String>) -> Word {
        Text.print(value)
    }

    fn form(&self) -> String {
        "host".into()
    }
}

/// A name inside `dir`, for the setting that is named.
pub(super) struct FileName(pub &'static str);

impl Scalar<String> for FileName {
    fn parse(&self, word: &[u8]) -> Parsed<String> {
        match text(word)? {
            "" => Err(format!("{} can't be empty", self.0)),
            name if name.contains(['/', '\\']) || name == "." || name == ".." => {
                Err(format!("{} can't be a path, just a filename", self.0))
            }
            name => Ok(name.into()),
        }
    }

    fn print(&self, value: &String) -> Word {
        word(value)
    }

    fn form(&self) -> String {
        "file name".into()
    }
}
