//! Finds a role for a node that is adrift: a restarted master, or a replica without its master.
//!
//! It listens to the hellos of Redis's sentinels. With `sentinel-seeds`, it also introduces the
//! node to the sentinels and asks them.

use std::sync::Arc;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::info::Info;
use standfast_core::link::{Link, LinkError, resolve_all};
use standfast_core::rt::JoinSet;

use super::{Replication, dial, role_file};

const TIMEOUT: Duration = Duration::from_secs(1);
/// How often a restarted master looks whether to go on waiting.
const REVIEW_PERIOD: Duration = Duration::from_millis(100);
/// The first and the longest wait between two rounds of questions to the seeds.
const PERIOD: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(1));

impl Replication {
    /// Runs until the node has a role.
    pub(super) async fn wait_for_role(self: Arc<Self>) {
        while self.read(|machine| machine.role().awaits_role()) {
            let (sentinels, facts) = (self.sentinels(), self.facts());
            if self.update(|machine| machine.is_wait_overdue(&facts, sentinels.can_elect)) {
                if self.change_role_when_free(|machine, facts| machine.stop_waiting(facts)).await {
                    role_file::remove(&facts.settings).await;
                }
                return;
            }
            // Redis's sentinels take eight seconds or more to demote a master that was replaced.
            if let Some(master) = sentinels.master_in_hellos {
                self.follow_if_serving(master).await;
            }
            tokio::time::sleep(REVIEW_PERIOD).await;
        }
    }

    /// Where the other end of a link can reach this node.
    pub(super) fn address_on(&self, link: &Link) -> Address {
        let local = || Address::from(link.local_addr()).host;
        let host = self.engine.settings().replica_announce_ip.clone().unwrap_or_else(local);
        Address::new(host, self.own_address().port)
    }

    /// Tells one of our sentinels that this node belongs to a group.
    pub(super) async fn join_sentinel(&self, link: &mut Link, name: &str) -> Result<(), LinkError> {
        let Address { host, port } = self.address_on(link);
        link.call(&["STANDFAST", "JOIN", name, &host, &port.to_string()]).await.map(drop)
    }

    /// Follows the node that sentinels have named, if it is another, and is a master that serves.
    async fn follow_if_serving(self: &Arc<Self>, master: Address) {
        let before = self.upstream().map(|upstream| upstream.address);
        let ask =
            async { dial::info(&mut self.link_to_node(&master, TIMEOUT).await?, &["INFO"]).await };
        let serves = |info: Info| {
            info.get("role") == Some("master")
                && info.get("master_unfit").is_none()
                && info.get("run_id") != Some(self.engine.server.run_id.as_str())
        };
        if before.as_ref() != Some(&master) && ask.await.is_ok_and(serves) {
            self.change_role_when_free(|machine, facts| {
                // A role that the node was given during the question is newer than the answer.
                let is_unchanged = machine.role().master() == before.as_ref();
                is_unchanged
                    && machine.role().is_adrift()
                    && machine.set_master(facts, Some(master))
            })
            .await;
        }
    }
}

/// What one seed says. The greatest is the one to believe.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct View {
    epoch: u64,
    standfast: bool,
    master: Address,
    names_us: bool,
}

pub(super) async fn consult_seeds(replication: Arc<Replication>) {
    replication.engine.modes.until(|mode| !mode.loading).await;
    let (mut delay, mut was_adrift, mut last_complaint) = (PERIOD.0, true, String::new());
    loop {
        let adrift = replication.read(|machine| machine.role().is_adrift());
        if adrift || !replication.sentinels().any {
            match ask_all(&replication).await {
                // A link that has only just gone down may be part of a failover.
                Ok(view) if adrift && was_adrift => obey(&replication, view).await,
                Ok(_) => {}
                Err(complaint) if complaint == last_complaint => {}
                Err(complaint) => {
                    tracing::warn!("no answer from the sentinel-seeds: {complaint}");
                    last_complaint = complaint;
                }
            }
        }
        was_adrift = adrift;
        tokio::time::sleep(delay).await;
        delay = (delay * 2).min(PERIOD.1);
    }
}

async fn obey(replication: &Arc<Replication>, view: View) {
    if !view.names_us {
        replication.follow_if_serving(view.master).await;
    } else if !view.standfast && !replication.read(|machine| machine.has_role_file) {
        // Redis's sentinels hold no election for a new group: their file names its master.
        replication.change_role_when_free(|machine, _| machine.confirm_master()).await;
    }
}

async fn ask_all(replication: &Arc<Replication>) -> Result<View, String> {
    let seeds = resolve_all(&replication.engine.settings().sentinel_seeds, 5 * TIMEOUT).await;
    let asking: JoinSet<_> = seeds.into_iter().map(|it| ask(Arc::clone(replication), it)).collect();
    let answers = asking.join_all().await;
    let complaint =
        answers.iter().filter_map(|it| it.as_ref().err()).map(ToString::to_string).max();
    let best = answers.into_iter().flatten().max();
    best.ok_or_else(|| complaint.unwrap_or_else(|| "none of their names resolves".into()))
}

async fn ask(replication: Arc<Replication>, seed: Address) -> Result<View, LinkError> {
    let refusal = |reason: &str| LinkError::Refused(reason.to_owned());
    let settings = replication.engine.settings();
    let mut link = replication.link_to_sentinel(&seed, TIMEOUT).await?;
    let standfast = dial::info(&mut link, &["INFO"]).await?.is_standfast();
    let group = match &settings.sentinel_group {
        Some(name) => link.call(&["SENTINEL", "MASTER", name]).await?,
        None => match link.call(&["SENTINEL", "MASTERS"]).await?.as_array() {
            Some([only]) => only.clone(),
            _ => return Err(refusal("they do not watch exactly one group, so set sentinel-group")),
        },
    };
    let pairs = group.as_array().unwrap_or_default().chunks_exact(2);
    let group: Info = pairs.filter_map(|pair| pair[0].as_str().zip(pair[1].as_str())).collect();
    let master = group.address().ok_or_else(|| refusal("they name no master"))?;
    if standfast {
        replication.join_sentinel(&mut link, group.get("name").unwrap_or_default()).await?;
    }
    let names_us = group.get("runid") == Some(replication.engine.server.run_id.as_str());
    Ok(View { epoch: group.parsed("config-epoch").unwrap_or(0), standfast, master, names_us })
}
