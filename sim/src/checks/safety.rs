//! Whether the clients were told the truth.

use std::collections::BTreeSet;

use crate::clients::List;
use crate::deployment::Deployment;
use crate::history::{self, Outcome, Value};
use crate::lab::Lab;
use crate::report::{Circumstance, Symptom, Violation};

pub(super) async fn check(lab: &Lab, deployment: &Deployment) -> Result<(), Violation> {
    for list in &deployment.lists {
        let survivors = survivors(deployment, list).await;
        let about = |symptom: Symptom| move |why| symptom.with(format!("list {}: {why}", list.key));
        if lab.setup.is_synchronous() || !lab.has(Circumstance::Disruption) {
            if let Some(survivors) = &survivors {
                check_nothing_lost(list, survivors).map_err(about(Symptom::LostWrite))?;
            }
            if let Some(survivors) = survivors.as_ref().filter(|_| lab.setup.is_synchronous()) {
                check_announcements(list, survivors).map_err(about(Symptom::LostWrite))?;
            }
            history::check(&list.operations(), survivors.as_deref())
                .map_err(about(Symptom::NotLinearizable))?;
        } else if let Some(survivors) = &survivors {
            check_nothing_invented(list, survivors).map_err(about(Symptom::NotLinearizable))?;
        }
    }
    Ok(())
}

/// The list as its master has it, if there is one that serves.
async fn survivors(deployment: &Deployment, list: &List) -> Option<Vec<Value>> {
    let master = deployment.master_of(list).await?;
    list.append_at(master).await.ok()?;
    list.contents(master).await
}

/// Whether these values include every one that a client has seen.
pub(super) fn check_nothing_lost(list: &List, values: &[Value]) -> Result<(), String> {
    let kept = BTreeSet::from_iter(values);
    let operations = list.operations();
    let lost = operations.iter().filter_map(|operation| match operation.outcome {
        Outcome::Saw { last: Some(value), end, .. } if !kept.contains(&value) => Some((value, end)),
        _ => None,
    });
    let count = lost.clone().map(|(value, _)| value).collect::<BTreeSet<_>>().len();
    match lost.min_by_key(|(_, time)| *time) {
        Some((_, time)) => Err(format!("{count} values are lost, the first confirmed at {time:?}")),
        None => Ok(()),
    }
}

/// Whether every value that was published together with its append has been kept.
fn check_announcements(list: &List, values: &[Value]) -> Result<(), String> {
    let lost = list.announced.borrow().iter().copied().find(|value| !values.contains(value));
    lost.map_or(Ok(()), |value| Err(format!("a subscriber heard of {value}, which is lost")))
}

/// What holds without `sync-replication`: writes may be lost, but none runs twice or unasked.
fn check_nothing_invented(list: &List, values: &[Value]) -> Result<(), String> {
    let operations = list.operations();
    let possible = operations.iter().filter(|operation| operation.outcome != Outcome::Refused);
    let mut possible: BTreeSet<_> = possible.filter_map(|operation| operation.appends).collect();
    match values.iter().find(|value| !possible.remove(value)) {
        Some(value) => Err(format!("{value} was refused, or is there twice")),
        None => Ok(()),
    }
}
