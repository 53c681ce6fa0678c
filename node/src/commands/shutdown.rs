//! `SHUTDOWN`, and the request that it or a signal makes. The server carries that out.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error, Flags, Result};
use standfast_core::rt::sync::Mutex;
use standfast_core::settings::ShutdownFlags;
use tokio::sync::{Notify, watch};

use crate::exec::{ADMIN, ALWAYS, Context, Declared};

pub(crate) fn command() -> Declared<Shutdown> {
    Declared::<Shutdown>::new("shutdown", -1, shutdown)
        .flags(ALWAYS | ADMIN | Flags::NO_MULTI | Flags::ALLOW_BUSY)
        .doc("[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Lets replicas catch up, saves, and exits.")
}

#[derive(Default)]
pub(crate) struct Shutdown {
    /// The options of the shutdown that is under way, or is to start.
    wanted: Mutex<Option<ShutdownFlags>>,
    changed: Notify,
    /// Tells those who asked that it did not happen.
    failures: watch::Sender<()>,
}

impl Shutdown {
    /// Asks for a shutdown, or adds options to the one under way. The future ends if it fails.
    pub(crate) fn request(&self, flags: ShutdownFlags) -> impl Future<Output = ()> + use<> {
        let mut failures = self.failures.subscribe();
        *self.wanted.lock().get_or_insert_default() |= flags;
        self.changed.notify_one();
        async move { _ = failures.changed().await }
    }

    pub(crate) fn note_failure(&self) {
        self.wanted.lock().take();
        self.failures.send_replace(());
    }

    /// `None` while no shutdown is under way.
    pub(crate) fn flags(&self) -> Option<ShutdownFlags> {
        *self.wanted.lock()
    }

    pub(crate) async fn until(&self, condition: impl Fn(Option<ShutdownFlags>) -> bool) {
        while !condition(self.flags()) {
            self.changed.notified().await;
        }
    }
}

fn shutdown(shutdown: &Arc<Shutdown>, cx: &mut Context, args: Args) -> Result {
    if matches!(args, [_, option] if option.is("abort")) {
        shutdown.wanted.lock().take().ok_or(Error::fixed("ERR No shutdown in progress."))?;
        shutdown.changed.notify_one();
        cx.reply().ok();
        return Ok(());
    }
    let flag = |arg: &&[u8]| ShutdownFlags::from_name(&arg.text().to_uppercase());
    let flags: Option<ShutdownFlags> = args[1..].iter().map(flag).collect();
    let mut flags = flags
        .filter(|f| !f.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE))
        .ok_or(Error::SYNTAX)?;
    if cx.access.is_none() {
        if !flags.contains(ShutdownFlags::NOSAVE) {
            return Err(Error::fixed(
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
            ));
        }
        flags |= ShutdownFlags::NOW;
    }
    if !cx.may_wait() {
        return Err(Error::fixed("ERR SHUTDOWN is not allowed here"));
    }
    let failed = shutdown.request(flags);
    cx.defer(|_| async move {
        failed.await;
        Err(Error::fixed("ERR Errors trying to SHUTDOWN. Check logs."))
    });
    Ok(())
}
