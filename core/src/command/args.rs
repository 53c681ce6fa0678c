//! Reads the arguments of a request.

use std::borrow::Cow;

use super::{Error, Result};
use crate::number::{parse_float, parse_integer};

/// The words of a request, the command's name first. Dispatch has checked the arity.
pub type Args<'a> = &'a [&'a [u8]];

/// Ways to read one argument, each with Redis's error.
pub trait Argument {
    /// Whether it is this keyword, in any letter case.
    fn is(&self, keyword: &str) -> bool;
    /// As an integer.
    fn integer(&self) -> Result<i64>;
    /// As a count: an integer that is not negative.
    fn count(&self) -> Result<usize>;
    /// As a float other than NaN.
    fn float(&self) -> Result<f64>;
    /// As text for a message.
    fn text(&self) -> Cow<'_, str>;
}

impl Argument for [u8] {
    #[inline]
    fn is(&self, keyword: &str) -> bool {
        self.eq_ignore_ascii_case(keyword.as_bytes())
    }

    fn integer(&self) -> Result<i64> {
        parse_integer(self).ok_or(Error::NOT_INTEGER)
    }

    fn count(&self) -> Result<usize> {
        parse_integer(self).and_then(|n| n.try_into().ok()).ok_or(Error::NOT_POSITIVE)
    }

    fn float(&self) -> Result<f64> {
        parse_float(self).ok_or(Error::NOT_FLOAT)
    }

    fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self)
    }
}

/// A cursor over the optional arguments at the end of a request.
#[derive(Clone, Copy, Debug)]
pub struct Options<'a>(Args<'a>);

impl<'a> Options<'a> {
    /// Starts at the first of `args`.
    pub fn new(args: Args<'a>) -> Self {
        Self(args)
    }

    /// Whether any argument is left.
    pub fn more(&self) -> bool {
        !self.0.is_empty()
    }

    /// The arguments that are left.
    pub fn rest(&self) -> Args<'a> {
        self.0
    }

    /// Takes the next argument if it is this keyword.
    pub fn flag(&mut self, keyword: &str) -> bool {
        self.0.first().is_some_and(|arg| arg.is(keyword)) && self.take().is_ok()
    }

    /// Takes this keyword and the argument after it, if both come next.
    pub fn value(&mut self, keyword: &str) -> Option<&'a [u8]> {
        let [name, value, rest @ ..] = self.0 else { return None };
        name.is(keyword).then(|| {
            self.0 = rest;
            *value
        })
    }

    /// Takes the next argument; its absence is a syntax error.
    pub fn take(&mut self) -> Result<&'a [u8]> {
        self.0.split_off_first().copied().ok_or(Error::SYNTAX)
    }

    /// Any argument that is left is a syntax error.
    pub fn finish(self) -> Result {
        if self.more() { Err(Error::SYNTAX) } else { Ok(()) }
    }
}
