//! Runs a simulation once for each seed, and says how to replay the one that fails.

use std::env;
use std::panic::{self, AssertUnwindSafe};

/// Runs `simulation` with `default_count` seeds, unless `SIM_SEED` or `SIM_SEEDS` says otherwise.
pub(crate) fn for_each_seed(default_count: u64, simulation: impl Fn(u64)) {
    let seeds = match number("SIM_SEED") {
        Some(seed) => seed..=seed,
        None => number("SIM_FROM").unwrap_or(1)..=number("SIM_SEEDS").unwrap_or(default_count),
    };
    for seed in seeds {
        if let Err(failure) = panic::catch_unwind(AssertUnwindSafe(|| simulation(seed))) {
            let thread = std::thread::current();
            let test = thread.name().unwrap_or_default();
            eprintln!("seed {seed} failed: SIM_SEED={seed} cargo test --test simulator {test}");
            panic::resume_unwind(failure);
        }
    }
}

/// Whether one seed is being replayed, and its steps should be printed.
pub(crate) fn replaying() -> bool {
    number("SIM_SEED").is_some()
}

fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number, not {text:?}")))
}
