//! Reads a run of entries that is not part of a file, as a snapshot of slots gives them.

use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

use super::decode::Decoder;
use super::error::{Result, ensure};
use super::format::{Version, opcode};
use super::input::Input;
use crate::table::Entry;

pub(crate) fn read_records(
    mut records: &[u8],
    settings: &Settings,
    mut found: impl FnMut(&[u8], Entry) -> Result,
) -> Result {
    let len = records.len() as u64;
    let mut input = Input::new(&mut records, false);
    let mut decoder = Decoder::new(Version::for_data(true), settings);
    let (mut buffer, mut expiry) = (Vec::new(), None);
    while input.offset() < len {
        match input.byte()? {
            opcode::SELECT => ensure(input.length()? == 0, "a cluster has only database 0")?,
            opcode::EXPIRY_MILLIS => expiry = Some(UnixMillis(input.millis()?)),
            kind => {
                let key = input.string(&mut buffer)?;
                ensure(u32::try_from(key.len()).is_ok(), "a key is longer than 4 GB")?;
                found(key, decoder.entry(&mut input, kind, key, expiry.take())?)?;
            }
        }
    }
    Ok(())
}
