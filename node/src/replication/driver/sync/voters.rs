//! Keeps the member's time, and carries its requests to the voters.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::link::{Link, LinkError};
use standfast_core::quorum::{Answer, Member, Request, Standing};
use standfast_core::rt::{self, JoinSet};
use tokio::sync::watch::{self, Receiver};

use super::IdentityFile;
use crate::replication::driver::dial;
use crate::replication::{Replication, Statement};

/// A voter that takes longer is dialled again.
const TIMEOUT: Duration = Duration::from_secs(2);
/// How often a member without a master, or without sentinels, makes itself known to the sentinels.
const JOIN_PERIOD: Duration = Duration::from_secs(1);
const LOADING_PERIOD: Duration = Duration::from_millis(200);
const MAX_REPLY: usize = 1 << 20;
const NOT_IN_SYNC: &str = "it is not in the in-sync set";

/// What the sentinels or the cluster must know, to promote a node that can serve.
const STATEMENTS: [Statement; 5] = [
    Statement::Unfit(NOT_IN_SYNC),
    Statement::Unfit("it cannot reach its replicas, and they reach each other"),
    Statement::Unpromotable(NOT_IN_SYNC),
    Statement::Unpromotable("it reaches too few of the other nodes"),
    Statement::InSync,
];

/// Which of the [`STATEMENTS`] hold.
pub(super) type Fitness = [bool; STATEMENTS.len()];

pub(super) fn fitness(member: &Member) -> Fitness {
    let (is_in_sync, is_passed_over) = (member.is_in_sync(), !member.is_promotable());
    let (is_hopeless, resigns) = (member.standing().is_hopeless(), member.should_resign());
    [is_hopeless, resigns, is_passed_over && !is_in_sync, is_passed_over && is_in_sync, is_in_sync]
}

pub(super) async fn drive(replication: Arc<Replication>) {
    let Some(membership) = replication.membership() else { return };
    // The latest request for each voter. Dropping a sender ends that voter's task.
    let mut mailboxes = BTreeMap::<Address, watch::Sender<Arc<[u8]>>>::new();
    let mut declared = Fitness::default();
    loop {
        let (requests, deadline, holds) = membership.operate(|member, now| {
            membership.describe_data(member);
            member.handle_timeout(now);
            (member.poll_requests(), member.poll_timeout(), fitness(member))
        });
        if std::mem::replace(&mut declared, holds) != holds {
            let statements = STATEMENTS.into_iter().zip(holds);
            replication
                .update(|it| statements.for_each(|(what, holds)| it.fitness.set(what, holds)));
        }
        let mode = replication.engine.modes.get();
        if mode.awaits_role && matches!(mode.standing, Some(Standing::Serving { .. })) {
            // The voters have recorded this restarted master, so it need not wait for its replicas.
            replication.change_role_when_free(|machine, _| machine.confirm_master()).await;
        }
        if let Some((request, voters)) = requests {
            let request = encode(&request);
            mailboxes.retain(|address, _| voters.contains(address));
            for address in voters {
                let mailbox = mailboxes.entry(address).or_insert_with_key(|address| {
                    let (mailbox, requests) = watch::channel(Arc::clone(&request));
                    let task = attend(Arc::clone(&replication), address.clone(), requests);
                    replication.engine.spawn("voter link", task);
                    mailbox
                });
                mailbox.send_replace(Arc::clone(&request));
            }
        }
        _ = tokio::time::timeout_at(deadline.into(), membership.wake_voters.notified()).await;
    }
}

async fn attend(replication: Arc<Replication>, voter: Address, mut requests: Receiver<Arc<[u8]>>) {
    let Some(membership) = replication.membership() else { return };
    let (mut link, mut last_complaint, mut join_at) = (None, String::new(), rt::now());
    while requests.changed().await.is_ok() {
        let request = Arc::clone(&requests.borrow_and_update());
        match ask(&replication, &voter, &mut link, &request).await {
            Ok(answer) => {
                last_complaint.clear();
                let is_unwatched = !replication.sentinels().can_elect;
                let is_lost = membership.operate(|member, now| {
                    member.handle_answer(now, voter.clone(), answer);
                    (is_unwatched || member.is_adrift()) && member.listing().is_some()
                });
                if !is_lost || replication.in_cluster() {
                    join_at = rt::now() + JOIN_PERIOD;
                } else if let Some(sentinel) = link.as_mut().filter(|_| join_at <= rt::now()) {
                    join_at = rt::now() + JOIN_PERIOD;
                    if introduce(&replication, sentinel).await.is_err() {
                        link = None;
                    }
                }
            }
            Err(error) if error.to_string() == last_complaint => {}
            Err(error) => {
                last_complaint = error.to_string();
                tracing::warn!("no answer from voter {voter}: {error}");
            }
        }
    }
}

impl Replication {
    /// Has the voters pass on that this node is loading, until the result is dropped. Otherwise the
    /// group might take its silence for the loss of its data.
    pub(crate) fn report_loading(self: &Arc<Self>) -> JoinSet<()> {
        let settings = self.engine.settings();
        let record = settings.sync_replication.then(|| IdentityFile::new(&settings).record());
        let Some((request, voters)) = record.flatten().map(Request::while_loading) else {
            return JoinSet::new();
        };
        let request = encode(&request);
        let repeat = |voter| {
            let (replication, request, mut link) = (Arc::clone(self), Arc::clone(&request), None);
            async move {
                loop {
                    tokio::time::sleep(LOADING_PERIOD).await;
                    _ = ask(&replication, &voter, &mut link, &request).await;
                }
            }
        };
        voters.into_iter().map(repeat).collect()
    }
}

fn encode(request: &Request) -> Arc<[u8]> {
    serde_json::to_vec(request).expect("a request is plain data").into()
}

/// Sentinels find nodes through their master. One that was reset without a master finds none.
async fn introduce(replication: &Replication, sentinel: &mut Link) -> Result<(), LinkError> {
    let names = replication.voters.lock().clone().map(|it| it.names).unwrap_or_default();
    let mut names = BTreeSet::from_iter(names);
    // The names that it was last watched under may have been removed.
    if let Some(membership) = replication.membership() {
        let member = membership.member.lock();
        names.extend(member.persistent_state().record.as_ref().map(|it| it.name().to_owned()));
    }
    for name in names {
        match replication.join_sentinel(sentinel, &name).await {
            Ok(()) | Err(LinkError::Refused(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The link is kept only if the exchange succeeds.
async fn ask(
    replication: &Replication,
    voter: &Address,
    kept: &mut Option<Link>,
    request: &[u8],
) -> Result<Answer, LinkError> {
    let mut link = match kept.take() {
        Some(link) => link,
        None => {
            let mut link = match replication.in_cluster() {
                true => replication.link_to_node(voter, TIMEOUT).await?,
                false => replication.link_to_sentinel(voter, TIMEOUT).await?,
            };
            link.set_max_reply(MAX_REPLY);
            if !dial::info(&mut link, &["INFO", "server"]).await?.is_standfast() {
                return Ok(Answer::Foreign);
            }
            let address = replication.address_on(&link);
            replication.membership().inspect(|it| it.member.lock().set_address(address));
            link
        }
    };
    let reply = link.call(&[b"STANDFAST", &b"VOTE"[..], request]).await?;
    let response = serde_json::from_slice(reply.as_bytes().unwrap_or_default());
    let response = response.map_err(std::io::Error::other)?;
    *kept = Some(link);
    Ok(Answer::Response(response))
}
