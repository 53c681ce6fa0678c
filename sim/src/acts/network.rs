//! Faults of the network. They add up until the schedule heals it.

use std::time::Duration;

use standfast_sim_os::Host;
use standfast_sim_os::network::{self, Quality};

use super::Act;
use crate::lab::Lab;
use crate::report::Symptom;
use crate::server::{Program, Server};
use crate::setup::one_of;
use crate::timeline::note;

pub(super) fn partition(lab: &Lab) {
    let (kind, chosen) = (lab.variant(7), lab.pick_server());
    let is_inside = |server: &Server| match kind {
        0 => server == chosen,
        1 => fastrand::bool(),
        // A shard loses a node or two, and the voters stay with the rest.
        2 => {
            server.program != Program::Sentinel && server.shard == chosen.shard && server != chosen
        }
        // Racks hold whole shards, but for the odd node.
        3 => lab.focus.contains(&server.shard) != (server == chosen),
        _ => lab.focus.contains(&server.shard) && server != lab.scapegoat,
    };
    let (inside, outside): (Vec<_>, Vec<_>) =
        lab.deployment.servers().into_iter().partition(|server| is_inside(server));
    let hosts = |side: Vec<&Server>| side.iter().map(|server| server.host).collect::<Vec<_>>();
    let (inside, outside) = (hosts(inside), hosts(outside));
    note!("parts {inside:?} from {outside:?}");
    inside.iter().for_each(|a| outside.iter().for_each(|b| sever(*a, *b)));
}

fn sever(a: Host, b: Host) {
    network::cut(a, b);
    network::cut(b, a);
}

/// Two servers, which are often of one shard.
fn pair(lab: &Lab) -> (Host, Host) {
    let (first, is_near) = (lab.pick_server(), fastrand::bool());
    let others = lab.deployment.servers().into_iter().filter(|other| *other != first);
    let near = others.clone().filter(|other| is_near && other.shard == first.shard);
    (first.host, crate::setup::any_of(near).unwrap_or_else(|| one_of(others)).host)
}

pub(super) fn cut(lab: &Lab) {
    let (a, b) = pair(lab);
    match lab.variant(6) {
        0 => {
            note!("lets no server hear {a:?}");
            lab.deployment.servers().iter().for_each(|other| network::cut(a, other.host));
        }
        1 => {
            note!("stops packets from {a:?} to {b:?}");
            network::cut(a, b);
        }
        2..5 => part_from_shard(lab, lab.scapegoat),
        _ => {
            note!("parts {a:?} from {b:?}");
            sever(a, b);
        }
    }
}

pub(super) fn part_from_shard(lab: &Lab, odd: &Server) {
    note!("parts {odd} from the other nodes of its shard");
    let nodes = lab.deployment.nodes().into_iter();
    let others = nodes.filter(|node| node.shard == odd.shard && *node != odd);
    others.for_each(|other| sever(odd.host, other.host));
}

/// If nothing else is wrong, two replicas that reach each other must go on without the master.
pub(super) async fn strand(lab: &Lab) {
    const LIMIT: Duration = Duration::from_secs(30);
    let (deployment, setup) = (lab.deployment, lab.setup);
    let list = one_of(&deployment.lists);
    let Some(master) = deployment.master_of(list).await else { return };
    let is_checked = setup.is_synchronous()
        && setup.acts.iter().all(|act| *act == Act::Strand)
        && (setup.replicas, setup.min_sync_replicas) == (2, 1);
    if is_checked && lab.is_stranded.replace(true) {
        return;
    }
    note!("parts {master} from the other nodes of its shard");
    let nodes = deployment.nodes().into_iter();
    let replicas: Vec<_> = nodes.filter(|it| it.shard == master.shard && *it != master).collect();
    let deadline = standfast_sim_os::elapsed() + LIMIT;
    loop {
        // Again and again, because the schedule heals the network now and then.
        replicas.iter().for_each(|replica| sever(master.host, replica.host));
        if !is_checked {
            return;
        }
        for replica in &replicas {
            if list.append_at(replica).await.is_ok() {
                return network::heal();
            }
        }
        if standfast_sim_os::elapsed() > deadline {
            lab.report(Symptom::StaysDown.with(format!("no replica has replaced {master}")));
            return network::heal();
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub(super) fn reset(lab: &Lab) {
    let (a, b) = pair(lab);
    note!("breaks the connections between {a:?} and {b:?}");
    network::reset(a, b);
}

pub(super) fn degrade(lab: &Lab) {
    let (max_delay, server) = (Duration::from_millis(fastrand::u64(1..300)), lab.pick_server());
    let quality = Quality { max_delay, loss: f64::from(fastrand::u8(..30)) / 100.0 };
    note!("gives {server} a network of {quality:?}");
    network::set_quality(server.host, quality);
}
