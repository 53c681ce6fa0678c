//! Plans a change, shows it, asks, and carries it out.

use std::process::ExitCode;
use std::slice;

use anyhow::{anyhow, bail};
use serde_json::json;
use standfast_cluster::admin::plan::{self, FailoverMode, Plan, Role, Step};
use standfast_cluster::admin::{self, Session};
use standfast_core::address::Address;

use super::console::{Console, Progress};
use super::options::{Change, Conduct};
use crate::access::{credentials, variable};
use crate::output::print_json;

/// How many steps of a long plan are shown before the question. `--dry-run` shows them all.
const STEPS_SHOWN: usize = 50;

pub(super) async fn run(
    mut session: Session,
    change: &Change,
    conduct: &Conduct,
) -> anyhow::Result<ExitCode> {
    if let Change::Import { from, from_user, from_password, .. } = change {
        let password = from_password.clone().or_else(|| variable("STANDFAST_FROM_PASSWORD"));
        session =
            session.with_credentials_at(from.clone(), credentials(from_user.clone(), password)?);
    }
    let console = Console::new(conduct);
    let mut plan = make_plan(&session, change, conduct).await?;
    show(&plan, &console, conduct);
    let executes = !conduct.dry_run && !plan.steps.is_empty();
    if executes {
        // The operator may think for a long time.
        if console.confirm()? && make_plan(&session, change, conduct).await?.steps != plan.steps {
            bail!("the cluster has changed since this plan was made; run the command again");
        }
        let progress = Progress::new(&console, plan.steps.len())?;
        let outcome = admin::execute(&session, &plan, conduct.tuning(), &progress).await;
        plan.warnings.extend(progress.finish());
        outcome.map_err(|error| with_advice(error, change, &plan))?;
    }
    if let (Change::Fix { seed, .. }, false) = (change, conduct.dry_run) {
        require_mended(&session, &seed.address).await?;
    }
    Ok(report(&plan, executes, &console, conduct))
}

pub(super) fn report(
    plan: &Plan,
    executes: bool,
    console: &Console,
    conduct: &Conduct,
) -> ExitCode {
    if conduct.json {
        let Plan { steps, warnings, .. } = plan;
        print_json(&json!({"ok": true, "changed": executes, "steps": steps, "warnings": warnings}));
    } else {
        console.say(match (executes, plan.steps.is_empty()) {
            (true, _) => "Done.",
            (false, true) => "Nothing to do: the cluster is already as asked.",
            (false, false) => "This was a dry run, and nothing has changed.",
        });
    }
    ExitCode::SUCCESS
}

async fn make_plan(session: &Session, change: &Change, conduct: &Conduct) -> admin::Result<Plan> {
    let at_rest = |address| session.survey_at_rest(address, conduct.tuning().timeout);
    let survey = |address| session.survey_settled(address);
    match change {
        Change::Create { addresses, replicas } => {
            plan::create(session.inspect(addresses).await?, *replicas)
        }
        Change::Fix { seed, with_unreachable_masters, replace, .. } => {
            let topology = survey(&seed.address).await?;
            let (with_unreachable_masters, duplicates) =
                (*with_unreachable_masters, replace.duplicates());
            let counts = session.count_keys(&topology).await?;
            plan::fix(&topology, &counts, plan::Fix { with_unreachable_masters, duplicates })
        }
        Change::Reshard { seed, from, to, slots, replace } => {
            let from = if from.iter().any(|name| name == "all") { &[] } else { &from[..] };
            let topology = at_rest(&seed.address).await?;
            plan::reshard(&topology, from, to, (*slots).into(), replace.duplicates())
        }
        &Change::Rebalance { ref seed, ref weights, use_empty_masters, threshold, ref replace } => {
            let wish = plan::Rebalance { weights: weights.clone(), use_empty_masters, threshold };
            plan::rebalance(&at_rest(&seed.address).await?, &wish, replace.duplicates())
        }
        Change::AddNode { new, seed, replica, master } => {
            let role = match (master, replica) {
                (Some(master), _) => Role::ReplicaOf(master.clone()),
                (None, true) => Role::Replica,
                (None, false) => Role::Master,
            };
            let topology = survey(&seed.address).await?;
            plan::add_node(&topology, &session.inspect(slice::from_ref(new)).await?[0], &role)
        }
        Change::DelNode { seed, node, drain: true } => {
            plan::drain_node(&at_rest(&seed.address).await?, node)
        }
        Change::DelNode { seed, node, drain: false } => {
            plan::del_node(&survey(&seed.address).await?, node)
        }
        Change::Failover { replica, force, takeover } => {
            let mode = match (force, takeover) {
                (_, true) => FailoverMode::Takeover,
                (true, _) => FailoverMode::Force,
                _ => FailoverMode::Coordinated,
            };
            plan::failover(&survey(replica).await?, &replica.to_string(), mode)
        }
        Change::SetTimeout { seed, milliseconds } => {
            plan::set_timeout(&survey(&seed.address).await?, *milliseconds)
        }
        Change::Import { seed, from, copy, replace, .. } => {
            let wish =
                plan::Import { from: from.clone(), copy: *copy, duplicates: replace.duplicates() };
            let source = session.info(from, &["INFO"]).await.map_err(|error| match error {
                admin::Error::Denied { address, reply } => admin::Error::Refused(format!(
                    "{address} refused access ({reply}); check --from-user and --from-password"
                )),
                other => other,
            })?;
            plan::import(&survey(&seed.address).await?, &source, &wish)
        }
    }
}

pub(super) fn show(plan: &Plan, console: &Console, conduct: &Conduct) {
    let shown = if conduct.dry_run { usize::MAX } else { STEPS_SHOWN };
    if !plan.steps.is_empty() {
        console.say("Plan:");
    }
    for (number, step) in (1..).zip(plan.steps.iter().take(shown)) {
        console.say(&format!("{number:>3}. {step}"));
    }
    if plan.steps.len() > shown {
        console.say(&format!("     and {} more, which --dry-run lists", plan.steps.len() - shown));
    }
    plan.warnings.iter().for_each(|warning| console.warn(warning));
}

/// Says how to go on after a plan has stopped part of the way.
fn with_advice(error: admin::Error, change: &Change, plan: &Plan) -> anyhow::Error {
    let moves_slots =
        plan.steps.iter().any(|step| matches!(step, Step::Move { atomic: false, .. }));
    let advice = match (&error, change) {
        (admin::Error::Interrupted, Change::Reshard { .. }) => {
            "Some slots may have moved, and none is left half way."
        }
        (admin::Error::Interrupted, _) | (_, Change::Fix { .. }) => {
            "Run the command again to go on."
        }
        _ if moves_slots => "Slots may be left half way; `standfast cluster fix` settles them.",
        _ => "When that is mended, run the command again to go on.",
    };
    anyhow!("{error}\n{advice}")
}

/// Some faults, such as a broken network, are beyond `fix`, which must then not claim success.
async fn require_mended(session: &Session, seed: &Address) -> anyhow::Result<()> {
    let topology = session.survey_settled(seed).await?;
    let problems = admin::problems(&topology, &admin::KeyCounts::new());
    match problems.into_iter().find(admin::Problem::affects_slots) {
        Some(problem) => bail!("a problem remains: {problem}; {}", problem.remedy()),
        None => Ok(()),
    }
}
