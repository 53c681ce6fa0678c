//! What the simulator must be able to do: repeat itself, and find the faults that are known.

#![cfg(simulation)]

use std::process::Command;

/// Runs the simulator, which must succeed, and returns what it printed.
fn simulate(arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_standfast-sim"));
    let output = command.args(arguments.split(' ')).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "cargo sim {arguments}\n{printed}");
    printed
}

/// Each run is a new process, with its own addresses and its own seeds for hash maps.
#[test]
fn one_seed_gives_one_trace() {
    let trace = |seed| simulate(&format!("--verbose --seeds {seed}"));
    for seed in 1..=20 {
        let (first, second) = (trace(seed), trace(seed));
        let difference = first.lines().zip(second.lines()).find(|(a, b)| a != b);
        assert_eq!(difference, None, "seed {seed}");
        assert!(first.contains(" serves list ") && first.contains("ends after "), "{first}");
    }
    assert_ne!(trace(1), trace(2));
}

/// Random schedules of these acts must come upon the fault. `sim/src/known.rs` has the reasons.
fn expect_failure(fault: &str, acts: &str, setup: &str) {
    simulate(&format!("--expect {fault} --acts {acts} {setup} --replication sync --seeds 1-5000"));
}

#[test]
fn a_partition_during_a_migration_loses_writes() {
    let setup = "--shape cluster --shards 4 --persistence snapshots";
    expect_failure("partition-during-migration", "partition,cut,move-slots", setup);
}

#[test]
fn groups_of_the_same_name_lose_writes() {
    expect_failure("same-name-groups", "stray", "--shape group");
}

#[test]
fn a_short_append_only_file_loses_writes() {
    expect_failure("short-aof", "damage,power-cut", "--shape group --persistence always");
}

#[test]
fn a_cloned_copy_loses_writes() {
    expect_failure("cloned-copy", "clone,partition,crash", "--shape group --persistence always");
}

#[test]
fn the_last_member_standing_takes_the_group_down_with_it() {
    let setup = "--shape group --persistence snapshots";
    expect_failure("last-member-standing", "partition,crash", setup);
}
