//! Reads a whole file into a keyspace.

use std::collections::BTreeMap;
use std::io::BufRead;

use smallvec::SmallVec;
use standfast_core::id::{Id, ReplicationOffset};
use standfast_core::number::parse_integer;
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;

use super::decode::Decoder;
use super::error::{Cause, LoadError, Result, ensure};
use super::format::{Version, aux, opcode};
use super::input::Input;
use super::{Metadata, ReplicationMark};
use crate::keyspace::{Hint, PREFETCHED};
use crate::table::Entry;
use crate::{Db, DbIndex, Expired, Journal, Keyspace, Layout, Place};

/// How many keys are added together, so that their cache misses overlap.
const BATCH: usize = 32;

// These two show later than the bytes that are at fault.
const BAD_CHECKSUM: &str = "the checksum does not match";
const DUPLICATE_KEY: &str = "a key appears twice";

/// Adds the keys of a file to a keyspace, and consumes nothing that follows the file. After an
/// error the keyspace holds some of them.
///
/// [`Expired::Delete`] leaves out keys whose time is up, unless the file has a replication mark.
/// Then replicas may have those keys too, and must be told of their deletion in the usual way.
pub fn load(
    input: &mut impl BufRead,
    keyspace: &Keyspace,
    settings: &Settings,
    expired: Expired,
) -> std::result::Result<Metadata, LoadError> {
    let mut input = Input::new(input, settings.rdbchecksum);
    let mut intact = None;
    let outcome = read_file(&mut input, keyspace, settings, expired, &mut intact);
    input.settle();
    outcome.map_err(|cause| {
        let is_local = match cause {
            Cause::Damaged(damage) => ![BAD_CHECKSUM, DUPLICATE_KEY].contains(&damage),
            _ => matches!(cause, Cause::Truncated),
        };
        LoadError { offset: input.offset(), intact: intact.filter(|_| is_local), cause }
    })
}

fn read_file(
    input: &mut Input<'_>,
    keyspace: &Keyspace,
    settings: &Settings,
    expired: Expired,
    intact: &mut Option<u64>,
) -> Result<Metadata> {
    let version = Version::of_header(&input.array()?)?;
    let mut journal = Journal::default();
    let mut loader = Loader {
        decoder: Decoder::new(version, settings),
        keyspace,
        db: Db::new(keyspace, settings, &mut journal, UnixMillis::now(), expired),
        key: Vec::new(),
        next: Attributes::default(),
        batch: Vec::with_capacity(BATCH),
        forecasts: BTreeMap::new(),
        mark: PartialMark::default(),
        metadata: Metadata::default(),
    };
    loop {
        *intact = Some(input.offset());
        if !loader.record(input)? {
            break;
        }
    }
    loader.flush()?;
    let mut metadata = Metadata { replication: loader.mark(), ..loader.metadata };
    metadata.summary.version = version.0;
    metadata.summary.verified = version >= Version::FIRST_WITH_CHECKSUM && verify(input)?;
    Ok(metadata)
}

/// Checks the checksum, and says whether there was one. Zero stands for none.
fn verify(input: &mut Input<'_>) -> Result<bool> {
    let (actual, stated) = (input.take_checksum(), u64::from_le_bytes(input.array()?));
    let Some(actual) = actual.filter(|_| stated != 0) else { return Ok(false) };
    ensure(actual == stated, BAD_CHECKSUM).map(|()| true)
}

/// What opcodes have said about the next key.
#[derive(Default)]
struct Attributes {
    expiry: Option<UnixMillis>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

#[derive(Default)]
struct PartialMark {
    id: Option<Id>,
    offset: Option<u64>,
    db: Option<u64>,
}

/// How many keys a file says that a database has.
struct Forecast {
    keys: u64,
    arrived: u64,
}

impl Forecast {
    /// Room is made only once one in this many keys has come, and it costs less than those do.
    const TRUST: u64 = 256;
}

struct Loader<'a> {
    decoder: Decoder<'a>,
    keyspace: &'a Keyspace,
    /// Holds the selected database, the time, and the rules for expiry and usage.
    db: Db<'a>,
    key: Vec<u8>,
    next: Attributes,
    batch: Vec<(Place, Entry)>,
    forecasts: BTreeMap<DbIndex, Forecast>,
    mark: PartialMark,
    metadata: Metadata,
}

impl Loader<'_> {
    /// Reads an opcode or an entry, and says whether more follow.
    fn record(&mut self, input: &mut Input<'_>) -> Result<bool> {
        match input.byte()? {
            opcode::END => return Ok(false),
            opcode::SELECT => self.select(input.length()?)?,
            opcode::EXPIRY_MILLIS => self.next.expiry = Some(UnixMillis(input.millis()?)),
            opcode::EXPIRY_SECONDS => {
                let seconds = i32::from_le_bytes(input.array()?);
                self.next.expiry = Some(UnixMillis(i64::from(seconds) * 1000));
            }
            opcode::IDLE => self.next.idle_seconds = Some(input.length()?),
            opcode::FREQUENCY => self.next.frequency = Some(input.byte()?),
            opcode::AUX => self.field(&input.owned_string()?, &input.owned_string()?),
            opcode::FUNCTION => self.metadata.functions.push(input.owned_string()?),
            opcode::RESIZE => {
                let (keys, _expiring) = (input.length()?, input.length()?);
                self.forecasts.insert(self.db.index(), Forecast { keys, arrived: 0 });
            }
            opcode::SLOT_INFO => _ = (input.length()?, input.length()?, input.length()?),
            opcode::FUNCTION_PRERELEASE => {
                return Err(Cause::unsupported(
                    "this function is in the format of a Redis 7.0 release candidate",
                ));
            }
            opcode::SLOT_IMPORT_OR_MODULE_KEY if self.decoder.version == Version::VALKEY_9 => {
                return Err(Cause::unsupported(
                    "Valkey was importing slots; finish or cancel that, and save again",
                ));
            }
            opcode::MODULE_AUX | opcode::SLOT_IMPORT_OR_MODULE_KEY => {
                return Err(Cause::module_data());
            }
            kind => self.entry(kind, input)?,
        }
        Ok(true)
    }

    fn database(&self, number: u64) -> Option<DbIndex> {
        (number < self.keyspace.layout().databases() as u64).then_some(DbIndex(number as usize))
    }

    fn select(&mut self, number: u64) -> Result {
        let index = self.database(number).ok_or_else(|| {
            Cause::unsupported(format!(
                "there are keys in database {number}, which this node does not have; \
                 raise `databases` (a cluster has only database 0)"
            ))
        })?;
        self.flush()?;
        self.db.select(index);
        Ok(())
    }

    fn field(&mut self, name: &[u8], value: &[u8]) {
        let number = parse_integer(value);
        let unsigned = number.and_then(|number| number.try_into().ok());
        match name {
            aux::REPLICATION_ID => self.mark.id = Id::parse(value),
            aux::REPLICATION_OFFSET => self.mark.offset = unsigned,
            aux::REPLICATION_DB => self.mark.db = unsigned,
            aux::TRANSIT => self.metadata.transit = value.to_vec(),
            aux::EPOCH => self.metadata.epoch = unsigned.unwrap_or(0),
            aux::AOF_BASE => self.metadata.is_aof_base = number == Some(1),
            aux::CREATED => {
                self.metadata.summary.created = number.map(|s| UnixMillis(s.saturating_mul(1000)));
            }
            _ => {}
        }
    }

    fn mark(&self) -> Option<ReplicationMark> {
        let (offset, db) = (ReplicationOffset(self.mark.offset?), self.database(self.mark.db?)?);
        Some(ReplicationMark { id: self.mark.id?, offset, db })
    }

    fn entry(&mut self, kind: u8, input: &mut Input<'_>) -> Result {
        let Attributes { expiry, idle_seconds, frequency } = std::mem::take(&mut self.next);
        let key = input.string(&mut self.key)?;
        ensure(u32::try_from(key.len()).is_ok(), "a key is longer than 4 GB")?;
        let entry = self.decoder.entry(input, kind, key, expiry)?;
        if expiry.is_some_and(|expiry| self.db.is_past(expiry)) && self.mark.id.is_none() {
            self.metadata.summary.expired += 1;
            return Ok(());
        }
        entry.set_usage(self.db.restored_usage(idle_seconds, frequency));
        self.batch.push((self.keyspace.place(key), entry));
        if self.batch.len() == BATCH { self.flush() } else { Ok(()) }
    }

    fn heed_forecast(&mut self, db: DbIndex) {
        let Some(forecast) = self.forecasts.get_mut(&db) else { return };
        forecast.arrived += self.batch.len() as u64;
        if forecast.arrived > forecast.keys / Forecast::TRUST {
            let count = self.keyspace.partition_count();
            let share = forecast.keys as usize / count;
            // A cluster has so many tables that they seldom need to split.
            if share > 0 && self.keyspace.layout() != Layout::Slots {
                (0..count).for_each(|index| self.keyspace.lock(index).reserve(db.0, share));
            }
            self.forecasts.remove(&db);
        }
    }

    fn flush(&mut self) -> Result {
        let db = self.db.index();
        self.heed_forecast(db);
        self.metadata.summary.keys += self.batch.len() as u64;
        let hints = self.batch.iter().map(|&(place, _)| Hint { place, member: None });
        self.keyspace.prefetch(db, &hints.collect::<SmallVec<[_; PREFETCHED]>>());
        for (place, entry) in self.batch.drain(..) {
            let (mut partition, table) = (self.keyspace.lock(place.partition()), place.table(db));
            let twin = partition.table(table).and_then(|t| t.find(place.hash, entry.key()));
            ensure(twin.is_none(), DUPLICATE_KEY)?;
            partition.insert_new(table, place.hash, entry);
        }
        Ok(())
    }
}
