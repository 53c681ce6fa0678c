//! `sentinel-seeds`: a node introduces itself to the sentinels, and asks them for its role.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use standfast_core::address::Address;
use standfast_core::link::{Dialer, Link, LinkError, Purpose, resolve_all};
use standfast_core::resp::Frame;
use standfast_core::rt::JoinSet;

use super::defence::Info;
use crate::Node;
use crate::engine::mode::Role;
use crate::replication::log_in;

const TIMEOUT: Duration = Duration::from_secs(1);
/// The first and the longest wait between two rounds.
const PERIOD: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(1));

/// What one sentinel says. The greatest is the one to believe.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct View {
    epoch: u64,
    standfast: bool,
    master: Address,
    names_us: bool,
}

pub(super) async fn consult(node: Arc<Node>) {
    node.modes.until(|mode| !mode.loading).await;
    let (mut delay, mut was_adrift, mut last_complaint) = (PERIOD.0, true, String::new());
    loop {
        let adrift = node.is_adrift();
        if adrift || !node.hears_sentinels() {
            match ask_all(&node).await {
                // A link that has only just gone down may be part of a failover.
                Ok(view) if adrift && was_adrift => node.heed(view).await,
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

async fn ask_all(node: &Arc<Node>) -> Result<View, String> {
    let seeds = resolve_all(&node.settings().sentinel_seeds, 5 * TIMEOUT).await;
    let asking: JoinSet<_> = seeds.into_iter().map(|seed| ask(Arc::clone(node), seed)).collect();
    let answers = asking.join_all().await;
    let complaint =
        answers.iter().filter_map(|it| it.as_ref().err()).map(ToString::to_string).max();
    let best = answers.into_iter().flatten().max();
    best.ok_or_else(|| complaint.unwrap_or_else(|| "none of their names resolves".into()))
}

async fn ask(node: Arc<Node>, seed: Address) -> Result<View, LinkError> {
    let (settings, mut link) = (node.settings(), node.link_to_sentinel(&seed, TIMEOUT).await?);
    let standfast = Info::ask(&mut link).await?.is_standfast();
    let group = match &settings.sentinel_group {
        Some(name) => link.call(&["SENTINEL", "MASTER", name]).await?,
        None => match link.call(&["SENTINEL", "MASTERS"]).await?.as_array() {
            Some([only]) => only.clone(),
            _ => return Err(refusal("they do not watch exactly one group, so set sentinel-group")),
        },
    };
    let fields = fields(&group);
    let field = |name| fields.get(name).copied().unwrap_or_default();
    let port = field("port").parse().map_err(|_| refusal("they name no master"))?;
    if standfast {
        let local = || Address::from(link.local_addr()).host;
        let host = settings.replica_announce_ip.clone().unwrap_or_else(local);
        let own_port = node.announced_port().to_string();
        link.call(&["STANDFAST", "JOIN", field("name"), &host, &own_port]).await?;
    }
    Ok(View {
        epoch: field("config-epoch").parse().unwrap_or(0),
        standfast,
        master: Address::new(field("ip"), port),
        names_us: field("runid") == node.server.run_id.as_str(),
    })
}

fn fields(description: &Frame) -> BTreeMap<&str, &str> {
    let pairs = description.as_array().unwrap_or_default().chunks_exact(2);
    pairs.filter_map(|pair| pair[0].as_str().zip(pair[1].as_str())).collect()
}

fn refusal(reason: &str) -> LinkError {
    LinkError::Refused(reason.to_owned())
}

impl Node {
    /// Whether the node neither serves as a master nor is in touch with one.
    fn is_adrift(&self) -> bool {
        let mode = self.modes.get();
        mode.awaits_role || mode.role == (Role::Replica { link_up: false })
    }

    async fn heed(self: &Arc<Self>, view: View) {
        if !view.names_us {
            self.follow_if_serving(view.master).await;
        } else if !view.standfast && !self.failover.was_watched.load(Relaxed) {
            // Redis's sentinels hold no election for a new group: their file names its master.
            self.settle_role();
        }
    }

    /// Follows the node that sentinels have named, if it is another, and is a master that serves.
    pub(super) async fn follow_if_serving(self: &Arc<Self>, master: Address) {
        let (settings, following) =
            (self.settings(), || self.upstream().map(|it| it.address.clone()));
        let before = following();
        let look = async {
            let dialer = Dialer::new(&self.server.config, Purpose::Replication)?;
            let mut link = Link::connect(&master, &dialer, TIMEOUT).await?;
            log_in(&mut link, &settings).await?;
            Info::ask(&mut link).await
        };
        let serves = |info: Info| {
            info.get("role") == Some("master")
                && info.get("master_unfit").is_none()
                && info.get("run_id") != Some(self.server.run_id.as_str())
        };
        if before.as_ref() != Some(&master) && look.await.is_ok_and(serves) {
            let unchanged = || self.is_adrift() && following() == before;
            self.exclusively(|_| unchanged() && self.set_master(Some(master))).await;
        }
    }
}
