//! Commands that carry one value from one server to another.

use standfast_core::time::UnixMillis;

use super::prelude::*;
use crate::rdb::payload::{self, Payload};

pub(super) fn commands() -> Vec<Command> {
    const RESTORE: &str =
        "key ttl serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]";
    let restoring = |name, flags| {
        Command::new(name, -4, restore).flags(flags | Flags::DANGEROUS).key(1, Access::Overwrite)
    };
    vec![
        Command::new("dump", 2, dump)
            .flags(READ)
            .key(1, Access::Read)
            .doc("key", "Serialises a key's value, for RESTORE."),
        restoring("restore", GROW).doc(RESTORE, "Makes a key from a value that DUMP serialised."),
        restoring("restore-asking", GROW | Flags::ASKING)
            .doc(RESTORE, "RESTORE into a slot that is being imported."),
    ]
}

impl Db<'_> {
    /// A key's value as `DUMP` gives it, and its expiry.
    pub fn dump(&mut self, key: &[u8]) -> Option<(Vec<u8>, Option<UnixMillis>)> {
        let settings = self.settings();
        self.inspect(key).map(|entry| (payload::dump(entry.value(), settings), entry.expiry()))
    }

    /// About how many bytes a key takes, if it exists.
    pub fn memory_of(&mut self, key: &[u8]) -> Option<usize> {
        self.peek(key).map(|entry| entry.footprint())
    }
}

fn dump(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.bulk_or_null(db.dump(args[1]).map(|(payload, _)| payload));
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replace: bool,
    absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(mut options: Options<'_>) -> Result<Self> {
        const IDLE: Error = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
        const FREQUENCY: Error = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
        let mut parsed = Self::default();
        while options.more() {
            if options.flag("replace") {
                parsed.replace = true;
            } else if options.flag("absttl") {
                parsed.absolute = true;
            } else if parsed.frequency.is_none()
                && let Some(idle) = options.value("idletime")
            {
                parsed.idle_seconds = Some(idle.integer()?.try_into().map_err(|_| IDLE)?);
            } else if parsed.idle_seconds.is_none()
                && let Some(count) = options.value("freq")
            {
                parsed.frequency = Some(count.integer()?.try_into().map_err(|_| FREQUENCY)?);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(parsed)
    }
}

fn restore(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    let (key, options) = (args[1], RestoreOptions::parse(Options::new(&args[4..]))?);
    if !options.replace && db.contains(key) {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let expiry = match args[2].integer()? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        ttl if options.absolute => Some(UnixMillis(ttl)),
        ttl => Some(UnixMillis(db.now().0.saturating_add(ttl))),
    };
    let entry = Payload::verify(args[3])
        .ok_or(Error::fixed("ERR DUMP payload version or checksum are wrong"))?
        .entry(key, expiry, db.settings())
        .map_err(|_| Error::fixed("ERR Bad data format"))?;
    reply.ok();
    if expiry.is_some_and(|expiry| db.is_past(expiry)) {
        db.drop_key(key);
        return Ok(());
    }
    db.insert(key, entry);
    db.set_usage(key, db.restored_usage(options.idle_seconds, options.frequency));
    db.changed(key, Class::GENERIC, "restore");
    if let Some(expiry) = expiry.filter(|_| !options.absolute) {
        let mut digits = itoa::Buffer::new();
        let head = [args[0], key, digits.format(expiry.0).as_bytes()];
        db.replicate_as(&[&head, &args[3..], &[b"ABSTTL"]].concat());
    }
    Ok(())
}
