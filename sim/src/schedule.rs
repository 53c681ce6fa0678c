//! The course of one schedule.

use std::cell::Cell;
use std::time::Duration;

use standfast_sim_os::{Host, network, next_flush};
use tokio::time::{sleep, timeout};

use crate::acts::Act;
use crate::deployment::Deployment;
use crate::lab::Lab;
use crate::report::{Circumstance, Report, Violation};
use crate::setup::{Constraints, Setup, one_of};
use crate::timeline::{self, note};
use crate::{checks, clients};

/// The longest rests of a list's clients, in the shard in focus and elsewhere.
const BUSY: [Duration; 2] = [Duration::from_millis(80), Duration::from_millis(240)];
const IDLE: [Duration; 1] = [Duration::from_millis(400)];

pub(crate) async fn run(constraints: Constraints) -> Report {
    let setup: &Setup = Box::leak(Setup::draw(&constraints).into());
    note!("{setup:?}");
    let deployment = Deployment::create(setup, "").await;
    let namesake = match setup.acts.contains(&Act::Stray) {
        true => Some(Deployment::create(setup, "b-").await),
        false => None,
    };
    let lab: &Lab = Box::leak(Lab::new(deployment, namesake).into());
    let outcome = act_and_check(lab).await;
    let violation = lab.violation.take().or(outcome.err());
    let lists = lab.deployments().flat_map(|deployment| &deployment.lists);
    Report {
        violation: violation.filter(|_| !lab.has(Circumstance::OutOfBounds)),
        circumstances: lab.circumstances.take(),
        acknowledged_writes: lists.map(clients::List::acknowledged_writes).sum(),
        timeline: String::new(),
    }
}

async fn act_and_check(lab: &'static Lab) -> Result<(), Violation> {
    checks::await_formation(lab).await?;
    let (host, clients_wanted) = (Host::new("client"), &*Box::leak(Cell::new(true).into()));
    for deployment in lab.deployments() {
        for (index, list) in deployment.lists.iter().enumerate() {
            // Clients are most of a schedule's cost, so they are busy only where the acts are.
            let is_in_focus = std::ptr::eq(deployment, lab.deployment)
                && index % lab.setup.shards == lab.focus[0];
            let thinking = if is_in_focus { &BUSY[..] } else { &IDLE };
            for &thinking in thinking {
                clients::start(host, deployment, list, clients_wanted, thinking);
            }
        }
    }
    let in_focus = lab.deployment.nodes().into_iter().filter(|node| node.shard == lab.focus[0]);
    in_focus.for_each(|node| clients::subscribe(host, lab.deployment, node));
    sleep(Duration::from_millis(500)).await;

    for _ in 0..fastrand::usize(3..=12) {
        let act = one_of(&lab.setup.acts);
        lab.acts_under_way.update(|count| count + 1);
        standfast_sim_os::spawn(async move {
            act.perform(lab).await;
            lab.acts_under_way.update(|count| count - 1);
        });
        next_moment(lab).await;
        if fastrand::u8(..6) == 0 {
            heal();
            next_moment(lab).await;
        }
    }
    sleep(lab.some_time()).await;
    heal();
    while lab.acts_under_way.get() > 0 {
        sleep(Duration::from_millis(100)).await;
    }
    // An act may have cut the network as it ended.
    network::heal();
    sleep(lab.setup.failure_timeout).await;
    clients_wanted.set(false);
    checks::run(lab).await
}

fn heal() {
    note!("heals the network");
    network::heal();
}

/// Waits for a random time, or until some daemon is in the middle of something.
async fn next_moment(lab: &Lab) {
    let time = lab.some_time();
    for _ in 0..fastrand::u8(1..=3) {
        match fastrand::u8(..8) {
            0..2 => _ = timeout(time, timeline::next_log_line()).await,
            2 => _ = timeout(time, next_flush()).await,
            _ => return sleep(time).await,
        }
    }
}
