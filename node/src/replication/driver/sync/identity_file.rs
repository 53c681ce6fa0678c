//! `standfast-PORT.copy`: the IDs under which a node has had its data, and how it has kept that.
//!
//! The next process rates its data by this file, so the file never promises more than is true.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};
use standfast_core::durable::{self, Replacement};
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::quorum::{CopyId, Former, PersistentState, Rating, Record};
use standfast_core::rt::fs::{self, MetadataExt};
use standfast_core::settings::{AppendFsync, Settings};
use standfast_store::rdb::ReplicationMark;

const FORMAT: u32 = 2;
/// How many former IDs are kept that the known record does not list. A later one may.
const MAX_UNLISTED: usize = 3;

pub(super) type StreamEnd = (Id, ReplicationOffset);

/// How far a write has come when a node confirms it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Durability {
    #[default]
    Memory,
    /// The system has it, so it outlives the process.
    Written,
    /// It outlives a power cut.
    Flushed,
}

impl Durability {
    pub(super) fn of(settings: &Settings) -> Self {
        match settings.appendfsync {
            _ if !settings.appendonly => Self::Memory,
            AppendFsync::Always if !settings.no_appendfsync_on_rewrite => Self::Flushed,
            _ => Self::Written,
        }
    }
}

/// What a node has found in its directory, apart from this file.
#[derive(Clone, Copy)]
pub(crate) struct FoundData {
    pub(crate) mark: Option<ReplicationMark>,
    pub(crate) is_from_aof: bool,
    /// Whether the append-only file is shorter than it has been.
    pub(crate) is_short: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    /// How far the data reached at a clean shutdown.
    #[serde(rename = "stream")]
    pub(super) stopped_at: Option<StreamEnd>,
    #[serde(rename = "memory")]
    pub(super) state: PersistentState,
    #[serde(default)]
    pub(super) former: Vec<Former>,
    #[serde(default)]
    pub(super) durability: Durability,
}

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    #[serde(flatten)]
    identity: Identity,
    place: Option<Place>,
}

/// Where a file is, so that a copy of it can be told from the original.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Place {
    /// The inode's number, and its time of birth if the file system keeps that.
    inode: (u64, Option<u64>),
    /// The kernel's boot ID and the device, while the same page cache holds what was written.
    cache: Option<(String, u64)>,
}

impl Place {
    fn of(file: &fs::File) -> io::Result<Self> {
        let (metadata, boot) =
            (file.metadata()?, fs::read_to_string("/proc/sys/kernel/random/boot_id"));
        let birth = metadata.created().ok().and_then(|at| at.duration_since(UNIX_EPOCH).ok());
        Ok(Self {
            inode: (metadata.ino(), birth.map(|since| since.as_nanos() as u64)),
            cache: boot.ok().map(|boot| (boot.trim().to_owned(), metadata.dev())),
        })
    }
}

/// What an earlier process has left to this one.
#[derive(Default)]
pub(super) struct Inheritance {
    pub(super) former: Vec<Former>,
    pub(super) record: Option<Record>,
    pub(super) durability: Durability,
}

pub(super) struct IdentityFile(PathBuf);

impl IdentityFile {
    pub(super) fn new(settings: &Settings) -> Self {
        Self(settings.dir.join(format!("standfast-{}.copy", settings.main_port())))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    /// The latest record that the earlier process knew, if the file can be read.
    pub(super) fn record(&self) -> Option<Record> {
        serde_json::from_slice::<File>(&fs::read(&self.0).ok()?).ok()?.identity.state.record
    }

    /// Rates the data that was found by what the file says of it.
    pub(super) fn read(&self, data: FoundData) -> io::Result<Inheritance> {
        let bytes = match fs::read(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Default::default()),
            other => other?,
        };
        let file = serde_json::from_slice::<File>(&bytes).ok();
        let Some(file) = file.filter(|file| (1..=FORMAT).contains(&file.format)) else {
            tracing::warn!("cannot read {}, so this node is not in sync", self.0.display());
            return Ok(Inheritance::default());
        };
        let rating = file.rate(data, &Place::of(&fs::File::open(&self.0)?)?);
        let Identity { state: PersistentState { copy, record }, former, durability, .. } =
            file.identity;
        if rating == Rating::Lossy {
            tracing::warn!("this node may have lost writes that it confirmed as copy {copy}");
        }
        let earlier = former.into_iter().map(|it| Former { rating: it.rating.min(rating), ..it });
        let is_listed = |id: &CopyId| record.as_ref().is_some_and(|it| it.members().contains(id));
        let all = [Former { copy, rating }].into_iter().chain(earlier).enumerate();
        let kept = all.filter(|(age, former)| *age < MAX_UNLISTED || is_listed(&former.copy));
        let durability = if data.is_from_aof { durability } else { Durability::Memory };
        Ok(Inheritance { former: kept.map(|(_, former)| former).collect(), record, durability })
    }

    pub(super) fn write(&self, identity: Identity) -> io::Result<()> {
        let mut replacement = Replacement::create(&self.0)?;
        let place = Some(Place::of(replacement.file())?);
        replacement.write_all(&serde_json::to_vec(&File { format: FORMAT, identity, place })?)?;
        replacement.commit()
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        if fs::exists(&self.0)? {
            fs::remove_file(&self.0)?;
            durable::sync_parent(&self.0)?;
        }
        Ok(())
    }
}

impl File {
    fn rate(&self, data: FoundData, here: &Place) -> Rating {
        let Identity { stopped_at, durability, .. } = self.identity;
        let has_end = |(id, offset)| data.mark.is_some_and(|it| it.id == id && it.offset >= offset);
        match (stopped_at, &self.place) {
            _ if data.is_short => Rating::Lossy,
            (Some(end), _) if has_end(end) => Rating::Whole,
            (Some(_), _) => Rating::Lossy,
            // The first format has a file without a shutdown only under `appendfsync always`.
            (None, None) if data.is_from_aof => Rating::Crashed,
            (None, Some(place)) if data.is_from_aof && data.mark.is_some() => match durability {
                Durability::Flushed if place.inode == here.inode => Rating::Crashed,
                Durability::Flushed => Rating::Copied,
                Durability::Written if place == here && here.cache.is_some() => Rating::Crashed,
                Durability::Written | Durability::Memory => Rating::Lossy,
            },
            (None, _) => Rating::Lossy,
        }
    }
}
