//! What must hold once the faults are over.

mod convergence;
mod repairs;
mod safety;
mod waiting;

use std::time::Duration;

use standfast_sim_os::elapsed;
use tokio::time::sleep;

use crate::lab::Lab;
use crate::report::{Circumstance, Violation};
use crate::timeline::note;

/// How long a deployment may take to settle. Sentinels wait 30 s for a missing master, and a
/// restarted master up to 40 s for a decision.
const LIMIT: Duration = Duration::from_secs(60);
/// When the operator first looks for what the daemons cannot mend, and how often in the long run.
const FIRST_LOOK: Duration = Duration::from_secs(3);
const LOOK_PERIOD: Duration = Duration::from_secs(10);
const POLL_PERIOD: Duration = Duration::from_millis(500);

/// Waits until a new deployment is whole.
pub(crate) async fn await_formation(lab: &Lab) -> Result<(), Violation> {
    loop {
        sleep(POLL_PERIOD).await;
        let mut outcome = Ok(());
        for deployment in lab.deployments() {
            outcome = outcome.and(convergence::check(deployment).await);
            outcome = outcome.and(convergence::check_acquaintance(deployment).await);
        }
        if outcome.is_ok() || elapsed() > LIMIT {
            return outcome;
        }
    }
}

pub(crate) async fn run(lab: &Lab) -> Result<(), Violation> {
    repairs::start_everything(lab).await?;
    if lab.has(Circumstance::OutOfBounds) {
        sleep(FIRST_LOOK).await;
        return Ok(());
    }
    let liveness = await_convergence(lab).await;
    // What is wrong for good matters more than what is down.
    for deployment in lab.deployments() {
        safety::check(lab, deployment).await?;
    }
    repairs::check_running(lab)?;
    liveness
}

async fn await_convergence(lab: &Lab) -> Result<(), Violation> {
    for deployment in lab.deployments() {
        let (start, mut next_look) = (elapsed(), FIRST_LOOK);
        while let Err(violation) = convergence::check(deployment).await {
            let waited = elapsed() - start;
            if waited >= next_look {
                note!("still sees {violation}");
                if let Some(reason) = waiting::excuse(lab, deployment).await? {
                    note!("expects no more, because {reason}");
                    lab.record(Circumstance::RightlyWaiting);
                    break;
                }
                if waited >= LIMIT {
                    waiting::describe(deployment).await;
                    return Err(violation);
                }
                repairs::tidy(lab, deployment, waited >= LIMIT / 2).await;
                next_look = (2 * waited).min(waited + LOOK_PERIOD).min(LIMIT);
            }
            sleep(POLL_PERIOD).await;
        }
    }
    Ok(())
}
