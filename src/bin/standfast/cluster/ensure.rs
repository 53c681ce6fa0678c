//! `standfast cluster ensure`: plans and carries out one stage after another, until none is left.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use standfast_cluster::admin::plan::{Plan, Shape, Stage};
use standfast_cluster::admin::{self, Observer, Session};

use super::change::{report, show};
use super::console::{Console, Progress};
use super::options::{Conduct, Ensure};

const POLL: Duration = Duration::from_millis(50);
/// How often the same steps may be needed again before they count as having no effect.
const MAX_REPEATS: usize = 3;

pub(super) async fn run(
    session: &Session,
    wish: &Ensure,
    conduct: &Conduct,
) -> anyhow::Result<ExitCode> {
    let console = Console::new(conduct);
    let mut done = Plan::default();
    let Some(first) = next_plan(session, wish, conduct, &admin::Unobserved).await? else {
        return Ok(report(&done, false, &console, conduct));
    };
    show(&first, &console, conduct);
    console.say("Whatever else it takes is planned once that is done.");
    if conduct.dry_run {
        return Ok(report(&first, false, &console, conduct));
    }
    console.confirm()?;
    let progress = Progress::new(&console, 0)?;
    let outcome = converge(session, wish, conduct, &progress, &mut done).await;
    done.warnings.extend(progress.finish());
    outcome.map_err(|error| anyhow!("{error}\nRun the command again to go on."))?;
    Ok(report(&done, true, &console, conduct))
}

async fn converge(
    session: &Session,
    wish: &Ensure,
    conduct: &Conduct,
    progress: &Progress<'_>,
    done: &mut Plan,
) -> anyhow::Result<()> {
    while let Some(plan) = next_plan(session, wish, conduct, progress).await? {
        let repeats = done.steps.windows(plan.steps.len()).filter(|&steps| steps == plan.steps);
        if repeats.count() == MAX_REPEATS {
            bail!("this step keeps being undone: {}", plan.steps[0]);
        }
        progress.expect(plan.steps.len());
        plan.warnings.iter().for_each(|warning| progress.warn(warning.clone()));
        admin::execute(session, &plan, conduct.tuning(), progress).await?;
        done.steps.extend(plan.steps);
    }
    Ok(())
}

/// Waits out what the nodes do by themselves. `None` means that the cluster has its shape.
async fn next_plan(
    session: &Session,
    wish: &Ensure,
    conduct: &Conduct,
    observer: &dyn Observer,
) -> admin::Result<Option<Plan>> {
    let (shape, start) =
        (Shape { shards: wish.shards.into(), replicas: wish.replicas }, Instant::now());
    loop {
        let stage = match session.next_stage(&wish.addresses, shape).await {
            Err(admin::Error::TooFewAnswer(why)) if wish.wait => {
                Stage::Await(format!("the nodes to start: {why}"))
            }
            Err(error) if error.says("LOADING") => {
                Stage::Await(format!("a node to load its data: {error}"))
            }
            stage => stage?,
        };
        match stage {
            Stage::Done => return Ok(None),
            _ if observer.is_interrupted() => return Err(admin::Error::Interrupted),
            Stage::Act(plan) => return Ok(Some(plan)),
            Stage::Await(what) if start.elapsed() > conduct.tuning().timeout => {
                return Err(admin::Error::TimedOut(what));
            }
            Stage::Await(_) => {
                tokio::time::sleep((start.elapsed() / 4).clamp(POLL, POLL * 10)).await
            }
        }
    }
}
