//! Settings: one table, the files and flags that fill it, and the live copy that daemons read.
//!
//! To add a setting, add a row to `table.rs`.

mod arguments;
mod choices;
mod conf;
mod config;
mod directive;
mod foreign;
mod include;
mod load;
mod reference;
mod rewrite;
mod row;
mod secret;
mod source;
mod state;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod values;
mod yaml;

pub use arguments::Arguments;
pub(crate) use arguments::Request;
pub use choices::*;
pub use config::{Config, Veto};
pub use directive::{Directive, Error, Origin};
pub(crate) use reference::help;
pub use row::Daemon;
pub use secret::Secret;
pub use table::Settings;
pub(crate) use text::Text;
pub use values::{
    BindAddress, BufferLimit, BufferLimits, EventClasses, MemoryShare, Rename, SavePoint,
    ShutdownFlags,
};

/// One word of a directive, with its quoting resolved.
pub type Word = Vec<u8>;
