//! Settings: one table, the files and flags that fill it, and the live copy that daemons read.
//!
//! To add a setting, add a row to `table.rs`.

mod choices;
mod config;
mod directive;
mod password;
mod row;
mod syntax;
mod table;
mod values;

pub use choices::*;
pub use config::{Config, Veto};
pub use directive::{Directive, Error, Origin};
pub use password::Secret;
pub use row::Daemon;
pub use table::Settings;
pub use values::{
    BindAddress, BufferLimit, BufferLimits, EventClasses, MemoryShare, Rename, SavePoint,
    ShutdownFlags,
};

/// One word of a directive, with its quoting resolved.
pub type Word = Vec<u8>;
