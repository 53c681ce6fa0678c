//! The `STANDFAST` subcommands of synchronous replication.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::command::{Args, Argument, Error, Flags, Result};
use standfast_core::id::Id;
use standfast_core::quorum::{CopyId, Member, Record, Standing};

use super::links::{REPLICA_OF, UNRECORDED};
use super::{Membership, rewind};
use crate::exec::{ADMIN, ALWAYS, Context, Enlistment};
use crate::replication::Replication;
use crate::replication::driver::commands::Declared;

const OFF: Error = Error::fixed("ERR sync-replication is off");
const NESTED: Error = Error::fixed("ERR Command not allowed inside a transaction");
const TOO_OLD: Error = Error::fixed(
    "NOREPLICAS this group's record is of version 2, so upgrade this replica before it joins",
);
/// How long the other nodes get to report, before the loss of data is accepted.
const SURVEY_TIME: Duration = Duration::from_millis(500);

pub(crate) fn commands() -> Vec<Declared> {
    let between_nodes = ADMIN | Flags::NO_MULTI | Flags::SKIP_SLOWLOG;
    vec![
        Declared::new("standfast|accept-data-loss", -2, accept_data_loss)
            .flags(ADMIN | Flags::EXCLUSIVE)
            .doc("[FORCE]", "Makes a master that is not in sync serve with the data that it has."),
        Declared::new("standfast|enlist", 4, enlist)
            .flags(between_nodes)
            .doc("tenure copy", "Accepts, as a replica, a master's offer."),
        Declared::new("standfast|offer", 2, offer)
            .flags(between_nodes)
            .doc("", "Asks, as a replica, for the record that makes this node the master."),
        Declared::new("standfast|rewind", -4, rewind::answer)
            .flags(between_nodes | Flags::EXCLUSIVE)
            .doc(
                "stream offset [key ...]",
                "Asks, as a replica that is ahead, for the keys that differ.",
            ),
        Declared::new("standfast|vote", 3, vote)
            .flags(between_nodes | ALWAYS | Flags::ALLOW_BUSY)
            .doc("request", "Asks a cluster node to vote on a shard's record."),
    ]
}

fn accept_data_loss(replication: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let is_forced = match args[2..] {
        [] => false,
        [word] if word.is("force") => true,
        _ => return Err(Error::SYNTAX),
    };
    replication.membership().ok_or(OFF)?;
    // A restarted master that waits for its role has yet to claim the group.
    if cx.mode.is_master() {
        replication.claim_group(cx.exclusive(), false);
    }
    let replication = Some(Arc::clone(replication)).filter(|_| cx.may_wait()).ok_or(NESTED)?;
    cx.defer(move |mut reply| async move {
        let membership = replication.membership().ok_or(OFF)?;
        if !is_forced {
            tokio::time::sleep(SURVEY_TIME).await;
        }
        membership.accept_data_loss(is_forced)?;
        tracing::warn!("an operator has accepted the loss of whatever this node lacks");
        replication.engine.modes.until(|mode| !mode.is_settling()).await;
        reply.ok();
        Ok(reply)
    });
    Ok(())
}

impl Membership {
    fn accept_data_loss(&self, is_forced: bool) -> Result {
        self.operate(|member: &mut Member, now| {
            self.describe_data(member);
            let waits = matches!(member.standing(), Standing::Refusing(_) | Standing::Settling);
            if let Some(objection) = member.objection_to_loss().filter(|_| waits && !is_forced) {
                return Err(Error::err(format_args!(
                    "{objection}; run standfast recover, or add FORCE to overwrite it"
                )));
            }
            member.accept_data_loss(now).map_err(Error::err)
        })
    }
}

fn enlist(_: &Arc<Replication>, cx: &mut Context, args: Args) -> Result {
    let (tenure, copy) = (args[2].count()? as u64, Id::parse(args[3]).ok_or(Error::SYNTAX)?);
    let is_legacy = !cx.client.handshake.reads_second_format;
    cx.client.handshake.enlistment = Some(Enlistment { tenure, copy: CopyId(copy), is_legacy });
    cx.reply().ok();
    Ok(())
}

fn offer(replication: &Arc<Replication>, cx: &mut Context, _: Args) -> Result {
    let replication = Some(Arc::clone(replication)).filter(|_| cx.may_wait()).ok_or(NESTED)?;
    cx.client.handshake.wants_offer = true;
    let is_legacy = !cx.client.handshake.reads_second_format;
    cx.defer(move |mut reply| async move {
        let membership = replication.membership().ok_or(OFF)?;
        loop {
            let woken = membership.wake_replies.notified();
            let (offer, standing, group) = {
                let member = membership.member.lock();
                let offer = membership.offer(&member).map(|(it, tenure)| (it.clone(), tenure));
                let record = member.persistent_state().record.as_ref();
                (offer, membership.standing(&member), record.and_then(Record::group_id))
            };
            match (offer, standing, group) {
                (Some(_), _, Some(_)) if is_legacy => return Err(TOO_OLD),
                (Some((record, tenure)), ..) => {
                    let fork = replication.engine.log.history().previous.filter(|_| !is_legacy);
                    reply.array(if fork.is_some() { 4 } else { 2 });
                    reply.integer(tenure as i64);
                    reply.bulk(serde_json::to_vec(&record).map_err(Error::err)?);
                    if let Some((stream, offset)) = fork {
                        reply.bulk(stream.as_str());
                        reply.integer(offset.0 as i64);
                    }
                }
                (None, Standing::Settling, _) => {
                    woken.await;
                    continue;
                }
                // This master lacks data, so a replica that synchronised with it could lose some.
                (None, Standing::Refusing(obstacle), _) if standing.is_hopeless() => {
                    return Err(Error::new(format!("NOREPLICAS {obstacle}")));
                }
                _ if replication.engine.modes.get().is_master() => reply.simple(UNRECORDED),
                (None, _, Some(group)) if !is_legacy => {
                    reply.simple(format!("{REPLICA_OF}{group}"))
                }
                (None, ..) => reply.null(),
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
