//! Faults of processes and of whole hosts.

use std::time::Duration;

use serde::Deserialize;
use serde_json::json;
use tokio::time::sleep;

use crate::lab::Lab;
use crate::records::{Seat, Voter};
use crate::report::{Circumstance, Symptom};
use crate::server::Server;
use crate::setup::{Persistence, any_of, up_to};
use crate::timeline::note;

/// Starts a server again after a while, or leaves that to the end of the schedule.
pub(super) async fn start_later(lab: &Lab, server: &Server) {
    if fastrand::u8(..6) > 0 {
        sleep(lab.some_time()).await;
        if !server.is_reserved.get() && server.process().is_none() {
            note!("starts {server}");
            server.start();
        }
    }
}

pub(super) async fn crash(lab: &Lab) {
    let server = lab.pick_server();
    note!("kills {server}");
    server.kill();
    lab.review_bounds().await;
    start_later(lab, server).await;
}

/// Sends SIGTERM, and SIGKILL if that takes too long.
pub(super) async fn terminate(server: &Server) {
    let Some(process) = server.process() else { return };
    note!("sends SIGTERM to {server}");
    process.terminate();
    for _ in 0..300 {
        sleep(Duration::from_millis(50)).await;
        if process.exit().is_some() {
            return;
        }
    }
    note!("kills {server}, which has not stopped");
    process.kill();
}

pub(super) async fn restart(lab: &Lab) {
    let server = lab.pick_server();
    terminate(server).await;
    lab.review_bounds().await;
    start_later(lab, server).await;
}

pub(super) fn freeze(lab: &Lab) {
    let (server, time) = (lab.pick_server(), lab.some_time());
    note!("freezes {server} for {time:?}");
    server.process().into_iter().for_each(|process| process.freeze(time));
}

pub(super) fn set_clock(lab: &Lab) {
    let (server, lead) = (lab.pick_server(), up_to(Duration::from_secs(5)));
    note!("sets the clock of {server} {lead:?} ahead of the true time");
    server.host.set_clock_ahead(lead);
}

pub(super) async fn cut_power(lab: &'static Lab) {
    let (kind, chosen) = (fastrand::u8(..4), lab.pick_server());
    let is_hit = |server: &&Server| match kind {
        0 => *server == chosen,
        1 => *server == chosen || fastrand::bool(),
        2 => server.shard == chosen.shard,
        _ => true,
    };
    let answer = if fastrand::bool() { ask_voter(chosen).await } else { None };
    let servers: Vec<_> = lab.deployment.servers().into_iter().filter(is_hit).collect();
    note!("cuts the power of {:?}", servers.iter().map(|it| it.host).collect::<Vec<_>>());
    servers.iter().for_each(|server| server.host.cut_power());
    if let Some((group, answered)) = answer {
        let kept = Voter::of(chosen).and_then(|mut voter| voter.seats.remove(&group));
        let (answered, kept) = (answered.progress(), kept.unwrap_or_default().progress());
        if kept < answered && !chosen.is_reserved.get() {
            let details = format!("{chosen} answered {answered:?}, and has kept {kept:?}");
            lab.report(Symptom::ForgottenVote.with(details));
        }
    }
    if lab.setup.persistence != Persistence::Always {
        lab.record(Circumstance::DataAtRisk);
    }
    lab.review_bounds().await;
    let starts = servers.into_iter().map(|it| standfast_sim_os::spawn(start_later(lab, it)));
    for start in starts.collect::<Vec<_>>() {
        _ = start.await;
    }
}

/// Asks a voter for its state in some group. It may answer only with what is on its disk.
async fn ask_voter(server: &Server) -> Option<(String, Seat)> {
    #[derive(Deserialize)]
    struct Response {
        seat: Seat,
    }
    let group = any_of(Voter::of(server)?.seats.into_keys())?;
    let request = json!({ "group": group, "chosen": null, "step": "Ask" });
    let response = server.text(&format!("STANDFAST VOTE {request}")).await?;
    Some((group, serde_json::from_str::<Response>(&response).expect("a voter's answer").seat))
}
