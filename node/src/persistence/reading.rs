//! Reads the files of either kind, for the start of a node and for `standfast check`.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use standfast_core::rt::fs::File;
use standfast_core::settings::Settings;
use standfast_store::rdb::{self, Metadata, ReplicationMark};
use standfast_store::{Expired, Keyspace};

use super::aof::commands::{self, Located, Refusal};
use super::fault::{Fault, Remedy};

const BUFFER: usize = 256 * 1024;

/// Takes what a file holds, apart from the keys of a snapshot.
pub(super) trait Contents {
    fn snapshot(&mut self, metadata: Metadata) -> Result<(), String>;
    fn commands(&mut self, commands: &[Located<'_>]) -> Result<(), Refusal>;
}

pub(super) struct Reading<'a> {
    /// Where the keys of a snapshot go.
    pub(super) keyspace: &'a Keyspace,
    pub(super) settings: &'a Settings,
    /// Is told the size of each piece that is read.
    pub(super) progress: &'a dyn Fn(u64),
}

impl Reading<'_> {
    /// Reads an RDB file.
    pub(super) fn snapshot(&self, path: &Path, expired: Expired) -> Result<Metadata, Fault> {
        self.load(path, &mut self.open(path)?, expired)
    }

    /// Reads a snapshot, commands, or the one and then the other. `position` is where in the
    /// replication stream the files before it end, and moves on with all that is sound.
    pub(super) fn any(
        &self,
        path: &Path,
        position: &mut Option<ReplicationMark>,
        contents: &mut impl Contents,
    ) -> Result<(), Fault> {
        let mut input = self.open(path)?;
        if rdb::is_rdb(input.fill_buf().map_err(Fault::io(path))?) {
            // Commands that follow may have seen a key alive that has expired by now.
            let metadata = self.load(path, &mut input, Expired::Keep)?;
            *position = metadata.replication;
            contents.snapshot(metadata).map_err(|problem| Fault::new(path, problem))?;
        }
        let offset = input.get_ref().read - input.buffer().len() as u64;
        let file = &input.get_ref().file;
        let size = file.metadata().map_err(Fault::io(path))?.len();
        // A power cut can leave a file longer than what was written to it, with zeroes for the rest.
        let written = match start_of_last_zeroes(file, size).map_err(Fault::io(path))? {
            0 if !is_increment(path) => size,
            start => start,
        };
        let input = input.take(written.saturating_sub(offset));
        let end = commands::read(path, input, offset, position, |it| contents.commands(it))?;
        if end < size {
            let fault = Fault::new(path, format_args!("at offset {end}: the end is only zeroes"));
            return Err(Fault { remedy: Remedy::DropUnfinished(end), ..fault });
        }
        Ok(())
    }

    fn open(&self, path: &Path) -> Result<BufReader<Counted<'_>>, Fault> {
        let file = File::open(path).map_err(Fault::io(path))?;
        Ok(BufReader::with_capacity(BUFFER, Counted { file, read: 0, progress: self.progress }))
    }

    fn load(
        &self,
        path: &Path,
        input: &mut impl BufRead,
        expired: Expired,
    ) -> Result<Metadata, Fault> {
        rdb::load(input, self.keyspace, self.settings, expired)
            .map_err(|error| Fault::in_snapshot(path, &error))
    }
}

pub(super) fn is_increment(path: &Path) -> bool {
    path.to_string_lossy().ends_with(".incr.aof")
}

/// The size that a file would have without the zeroes at its end.
fn start_of_last_zeroes(file: &File, mut size: u64) -> io::Result<u64> {
    let mut buffer = [0; 4096];
    while size > 0 {
        let start = size.saturating_sub(buffer.len() as u64);
        let block = &mut buffer[..(size - start) as usize];
        file.read_exact_at(block, start)?;
        match block.iter().rposition(|&byte| byte != 0) {
            Some(last) => return Ok(start + last as u64 + 1),
            None => size = start,
        }
    }
    Ok(0)
}

struct Counted<'a> {
    file: File,
    read: u64,
    progress: &'a dyn Fn(u64),
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        self.read += len as u64;
        (self.progress)(len as u64);
        Ok(len)
    }
}
