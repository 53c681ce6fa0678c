//! RDB files, and the payloads of `RESTORE` and `FUNCTION RESTORE`.

use std::sync::{Arc, LazyLock};

use crc::{CRC_64_REDIS, Crc};
use standfast_core::command::{Args, Table};
use standfast_core::resp::{Frame, Reply};
use standfast_core::settings::Settings;
use standfast_core::time::UnixMillis;
use standfast_store::rdb::{self, Dump, Metadata};
use standfast_store::{Db, Digest, Expired, Handler, Journal, Keyspace, Layout};

use super::{Parser, split};

static SETTINGS: LazyLock<Settings> =
    LazyLock::new(|| Settings { rdbchecksum: false, ..Settings::default() });
static COMMANDS: LazyLock<Table<Handler>> =
    LazyLock::new(|| Table::new(standfast_store::commands()));

/// What is done to a restored value of each type. Errors are fine, and panics are not.
const USES: &str = "\
    string pfcount k; pfadd k x; pfmerge m k; pfmerge k m; incrbyfloat k 1; append k x
    list lindex k -1; linsert k after a x; lset k 1 y; lrem k -1 1; ltrim k 1 -2; sort k alpha
    set sscan k 0; sadd k 5 x; srem k 1 a; sunionstore m k k; sort k alpha; smembers k
    zset zrank k b; zincrby k 1 a; geopos k a b; geosearch k fromlonlat 13 38 byradius 500 km; \
      zrange k [a + bylex; zremrangebyscore k 1 2; zunionstore m 2 k k; zpopmin k 2
    hash httl k fields 2 a b; hincrby k a 1; hpersist k fields 1 a; hexpire k 9 fields 1 b; \
      hscan k 0; hdel k b; hgetall k
    stream xinfo stream k full; xinfo groups k; xinfo consumers k g; xpending k g; \
      xpending k g idle 1 - + 9; xrevrange k + -; xreadgroup group g c streams k 0; \
      xreadgroup group g d streams k >; xclaim k g e 0 1-2; xautoclaim k g d 0 0; xack k g 1-2; \
      xadd k * a 1; xdel k 3-0; xtrim k minid 2; xtrim k maxlen ~ 1; xgroup delconsumer k g c";

/// A value that is accepted can be used, and can be dumped and restored both before and after.
/// The input is a byte for the version and then the value. The checksum is made to fit.
pub const RESTORE: Parser = Parser {
    samples: values,
    check: |input| {
        let Some((&version, value)) = input.split_first() else { return false };
        let mut payload = [value, &[version, 0]].concat();
        payload.extend(const { Crc::<u64>::new(&CRC_64_REDIS) }.checksum(&payload).to_le_bytes());
        let is_library = rdb::restore_functions(&payload).is_ok();
        with_db(&keyspace(), |db| {
            if !restore(db, b"k", &payload) {
                return is_library;
            }
            assert_can_be_moved(db);
            let kind = run(db, &[b"type", b"k"]);
            let is_for_it = |line: &'static str| line.trim().strip_prefix(kind.as_str()?);
            for words in USES.lines().filter_map(is_for_it).flat_map(|l| l.split(';')).map(split) {
                run(db, &Vec::from_iter(words.iter().map(Vec::as_slice)));
            }
            assert_can_be_moved(db);
            true
        })
    },
};

/// What has been loaded from a file can be saved, and comes back the same.
pub const RDB: Parser = Parser {
    samples: || {
        let mut files = quoted(include_str!("../../samples/snapshots.txt"));
        files.extend(values().iter().map(|value| file_of(value)));
        files.push(save(&load(&files[0]).unwrap().0, Metadata::default()));
        files
    },
    check: |input| {
        let Some((loaded, metadata)) = load(input) else { return false };
        let (again, _) = load(&save(&loaded, metadata)).expect("what was saved loads");
        assert_eq!(digest(&again), digest(&loaded));
        true
    },
};

fn quoted(text: &str) -> Vec<Vec<u8>> {
    text.lines().filter(|line| !line.starts_with('#')).flat_map(split).collect()
}

fn values() -> Vec<Vec<u8>> {
    quoted(include_str!("../../samples/values.txt"))
}

/// A file with one of [`values`] in it, and no checksum.
fn file_of(sample: &[u8]) -> Vec<u8> {
    const FUNCTION: u8 = 0xf5;
    let (version, kind, value) = (sample[0], sample[1], &sample[2..]);
    let key: &[u8] = if kind == FUNCTION { b"" } else { b"\x01k" };
    [format!("REDIS{version:04}").as_bytes(), &[kind], key, value, b"\xff", &[0; 8]].concat()
}

fn keyspace() -> Arc<Keyspace> {
    Arc::new(Keyspace::new(Layout::Databases(2)))
}

fn load(mut file: &[u8]) -> Option<(Arc<Keyspace>, Metadata)> {
    let keyspace = keyspace();
    let metadata = rdb::load(&mut file, &keyspace, &SETTINGS, Expired::Keep).ok()?;
    Some((keyspace, metadata))
}

fn save(keyspace: &Arc<Keyspace>, metadata: Metadata) -> Vec<u8> {
    Dump::new(keyspace.snapshot().unwrap(), metadata, &SETTINGS).flatten().collect()
}

fn digest(keyspace: &Keyspace) -> Digest {
    with_db(keyspace, |db| db.digest())
}

fn with_db<T>(keyspace: &Keyspace, work: impl FnOnce(&mut Db<'_>) -> T) -> T {
    let mut journal = Journal { wants_effects: true, ..Journal::default() };
    let now = UnixMillis(1_700_000_000_000);
    let mut db = Db::new(keyspace, &SETTINGS, &mut journal, now, Expired::Keep);
    db.assume_exclusive();
    work(&mut db)
}

fn run(db: &mut Db<'_>, args: Args<'_>) -> Frame {
    let (command, mut reply) = (COMMANDS.resolve(args).unwrap(), Reply::default());
    db.run(command.handler.unwrap(), args, &mut reply).unwrap_or_else(|error| reply.error(&error));
    let (frame, len) = Frame::parse(reply.as_bytes()).unwrap().expect("a whole reply");
    assert_eq!(len, reply.mark(), "more than one reply");
    frame
}

fn restore(db: &mut Db<'_>, key: &[u8], payload: &[u8]) -> bool {
    run(db, &[b"restore", key, b"0", payload, b"replace"]).as_str() == Some("OK")
}

fn assert_can_be_moved(db: &mut Db<'_>) {
    if let Some((payload, _)) = db.dump(b"k") {
        assert!(restore(db, b"copy", &payload), "refused our own {}", payload.escape_ascii());
        assert_eq!(db.digest_of(b"copy"), db.digest_of(b"k"));
    }
}
