//! The simulator repeats itself, and the product survives the faults that were made for it.

#![cfg(simulation)]

use std::process::Command;

/// Runs the simulator, which must succeed, and returns what it printed.
fn simulate(arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_standfast-sim"));
    let output = command.args(arguments.split_whitespace()).output().unwrap();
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

/// Schedules of only these acts meet in ways that the whole mix seldom does.
fn keeps_the_promise(acts: &str, setup: &str) -> String {
    simulate(&format!("--acts {acts} {setup} --replication sync --seeds 1-60"))
}

#[test]
fn a_partition_during_a_migration_loses_nothing() {
    keeps_the_promise("partition,cut,move-slots", "--shape cluster --shards 4");
}

#[test]
fn groups_of_the_same_name_stay_apart() {
    keeps_the_promise("stray", "--shape group");
}

#[test]
fn a_short_append_only_file_loses_nothing() {
    keeps_the_promise("damage,power-cut", "--shape group --persistence always");
}

#[test]
fn a_cloned_copy_loses_nothing() {
    keeps_the_promise("clone,partition,crash", "--shape group --persistence always");
}

#[test]
fn the_replicas_outlive_a_master_that_had_lost_them() {
    keeps_the_promise("partition,crash", "--shape group --persistence snapshots");
}

#[test]
fn a_master_that_is_cut_off_from_its_replicas_is_replaced() {
    keeps_the_promise("strand", "");
}

#[test]
fn power_cuts_need_no_operator_if_every_write_is_flushed() {
    let printed = keeps_the_promise("power-cut", "--persistence always");
    assert!(printed.contains("\n0 ended rightly waiting"), "{printed}");
}
