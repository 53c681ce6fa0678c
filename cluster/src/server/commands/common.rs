//! The arguments, errors and replies that several subcommands share.

use standfast_core::command::{Argument, Error, Result};
use standfast_core::number::parse_integer;
use standfast_core::slot::Slot;
use standfast_node::Context;

/// Replies with `status` once `done` has ended. A transaction cannot wait half way, so there the
/// reply is written at once and only its sending waits, and a failure of `done` is not reported.
pub(super) fn reply_when(
    cx: &mut Context,
    status: String,
    done: impl Future<Output = Result> + Send + 'static,
) -> Result {
    if !cx.may_wait() {
        cx.hold_reply(done);
        cx.reply().simple(status);
        return Ok(());
    }
    cx.defer(|mut reply| async move {
        done.await?;
        reply.simple(status);
        Ok(reply)
    });
    Ok(())
}

pub(super) fn slot(word: &[u8]) -> Result<Slot> {
    parse_integer(word).and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
}

pub(super) fn unknown_node(word: &[u8]) -> Error {
    Error::err(format_args!("Unknown node {}", word.text()))
}
