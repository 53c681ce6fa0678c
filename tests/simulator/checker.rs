//! The history checker itself, on histories that are small enough to judge by eye.

use std::time::Duration;

use crate::history::{Operation, Outcome, Value, check};

fn read(start: u64, end: u64, list: &[Value]) -> Operation {
    let [start, end] = [start, end].map(Duration::from_secs);
    let outcome = Outcome::Saw { len: list.len(), last: list.last().copied(), end };
    Operation { appends: None, start, outcome }
}

fn append(start: u64, end: u64, list: &[Value]) -> Operation {
    Operation { appends: list.last().copied(), ..read(start, end, list) }
}

fn unanswered(start: u64, value: Value, outcome: Outcome) -> Operation {
    Operation { outcome, ..append(start, start, &[value]) }
}

#[test]
fn overlapping_and_unknown_operations_may_go_either_way() {
    let unknown = unanswered(0, 8, Outcome::Unknown);
    let history = [unknown, append(1, 4, &[7]), read(2, 5, &[]), read(2, 3, &[7])];
    assert_eq!([&[7][..], &[7, 8]].map(|list| check(&history, Some(list))), [Ok(()), Ok(())]);
}

#[test]
fn each_kind_of_anomaly_is_found() {
    let (unknown, refused) =
        (unanswered(2, 7, Outcome::Unknown), unanswered(0, 7, Outcome::Refused));
    let anomalies: [(_, &[_], Option<&[_]>); 7] = [
        ("stale read", &[append(0, 1, &[7]), read(2, 3, &[])], None),
        ("lost write", &[append(0, 1, &[7])], Some(&[])),
        ("two masters", &[append(0, 1, &[7]), append(0, 1, &[8])], None),
        ("dirty read", &[unknown, read(3, 4, &[7]), read(5, 6, &[])], None),
        ("read of the future", &[unknown, read(0, 1, &[7])], None),
        ("refused write that ran", &[refused], Some(&[7])),
        ("write that ran twice", &[unknown], Some(&[7, 7])),
    ];
    for (name, history, survivors) in anomalies {
        assert!(check(history, survivors).is_err(), "{name}");
    }
}
