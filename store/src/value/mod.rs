//! The types of value that a key can hold.

pub(crate) mod decimal;
pub(crate) mod hash;
pub(crate) mod hyperloglog;
pub(crate) mod list;
pub(crate) mod packed;
pub(crate) mod set;
pub(crate) mod sorted_set;
pub(crate) mod stream;

pub(crate) use hash::Hash;
pub(crate) use list::List;
pub(crate) use set::Set;
pub(crate) use sorted_set::SortedSet;
use standfast_core::command::{Error, Result};
use standfast_core::time::UnixMillis;
pub(crate) use stream::Stream;

use crate::table::Table;

/// A value that holds elements. Commands ask for one by type: `db.read::<List>(key)`.
pub(crate) trait Collection: Default + Into<Value> {
    fn of(value: ValueRef<'_>) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
}

/// Declares the collection types, each with the name that `TYPE` gives it. Each type provides
/// `len()`, `encoding()` and `heap_size()`.
macro_rules! values {
    ($($kind:ident => $name:literal,)*) => {
        /// A value. It is part of its entry's allocation, so no variant may be large.
        #[derive(Clone, Debug)]
        pub(crate) enum Value {
            String(Vec<u8>),
            $($kind($kind),)*
        }

        /// A view of a value, which is the same for inline and separate strings.
        #[derive(Clone, Copy, Debug)]
        pub(crate) enum ValueRef<'a> {
            String(&'a [u8]),
            $($kind(&'a $kind),)*
        }

        impl Value {
            #[inline]
            pub(crate) fn view(&self) -> ValueRef<'_> {
                match self {
                    Self::String(bytes) => ValueRef::String(bytes),
                    $(Self::$kind(value) => ValueRef::$kind(value),)*
                }
            }
        }

        impl ValueRef<'_> {
            pub(crate) fn to_value(self) -> Value {
                match self {
                    Self::String(bytes) => Value::String(bytes.to_vec()),
                    $(Self::$kind(value) => Value::$kind(value.clone()),)*
                }
            }

            pub(crate) fn type_name(self) -> &'static str {
                match self {
                    Self::String(_) => "string",
                    $(Self::$kind(_) => $name,)*
                }
            }

            /// The name of the nearest of Redis's encodings, for `OBJECT ENCODING`.
            pub(crate) fn encoding(self) -> &'static str {
                match self {
                    Self::String(bytes) => string_encoding(bytes),
                    $(Self::$kind(value) => value.encoding(),)*
                }
            }

            /// How many elements there are. A string is one.
            pub(crate) fn elements(self) -> usize {
                match self {
                    Self::String(_) => 1,
                    $(Self::$kind(value) => value.len(),)*
                }
            }

            /// An estimate of the bytes that the value has allocated.
            pub(crate) fn heap_size(self) -> usize {
                match self {
                    Self::String(bytes) => bytes.len(),
                    $(Self::$kind(value) => value.heap_size(),)*
                }
            }
        }

        $(
            impl From<$kind> for Value {
                fn from(value: $kind) -> Self {
                    Self::$kind(value)
                }
            }

            impl Collection for $kind {
                #[inline]
                fn of(value: ValueRef<'_>) -> Option<&Self> {
                    if let ValueRef::$kind(value) = value { Some(value) } else { None }
                }

                #[inline]
                fn of_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$kind(value) = value { Some(value) } else { None }
                }
            }
        )*
    };
}

values! {
    Hash => "hash",
    List => "list",
    Set => "set",
    SortedSet => "zset",
    Stream => "stream",
}

const _: () = assert!(size_of::<Value>() <= 32);

impl<'a> ValueRef<'a> {
    #[inline]
    pub(crate) fn as_string(self) -> Result<&'a [u8]> {
        match self {
            Self::String(bytes) => Ok(bytes),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    #[inline]
    pub(crate) fn as_collection<T: Collection>(self) -> Result<&'a T> {
        T::of(self).ok_or(Error::WRONG_TYPE)
    }

    /// Starts to load a collection that is one piece, or else gives the table of its members.
    #[inline]
    pub(crate) fn prefetch_members(self) -> Option<&'a Table> {
        match self {
            Self::Hash(Hash::Large(table)) | Self::Set(Set::Large(table)) => return Some(table),
            Self::SortedSet(set) => return set.table(),
            Self::Hash(Hash::Small(pairs)) => pairs.prefetch(),
            Self::Set(Set::Small(members)) => members.prefetch(),
            _ => {}
        }
        None
    }

    /// No part of the value expires before this.
    #[inline]
    pub(crate) fn deadline(self) -> UnixMillis {
        if let Self::Hash(hash) = self { hash.deadline() } else { UnixMillis::NEVER }
    }
}

fn string_encoding(bytes: &[u8]) -> &'static str {
    match bytes.len() {
        _ if standfast_core::number::parse_integer(bytes).is_some() => "int",
        ..=44 => "embstr",
        _ => "raw",
    }
}
