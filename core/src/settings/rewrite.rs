//! `CONFIG REWRITE`: changing only those directives of a file that no longer say what is so.

use std::io;
use std::path::Path;

use super::daemon::Daemon;
use super::directive::{Error, Word};
use super::edit::Edit;
use super::load::Loader;
use super::table::{ROWS, Settings};
use super::text::Text;
use super::unsupported::Unsupported;
use super::{conf, yaml};
use crate::durable;
use crate::rt::fs::{self, File};

/// Whether the operator lets the file be changed. Root could write it regardless of its mode.
pub(super) fn is_writable(path: &Path) -> bool {
    let marked_read_only = fs::metadata(path).is_ok_and(|file| file.permissions().readonly());
    !marked_read_only && !File::options().append(true).open(path).is_err_and(|e| is_read_only(&e))
}

/// Whether a file cannot be replaced at all. A file that is itself a mount point is busy.
pub(super) fn is_read_only(error: &io::Error) -> bool {
    use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy)
}

/// Makes the file at `path`, read from the directory `start_dir`, state `settings` and `sentinel`.
pub(super) fn rewrite(
    daemon: Daemon,
    path: &Path,
    start_dir: &Path,
    settings: &Settings,
    sentinel: Option<&[Vec<Word>]>,
) -> io::Result<()> {
    let mut text = match Text::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Text::default(),
        text => text?,
    };
    // Redis must be told that it is a cluster node, so that default is not taken for granted.
    let defaults = Settings { cluster_enabled: false, ..Settings::for_daemon(daemon) };
    let mut stated = Loader::new(daemon, defaults, start_dir);
    // A file that has since been edited into an error is the operator's to mend.
    let invalid = |error| io::Error::new(io::ErrorKind::InvalidData, error);
    stated.read_text(&text, path).map_err(invalid)?;

    let mut edits = differences(&stated.settings, settings, stated.files_read > 1);
    edits.extend(user_lines(&stated, settings, path).map_err(invalid)?);
    edits.extend(sentinel.map(|lines| Edit::new("sentinel", lines.to_vec())));
    if yaml::is_yaml(path) {
        yaml::edit(&mut text, &path.into(), &edits).map_err(invalid)?;
    } else {
        conf::edit(&mut text, &edits);
    }
    durable::write(path, &text.to_bytes())
}

fn differences(stated: &Settings, actual: &Settings, has_includes: bool) -> Vec<Edit> {
    let mut edits = Vec::new();
    for row in ROWS.iter() {
        let mut lines = (row.write)(actual);
        if lines == (row.write)(stated) || actual.is_external(&row.name) {
            continue;
        }
        // What an included file says cannot be deleted, only countermanded.
        match &*row.name {
            "save" if has_includes && !actual.save.is_empty() => lines.insert(0, vec![Word::new()]),
            "replicaof" if has_includes && lines.is_empty() => {
                lines.push(vec!["no".into(), "one".into()]);
            }
            _ => {}
        }
        edits.push(Edit::new(&row.name, lines));
    }
    let unsupported = Unsupported::all()
        .filter(|unsupported| unsupported.value(stated) != unsupported.value(actual));
    edits.extend(
        unsupported
            .map(|unsupported| Edit::new(unsupported.name, vec![vec![unsupported.value(actual)]])),
    );
    edits
}

/// The `user` directives that the file at `path` needs, unless it has them.
fn user_lines(stated: &Loader, actual: &Settings, path: &Path) -> Result<Option<Edit>, Error> {
    let users = actual.users();
    // The file's lines would mean something else under another default.
    let is_same_default = stated.settings.acl_pubsub_default == actual.acl_pubsub_default;
    if actual.aclfile.is_some() || is_same_default && stated.declared_users()? == *users {
        return Ok(None);
    }
    // A user from an included file cannot be deleted, only replaced by one who is off.
    let included = stated.users.iter().filter(|user| user.origin.file() != Some(path));
    let deleted = included.filter_map(|user| user.words.first()).filter(|n| !users.contains(n));
    let disabled = deleted.map(|name| vec![name.clone(), "off".into()]);
    Ok(Some(Edit::new("user", users.lines().into_iter().chain(disabled).collect())))
}
