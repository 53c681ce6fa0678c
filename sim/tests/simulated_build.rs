//! The simulator's tests need another build of every crate. This stands for them in an ordinary one.

#![cfg(not(simulation))]

use std::process::Command;

#[test]
#[ignore = "builds the daemons again, for the simulated system, and takes about ten minutes"]
fn the_simulated_build_passes_its_checks() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../.ci/simulator");
    assert!(Command::new(script).status().unwrap().success());
}
