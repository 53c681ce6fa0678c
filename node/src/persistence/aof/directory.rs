//! The directory that holds the parts of the append-only file.
//!
//! Only the manifest says which files count, and it is replaced in one step. So a crash at any
//! moment leaves a whole set of files, the old or the new.

use std::io;
use std::path::{Path, PathBuf};

use standfast_core::durable;
use standfast_core::id::ReplicationOffset;
use standfast_core::rt::fs;
use standfast_core::settings::Settings;

use super::end_file::End;
use super::manifest::{Manifest, Part};
use crate::persistence::fault::Fault;

/// An empty file with this after the name of a base says that no manifest has listed that base yet.
const UNLISTED: &str = ".unlisted";

pub(crate) struct Directory {
    path: PathBuf,
    /// What the names of the files start with.
    stem: String,
    manifest: Manifest,
    /// The single file of Redis 6 and before, while it has yet to move in.
    single: Option<PathBuf>,
    /// The replication offset at which the files ended when they were loaded, if they said.
    pub(in crate::persistence) loaded_offset: Option<ReplicationOffset>,
}

impl Directory {
    /// The directory as if it held nothing.
    fn blank(settings: &Settings) -> Self {
        let (path, stem) = (settings.dir.join(&settings.appenddirname), &settings.appendfilename);
        Self {
            path,
            stem: stem.clone(),
            manifest: Manifest::default(),
            single: None,
            loaded_offset: None,
        }
    }

    /// Finds out what there is, and changes nothing.
    pub(in crate::persistence) fn open(settings: &Settings) -> Result<Self, Fault> {
        let mut directory = Self::blank(settings);
        let path = directory.manifest_path();
        if fs::exists(&path).map_err(Fault::io(&path))? {
            directory.manifest = Manifest::read(&path)?;
        }
        // The single file moves in after the manifest has come to name it.
        let moved = Part { name: directory.stem.clone(), sequence: 1 };
        let single = settings.dir.join(&moved.name);
        if directory.manifest.parts().all(|part| *part == moved)
            && fs::metadata(directory.path_of(&moved)).is_err()
            && fs::exists(&single).map_err(Fault::io(&single))?
        {
            (directory.manifest.base, directory.single) = (Some(moved), Some(single));
        }
        Ok(directory)
    }

    /// Refuses a directory that has a base and no manifest, rather than start without its data.
    /// The exception is a first base, whose manifest a crash kept from being written.
    pub(in crate::persistence) fn ensure_listed(self) -> Result<Self, Fault> {
        let names = self.names();
        let is_base = |name: &str| {
            let rest = name
                .strip_prefix(&self.stem)
                .and_then(|rest| rest.strip_prefix('.')?.split_once('.'));
            rest.is_some_and(|(sequence, kind)| {
                sequence.parse::<u64>().is_ok() && matches!(kind, "base.rdb" | "base.aof")
            })
        };
        let was_listed = |name: &str| !names.contains(&format!("{name}{UNLISTED}"));
        match names.iter().find(|name| is_base(name) && was_listed(name)) {
            Some(base) if self.files().is_empty() => Err(Fault::new(
                &self.manifest_path(),
                format_args!(
                    "it is missing, although {base} is there; restore it, or move the directory away"
                ),
            )),
            _ => Ok(self),
        }
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
    }

    /// Comes before a base is written. If there is no manifest yet, it leaves word that none has
    /// been lost.
    pub(super) fn announce(&self, base: &Part) -> io::Result<()> {
        if fs::exists(self.manifest_path())? {
            return Ok(());
        }
        let path = self.path.join(format!("{}{UNLISTED}", base.name));
        fs::File::create(&path)?;
        durable::sync_parent(&path)
    }

    /// Removes what [`Self::announce`] left, now that there is a manifest, and any base that a
    /// crash kept from being listed. What cannot be removed is tried again at the next start.
    fn clear_announcements(&self) {
        for name in self.names().iter().filter(|name| name.starts_with(&format!("{}.", self.stem)))
        {
            let Some(base) = name.strip_suffix(UNLISTED) else { continue };
            if self.manifest.parts().all(|part| part.name != base) {
                _ = fs::remove_file(self.path.join(base));
            }
            let path = self.path.join(name);
            _ = fs::remove_file(&path).and_then(|()| durable::sync_parent(&path));
        }
    }

    /// For files that are about to be superseded, so it does not matter if they are damaged.
    pub(super) fn open_to_replace(settings: &Settings) -> Self {
        let found = Self::open(settings).ok().filter(|directory| directory.single.is_none());
        found.unwrap_or_else(|| Self::blank(settings))
    }

    pub(super) fn is_where(&self, settings: &Settings) -> bool {
        self.path == settings.dir.join(&settings.appenddirname)
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.stem))
    }

    pub(in crate::persistence) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn path_of(&self, part: &Part) -> PathBuf {
        self.path.join(&part.name)
    }

    /// The files that hold the data, in the order of loading.
    pub(in crate::persistence) fn files(&self) -> Vec<PathBuf> {
        let path = |part| self.single.clone().unwrap_or_else(|| self.path_of(part));
        self.manifest.parts().map(path).collect()
    }

    pub(super) fn size(&self) -> u64 {
        self.files().iter().flat_map(fs::metadata).map(|metadata| metadata.len()).sum()
    }

    /// Where the files end now.
    pub(in crate::persistence) fn end(&self) -> End {
        let last =
            self.manifest.increments.last().and_then(|it| fs::metadata(self.path_of(it)).ok());
        self.end_at(last.map_or(0, |metadata| metadata.len()))
    }

    /// Where the files end if the last increment has this size.
    pub(super) fn end_at(&self, size: u64) -> End {
        End { sequence: self.manifest.increments.last().map_or(0, |last| last.sequence), size }
    }

    pub(super) fn create(&self) -> io::Result<()> {
        if !fs::metadata(&self.path).is_ok_and(|it| it.is_dir()) {
            fs::create_dir(&self.path)?;
            durable::sync_parent(&self.path)?;
        }
        Ok(())
    }

    /// Readies files that have been loaded for more commands, and names the one that takes them.
    pub(super) fn resume(&mut self) -> io::Result<Part> {
        self.create()?;
        if let (Some(single), Some(base)) = (self.single.take(), self.manifest.base.clone()) {
            self.store(self.manifest.clone())?;
            fs::rename(&single, self.path_of(&base))?;
            durable::sync_parent(&single)?;
            tracing::info!("moved {} into {}", single.display(), self.path.display());
        }
        self.clear_announcements();
        if let Some(last) = self.manifest.increments.last() {
            return Ok(last.clone());
        }
        let increment = self.next_increment();
        fs::File::create_new(self.path_of(&increment))?;
        self.add(increment.clone()).map(|()| increment)
    }

    pub(super) fn next_base(&self) -> Part {
        self.part_after(self.manifest.base.as_ref(), "base.rdb")
    }

    pub(super) fn next_increment(&self) -> Part {
        self.part_after(self.manifest.increments.last(), "incr.aof")
    }

    /// A file that is not listed is never overwritten: its manifest may be all that was lost.
    fn part_after(&self, last: Option<&Part>, suffix: &str) -> Part {
        let mut sequence = last.map_or(0, |last| last.sequence);
        loop {
            sequence += 1;
            let part = Part { name: format!("{}.{sequence}.{suffix}", self.stem), sequence };
            if fs::metadata(self.path_of(&part)).is_err() {
                return part;
            }
        }
    }

    /// Lists an increment after the others.
    pub(super) fn add(&mut self, increment: Part) -> io::Result<()> {
        let mut manifest = self.manifest.clone();
        manifest.increments.push(increment);
        self.store(manifest)
    }

    /// Lists only these, and returns the files that are then of no more use.
    pub(super) fn replace(&mut self, base: Part, increment: Option<Part>) -> io::Result<Vec<Part>> {
        let old = self.manifest.parts().chain(&self.manifest.history).cloned().collect();
        let increments = increment.into_iter().collect();
        self.store(Manifest { base: Some(base), increments, history: Vec::new() })?;
        self.clear_announcements();
        Ok(old)
    }

    fn store(&mut self, manifest: Manifest) -> io::Result<()> {
        durable::write(&self.manifest_path(), manifest.to_string().as_bytes())?;
        self.manifest = manifest;
        Ok(())
    }

    /// The paths of those of `parts` that may be deleted. The manifest is read again, because an
    /// attempt to replace it can fail after it has taken effect.
    pub(super) fn unlisted(&self, parts: impl IntoIterator<Item = Part>) -> Vec<PathBuf> {
        let stored = match Manifest::read(&self.manifest_path()) {
            Ok(manifest) => manifest,
            Err(_) if fs::metadata(self.manifest_path()).is_ok() => return Vec::new(),
            Err(_) => Manifest::default(),
        };
        let is_unlisted = |part: &Part| stored.parts().all(|listed| listed.name != part.name);
        parts.into_iter().filter(is_unlisted).map(|part| self.path_of(&part)).collect()
    }
}
