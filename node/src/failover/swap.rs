//! `FAILOVER`: a master pauses writes, lets a replica catch up, and swaps roles with it.
//!
//! The master steps down first, and then promotes the replica with `PSYNC ... FAILOVER`. So there
//! are never two masters, and the paused writes are refused only once there is a new one.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::command::{Args, Argument, Error, Result};
use standfast_core::link::LinkError;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{Context, Node, Pause, Paused};

pub(super) struct Swap {
    stage: Stage,
    _paused: Paused,
    _task: DropGuard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    CatchingUp,
    /// This node has stepped down.
    Connecting,
    /// The replica has been told to take over, and may have done so.
    Asked,
}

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

    fn check(&self, node: &Node) -> Result {
        let replicas = node.replication.replicas.all();
        let named = || replicas.iter().filter(|replica| self.names(&replica.address));
        Err(Error::err(if node.is_swapping() {
            "FAILOVER already in progress."
        } else if !node.modes.get().is_master() {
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

pub(super) fn failover(cx: &mut Context, args: Args) -> Result {
    let node = cx.node();
    if node.cluster.is_some() {
        return Err(Error::fixed("ERR FAILOVER not allowed in cluster mode."));
    }
    if matches!(args, [_, word] if word.is("abort")) {
        if !node.abort_swap("an operator said so") {
            return Err(Error::fixed("ERR No failover in progress."));
        }
    } else {
        let request = Request::parse(&args[1..])?;
        request.check(node)?;
        let (stopped, _paused) = (CancellationToken::new(), node.pause(Pause::Writes));
        let _task = stopped.clone().drop_guard();
        *node.failover.swap.lock() = Some(Swap { stage: Stage::CatchingUp, _paused, _task });
        let work = step_down(Arc::clone(node), request, stopped.clone());
        node.runtime.spawn(stopped.run_until_cancelled_owned(work));
    }
    cx.reply().ok();
    Ok(())
}

async fn step_down(node: Arc<Node>, request: Request, stopped: CancellationToken) {
    let (end, replicas) = (node.request_acknowledgements().await, &node.replication.replicas);
    let ready = || {
        let mut all = replicas.all();
        // With `sync-replication`, any other replica would end the promise.
        all.retain(|it| it.enlistment.is_some() || node.seat().is_none());
        let mut all = all.into_iter();
        let found = all.find(|it| request.names(&it.address) && it.acknowledged() >= Some(end));
        found.map(|replica| replica.address.clone())
    };
    let limit = request.timeout.unwrap_or(Duration::MAX);
    _ = tokio::time::timeout(limit, replicas.until(|_| ready().is_some())).await;
    let target = ready().or_else(|| request.target.clone().filter(|_| request.force));
    node.exclusively(|_| match target {
        _ if stopped.is_cancelled() => {}
        Some(target) => {
            node.enter_stage(Stage::Connecting);
            node.note_data_is_current();
            node.set_master(Some(target));
        }
        None => _ = node.abort_swap("no replica caught up in time"),
    })
    .await;
}

impl Node {
    fn stage(&self) -> Option<Stage> {
        self.failover.swap.lock().as_ref().map(|swap| swap.stage)
    }

    fn enter_stage(&self, stage: Stage) -> bool {
        self.failover.swap.lock().as_mut().map(|swap| swap.stage = stage).is_some()
    }

    pub(crate) fn is_swapping(&self) -> bool {
        self.stage().is_some()
    }

    /// `master_failover_state`.
    pub(crate) fn swap_state(&self) -> &'static str {
        match self.stage() {
            None => "no-failover",
            Some(Stage::CatchingUp) => "waiting-for-sync",
            Some(Stage::Connecting | Stage::Asked) => "failover-in-progress",
        }
    }

    /// Says whether the `PSYNC` that is about to be sent must promote its receiver.
    pub(crate) fn offer_role(&self) -> bool {
        self.enter_stage(Stage::Asked)
    }

    /// Takes the answer to such a `PSYNC`. One that is a master already took an earlier offer.
    pub(crate) fn note_answer_to_offer(&self, line: &str) {
        if line.starts_with('+') || line.contains("sent to a master") {
            self.failover.swap.lock().take();
            tracing::info!("the replica has taken over");
            self.alert_sentinels();
        } else {
            self.enter_stage(Stage::Connecting);
        }
    }

    /// Takes the role back after a failed attempt to pass it on, unless the replica may have it.
    pub(crate) async fn reconsider_swap(self: &Arc<Self>, error: &LinkError) {
        let gone = matches!(error, LinkError::Io(e) if e.kind() == ErrorKind::ConnectionRefused);
        let failed =
            || self.stage().is_some_and(|it| it == Stage::Connecting || it == Stage::Asked && gone);
        if failed() {
            self.exclusively(|_| failed() && self.abort_swap(&error.to_string())).await;
        }
    }

    /// The caller excludes all commands. Says whether there was anything to abort.
    fn abort_swap(self: &Arc<Self>, why: &str) -> bool {
        let Some(_swap) = self.failover.swap.lock().take() else { return false };
        tracing::warn!("FAILOVER was given up: {why}");
        self.set_master(None);
        self.alert_sentinels();
        true
    }
}
