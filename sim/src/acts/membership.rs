//! Adding and removing nodes and sentinels.

use tokio::time::sleep;

use super::operator::reset;
use super::processes::terminate;
use crate::deployment;
use crate::lab::Lab;
use crate::server::{Program, Server};
use crate::setup::{Shape, one_of};
use crate::timeline::note;

const MAX_SERVERS: usize = 20;

/// Adds a server like one that there is, and often removes that one afterwards.
pub(super) async fn resize(lab: &Lab) {
    let (deployment, old) = (lab.deployment, lab.pick_server());
    let master = match old.replication().await.filter(|_| old.program != Program::Sentinel) {
        Some(info) => info.master().map_or(Some(old), |address| deployment.server_at(&address)),
        None => deployment.master_of(one_of(&deployment.lists)).await,
    };
    let Some(master) = master.filter(|_| deployment.servers().len() < MAX_SERVERS) else { return };
    let new = match old.program {
        Program::Sentinel => deployment.add_sentinel(master),
        Program::Node => deployment.add_node(0, Some(master)),
        Program::ClusterNode => deployment.add_node(master.shard, None),
    };
    note!("adds {new}, with {master} as its master");
    sleep(lab.some_time()).await;
    if lab.setup.shape == Shape::Cluster && !deployment::join(new, master).await {
        return;
    }
    sleep(lab.some_time()).await;
    if fastrand::u8(..4) > 0 && !old.is_reserved.replace(true) {
        remove(lab, old).await;
    }
}

async fn remove(lab: &Lab, server: &'static Server) {
    let copies = server.copies().await;
    terminate(server).await;
    if !lab.may_harm(server, &copies).await {
        return server.is_reserved.set(false);
    }
    note!("removes {server}");
    lab.deployment.remove(server);
    // Sentinels count one that is gone until they are told to look again.
    for sentinel in lab.deployment.sentinels() {
        sleep(lab.some_time()).await;
        reset(lab, sentinel).await;
    }
}
