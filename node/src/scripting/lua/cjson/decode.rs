//! JSON as Lua values. The messages are cjson's, which scripts pass on to their clients.

use mlua::{Lua, Result, Value};

use super::super::native::{MAX_DEPTH, fail};
use super::Options;

pub(super) fn decode(lua: &Lua, text: &[u8], options: &Options) -> Result<Value> {
    if text.first_chunk::<2>().is_some_and(|start| start.contains(&0)) {
        return Err(fail("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut parser = Parser { lua, options, text, at: 0, token_start: 0, string: Vec::new() };
    let first = parser.token();
    let value = parser.value(first, 0)?;
    match parser.token() {
        Token::End => Ok(value),
        other => Err(parser.unexpected(other, "the end")),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    /// Its text is in the parser.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(why) => why,
        }
    }
}

struct Parser<'a> {
    lua: &'a Lua,
    options: &'a Options,
    text: &'a [u8],
    at: usize,
    token_start: usize,
    string: Vec<u8>,
}

impl Parser<'_> {
    fn unexpected(&self, found: Token, expected: &str) -> mlua::Error {
        let (found, position) = (found.name(), self.token_start + 1);
        fail(format_args!("Expected {expected} but found {found} at character {position}"))
    }

    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        Ok(match token {
            Token::String => Value::String(self.lua.create_string(&self.string)?),
            Token::Number(number) => Value::Number(number),
            Token::Boolean(truth) => Value::Boolean(truth),
            Token::Null => Value::NULL,
            Token::Mark(opener @ (b'{' | b'[')) => self.table(opener == b'{', depth + 1)?,
            other => return Err(self.unexpected(other, "value")),
        })
    }

    fn table(&mut self, is_object: bool, depth: usize) -> Result<Value> {
        if depth > self.options.decode_max_depth.min(MAX_DEPTH) {
            let at = self.at;
            return Err(fail(format_args!(
                "Found too many nested data structures ({depth}) at character {at}"
            )));
        }
        let (closer, expected) =
            if is_object { (b'}', "comma or object end") } else { (b']', "comma or array end") };
        let (table, mut token) = (self.lua.create_table()?, self.token());
        if token == Token::Mark(closer) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            if is_object {
                let key = self.key(token)?;
                token = self.token();
                table.raw_set(key, self.value(token, depth)?)?;
            } else {
                table.raw_seti(index, self.value(token, depth)?)?;
            }
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == closer => break,
                other => return Err(self.unexpected(other, expected)),
            }
        }
        Ok(Value::Table(table))
    }

    /// A key, with the colon after it.
    fn key(&mut self, token: Token) -> Result<Value> {
        if token != Token::String {
            return Err(self.unexpected(token, "object key string"));
        }
        let key = self.value(token, 0)?;
        match self.token() {
            Token::Mark(b':') => Ok(key),
            other => Err(self.unexpected(other, "colon")),
        }
    }

    /// The next byte; zero at the end.
    fn peek(&self) -> u8 {
        self.text.get(self.at).copied().unwrap_or(0)
    }

    /// Moves over the bytes of some kind, and says how many there were.
    fn skip(&mut self, is_of_kind: impl Fn(&u8) -> bool) -> usize {
        let count = self.text[self.at..].iter().take_while(|byte| is_of_kind(byte)).count();
        self.at += count;
        count
    }

    fn eat(&mut self, word: &str) -> bool {
        let found = self.text[self.at..].starts_with(word.as_bytes());
        self.at += if found { word.len() } else { 0 };
        found
    }

    fn eat_in_any_case(&mut self, word: &str) -> bool {
        let next = self.text.get(self.at..self.at + word.len());
        let found = next.is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()));
        self.at += if found { word.len() } else { 0 };
        found
    }

    fn token(&mut self) -> Token {
        self.skip(|byte| b" \t\r\n".contains(byte));
        self.token_start = self.at;
        match self.peek() {
            0 => Token::End,
            mark @ (b'{' | b'}' | b'[' | b']' | b':' | b',') => {
                self.at += 1;
                Token::Mark(mark)
            }
            b'"' => self.string().map_or_else(Token::Invalid, |()| Token::String),
            b'-' | b'0'..=b'9' => {
                self.number().map_or(Token::Invalid("invalid number"), Token::Number)
            }
            _ if self.eat("true") => Token::Boolean(true),
            _ if self.eat("false") => Token::Boolean(false),
            _ if self.eat("null") => Token::Null,
            b'.' => Token::Invalid("invalid token"),
            _ => self.number().map_or(Token::Invalid("invalid token"), Token::Number),
        }
    }

    /// Unless the options forbid it, this takes whatever C's `strtod` would.
    fn number(&mut self) -> Option<f64> {
        let (lenient, start) = (self.options.decode_invalid_numbers, self.at);
        let sign = if self.eat("-") { -1.0 } else { 1.0 };
        if lenient && sign > 0.0 {
            self.eat("+");
        }
        match self.text[self.at..] {
            [b'0', b'x' | b'X' | b'0'..=b'9', ..] if !lenient => return None,
            [b'0', b'x' | b'X', digit, ..] if digit.is_ascii_hexdigit() => {
                self.at += 2;
                let len = self.skip(u8::is_ascii_hexdigit);
                let digits = self.text[self.at - len..self.at]
                    .iter()
                    .filter_map(|&b| char::from(b).to_digit(16));
                return Some(
                    sign * digits.fold(0.0, |number, digit| number * 16.0 + f64::from(digit)),
                );
            }
            _ => {}
        }
        if !(lenient && ["infinity", "inf", "nan"].iter().any(|word| self.eat_in_any_case(word))) {
            self.decimal();
        }
        str::from_utf8(&self.text[start..self.at]).ok()?.parse().ok()
    }

    fn decimal(&mut self) {
        self.skip(u8::is_ascii_digit);
        if self.eat(".") {
            self.skip(u8::is_ascii_digit);
        }
        let mantissa_end = self.at;
        if self.eat_in_any_case("e") {
            _ = self.eat("+") || self.eat("-");
            if self.skip(u8::is_ascii_digit) == 0 {
                self.at = mantissa_end;
            }
        }
    }

    fn string(&mut self) -> std::result::Result<(), &'static str> {
        self.string.clear();
        self.at += 1;
        let start = self.token_start;
        loop {
            let plain = self.skip(|byte| !matches!(byte, b'"' | b'\\' | 0));
            self.string.extend_from_slice(&self.text[self.at - plain..self.at]);
            if self.eat("\"") {
                self.token_start = start;
                return Ok(());
            }
            self.token_start = self.at;
            let character = self.escape()?;
            self.string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
    }

    fn escape(&mut self) -> std::result::Result<char, &'static str> {
        if !self.eat("\\") {
            return Err("unexpected end of string");
        }
        let character = match self.peek() {
            b'u' => return self.unicode().ok_or("invalid unicode escape code"),
            literal @ (b'"' | b'\\' | b'/') => literal.into(),
            b'b' => '\x08',
            b'f' => '\x0c',
            b'n' => '\n',
            b'r' => '\r',
            b't' => '\t',
            _ => return Err("invalid escape code"),
        };
        self.at += 1;
        Ok(character)
    }

    fn unicode(&mut self) -> Option<char> {
        let first = self.code_unit("u")?;
        char::from_u32(first.into())
            .or_else(|| char::decode_utf16([first, self.code_unit("\\u")?]).next()?.ok())
    }

    fn code_unit(&mut self, prefix: &str) -> Option<u16> {
        self.eat(prefix).then_some(())?;
        let digits = self.text.get(self.at..self.at + 4)?;
        self.at += 4;
        digits
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    }
}
