//! Settings: one table, the files and flags that fill it, and the live copy that daemons read.
//!
//! To add a setting, add a row to `table.rs`.
//!
//! The files build on each other in this order: words and their syntax (`directive`, `syntax`,
//! `values`), the `table`, the file formats (`conf`, `yaml`), reading and writing (`load`,
//! `rewrite`, `state`, `source`), and the live `config`.

mod arguments;
mod choices;
mod conf;
mod config;
mod daemon;
mod directive;
mod edit;
mod external_secret;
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
mod unsupported;
mod values;
mod yaml;

pub use arguments::Arguments;
pub(crate) use arguments::Request;
pub use choices::*;
pub use config::{Config, Veto};
pub use daemon::Daemon;
pub use directive::{Directive, Error, Origin, Word};
pub(crate) use load::daemon_for;
pub(crate) use reference::help;
pub use secret::Secret;
pub use table::{Settings, descriptions};
pub(crate) use text::Text;
pub use values::{
    BindAddress, BufferLimit, BufferLimits, EventClasses, MemoryShare, Rename, SavePoint,
    ShutdownFlags,
};

#[doc(hidden)]
impl Daemon {
    pub fn settings(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        descriptions(self)
    }
}

#[doc(hidden)]
impl Directive {
    pub fn all_in(path: &std::path::Path) -> Result<Vec<Self>, Error> {
        load::directives_in(path)
    }
}
