//! Reads the files of either kind, for the start of a node and for `standfast check`.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use standfast_core::rt::fs::File;
use standfast_core::settings::Settings;
use standfast_store::rdb::{self, Metadata};
use standfast_store::{Expired, Keyspace};

use super::aof::commands::{self, Located, Refusal};
use super::fault::Fault;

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

    /// Reads a snapshot, commands, or the one and then the other. Returns the annotation that
    /// ends the file, if one does.
    pub(super) fn any(
        &self,
        path: &Path,
        contents: &mut impl Contents,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let mut input = self.open(path)?;
        if rdb::is_rdb(input.fill_buf().map_err(Fault::io(path))?) {
            // Commands that follow may have seen a key alive that has expired by now.
            let metadata = self.load(path, &mut input, Expired::Keep)?;
            contents.snapshot(metadata).map_err(|problem| Fault::new(path, problem))?;
        }
        let offset = input.get_ref().read - input.buffer().len() as u64;
        commands::read(path, input, offset, |commands| contents.commands(commands))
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
