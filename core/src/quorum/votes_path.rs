//! Where a voter keeps its file.
//!
//! Redis's stock `sentinel.conf` sets `dir /tmp`, and keeps all state in the file itself. So a
//! sentinel that can rewrite that file keeps its votes beside it.
//!
//! A voter must never come back with an older state. So a move is complete before the first vote,
//! and if there are two files, the one in `dir` counts: release 1b628e8 knows no other.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::durable;
use crate::rt::fs;
use crate::settings::{Config, Settings};

pub(super) fn in_dir(settings: &Settings) -> PathBuf {
    settings.dir.join(format!("standfast-{}.votes", settings.main_port()))
}

/// Chooses the place for a sentinel's votes, and moves them there.
pub(super) fn for_sentinel(config: &Config) -> io::Result<PathBuf> {
    let in_dir = in_dir(&config.snapshot());
    let Some(file) = config.file().map(resolved) else { return Ok(in_dir) };
    let beside = file.with_file_name(in_dir.file_name().unwrap_or_default());
    if resolved(&beside.with_file_name(".")) == resolved(&in_dir.with_file_name(".")) {
        return Ok(in_dir);
    }
    let is_wanted = config.is_stored_in_file() && (is_temporary(&in_dir) || !is_temporary(&beside));
    let chosen = choose(&file, &beside, &in_dir, is_wanted).map_err(|error| {
        let (one, other) = (in_dir.display(), beside.display());
        io::Error::other(format!("cannot move the votes between {one} and {other}: {error}"))
    })?;
    Ok(chosen.to_owned())
}

fn choose<'a>(
    config: &Path,
    beside: &'a Path,
    in_dir: &'a Path,
    is_beside_wanted: bool,
) -> io::Result<&'a Path> {
    if !owns(config, beside, is_beside_wanted)? {
        return Ok(in_dir);
    }
    if is_beside_wanted {
        if let Some(votes) = read(in_dir)? {
            durable::write(beside, &votes)?;
            remove(in_dir)?;
            tracing::info!("moved {} to {}", in_dir.display(), beside.display());
        }
        return Ok(beside);
    }
    let Some(votes) = read(beside)? else { return Ok(in_dir) };
    if !fs::exists(in_dir)? {
        durable::write(in_dir, &votes)?;
    }
    if let Err(error) = remove(beside)
        && read(in_dir)? == Some(votes)
        && fs::exists(beside)?
    {
        // The file that stays would fall behind its copy, and could be used again later.
        remove(in_dir)?;
        tracing::warn!("cannot move {}, so this is a new voter: {error}", beside.display());
    }
    Ok(in_dir)
}

/// Whether the votes beside a configuration file are its own. Sentinels on several hosts, all with
/// one port, may have their files in one directory. The first to claim the name gets it.
fn owns(config: &Path, votes: &Path, claims: bool) -> io::Result<bool> {
    let path = votes.with_added_extension("owner");
    let name = config.file_name().unwrap_or_default().as_encoded_bytes();
    if claims {
        match fs::File::create_new(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => {
                let mut file = created?;
                let written = file.write_all(name).and_then(|()| file.sync_all());
                written.inspect_err(|_| _ = fs::remove_file(&path))?;
                durable::sync_parent(&path)?;
            }
        }
    }
    Ok(read(&path)?.is_some_and(|owner| owner == name))
}

fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).and_then(|()| durable::sync_parent(path))
}

fn resolved(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.to_owned())
}

pub(super) fn warn_if_temporary(votes: &Path) {
    if is_temporary(votes) {
        tracing::warn!(
            "{} is in a temporary directory. If most voters lose that file at once, groups with \
             sync-replication wait for an operator; set dir to a lasting directory",
            votes.display()
        );
    }
}

/// Whether a file would be lost at a reboot, or with its container or pod.
fn is_temporary(file: &Path) -> bool {
    let mounts = fs::read_to_string("/proc/self/mountinfo").unwrap_or_default();
    is_temporary_under(&resolved(&file.with_file_name(".")), &mounts)
}

fn is_temporary_under(directory: &Path, mountinfo: &str) -> bool {
    let mounts = mountinfo.lines().filter_map(|line| {
        let (head, tail) = line.split_once(" - ")?;
        let mut fields = head.split(' ').skip(3);
        let (source, point) = (fields.next()?, fields.next()?.replace("\\040", " "));
        let is_temporary = matches!(tail.split(' ').next()?, "tmpfs" | "ramfs" | "overlay")
            || source.contains("kubernetes.io~empty-dir");
        directory.starts_with(&point).then_some((point.len(), is_temporary))
    });
    ["/tmp", "/var/tmp", "/run", "/dev/shm"].iter().any(|it| directory.starts_with(it))
        || mounts.max_by_key(|(len, _)| *len).is_some_and(|(_, is_temporary)| is_temporary)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_innermost_mount_says_whether_a_directory_lasts() {
        let mountinfo = "1 0 0:1 / / rw - overlay overlay rw\n\
            2 1 8:1 /volumes/a /data rw shared:1 - ext4 /dev/sda1 rw\n\
            3 2 0:2 / /data/in\\040memory rw - tmpfs tmpfs rw\n\
            4 1 8:1 /pods/1/volumes/kubernetes.io~empty-dir/conf /conf rw - ext4 /dev/sda1 rw\n";
        let is_temporary = |directory: &str| is_temporary_under(directory.as_ref(), mountinfo);
        assert!(["/etc", "/data/in memory/a", "/conf", "/database"].into_iter().all(is_temporary));
        assert!(!is_temporary("/data/a"));
        assert!(is_temporary_under("/var/tmp/a".as_ref(), ""));
    }

    #[test]
    fn votes_move_both_ways_and_never_to_another_sentinel() {
        let root = tempfile::tempdir().unwrap();
        let [config, other, beside, in_dir, others_dir] =
            ["a.conf", "b.conf", "beside", "in-dir", "others"].map(|it| root.path().join(it));
        let contents = || [&beside, &in_dir].map(|path| fs::read_to_string(path).ok());
        fs::write(&beside, "older").unwrap();
        fs::write(&in_dir, "newer").unwrap();
        assert_eq!(choose(&config, &beside, &in_dir, true).unwrap(), beside);
        for is_wanted in [true, false] {
            assert_eq!(choose(&other, &beside, &others_dir, is_wanted).unwrap(), others_dir);
        }
        assert_eq!(contents(), [Some("newer".into()), None]);
        assert_eq!(choose(&config, &beside, &in_dir, false).unwrap(), in_dir);
        assert_eq!(contents(), [None, Some("newer".into())]);
    }
}
