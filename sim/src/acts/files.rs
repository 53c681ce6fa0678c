//! Faults of disks, and what operators do to files.

use std::path::{Path, PathBuf};
use std::time::Duration;

use standfast_sim_os::{DiskFault, Image};
use tokio::time::sleep;

use super::network;
use super::processes::{start_later, terminate};
use crate::lab::Lab;
use crate::report::Circumstance;
use crate::server::{DATA, Program, Server};
use crate::setup::{Shape, any_of, one_of};
use crate::timeline::note;

pub(super) async fn disk_fault(lab: &Lab) {
    let slow = DiskFault::Slow(lab.some_time().max(Duration::from_millis(20)));
    let fault = one_of([DiskFault::Full, DiskFault::Failing(one_of([0.05, 0.5, 1.0])), slow]);
    let server = lab.pick_server();
    lab.record(Circumstance::DataAtRisk);
    note!("makes the disk of {server} {fault:?}");
    server.host.disk().set_fault(Some(fault));
    sleep(2 * lab.some_time()).await;
    note!("mends the disk of {server}");
    server.host.disk().set_fault(None);
}

/// Stops a server in some way, has `harm` change its files if that is allowed, and starts it later.
async fn while_stopped(lab: &Lab, server: &'static Server, harm: impl AsyncFnOnce()) {
    if server.is_reserved.replace(true) {
        return;
    }
    let mut copies = server.copies().await;
    if fastrand::u8(..4) == 0 {
        terminate(server).await;
    } else {
        note!("kills {server}");
        server.kill();
    }
    copies.extend(server.copies().await);
    let is_harmed = lab.may_harm(server, &copies).await;
    if is_harmed {
        server.is_tampered_with.set(true);
        harm().await;
        server.tainted.borrow_mut().extend(server.saved_copies(true));
    }
    lab.review_bounds().await;
    server.is_reserved.set(false);
    if is_harmed && server.program != Program::Sentinel && lab.variant(3) == 0 {
        // The worst that an operator can do next, before the node has found out what it lacks.
        network::part_from_shard(lab, server);
        sleep(lab.some_time() / 4).await;
        start_and_promote(lab, server).await;
    } else {
        start_later(lab, server).await;
    }
}

async fn start_and_promote(lab: &Lab, server: &Server) {
    if !server.is_reserved.get() {
        note!("starts {server}");
        server.start();
        sleep(Duration::from_millis(20)).await;
        let is_cluster = lab.setup.shape == Shape::Cluster;
        server
            .order(if is_cluster { "CLUSTER FAILOVER TAKEOVER" } else { "REPLICAOF NO ONE" })
            .await;
    }
}

/// Whether a file says who a process is in elections. The promise assumes that nobody meddles there.
pub(crate) fn is_voters(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "votes" || extension == "conf")
}

pub(super) async fn damage(lab: &Lab) {
    let server = lab.pick_node();
    let harm = async || {
        let image = server.host.disk().image(DATA);
        let files = image.iter().filter(|(_, bytes)| !bytes.is_empty());
        let by_size = files.clone().max_by_key(|(_, bytes)| bytes.len());
        let chosen = by_size.filter(|_| fastrand::bool()).or_else(|| any_of(files));
        let Some((path, mut bytes)) = chosen.map(|(path, bytes)| (path, bytes.clone())) else {
            return;
        };
        if is_voters(path) && !lab.leave_bounds() {
            return;
        }
        let place = fastrand::usize(..bytes.len());
        if fastrand::bool() {
            note!("cuts {path:?} of {server} from {} to {place} bytes", bytes.len());
            bytes.truncate(place);
        } else {
            note!("zeroes byte {place} of {} in {path:?} of {server}", bytes.len());
            bytes[place] = 0;
            if !lab.setup.is_synchronous() {
                // As in Redis, only the snapshots have checksums then.
                lab.record(Circumstance::OutOfBounds);
            }
        }
        server.host.disk().write(path, &bytes);
        if fastrand::bool() {
            fix(server).await;
        }
    };
    while_stopped(lab, server, harm).await;
}

/// Runs `standfast check --fix` on a stopped node's data, and says whether that cut anything off.
pub(crate) async fn fix(server: &'static Server) -> bool {
    let tool = server.host.spawn(async {
        let paths = ["appendonlydir", "dump.rdb"].map(|name| PathBuf::from(DATA).join(name));
        let faults = paths.iter().filter_map(|path| standfast_node::check(path).err());
        let mended = faults.filter(|fault| matches!(fault.repair(), Ok(Some(_))));
        mended.inspect(|fault| note!("check --fix has mended {fault}")).count() > 0
    });
    // A power cut may end the tool too.
    tokio::time::timeout(Duration::from_secs(10), tool).await.is_ok_and(|it| it.unwrap_or(false))
}

pub(super) async fn lose_disk(lab: &Lab) {
    let server = lab.pick_server();
    let harm = async || {
        note!("gives {server} a new disk");
        server.provision();
    };
    while_stopped(lab, server, harm).await;
}

pub(super) async fn clone(lab: &Lab) {
    let server = lab.pick_node();
    let is_sibling = |other: &&Server| *other != server && other.shard == server.shard;
    let Some(source) = any_of(lab.deployment.nodes().into_iter().filter(is_sibling)) else {
        return;
    };
    let harm = async || {
        note!("copies the directory of {source} to {server}");
        let image = source.host.disk().image(DATA);
        replace_directory(lab, server, image);
    };
    while_stopped(lab, server, harm).await;
}

/// Takes a backup of a server's directory, and restores it after a while.
pub(super) async fn roll_back(lab: &Lab) {
    let server = lab.pick_server();
    let image = server.host.disk().image(DATA);
    let backup = server.backup.borrow_mut().get_or_insert(image).clone();
    sleep(lab.some_time()).await;
    let harm = async || {
        note!("restores an earlier directory of {server}");
        replace_directory(lab, server, backup);
    };
    while_stopped(lab, server, harm).await;
}

/// Within the bounds of the promise, the server keeps its files as a voter.
fn replace_directory(lab: &Lab, server: &Server, mut image: Image) {
    let own = server.host.disk().image(DATA);
    if !own.keys().chain(image.keys()).any(|path| is_voters(path)) || !lab.leave_bounds() {
        image.retain(|path, _| !is_voters(path));
        image.extend(own.into_iter().filter(|(path, _)| is_voters(path)));
    }
    server.host.disk().restore(DATA, &image);
}
