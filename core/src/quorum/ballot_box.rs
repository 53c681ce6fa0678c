//! A voter with its file, as a sentinel or a cluster node keeps one.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::message::FORMAT;
use super::report::Board;
use super::{Request, Voter};
use crate::command::{Error, Result};
use crate::durable;
use crate::id::Id;
use crate::rt;
use crate::rt::sync::Mutex;
use crate::settings::{Config, Settings};

const MAX_REQUEST: usize = 256 * 1024;

#[derive(Serialize, Deserialize)]
struct File {
    /// 1 for as long as every record is in the first format, so that its release can read the file.
    format: u32,
    voter: Voter,
}

/// Answers `STANDFAST VOTE`. The file appears with the first request.
#[derive(Debug)]
pub struct BallotBox {
    path: PathBuf,
    /// The voter, and how many changes it has seen.
    state: Mutex<(Voter, u64)>,
    /// How many of them are on disk. Only the holder of `writing` raises it.
    saved: AtomicU64,
    writing: Mutex<()>,
    board: Mutex<Board>,
}

impl BallotBox {
    /// Reads `standfast-PORT.votes` in `dir`. A damaged file is an error, never a fresh start.
    pub fn open(settings: &Settings) -> io::Result<Arc<Self>> {
        let path = super::votes_path::in_dir(settings);
        if settings.sync_replication {
            super::votes_path::warn_if_temporary(&path);
        }
        Self::open_at(path)
    }

    /// As [`Self::open`], for a sentinel that has just saved its state. If that went to its
    /// configuration file, the votes are kept beside that.
    pub fn open_for_sentinel(config: &Config) -> io::Result<Arc<Self>> {
        let path = super::votes_path::for_sentinel(config)?;
        super::votes_path::warn_if_temporary(&path);
        Self::open_at(path)
    }

    fn open_at(path: PathBuf) -> io::Result<Arc<Self>> {
        let unreadable = |cause: &dyn std::fmt::Display| {
            let advice = "restore it, or delete it to start as a new voter";
            io::Error::other(format!("cannot read {}: {cause}; {advice}", path.display()))
        };
        let state = match rt::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => (Voter::new(Id::random()), 1),
            Err(error) => return Err(unreadable(&error)),
            Ok(bytes) => {
                match serde_json::from_slice(&bytes).map_err(|error| unreadable(&error))? {
                    File { format: 1..=FORMAT, voter } => (voter, 0),
                    File { format, .. } => {
                        return Err(unreadable(&format_args!("its format is {format}")));
                    }
                }
            }
        };
        let (saved, writing, board) = Default::default();
        Ok(Arc::new(Self { path, state: state.into(), saved, writing, board }))
    }

    /// The ID of the group whose master last said that it is watched under this name.
    pub fn group_named(&self, name: &str) -> Option<Id> {
        self.state.lock().0.group_named(name)
    }

    /// Answers an encoded request, once all that the answer tells of is on disk.
    pub fn vote(self: &Arc<Self>, request: &[u8]) -> impl Future<Output = Result<Vec<u8>>> + use<> {
        let (this, outcome) = (Arc::clone(self), self.handle(request));
        async move {
            let (response, changes) = outcome?;
            if this.saved.load(Relaxed) < changes {
                let saving = rt::spawn_blocking(move || this.save(changes)).await;
                let saved = saving.unwrap_or_else(|panic| Err(panic.into()));
                saved.map_err(|error| Error::err(format_args!("cannot save the vote: {error}")))?;
            }
            Ok(response)
        }
    }

    fn handle(&self, request: &[u8]) -> Result<(Vec<u8>, u64)> {
        if request.len() > MAX_REQUEST {
            return Err(Error::err("the request is too long"));
        }
        let request: Request = serde_json::from_slice(request).map_err(Error::err)?;
        let (voter, changes) = &mut *self.state.lock();
        let posting = request.report.clone().map(|report| (voter.seat_for(&request), report));
        let (mut response, changed) = voter.handle(request)?;
        if let Some((seat, report)) = posting {
            response.reports = self.board.lock().exchange(rt::now(), seat, report);
        }
        *changes += u64::from(changed);
        Ok((serde_json::to_vec(&response).map_err(Error::err)?, *changes))
    }

    /// One write serves all the votes that came while the one before was under way.
    fn save(&self, wanted: u64) -> io::Result<()> {
        let _writing = self.writing.lock();
        if self.saved.load(Relaxed) < wanted {
            let (voter, changes) = self.state.lock().clone();
            assert!(changes >= wanted, "the file holds every vote that is answered");
            let format = if voter.is_legacy() { 1 } else { FORMAT };
            durable::write(&self.path, &serde_json::to_vec(&File { format, voter })?)?;
            self.saved.store(changes, Relaxed);
        }
        Ok(())
    }
}
