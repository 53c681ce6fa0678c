//! When a deployment is right to stay down until an operator decides.

use std::collections::BTreeSet;

use standfast_core::id::Id;
use standfast_core::info::Info;
use standfast_core::quorum::Position;

use super::safety::check_nothing_lost;
use crate::acts::Act;
use crate::deployment::{Deployment, GROUP};
use crate::lab::Lab;
use crate::records::{self, Record};
use crate::report::{Circumstance, Symptom, Violation};
use crate::server::Server;
use crate::setup::{Persistence, Shape};
use crate::timeline::note;

/// Why the deployment cannot be expected to serve, with all its processes up and connected.
pub(super) async fn excuse(
    lab: &Lab,
    deployment: &Deployment,
) -> Result<Option<&'static str>, Violation> {
    if has_given_away_a_node(lab, deployment).await {
        return Ok(Some("an empty node has been given to another group"));
    }
    let shards = match deployment.setup.shape {
        Shape::Group if sentinels_lack_majority(deployment).await => {
            return Ok(Some("half of the sentinels that are known have gone for good"));
        }
        Shape::Group => None,
        Shape::Cluster => {
            if has_irreplaceable_master(deployment).await {
                return Ok(Some("masters have lost their disks, and no election can replace them"));
            }
            Some(shards_with_slots(deployment).await)
        }
    };
    let voters: BTreeSet<_> = records::voters(deployment).iter().map(|voter| voter.id).collect();
    let has_slots = |group: &String| shards.as_ref().is_none_or(|it| it.contains(group));
    let latest = records::latest(deployment).into_iter().filter(|(group, _)| has_slots(group));
    for record in latest.flat_map(|(_, records)| records) {
        if 2 * record.voters.keys().filter(|id| voters.contains(id)).count() <= record.voters.len()
        {
            return Ok(Some("half of the voters have lost their disks"));
        }
        let is_at_risk = lab.has(Circumstance::DataAtRisk)
            || deployment.setup.persistence == Persistence::Snapshots;
        if is_at_risk && !has_heir(deployment, &record).await {
            if !lab.has(Circumstance::Reconfigured) {
                check_no_data_passed_over(deployment, &record).await?;
            }
            return Ok(Some("no copy can show that it has every acknowledged write"));
        }
    }
    Ok(None)
}

/// A node without data cannot know that it is given to the wrong group, and then stays there.
async fn has_given_away_a_node(lab: &Lab, deployment: &Deployment) -> bool {
    let mut groups = BTreeSet::new();
    for node in deployment.nodes() {
        let info = node.replication().await;
        groups.extend(info.and_then(|it| Id::parse(it.get("sync_group")?.as_bytes())));
    }
    let had_empty_node = lab.has(Circumstance::DataAtRisk) || lab.setup.acts.contains(&Act::Resize);
    deployment.setup.shape == Shape::Group && had_empty_node && groups.len() > 1
}

/// Whether some member may take over: one that is whole, or that has crashed and has another to
/// compare itself with, or is the only one.
async fn has_heir(deployment: &Deployment, record: &Record) -> bool {
    let (mut members, mut crashed) = (BTreeSet::new(), 0);
    for node in deployment.nodes() {
        let listed = &node.copies().await & &record.members;
        let Some(info) = node.replication().await.filter(|_| !listed.is_empty()) else { continue };
        members.extend(listed.first().copied());
        let has_enough = record.barrier.zip(position(&info)).is_none_or(|(barrier, own)| {
            own.epoch >= barrier.epoch
                || own.epoch == barrier.position.epoch && own >= barrier.position
        });
        match info.get("sync_data").filter(|_| has_enough) {
            Some("whole") => return true,
            Some("crashed") if !node.is_tampered_with.get() => crashed += 1,
            _ => {}
        }
    }
    crashed > 0 && (members.len() > 1 || record.members.len() == 1)
}

fn position(info: &Info) -> Option<Position> {
    let (epoch, offset) = info.get("sync_position")?.split_once(':')?;
    Some(Position { epoch: epoch.parse().ok()?, offset: offset.parse().ok()? })
}

/// While `min-sync-replicas` is 1, a record of one member takes no writes. So a replica that was
/// dropped from it, and has run ever since, has them all.
async fn check_no_data_passed_over(
    deployment: &Deployment,
    record: &Record,
) -> Result<(), Violation> {
    if record.members.len() > 1 || deployment.setup.min_sync_replicas == 0 {
        return Ok(());
    }
    for node in deployment.nodes().into_iter().filter(|node| node.starts.get() == 1) {
        let Some(info) = node.replication().await else { continue };
        let was_of_it =
            |members: &str| record.members.iter().any(|it| members.contains(it.as_str()));
        let mut has_everything = None;
        for list in &deployment.lists {
            if let Some(values) = list.contents(node).await {
                *has_everything.get_or_insert(true) &= check_nothing_lost(list, &values).is_ok();
            }
        }
        if has_everything == Some(true) && info.get("sync_members").is_some_and(was_of_it) {
            let details = format!("{node} has every write, but the only member has lost its data");
            return Err(Symptom::DataPassedOver.with(details));
        }
    }
    Ok(())
}

async fn sentinels_lack_majority(deployment: &Deployment) -> bool {
    let sentinels = deployment.sentinels();
    for sentinel in &sentinels {
        let others = sentinel.call(&format!("SENTINEL SENTINELS {GROUP}")).await;
        if others
            .is_ok_and(|it| it.as_array().is_some_and(|it| it.len() + 1 >= 2 * sentinels.len()))
        {
            return true;
        }
    }
    false
}

/// The lines of a node's `CLUSTER NODES`, as their fields.
async fn cluster_nodes(node: &Server) -> Vec<Vec<String>> {
    let text = node.text("CLUSTER NODES").await.unwrap_or_default();
    text.lines().map(|line| line.split(' ').map(str::to_owned).collect()).collect()
}

fn has_slots(line: &[String]) -> bool {
    line.get(8).is_some_and(|field| !field.starts_with('['))
}

/// Whether a master with slots no longer exists under its ID, and no replica can take its place.
async fn has_irreplaceable_master(deployment: &Deployment) -> bool {
    let (mut existing, mut followed, mut masters) =
        <(BTreeSet<_>, BTreeSet<_>, BTreeSet<_>)>::default();
    for node in deployment.nodes() {
        for line in cluster_nodes(node).await {
            if line[2].contains("myself") {
                existing.insert(line[0].clone());
                followed.insert(line[3].clone());
            }
            masters.extend(has_slots(&line).then(|| line[0].clone()));
        }
    }
    let gone = &masters - &existing;
    // Only with `sync-replication` does a replica that has restarted know that it may take over.
    let has_heirs = gone.is_subset(&followed) && deployment.setup.is_synchronous();
    !gone.is_empty() && (!has_heirs || 2 * gone.len() >= masters.len())
}

async fn shards_with_slots(deployment: &Deployment) -> BTreeSet<String> {
    let mut shards = BTreeSet::new();
    for node in deployment.nodes() {
        let lines = cluster_nodes(node).await;
        let Some(own) = lines.iter().find(|line| line[2].contains("myself")) else { continue };
        if lines.iter().any(|line| [&own[0], &own[3]].contains(&&line[0]) && has_slots(line)) {
            shards.extend(node.text("CLUSTER MYSHARDID").await);
        }
    }
    shards
}

/// Puts the state of every node into the timeline.
pub(super) async fn describe(deployment: &Deployment) {
    const TELLING: [&str; 10] = [
        "master_host",
        "master_link_status",
        "master_unfit",
        "sync_state",
        "sync_copy",
        "sync_members",
        "sync_member",
        "sync_data",
        "sync_position",
        "sync_warning",
    ];
    for node in deployment.nodes() {
        let info = node.text("INFO replication").await.unwrap_or_default();
        let is_telling = |line: &&str| {
            let (name, value) = line.split_once(':').unwrap_or_default();
            TELLING.contains(&name) && !value.is_empty()
        };
        note!("{node} has {}", info.lines().filter(is_telling).collect::<Vec<_>>().join(" "));
    }
    let node = deployment.nodes()[0];
    cluster_nodes(node).await.iter().for_each(|line| note!("{node} knows {}", line.join(" ")));
    let shards = shards_with_slots(deployment).await;
    for (group, records) in records::latest(deployment) {
        if shards.is_empty() || shards.contains(&group) {
            records.iter().for_each(|record| note!("the voters have for {group}: {record}"));
        }
    }
}
