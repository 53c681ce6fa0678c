//! `standfast-PORT.end`, which says how long the append-only file has been.
//!
//! A file that has been shortened still has valid checksums, so only a note kept elsewhere can
//! tell. The note is never flushed, and may say too little after a power cut.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::{fmt, io};

use standfast_core::durable;
use standfast_core::rt::fs::{self, File};
use standfast_core::settings::Settings;

use super::annotation::CRC;

const FORMAT: &str = "standfast-end-1";

/// Where the last increment ends. A later end compares as greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::persistence) struct End {
    pub(super) sequence: u64,
    pub(super) size: u64,
}

impl End {
    /// What the file says, if it is there and sound.
    pub(in crate::persistence) fn noted(settings: &Settings) -> Option<Self> {
        Self::decode(&fs::read_to_string(path(settings)).ok()?)
    }

    /// Every record has the same length, so that each overwrites all of the last.
    fn encode(self) -> String {
        let fields = format!("{FORMAT} {:020} {:020}", self.sequence, self.size);
        format!("{fields} {:08x}\n", CRC.checksum(fields.as_bytes()))
    }

    fn decode(record: &str) -> Option<Self> {
        let mut numbers = record.split(' ').skip(1).map(|word| word.parse().ok());
        let end = Self { sequence: numbers.next()??, size: numbers.next()?? };
        (end.encode() == record).then_some(end)
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "byte {} of increment {}", self.size, self.sequence)
    }
}

fn path(settings: &Settings) -> PathBuf {
    settings.dir.join(format!("standfast-{}.end", settings.main_port()))
}

/// Keeps the file up to date. Failures are not passed on, since the file is only evidence.
#[derive(Default)]
pub(super) struct EndFile {
    path: Option<PathBuf>,
    file: Option<File>,
    noted: Option<End>,
    has_warned: bool,
}

impl EndFile {
    /// Removes what an earlier process noted, which loading has dealt with.
    pub(super) fn replacing_old(settings: &Settings) -> Self {
        let mut file = Self { path: Some(path(settings)), ..Self::default() };
        file.remove();
        file
    }

    pub(super) fn note(&mut self, settings: &Settings, end: End) {
        if self.noted == Some(end) {
            return;
        }
        match self.write(settings, end) {
            Ok(()) => self.noted = Some(end),
            Err(error) if !std::mem::replace(&mut self.has_warned, true) => tracing::warn!(
                "cannot write {}, so a shortened append-only file may go unnoticed: {error}",
                path(settings).display()
            ),
            Err(_) => {}
        }
    }

    fn write(&mut self, settings: &Settings, end: End) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            closed => closed.insert(File::create(self.path.insert(path(settings)))?),
        };
        file.write_all_at(end.encode().as_bytes(), 0)
    }

    /// The removal is flushed, or a power cut could bring back the end of files that are gone.
    pub(super) fn remove(&mut self) {
        (self.file, self.noted) = (None, None);
        if let Some(path) = self.path.take() {
            _ = fs::remove_file(&path).and_then(|()| durable::sync_parent(&path));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_is_torn_says_nothing() {
        let (old, new) = (End { sequence: 1, size: 999 }, End { sequence: 2, size: 23 });
        let (before, after) = (old.encode(), new.encode());
        assert_eq!(End::decode(&after), Some(new));
        for at in 0..after.len() {
            assert_eq!(End::decode(&after[..at]), None);
            let mixed = End::decode(&[&after[..at], &before[at..]].concat());
            assert!([None, Some(old), Some(new)].contains(&mixed), "{mixed:?}");
        }
    }
}
