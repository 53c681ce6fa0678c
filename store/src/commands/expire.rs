//! Commands on the expiry of keys.

use standfast_core::time::UnixMillis;

use super::prelude::*;

pub(super) fn commands() -> Vec<Command> {
    let setter = |name, handler, syntax, summary| {
        Command::new(name, -3, handler)
            .flags(WRITE | FAST)
            .key(1, Access::Update)
            .doc(syntax, summary)
    };
    let getter = |name, handler, summary| {
        Command::new(name, 2, handler).flags(READ | FAST).key(1, Access::Read).doc("key", summary)
    };
    vec![
        setter(
            "expire",
            |db, args, reply| expire(db, args, TimeForm::SECONDS, reply),
            "key seconds [NX | XX | GT | LT]",
            "Makes a key expire after some seconds.",
        ),
        setter(
            "pexpire",
            |db, args, reply| expire(db, args, TimeForm::MILLIS, reply),
            "key milliseconds [NX | XX | GT | LT]",
            "Makes a key expire after some milliseconds.",
        ),
        setter(
            "expireat",
            |db, args, reply| expire(db, args, TimeForm::UNIX_SECONDS, reply),
            "key unix-time-seconds [NX | XX | GT | LT]",
            "Makes a key expire at a Unix time in seconds.",
        ),
        setter(
            "pexpireat",
            |db, args, reply| expire(db, args, TimeForm::UNIX_MILLIS, reply),
            "key unix-time-milliseconds [NX | XX | GT | LT]",
            "Makes a key expire at a Unix time in milliseconds.",
        ),
        getter(
            "ttl",
            |db, args, reply| ttl(db, args, TimeForm::SECONDS, reply),
            "Returns the seconds that a key has left.",
        ),
        getter(
            "pttl",
            |db, args, reply| ttl(db, args, TimeForm::MILLIS, reply),
            "Returns the milliseconds that a key has left.",
        ),
        getter(
            "expiretime",
            |db, args, reply| ttl(db, args, TimeForm::UNIX_SECONDS, reply),
            "Returns a key's expiry as a Unix time in seconds.",
        ),
        getter(
            "pexpiretime",
            |db, args, reply| ttl(db, args, TimeForm::UNIX_MILLIS, reply),
            "Returns a key's expiry as a Unix time in milliseconds.",
        ),
        Command::new("persist", 2, persist)
            .flags(WRITE | FAST)
            .key(1, Access::Update)
            .doc("key", "Removes a key's expiry."),
    ]
}

/// One of the four ways in which commands spell a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TimeForm {
    pub(super) unit_millis: i64,
    pub(super) relative: bool,
}

impl TimeForm {
    pub(super) const SECONDS: Self = Self { unit_millis: 1000, relative: true };
    pub(super) const MILLIS: Self = Self { unit_millis: 1, relative: true };
    pub(super) const UNIX_SECONDS: Self = Self { unit_millis: 1000, relative: false };
    pub(super) const UNIX_MILLIS: Self = Self { unit_millis: 1, relative: false };

    /// The form that an option of `SET` or `GETEX` names.
    pub(super) fn of_option(option: &[u8]) -> Option<Self> {
        [
            ("ex", Self::SECONDS),
            ("px", Self::MILLIS),
            ("exat", Self::UNIX_SECONDS),
            ("pxat", Self::UNIX_MILLIS),
        ]
        .into_iter()
        .find_map(|(name, form)| option.is(name).then_some(form))
    }

    pub(super) fn origin(self, now: UnixMillis) -> UnixMillis {
        if self.relative { now } else { UnixMillis(0) }
    }

    /// The moment that `amount` stands for, unless that overflows.
    pub(super) fn resolve(self, amount: i64, now: UnixMillis) -> Option<UnixMillis> {
        amount.checked_mul(self.unit_millis)?.checked_add(self.origin(now).0).map(UnixMillis)
    }
}

pub(super) fn invalid_time(args: Args) -> Error {
    Error::err(format_args!("invalid expire time in '{}' command", args[0].text().to_lowercase()))
}

/// Sets the expiry of a key that exists. Replicas get an absolute time, or a deletion.
pub(super) fn apply_expiry(db: &mut Db, key: &[u8], expiry: UnixMillis) {
    if db.is_past(expiry) {
        db.delete(key);
        db.changed(key, Class::GENERIC, "del");
        db.replicate_as(&[b"DEL", key]);
    } else {
        db.set_expiry(key, Some(expiry));
        db.changed(key, Class::GENERIC, "expire");
        db.replicate_as(&[b"PEXPIREAT", key, itoa::Buffer::new().format(expiry.0).as_bytes()]);
    }
}

/// Removes the expiry of a key, and says whether it had one.
pub(super) fn clear_expiry(db: &mut Db, key: &[u8]) -> bool {
    let had_one = db.peek(key).is_some_and(|entry| entry.expiry().is_some());
    if had_one {
        db.set_expiry(key, None);
        db.changed(key, Class::GENERIC, "persist");
        db.replicate_as(&[b"PERSIST", key]);
    }
    had_one
}

fn expire(db: &mut Db, args: Args, form: TimeForm, reply: &mut Reply) -> Result {
    const CONDITIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    let (key, options) = (args[1], &args[3..]);
    if let Some(other) = options.iter().find(|arg| !CONDITIONS.iter().any(|name| arg.is(name))) {
        return Err(Error::err(format_args!("Unsupported option {}", other.text())));
    }
    let [nx, xx, gt, lt] = CONDITIONS.map(|name| options.iter().any(|arg| arg.is(name)));
    if nx && (xx || gt || lt) {
        return Err(Error::fixed(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if gt && lt {
        return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let new = form.resolve(args[2].integer()?, db.now()).ok_or_else(|| invalid_time(args))?;
    let allowed = db.peek(key).is_some_and(|entry| match entry.expiry() {
        None => !xx && !gt,
        Some(old) => !nx && (!gt || new > old) && (!lt || new < old),
    });
    if allowed {
        apply_expiry(db, key, new);
    }
    reply.count(allowed);
    Ok(())
}

fn ttl(db: &mut Db, args: Args, form: TimeForm, reply: &mut Reply) -> Result {
    let (origin, unit) = (form.origin(db.now()), form.unit_millis);
    reply.integer(match db.inspect(args[1]).map(|entry| entry.expiry()) {
        None => -2,
        Some(None) => -1,
        Some(Some(expiry)) => expiry.since(origin).max(0).saturating_add(unit / 2) / unit,
    });
    Ok(())
}

fn persist(db: &mut Db, args: Args, reply: &mut Reply) -> Result {
    reply.count(clear_expiry(db, args[1]));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::testing::Store;
    use crate::{Expired, Sweeper};

    fn with_an_expired_key() -> Store {
        let mut store = Store::default();
        store.check("set k v px 10 => OK");
        store.now.0 += 11;
        _ = (store.effects(), store.events());
        store
    }

    #[test]
    fn conditions_treat_no_expiry_as_the_latest() {
        Store::default().check(
            "set k v => OK
             expire k 10 xx => 0
             expire k 10 gt => 0
             expire k 10 lt => 1
             expire k 20 nx => 0
             expire k 20 gt => 1
             pttl k => 20000
             persist k => 1
             ttl k => -1
             expire k 9223372036854775807 => ERR invalid expire time in 'expire' command",
        );
    }

    #[test]
    fn replicas_get_absolute_times_and_deletions() {
        let mut store = Store::default();
        store.check("set k v => OK \n expire k 5 => 1 \n expire k -1 => 1");
        assert_eq!(store.effects(), "[set k v] [PEXPIREAT k 1005000] [DEL k]");
    }

    #[test]
    fn a_master_deletes_an_expired_key_that_is_read() {
        let mut store = with_an_expired_key();
        store.check("get k => nil \n dbsize => 0");
        assert_eq!((store.effects(), store.events()), ("[DEL k]".into(), "expired keymiss".into()));
    }

    #[test]
    fn a_replica_hides_an_expired_key_but_keeps_it_for_its_master() {
        let mut store = with_an_expired_key();
        store.expired = Expired::Hide;
        store.check("get k => nil \n dbsize => 1");
        store.expired = Expired::Keep;
        store.check("persist k => 1 \n get k => v");
    }

    #[test]
    fn a_sweep_deletes_what_nobody_reads() {
        let (mut store, mut sweeper) = (with_an_expired_key(), Sweeper::default());
        store.check("set later v px 10 => OK");
        while sweeper.step(&mut store.db()).is_some() {}
        store.check("dbsize => 1");
        assert!(store.effects().ends_with("[DEL k]"));
    }
}
