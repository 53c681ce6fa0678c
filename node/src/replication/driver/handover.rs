//! `FAILOVER`: a master pauses writes, lets a replica catch up, and swaps roles with it.
//!
//! The master steps down first, and then promotes the replica with `PSYNC ... FAILOVER`. So there
//! are never two masters, and the paused writes are refused only once there is a new one.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Error, Result};
use tokio_util::sync::CancellationToken;

use super::Replication;
use super::replicas::Replica;
use crate::engine::Pause;
use crate::exec::Context;

#[derive(Default)]
struct Request {
    target: Option<Address>,
    timeout: Option<Duration>,
    force: bool,
}

impl Request {
    fn parse(mut args: Args<'_>) -> Result<Self> {
        let mut request = Self::default();
        loop {
            args = match args {
                [] => return Ok(request),
                [word, millis, rest @ ..] if word.is("timeout") && request.timeout.is_none() => {
                    let millis = u64::try_from(millis.integer()?).ok().filter(|&millis| millis > 0);
                    let zero = Error::fixed("ERR FAILOVER timeout must be greater than 0");
                    request.timeout = Some(Duration::from_millis(millis.ok_or(zero)?));
                    rest
                }
                [word, host, port, rest @ ..] if word.is("to") && request.target.is_none() => {
                    let port = port.integer()?.try_into().unwrap_or(0);
                    request.target = Some(Address::new(host.text(), port));
                    rest
                }
                [word, rest @ ..] if word.is("force") && !request.force => {
                    request.force = true;
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        }
    }

    fn names(&self, replica: &Address) -> bool {
        self.target.as_ref().is_none_or(|target| {
            target.port == replica.port && target.host.eq_ignore_ascii_case(&replica.host)
        })
    }

    fn check(&self, replication: &Replication) -> Result {
        let replicas = replication.replicas.all();
        let named = || replicas.iter().filter(|replica| self.names(&replica.address));
        Err(Error::err(if replication.is_handing_over() {
            "FAILOVER already in progress."
        } else if !replication.engine.modes.get().is_master() {
            "FAILOVER is not valid when server is a replica."
        } else if replicas.is_empty() {
            "FAILOVER requires connected replicas."
        } else if self.force && (self.timeout.is_none() || self.target.is_none()) {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        } else if named().next().is_none() {
            "FAILOVER target HOST and PORT is not a replica."
        } else if self.target.is_some() && named().all(|it| it.acknowledged().is_none()) {
            "FAILOVER target replica is not online."
        } else {
            return Ok(());
        }))
    }
}

pub(super) fn failover(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    if replication.in_cluster() {
        return Err(Error::fixed("ERR FAILOVER not allowed in cluster mode."));
    }
    if matches!(args, [_, word] if word.is("abort")) {
        let why = "an operator said so";
        if !replication.change_role(cx.exclusive(), |it, facts| it.abort_handover(facts, why)) {
            return Err(Error::fixed("ERR No failover in progress."));
        }
    } else {
        let request = Request::parse(&args[1..])?;
        request.check(replication)?;
        let (ended, paused) = (CancellationToken::new(), cx.engine.pause(Pause::Writes));
        replication.change_role(cx.exclusive(), |machine, _| machine.begin_handover());
        replication.state.lock().handover = Some((paused, ended.clone().drop_guard()));
        let work = step_down(Arc::clone(replication), request, ended.clone());
        cx.engine.spawn("FAILOVER", ended.run_until_cancelled_owned(work));
    }
    cx.reply().ok();
    Ok(())
}

async fn step_down(replication: Arc<Replication>, request: Request, ended: CancellationToken) {
    let (end, replicas) = (replication.request_acknowledgements().await, &replication.replicas);
    // With `sync-replication`, a successor that takes no part in it would end the promise.
    let may_succeed = |it: &Replica| it.enlistment.is_some() || replication.membership().is_none();
    let is_ready = |it: &Replica| request.names(&it.address) && it.acknowledged() >= Some(end);
    let ready = || replicas.all().into_iter().find(|it| may_succeed(it) && is_ready(it));
    let limit = request.timeout.unwrap_or(Duration::MAX);
    _ = tokio::time::timeout(limit, replicas.until(|_| ready().is_some())).await;
    let forced = request.target.clone().filter(|_| request.force);
    let successor = ready().map(|replica| replica.address.clone()).or(forced);
    let decided = replication.change_role_when_free(|machine, facts| match successor {
        // `FAILOVER ABORT`, and even another `FAILOVER`, may have passed the gate first.
        _ if ended.is_cancelled() => {}
        Some(successor) => machine.step_down(facts, successor),
        None => _ = machine.abort_handover(facts, "no replica caught up in time"),
    });
    decided.await;
}
