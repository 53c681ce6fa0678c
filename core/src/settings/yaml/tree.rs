//! A YAML document as a tree of scalars, exactly as they were written, with the line of each key.
//!
//! Asked for "any value", serde would turn the password `0x10` into 16. So the document is read
//! twice: once for its shape, and once more asking for text wherever the shape has a scalar.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

/// Twice as deep as any setting goes.
const MAX_DEPTH: usize = 12;

#[derive(Clone, Debug)]
pub(super) enum Node {
    Null,
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub key: String,
    /// Counted from 1.
    pub line: usize,
    pub value: Node,
}

impl Entry {
    /// The key as a directive's or an option's name.
    pub(super) fn name(&self) -> String {
        self.key.to_ascii_lowercase().replace('_', "-")
    }
}

/// Text that is not YAML, and the line at fault if it is known.
pub(super) struct Invalid(pub Option<usize>, pub String);

pub(super) fn parse(source: &str) -> Result<Node, Invalid> {
    check_brackets(source)?;
    let document = || serde_yaml::Deserializer::from_str(source);
    let newlines: Vec<_> = source.match_indices('\n').map(|(at, _)| at).collect();
    Shape { depth: 0 }
        .deserialize(document())
        .and_then(|shape| Fill { shape, source, newlines: &newlines }.deserialize(document()))
        .map_err(|error| Invalid(line_at_fault(&error), error.to_string()))
}

/// A key without its `: ` is noticed only on a later line, and the message says where it began.
fn line_at_fault(error: &serde_yaml::Error) -> Option<usize> {
    let message = error.to_string();
    let key = message.split_once("while scanning a simple key at line ");
    let key_line = key.and_then(|(_, place)| place.split(' ').next()?.parse().ok());
    key_line.or_else(|| Some(error.location()?.line()))
}

/// The parser takes quadratic time over open brackets, before any depth is reported to us.
fn check_brackets(source: &str) -> Result<(), Invalid> {
    let mut open = 0_usize;
    for (line, number) in source.lines().zip(1..) {
        for byte in line.bytes().filter(|_| !line.trim_start().starts_with('#')) {
            match byte {
                b'[' | b'{' if open == 256 => return Err(Invalid(Some(number), TOO_DEEP.into())),
                b'[' | b'{' => open += 1,
                b']' | b'}' => open = open.saturating_sub(1),
                _ => {}
            }
        }
    }
    Ok(())
}

const TOO_DEEP: &str = "it is nested too deeply";

/// Reads a tree whose scalars and keys are left empty.
#[derive(Clone, Copy)]
struct Shape {
    depth: usize,
}

impl Shape {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        (self.depth < MAX_DEPTH)
            .then_some(Self { depth: self.depth + 1 })
            .ok_or(E::custom(TOO_DEEP))
    }
}

impl<'de> DeserializeSeed<'de> for Shape {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, document: D) -> Result<Node, D::Error> {
        document.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident($type:ty)),+) => {$(
        fn $visit<E>(self, _: $type) -> Result<Node, E> {
            Ok(Node::Scalar(String::new()))
        }
    )+};
}

impl<'de> Visitor<'de> for Shape {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value without a tag (quote text that starts with !)")
    }

    scalars!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_i128(i128));
    scalars!(visit_u128(u128), visit_f64(f64), visit_str(&str));

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let inner = self.deeper()?;
        let items = std::iter::from_fn(|| list.next_element_seed(inner).transpose());
        items.collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let inner = self.deeper()?;
        let mut entries = Vec::new();
        while map.next_key::<IgnoredAny>()?.is_some() {
            entries.push(Entry { key: String::new(), line: 1, value: map.next_value_seed(inner)? });
        }
        Ok(Node::Map(entries))
    }
}

/// Fills a shape in.
struct Fill<'a> {
    shape: Node,
    source: &'a str,
    newlines: &'a [usize],
}

/// Text that is borrowed from the source unless it has escapes, which tells where it stands.
#[derive(serde::Deserialize)]
#[serde(transparent)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

impl Fill<'_> {
    fn line_of(&self, key: &str) -> Option<usize> {
        let offset = key.as_ptr().addr().checked_sub(self.source.as_ptr().addr())?;
        (offset < self.source.len()).then(|| self.newlines.partition_point(|at| *at < offset) + 1)
    }
}

impl<'de> DeserializeSeed<'de> for Fill<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, document: D) -> Result<Node, D::Error> {
        match self.shape {
            Node::Null => document.deserialize_ignored_any(IgnoredAny).map(|_| Node::Null),
            Node::Scalar(_) => serde::Deserialize::deserialize(document).map(Node::Scalar),
            Node::List(_) => document.deserialize_seq(self),
            Node::Map(_) => document.deserialize_map(self),
        }
    }
}

impl<'de> Visitor<'de> for Fill<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list or a mapping")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let Self { shape, source, newlines } = self;
        let Node::List(shapes) = shape else { return Ok(shape) };
        let mut items = Vec::new();
        for shape in shapes {
            items.extend(list.next_element_seed(Fill { shape, source, newlines })?);
        }
        Ok(Node::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Node, A::Error> {
        let shape = std::mem::replace(&mut self.shape, Node::Null);
        let Node::Map(shapes) = shape else { return Ok(shape) };
        let mut entries: Vec<Entry> = Vec::new();
        for Entry { value: shape, .. } in shapes {
            let Some(Key(key)) = map.next_key()? else { break };
            let line = self.line_of(&key).or(entries.last().map(|last| last.line)).unwrap_or(1);
            let value = map.next_value_seed(Fill { shape, ..self })?;
            entries.push(Entry { key: key.into(), line, value });
        }
        Ok(Node::Map(entries))
    }
}
