//! Runs the production daemons whole, under seeded faults and operators' mistakes.
//!
//! `cargo sim --help` builds it for the simulated system. `docs/design/simulator.md` is its manual.

#[cfg(simulation)]
fn main() -> std::process::ExitCode {
    standfast_sim::main()
}

#[cfg(not(simulation))]
fn main() -> std::process::ExitCode {
    eprintln!("This build has the real operating system. Run `cargo sim` instead.");
    std::process::ExitCode::FAILURE
}
