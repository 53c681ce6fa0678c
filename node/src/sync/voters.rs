//! Keeps the member's time, and carries its requests to the voters.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::link::{Credentials, Dialer, Link, LinkError, Purpose};
use standfast_core::quorum::{Answer, Electorate, Member, Standing};
use standfast_core::rt;
use tokio::sync::watch;

use super::Testimony;
use crate::Node;

/// A voter that takes longer is dialled again.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REPLY: usize = 1 << 20;
const OUT: &str = "it is not in the in-sync set";

/// The latest request for one voter. Dropping it ends that voter's task.
type Mailbox = watch::Sender<Arc<[u8]>>;

pub(super) async fn drive(node: Arc<Node>) {
    let mut mailboxes = BTreeMap::<Address, Mailbox>::new();
    let step = |member: &mut Member, now| {
        member.handle_timeout(now);
        (member.poll_requests(), member.poll_timeout(), Testimony::of(member))
    };
    let (mut unfit, mut unpromotable, mut in_sync) = (None, None, None);
    while let Some(((requests, deadline, testimony), seat)) = node.operate(step).zip(node.seat()) {
        unfit =
            testimony.must_be_replaced.then(|| unfit.unwrap_or_else(|| node.declare_unfit(OUT)));
        unpromotable = (testimony.must_not_be_promoted)
            .then(|| unpromotable.unwrap_or_else(|| node.refuse_promotion(OUT)));
        in_sync = testimony.is_in_sync.then(|| in_sync.unwrap_or_else(|| node.vouch_for_data()));
        let mode = node.modes.get();
        if mode.awaits_role && matches!(mode.standing, Some(Standing::Serving { .. })) {
            // The voters' word is better than that of the replicas, for which a restart waits.
            node.settle_role();
        }
        if let Some((request, voters)) = requests {
            let request: Arc<[u8]> =
                serde_json::to_vec(&request).expect("a request is plain data").into();
            mailboxes.retain(|address, _| voters.contains(address));
            for address in voters {
                let mailbox = mailboxes.entry(address).or_insert_with_key(|address| {
                    let (mailbox, requests) = watch::channel(Arc::clone(&request));
                    rt::spawn(attend(Arc::clone(&node), address.clone(), requests));
                    mailbox
                });
                mailbox.send_replace(Arc::clone(&request));
            }
        }
        _ = tokio::time::timeout_at(deadline.into(), seat.due.notified()).await;
    }
}

/// Outside a cluster, the voters are the sentinels that watch the node.
pub(super) async fn follow_sentinels(node: Arc<Node>) {
    let mut watchers = node.watchers();
    watchers.mark_changed();
    while watchers.changed().await.is_ok() {
        let Some(now) = watchers.borrow_and_update().clone() else { continue };
        let electorate =
            Electorate { group: now.group, voters: now.sentinels, minimum: now.quorum };
        node.set_electorate(electorate, now.down_after);
    }
}

async fn attend(node: Arc<Node>, address: Address, mut requests: watch::Receiver<Arc<[u8]>>) {
    let (mut link, mut last_complaint) = (None, String::new());
    while requests.changed().await.is_ok() {
        let request = Arc::clone(&requests.borrow_and_update());
        match ask(&node, &address, &mut link, &request).await {
            Ok(answer) => {
                last_complaint.clear();
                node.operate(|member, now| member.handle_answer(now, address.clone(), answer));
            }
            Err(error) if error.to_string() == last_complaint => {}
            Err(error) => {
                last_complaint = error.to_string();
                tracing::warn!("no answer from voter {address}: {error}");
            }
        }
    }
}

/// The link is kept only if the exchange succeeds.
async fn ask(
    node: &Node,
    address: &Address,
    kept: &mut Option<Link>,
    request: &[u8],
) -> Result<Answer, LinkError> {
    let mut link = match kept.take() {
        Some(link) => link,
        None => {
            let mut link = node.dial_voter(address, PATIENCE).await?;
            link.set_max_reply(MAX_REPLY);
            let info = link.call(&["INFO", "server"]).await?;
            if !info.as_str().is_some_and(|info| info.contains("\nstandfast_version:")) {
                return Ok(Answer::Foreign);
            }
            link
        }
    };
    let reply = link.call(&[b"STANDFAST", &b"VOTE"[..], request]).await?;
    let response = serde_json::from_slice(reply.as_bytes().unwrap_or_default());
    let response = response.map_err(std::io::Error::other)?;
    *kept = Some(link);
    Ok(Answer::Response(response))
}

impl Node {
    async fn dial_voter(&self, address: &Address, timeout: Duration) -> Result<Link, LinkError> {
        if self.cluster.is_none() {
            return self.link_to_sentinel(address, timeout).await;
        }
        let settings = self.settings();
        let dialer = Dialer::new(&self.server.config, Purpose::Replication)?;
        let mut link = Link::connect(address, &dialer, timeout).await?;
        if let Some(password) = settings.masterauth.clone() {
            link.call(&Credentials { user: settings.masteruser.clone(), password }.request())
                .await?;
        }
        Ok(link)
    }
}
