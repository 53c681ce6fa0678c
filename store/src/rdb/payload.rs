//! One value on its own, as `DUMP` gives it and `RESTORE` takes it.
//!
//! ```text
//! | type | value | version: 2 | CRC-64 |
//! ```

use standfast_core::command::{self, Error};
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

use super::decode::Decoder;
use super::encode;
use super::error::{Result, ensure};
use super::format::{CRC, Version, opcode};
use super::input::Input;
use super::output::Output;
use crate::table::Entry;
use crate::value::ValueRef;

pub(crate) fn dump(value: ValueRef<'_>, settings: &Settings) -> Vec<u8> {
    let mut out = Output { bytes: vec![encode::kind_of(value)], compress: settings.rdbcompression };
    encode::value(&mut out, value);
    with_footer(out.bytes, Version::for_data(encode::has_expiring_fields(value)))
}

/// The payload of `FUNCTION DUMP`, in which libraries take the place of the value.
pub fn dump_functions(libraries: &[Vec<u8>], settings: &Settings) -> Vec<u8> {
    let mut out = Output { bytes: Vec::new(), compress: settings.rdbcompression };
    for source in libraries {
        out.byte(opcode::FUNCTION);
        out.string(source);
    }
    with_footer(out.bytes, Version::for_data(false))
}

/// Undoes [`dump_functions`].
pub fn restore_functions(payload: &[u8]) -> command::Result<Vec<Vec<u8>>> {
    let Payload { mut body, .. } = Payload::verify(payload)
        .ok_or(Error::fixed("ERR DUMP payload version or checksum are wrong"))?;
    let (len, mut libraries) = (body.len() as u64, Vec::new());
    let mut input = Input::new(&mut body, false);
    while input.offset() < len {
        if !matches!(input.byte(), Ok(opcode::FUNCTION)) {
            return Err(Error::fixed("ERR given type is not a function"));
        }
        let source = input.owned_string();
        libraries.push(source.map_err(|_| Error::fixed("ERR Failed loading library payload"))?);
    }
    Ok(libraries)
}

pub(super) fn with_footer(mut body: Vec<u8>, version: Version) -> Vec<u8> {
    body.extend(version.0.to_le_bytes());
    body.extend(CRC.checksum(&body).to_le_bytes());
    body
}

/// A payload whose version and checksum are in order.
pub(crate) struct Payload<'a> {
    body: &'a [u8],
    version: Version,
}

impl<'a> Payload<'a> {
    pub(crate) fn verify(bytes: &'a [u8]) -> Option<Self> {
        let (covered, &checksum) = bytes.split_last_chunk()?;
        let (body, &version) = covered.split_last_chunk()?;
        let version = Version(u16::from_le_bytes(version));
        (version.is_known() && CRC.checksum(covered) == u64::from_le_bytes(checksum))
            .then_some(Self { body, version })
    }

    pub(crate) fn entry(
        mut self,
        key: &[u8],
        expiry: Option<UnixMillis>,
        settings: &Settings,
    ) -> Result<Entry> {
        let len = self.body.len() as u64;
        let mut input = Input::new(&mut self.body, false);
        let kind = input.byte()?;
        let entry = Decoder::new(self.version, settings).entry(&mut input, kind, key, expiry)?;
        ensure(input.offset() == len, "something follows the value").map(|()| entry)
    }
}
