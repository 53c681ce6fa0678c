//! Keeps the writes that pile up during a full sync in a file without a name.
//!
//! In memory they would count against the replica's buffer limit. A replica that is dropped for
//! that needs another snapshot, during which the same happens again, for ever.

use std::io;
use std::os::unix::fs::FileExt;
use std::pin::pin;
use std::time::Duration;

use standfast_core::rt::block_in_place;
use standfast_core::rt::fs::{self, File};

use crate::engine::Engine;
use crate::log::Reader;

const PERIOD: Duration = Duration::from_millis(5);
/// What may pile up in memory between two visits, however low the limit is.
const CUSHION: u64 = 64 << 20;
/// The file may grow to this many times the limit, or times [`CUSHION`].
const GROWTH: u64 = 16;
const PIECE: u64 = 256 * 1024;

pub(super) struct Spool<'a> {
    engine: &'a Engine,
    reader: &'a Reader,
    file: Option<File>,
    written: u64,
    taken: u64,
}

impl<'a> Spool<'a> {
    pub(super) fn new(engine: &'a Engine, reader: &'a Reader) -> Self {
        reader.set_limit(engine.replica_limit().max(CUSHION));
        Self { engine, reader, file: None, written: 0, taken: 0 }
    }

    /// Keeps the reader within its limit while `work` goes on.
    pub(super) async fn during(
        &mut self,
        work: impl Future<Output = io::Result<()>>,
    ) -> io::Result<()> {
        let mut work = pin!(work);
        loop {
            self.absorb()?;
            if let Ok(outcome) = tokio::time::timeout(PERIOD, &mut work).await {
                return outcome;
            }
        }
    }

    fn absorb(&mut self) -> io::Result<()> {
        let (settings, limit) = (self.engine.settings(), self.engine.replica_limit());
        let soft = Some(settings.client_output_buffer_limit.replica.soft).filter(|&soft| soft > 0);
        let allowed = soft.unwrap_or(limit).min(limit) / 2;
        let excess = self.reader.lag().map_err(io::Error::other)?.saturating_sub(allowed);
        let goal = self.written + excess;
        if goal > limit.max(CUSHION).saturating_mul(GROWTH) {
            return Err(io::Error::other(
                "it does not catch up with the writes made during its sync",
            ));
        }
        if excess == 0 {
            return Ok(());
        }
        block_in_place(|| {
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(fs::unnamed_file_in(&settings.dir)?),
            };
            while self.written < goal {
                let bytes = self.reader.try_read().map_err(io::Error::other)?;
                file.write_all_at(&bytes, self.written)?;
                self.written += bytes.len() as u64;
            }
            Ok(())
        })
    }

    /// The next piece of what has been set aside. After the last, the reader goes on from there.
    pub(super) fn take(&mut self) -> io::Result<Option<Vec<u8>>> {
        let Some(file) = self.file.as_ref().filter(|_| self.taken < self.written) else {
            return Ok(None);
        };
        let mut piece = vec![0; PIECE.min(self.written - self.taken) as usize];
        block_in_place(|| file.read_exact_at(&mut piece, self.taken))?;
        self.taken += piece.len() as u64;
        Ok(Some(piece))
    }
}
