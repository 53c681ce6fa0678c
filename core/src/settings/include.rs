//! Finding the files that an `include` names.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::glob;
use crate::rt;

/// The files to read, in order. A relative name is looked for in `dir`, as Redis does, and then
/// beside the including file. A pattern may match nothing; a plain name is always returned.
pub(super) fn resolve(name: &Path, dir: &Path, including: Option<&Path>) -> Vec<PathBuf> {
    let bases = [Some(dir), including.and_then(Path::parent)].into_iter().flatten();
    let found = bases.map(|base| expand(base, name)).find(|files| !files.is_empty());
    found.unwrap_or_else(|| if is_pattern(name) { Vec::new() } else { vec![dir.join(name)] })
}

fn is_pattern(name: &Path) -> bool {
    name.as_os_str().as_bytes().iter().any(|byte| b"*?[".contains(byte))
}

fn expand(base: &Path, name: &Path) -> Vec<PathBuf> {
    let mut paths = vec![base.to_owned()];
    for part in name {
        if is_pattern(part.as_ref()) {
            paths = paths.iter().flat_map(|dir| matching(dir, part.as_bytes())).collect();
        } else {
            paths.iter_mut().for_each(|path| path.push(part));
        }
    }
    // A file that cannot even be examined is kept, so that reading it reports why.
    paths.retain(|path| {
        rt::fs::exists(path).unwrap_or(true) && !rt::fs::metadata(path).is_ok_and(|it| it.is_dir())
    });
    paths.sort();
    paths
}

fn matching(dir: &Path, pattern: &[u8]) -> impl Iterator<Item = PathBuf> {
    let entries = rt::fs::read_dir(dir).into_iter().flatten().flatten();
    let matches = move |name: &[u8]| {
        // As in a shell, a wildcard skips hidden files, and so editors' swap files.
        (pattern.starts_with(b".") || !name.starts_with(b".")) && glob::matches(pattern, name)
    };
    entries.filter(move |entry| matches(entry.file_name().as_bytes())).map(|entry| entry.path())
}
