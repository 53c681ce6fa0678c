//! The `STANDFAST` subcommands of synchronous replication.

use std::sync::Arc;

use standfast_core::command::{Args, Argument, Error, Flags, Result};
use standfast_core::id::Id;
use standfast_core::quorum::{CopyId, Member, Standing};

use super::links::UNRECORDED;
use crate::exec::{ADMIN, ALWAYS, Context, Enlistment};
use crate::replication::Replication;
use crate::replication::driver::commands::Declared;

const OFF: Error = Error::fixed("ERR sync-replication is off");
const NESTED: Error = Error::fixed("ERR Command not allowed inside a transaction");

pub(crate) fn commands() -> Vec<Declared> {
    let between_nodes = ADMIN | Flags::NO_MULTI | Flags::SKIP_SLOWLOG;
    vec![
        Declared::new("standfast|accept-data-loss", 2, accept_data_loss)
            .flags(ADMIN | Flags::EXCLUSIVE)
            .doc("", "Makes a master that is not in sync serve with the data that it has."),
        Declared::new("standfast|enlist", 4, enlist)
            .flags(between_nodes)
            .doc("tenure copy", "Accepts, as a replica, a master's offer."),
        Declared::new("standfast|offer", 2, offer)
            .flags(between_nodes)
            .doc("", "Asks, as a replica, for the record that makes this node the master."),
        Declared::new("standfast|vote", 3, vote)
            .flags(between_nodes | ALWAYS | Flags::ALLOW_BUSY)
            .doc("request", "Asks a cluster node to vote on a shard's record."),
    ]
}

fn accept_data_loss(replication: &Arc<Replication>, cx: &mut Context, _: Args) -> Result {
    replication.membership().ok_or(OFF)?.operate(Member::accept_data_loss).map_err(Error::err)?;
    tracing::warn!("an operator has accepted the loss of whatever this node lacks");
    cx.reply().ok();
    Ok(())
}

fn enlist(_: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let (tenure, copy) = (args[2].count()? as u64, Id::parse(args[3]).ok_or(Error::SYNTAX)?);
    cx.client.handshake.enlistment = Some(Enlistment { tenure, copy: CopyId(copy) });
    cx.reply().ok();
    Ok(())
}

fn offer(replication: &Arc<Replication>, cx: &mut Context, _: Args) -> Result {
    let replication = Some(Arc::clone(replication)).filter(|_| cx.may_wait()).ok_or(NESTED)?;
    cx.client.handshake.wants_offer = true;
    cx.defer(|mut reply| async move {
        let membership = replication.membership().ok_or(OFF)?;
        loop {
            let woken = membership.wake_replies.notified();
            let (offer, standing) = {
                let member = membership.member.lock();
                let offer = member.offer().map(|(it, tenure)| (serde_json::to_vec(it), tenure));
                (offer, member.standing())
            };
            match (offer, standing) {
                (Some((record, tenure)), _) => {
                    reply.array(2);
                    reply.integer(tenure as i64);
                    reply.bulk(record.map_err(Error::err)?);
                }
                (None, Standing::Settling) => {
                    woken.await;
                    continue;
                }
                // This master lacks data, so a replica that synchronised with it could lose some.
                (None, Standing::Refusing(obstacle)) if standing.is_hopeless() => {
                    return Err(Error::new(format!("NOREPLICAS {obstacle}")));
                }
                (None, _) if replication.engine.modes.get().is_master() => reply.simple(UNRECORDED),
                (None, _) => reply.null(),
            }
            return Ok(reply);
        }
    });
    Ok(())
}

fn vote(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let ballot_box = replication.ballot_box.get().filter(|_| cx.may_wait());
    let response =
        ballot_box.ok_or(Error::fixed("ERR only sentinels and cluster nodes vote"))?.vote(args[2]);
    cx.defer(
        |mut reply| async move { response.await.map(|json| reply.bulk(json)).map(|()| reply) },
    );
    Ok(())
}
