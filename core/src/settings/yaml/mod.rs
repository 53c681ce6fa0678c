//! Configuration in YAML: reading it, and rewriting it in place.

mod edit;
mod parse;
mod tree;

use std::path::Path;

pub(super) use edit::edit;
pub(super) use parse::parse;

pub(super) fn is_yaml(path: &Path) -> bool {
    path.extension()
        .is_some_and(|e| e.eq_ignore_ascii_case("yaml") || e.eq_ignore_ascii_case("yml"))
}
