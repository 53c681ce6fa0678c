//! `CLIENT TRACKING`, and a connection's own part in client-side caching.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error, Flags, Options, Result, Spec};
use standfast_core::server::{Client, ClientFlags, ClientId};

use super::{ALWAYS, Context, Nesting, Plain, PlainHandler};
use crate::engine::Engine;
use crate::engine::tracking::{Key, Recipient};

/// Every write is compared with each prefix, and each new prefix with the others.
const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX_BYTES: usize = 256 * 1024;

pub(crate) fn commands() -> Vec<Plain> {
    let client = |name, arity, handler: PlainHandler| {
        Plain::new(name, arity, handler).flags(ALWAYS | Flags::NOSCRIPT)
    };
    vec![
        client("client|caching", 3, caching)
            .doc("<YES | NO>", "Says whether the next command's keys are tracked."),
        client("client|getredir", 2, getredir)
            .doc("", "Returns the client that gets the connection's invalidations."),
        // Exclusive, because a batch that is running already does not note which keys it changes.
        client("client|tracking", -3, tracking).flags(Flags::EXCLUSIVE).doc(
            "<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when keys that the connection may have cached change.",
        ),
        client("client|trackinginfo", 2, trackinginfo)
            .doc("", "Describes the connection's client-side caching."),
    ]
}

/// Which keys a client hears of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scope {
    Reads,
    /// Those that it reads right after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it reads, unless right after `CLIENT CACHING NO`.
    OptOut,
    Prefixes,
}

/// A connection's tracking, which ends when this is dropped.
pub(crate) struct Subscription {
    engine: Arc<Engine>,
    client: Arc<Client>,
    terms: Terms,
    /// `CLIENT CACHING` was its last command, or came before its transaction.
    excepted: bool,
    /// The keys of a read that is waiting.
    awaited: Vec<Key>,
}

impl Subscription {
    /// Invalidates the reply to a read that had to wait. Another thread made that reply, so the
    /// keys may have changed again before it got here.
    pub(crate) fn end_wait(&mut self) {
        self.engine.tracking.invalidate_for(self.client.id, &std::mem::take(&mut self.awaited));
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.engine.tracking.dismiss(self.client.id);
        let mut details = self.client.details();
        details.flags -=
            ClientFlags::TRACKING | ClientFlags::BROADCAST | ClientFlags::BROKEN_REDIRECT;
        details.redirect = None;
    }
}

/// The options of `CLIENT TRACKING`.
struct Terms {
    scope: Scope,
    no_loop: bool,
    redirect: Option<Arc<Client>>,
    prefixes: Vec<Key>,
}

impl Terms {
    fn parse(engine: &Engine, mut options: Options<'_>) -> Result<Self> {
        let mut terms =
            Self { scope: Scope::Reads, no_loop: false, redirect: None, prefixes: Vec::new() };
        let (mut broadcast, mut opt_in, mut opt_out) = (false, false, false);
        while options.more() {
            if let Some(id) = options.value("redirect") {
                if terms.redirect.is_some() {
                    return Err(Error::err("A client can only redirect to a single other client"));
                }
                let target = engine.server.clients.get(ClientId(id.integer()? as u64));
                let gone = Error::fixed("ERR The client ID you want redirect to does not exist");
                terms.redirect = Some(target.ok_or(gone)?);
            } else if let Some(prefix) = options.value("prefix") {
                terms.prefixes.push(prefix.into());
            } else {
                *match options.take()? {
                    flag if flag.is("bcast") => &mut broadcast,
                    flag if flag.is("optin") => &mut opt_in,
                    flag if flag.is("optout") => &mut opt_out,
                    flag if flag.is("noloop") => &mut terms.no_loop,
                    _ => return Err(Error::SYNTAX),
                } = true;
            }
        }
        terms.scope = match (broadcast, opt_in, opt_out) {
            (false, ..) if !terms.prefixes.is_empty() => {
                Err("PREFIX option requires BCAST mode to be enabled")
            }
            (false, false, false) => Ok(Scope::Reads),
            (false, true, false) => Ok(Scope::OptIn),
            (false, false, true) => Ok(Scope::OptOut),
            (false, true, true) => Err("You can't specify both OPTIN mode and OPTOUT mode"),
            (true, false, false) => Ok(Scope::Prefixes),
            (true, ..) => Err("OPTIN and OPTOUT are not compatible with BCAST"),
        }
        .map_err(Error::err)?;
        Ok(terms)
    }

    /// Checks these terms against those that they replace, and takes over their prefixes.
    fn succeed(&mut self, old: Option<&Self>) -> Result {
        let switched = match (old.map_or(self.scope, |old| old.scope), self.scope) {
            (Scope::Prefixes, Scope::Prefixes) => None,
            (Scope::Prefixes, _) | (_, Scope::Prefixes) => Some("BCAST mode on/off"),
            (Scope::OptIn, Scope::OptOut) | (Scope::OptOut, Scope::OptIn) => {
                Some("OPTIN/OPTOUT mode")
            }
            _ => None,
        };
        if let Some(mode) = switched {
            return Err(Error::err(format_args!(
                "You can't switch {mode} before disabling tracking for this client, and then \
                 re-enabling it with a different mode."
            )));
        }
        let existing = old.map_or(&[][..], |old| &old.prefixes);
        let bytes: usize = existing.iter().chain(&self.prefixes).map(|prefix| prefix.len()).sum();
        if existing.len() + self.prefixes.len() > MAX_PREFIXES || bytes > MAX_PREFIX_BYTES {
            return Err(Error::err(format_args!(
                "A client may have {MAX_PREFIXES} prefixes, of {MAX_PREFIX_BYTES} bytes together"
            )));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            check_apart(prefix, existing, "an existing")?;
            check_apart(prefix, &self.prefixes[index + 1..], "another provided")?;
        }
        if self.scope == Scope::Prefixes && self.prefixes.is_empty() {
            self.prefixes.push(Key::default());
        }
        self.prefixes.extend_from_slice(existing);
        self.prefixes.sort_unstable();
        self.prefixes.dedup();
        Ok(())
    }

    fn redirect_id(&self) -> ClientId {
        self.redirect.as_ref().map_or(ClientId(0), |target| target.id)
    }
}

fn check_apart(prefix: &[u8], others: &[Key], which: &str) -> Result {
    let overlaps = |other: &&Key| other.starts_with(prefix) || prefix.starts_with(other);
    others.iter().find(overlaps).map_or(Ok(()), |other| {
        Err(Error::err(format_args!(
            "Prefix '{}' overlaps with {which} prefix '{}'. Prefixes for a single client must not \
             overlap.",
            prefix.text(),
            other.text()
        )))
    })
}

fn tracking(cx: &mut Context, args: Args) -> Result {
    let mut terms = Terms::parse(cx.engine, Options::new(&args[3..]))?;
    if args[2].is("off") {
        cx.client.tracking = None;
    } else if args[2].is("on") {
        terms.succeed(cx.client.tracking.as_ref().map(|old| &old.terms))?;
        cx.start_tracking(terms);
    } else {
        return Err(Error::SYNTAX);
    }
    cx.reply().ok();
    Ok(())
}

impl Context<'_> {
    fn start_tracking(&mut self, terms: Terms) {
        let client = Arc::clone(&self.session.client);
        self.engine.tracking.enrol(
            self.exclusive(),
            Recipient {
                client: Arc::clone(&client),
                redirect: terms.redirect.clone(),
                no_loop: terms.no_loop,
                prefixes: terms.prefixes.clone(),
            },
        );
        let mut details = client.details();
        details.flags = (details.flags | ClientFlags::TRACKING) - ClientFlags::BROKEN_REDIRECT;
        details.flags.set(ClientFlags::BROADCAST, terms.scope == Scope::Prefixes);
        details.redirect = Some(terms.redirect_id());
        drop(details);
        if let Some(subscription) = &mut self.client.tracking {
            subscription.terms = terms;
        } else {
            let engine = Arc::clone(self.engine);
            self.client.tracking = Some(Box::new(Subscription {
                engine,
                client,
                terms,
                excepted: false,
                awaited: Vec::new(),
            }));
        }
        self.observed = true;
        let journal = &mut *self.db.journal;
        // An earlier flush in this batch is no news to a client that starts only now.
        journal.flushed &= std::mem::replace(&mut journal.wants_changed, true);
    }

    /// Notes the keys that a command has read, while they are still locked.
    pub(crate) fn track(&mut self, spec: &Spec, args: Args<'_>) {
        let Some(subscription) = &mut self.client.tracking else { return };
        let is_tracked = match subscription.terms.scope {
            Scope::Reads => true,
            Scope::OptIn => subscription.excepted,
            Scope::OptOut => !subscription.excepted,
            Scope::Prefixes => false,
        };
        let reads = is_tracked && spec.flags.contains(Flags::READONLY);
        if reads && self.client.interruption.is_some() {
            subscription.awaited.extend(spec.keys_of(args).map(|(key, _)| key.into()));
        } else if reads {
            for (key, _) in spec.keys_of(args) {
                self.engine.tracking.remember(key, subscription.client.id);
                self.engine.tracking.trim(self.db.settings().tracking_table_max_keys, key);
            }
        }
        let continues = self.nesting != Nesting::None || self.client.transaction.is_some();
        subscription.excepted &= continues || spec.name == "client|caching";
    }
}

fn caching(cx: &mut Context, args: Args) -> Result {
    let subscription = cx.client.tracking.as_mut().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    let (needed, answer, mode) = match args[2] {
        yes if yes.is("yes") => (Scope::OptIn, "YES", "OPTIN"),
        no if no.is("no") => (Scope::OptOut, "NO", "OPTOUT"),
        _ => return Err(Error::SYNTAX),
    };
    if subscription.terms.scope != needed {
        return Err(Error::err(format_args!(
            "CLIENT CACHING {answer} is only valid when tracking is enabled in {mode} mode."
        )));
    }
    subscription.excepted = true;
    cx.reply().ok();
    Ok(())
}

fn getredir(cx: &mut Context, _: Args) -> Result {
    let target = cx.client.tracking.as_ref().map(|tracking| tracking.terms.redirect_id());
    cx.reply().integer(target.map_or(-1, |id| id.0 as i64));
    Ok(())
}

fn trackinginfo(cx: &mut Context, args: Args) -> Result {
    let mut flags = vec!["off"];
    let mut prefixes = Vec::new();
    if let Some(Subscription { terms, excepted, client, .. }) = cx.client.tracking.as_deref() {
        flags = match (terms.scope, excepted) {
            (Scope::Reads, _) => vec!["on"],
            (Scope::Prefixes, _) => vec!["on", "bcast"],
            (Scope::OptIn, false) => vec!["on", "optin"],
            (Scope::OptIn, true) => vec!["on", "optin", "caching-yes"],
            (Scope::OptOut, false) => vec!["on", "optout"],
            (Scope::OptOut, true) => vec!["on", "optout", "caching-no"],
        };
        let is_broken = client.details().flags.contains(ClientFlags::BROKEN_REDIRECT);
        flags.extend(terms.no_loop.then_some("noloop"));
        flags.extend(is_broken.then_some("broken_redirect"));
        prefixes.clone_from(&terms.prefixes);
    }
    cx.reply().map(3);
    cx.reply().bulk("flags");
    cx.reply().set(flags.len());
    flags.into_iter().for_each(|flag| cx.reply().bulk(flag));
    cx.reply().bulk("redirect");
    getredir(cx, args)?;
    cx.reply().bulk("prefixes");
    cx.reply().bulks(prefixes);
    Ok(())
}
