//! Checks that clients of one list saw a linearizable history. The whole-daemon simulator and the chaos
//! test share it.
//!
//! Every value is appended once, and every reply tells the list's length and its last value. That
//! fixes each operation's place in the only possible order, so no search is needed.

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) type Value = u64;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Operation {
    /// The value that it appends. `None` for a read.
    pub(crate) appends: Option<Value>,
    pub(crate) start: Duration,
    pub(crate) outcome: Outcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// A reply came at `end`, and this was the list once the operation had run.
    Saw { len: usize, last: Option<Value>, end: Duration },
    /// It must have had no effect.
    Refused,
    /// It may take effect at any time, or never.
    Unknown,
}

/// `survivors` is the list after the last reply, if it could be read.
pub(crate) fn check(history: &[Operation], survivors: Option<&[Value]>) -> Result<(), String> {
    let mut positions = positions(history, survivors)?;
    // An append that made the length n comes just before the reads of that length.
    let mut order = Vec::new();
    for operation in history {
        let position = operation.appends.and_then(|value| positions.remove(&value));
        match (position, operation.outcome) {
            (Some(_), Outcome::Refused) => return Err(format!("{operation:?} took effect")),
            (Some(position), _) => order.push((2 * position - 1, operation)),
            (None, Outcome::Saw { len, .. }) => order.push((2 * len, operation)),
            (None, _) => {}
        }
    }
    if let Some(value) = positions.keys().next() {
        return Err(format!("nobody appended {value}"));
    }
    order.sort_by_key(|&(place, operation)| (place, operation.start));
    let mut latest_start = Duration::ZERO;
    for (_, operation) in order {
        if matches!(operation.outcome, Outcome::Saw { end, .. } if end < latest_start) {
            return Err(format!("{operation:?} must follow one that started at {latest_start:?}"));
        }
        latest_start = latest_start.max(operation.start);
    }
    Ok(())
}

/// Where each value that anyone saw is in the list, counted from 1.
fn positions(
    history: &[Operation],
    survivors: Option<&[Value]>,
) -> Result<BTreeMap<Value, usize>, String> {
    let mut sightings: Vec<_> = (1..).zip(survivors.unwrap_or_default().iter().copied()).collect();
    for operation in history {
        let Outcome::Saw { len: len @ 1.., last: Some(last), .. } = operation.outcome else {
            continue;
        };
        if survivors.is_some_and(|list| list.get(len - 1) != Some(&last)) {
            return Err(format!("what {operation:?} saw has been lost"));
        }
        sightings.push((len, last));
    }
    let (mut values, mut positions) = (BTreeMap::new(), BTreeMap::new());
    for (position, value) in sightings {
        if *values.entry(position).or_insert(value) != value
            || *positions.entry(value).or_insert(position) != position
        {
            return Err(format!("{value} at position {position} contradicts another reply"));
        }
    }
    Ok(positions)
}
