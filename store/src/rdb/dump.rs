//! Writes a whole file.

use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_core::{REDIS_VERSION, VERSION};

use super::Metadata;
use super::format::{CRC, Digest, Version, aux, opcode};
use super::output::Output;
use crate::Snapshot;

/// The chunks of an RDB file. Reading them is the work of taking the snapshot, and so is dropping
/// them unread: do both on a thread that may block.
pub struct Dump {
    /// `None` once the file has ended.
    snapshot: Option<Snapshot>,
    /// `None` once the header is out.
    metadata: Option<Metadata>,
    digest: Option<Digest>,
}

impl Dump {
    /// Prepares a file, in the oldest version that holds the snapshot's data.
    pub fn new(mut snapshot: Snapshot, metadata: Metadata, settings: &Settings) -> Self {
        snapshot.set_compression(settings.rdbcompression);
        let digest = settings.rdbchecksum.then(|| CRC.digest());
        Self { snapshot: Some(snapshot), metadata: Some(metadata), digest }
    }
}

impl Iterator for Dump {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let snapshot = self.snapshot.as_mut()?;
        let mut chunk =
            self.metadata.take().map_or_else(Vec::new, |metadata| header(snapshot, &metadata));
        let is_last = !snapshot.read(&mut chunk);
        if is_last {
            chunk.push(opcode::END);
        }
        if let Some(digest) = &mut self.digest {
            digest.update(&chunk);
        }
        if is_last {
            self.snapshot = None;
            chunk.extend(self.digest.take().map_or(0, Digest::finalize).to_le_bytes());
        }
        Some(chunk)
    }
}

/// What makes a whole file of one that was cut after any record. Since keys are missing, it takes
/// back the replication mark.
pub fn makeshift_ending() -> Vec<u8> {
    let mut out = Output { bytes: vec![opcode::AUX], compress: false };
    out.string(aux::REPLICATION_OFFSET);
    out.string(b"-1");
    out.byte(opcode::END);
    out.raw(&[0; 8]);
    out.bytes
}

fn header(snapshot: &Snapshot, metadata: &Metadata) -> Vec<u8> {
    let version = Version::for_data(snapshot.has_expiring_fields());
    let mut out = Output { bytes: version.header(), compress: false };
    let mut field = |name: &[u8], value: &dyn ToString| {
        out.byte(opcode::AUX);
        out.string(name);
        out.string(value.to_string().as_bytes());
    };
    field(b"redis-ver", &REDIS_VERSION);
    field(b"standfast-ver", &VERSION);
    field(b"redis-bits", &usize::BITS);
    field(aux::CREATED, &UnixMillis::now().seconds());
    field(aux::AOF_BASE, &u8::from(metadata.is_aof_base));
    if let Some(mark) = &metadata.replication {
        field(aux::REPLICATION_DB, &mark.db);
        field(aux::REPLICATION_ID, &mark.id);
        field(aux::REPLICATION_OFFSET, &mark.offset);
    }
    if metadata.epoch != 0 {
        field(aux::EPOCH, &metadata.epoch);
    }
    if !metadata.transit.is_empty() {
        out.byte(opcode::AUX);
        out.string(aux::TRANSIT);
        out.string(&metadata.transit);
    }
    for library in &metadata.functions {
        out.byte(opcode::FUNCTION);
        out.string(library);
    }
    // These only let a loader make room, so it does not matter that writes have gone on.
    for (db, size) in snapshot.keyspace().sizes(UnixMillis::now()) {
        out.byte(opcode::SELECT);
        out.count(db.0);
        out.byte(opcode::RESIZE);
        out.count(size.keys);
        out.count(size.expiring);
    }
    out.bytes
}
