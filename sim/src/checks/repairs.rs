//! What a careful operator does after the faults. None of it chooses between copies of the data.

use std::time::Duration;

use standfast_cluster::admin::plan::{self, Duplicates, Fix};
use standfast_cluster::admin::{self, Session, Tuning, Unobserved};
use standfast_sim_os::Exit;
use tokio::time::sleep;

use crate::acts::files::fix;
use crate::acts::operator::watch;
use crate::deployment::{Deployment, GROUP, join, named_master, slot_owners};
use crate::lab::Lab;
use crate::report::{Circumstance, Symptom, Violation};
use crate::server::{DATA, Server};
use crate::setup::{Shape, any_of};
use crate::timeline::note;

/// Starts every server that is down, and mends the files of those that refuse.
pub(super) async fn start_everything(lab: &Lab) -> Result<(), Violation> {
    let mut servers: Vec<_> = lab.deployments().flat_map(Deployment::servers).collect();
    fastrand::shuffle(&mut servers);
    for server in servers {
        if server.exit() == Some(Exit::Aborted) {
            return Err(Symptom::Exit.with(format!("{server} has aborted")));
        }
        if starts(server).await {
            continue;
        }
        if !server.is_tampered_with.get() {
            return Err(Symptom::Exit.with(format!("{server} refuses its own files")));
        }
        if fix(server).await && starts(server).await {
            continue;
        }
        note!("empties the directory of {server}, but for its files as a voter");
        let mut image = server.host.disk().image(DATA);
        image.retain(|path, _| crate::acts::files::is_voters(path));
        server.host.disk().restore(DATA, &image);
        starts(server).await;
    }
    check_running(lab)
}

async fn starts(server: &Server) -> bool {
    if server.process().is_none() {
        note!("starts {server}");
        server.start();
        sleep(Duration::from_millis(100)).await;
    }
    server.process().is_some()
}

pub(super) fn check_running(lab: &Lab) -> Result<(), Violation> {
    match lab.deployments().flat_map(Deployment::servers).find_map(|it| Some((it, it.exit()?))) {
        Some((server, exit)) => Err(Symptom::Exit.with(format!("{server} has ended: {exit:?}"))),
        None => Ok(()),
    }
}

/// Undoes what operators' acts and lost disks have left, and that no daemon may undo by itself.
/// It `is_late` once the daemons have had all the time that they could want.
pub(super) async fn tidy(lab: &Lab, deployment: &Deployment, is_late: bool) {
    match deployment.setup.shape {
        Shape::Group => tidy_group(lab, deployment, is_late).await,
        Shape::Cluster => tidy_cluster(deployment).await,
    }
}

async fn tidy_group(lab: &Lab, deployment: &Deployment, is_late: bool) {
    let (mut named, mut known) = (Vec::new(), String::new());
    for sentinel in deployment.sentinels() {
        _ = sentinel.call("SENTINEL REMOVE other").await;
        named.push((
            sentinel,
            named_master(sentinel).await.and_then(|it| deployment.server_at(&it)),
        ));
        known += &format!("{:?}", replica_addresses(sentinel).await);
    }
    let votes = |node: &&Server| named.iter().filter(|(_, master)| *master == Some(node)).count();
    let mut master = deployment.nodes().into_iter().max_by_key(votes).expect("a group has nodes");
    let mut masters = Vec::new();
    for node in deployment.nodes() {
        masters.extend(node.replication().await.filter(|it| it.master().is_none()).map(|_| node));
    }
    // Late, because sentinels must get over most wrong orders to nodes by themselves.
    let is_misled =
        lab.has(Circumstance::Remonitored) || is_late && lab.has(Circumstance::Repointed);
    match masters[..] {
        [] if is_late && is_misled => _ = master.order("REPLICAOF NO ONE").await,
        [only] if is_misled => master = only,
        _ => {}
    }
    // As in Redis, a sentinel that was told to watch the wrong node does not find the right one.
    let is_lost = |named: Option<&Server>| named.is_none_or(|it| it != master && is_misled);
    for (sentinel, _) in named.iter().filter(|(_, named)| is_lost(*named)) {
        sentinel.order(&format!("SENTINEL REMOVE {GROUP}")).await;
        watch(lab, sentinel, GROUP, master).await;
    }
    for node in deployment.nodes().into_iter().filter(|node| *node != master) {
        // A member makes itself known.
        let is_member =
            node.replication().await.is_some_and(|it| it.get("sync_member") == Some("1"));
        if !known.contains(&node.address().to_string()) && !is_member {
            node.order(&format!("REPLICAOF {}", master.ip_and_port())).await;
        }
    }
}

async fn replica_addresses(sentinel: &Server) -> Vec<String> {
    let records =
        Session::new(None).records(&sentinel.address(), &["SENTINEL", "REPLICAS", GROUP]).await;
    records.iter().flatten().filter_map(|record| Some(record.get("name")?.to_owned())).collect()
}

async fn tidy_cluster(deployment: &Deployment) {
    let (mut masters, mut loners) = (Vec::new(), Vec::new());
    for node in deployment.nodes() {
        let owners = slot_owners(node).await.unwrap_or_default();
        let is_alone = node.text("CLUSTER NODES").await.is_some_and(|it| it.lines().count() == 1);
        if is_alone && node.is_tampered_with.get() {
            // As in Redis, a master with keys cannot become a replica.
            note!("empties {node}, which knows no cluster");
            node.kill();
            node.provision();
            starts(node).await;
        }
        if is_alone || owners.is_empty() {
            loners.push(node);
        } else if owners.iter().any(|(.., owner)| *owner == node.address()) {
            let replicas = node.replication().await.map_or(0, |info| info.replicas().count());
            masters.push((replicas, node));
        }
    }
    for node in loners {
        let Some((replicas, master)) = masters.iter_mut().min_by_key(|it| it.0) else { return };
        *replicas += usize::from(join(node, master).await);
    }
    for (_, master) in masters.iter().filter(|(replicas, _)| *replicas == 0) {
        // Its replicas may all have been sent to other shards.
        master.order("CONFIG SET min-sync-replicas 0").await;
    }
    if let Some((_, seed)) = any_of(masters).filter(|_| !deployment.setup.is_synchronous()) {
        note!("runs cluster fix, with the outcome {:?}", fix_cluster(seed).await);
    }
}

/// Finishes moves that went key by key.
async fn fix_cluster(seed: &Server) -> admin::Result<()> {
    let session = Session::new(None);
    let topology = session.survey(&seed.address()).await?;
    let options = Fix { with_unreachable_masters: true, duplicates: Duplicates::Replace };
    let plan = plan::fix(&topology, &session.count_keys(&topology).await?, options)?;
    let tuning = Tuning { pipeline: 2, timeout: Duration::from_secs(5) };
    admin::execute(&session, &plan, tuning, &Unobserved).await
}
