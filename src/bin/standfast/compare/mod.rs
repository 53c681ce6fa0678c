//! `standfast compare`: the same work on Standfast and on other servers, side by side.
//!
//! Every suite starts its own servers on loopback, in a temporary directory, and ends them.

mod chart;
mod cluster;
mod connection;
mod deployment;
mod failover;
mod latency;
mod load;
mod memory;
mod report;
mod server;
mod system;
mod threads;
mod throughput;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;

use self::report::{Figure, Report};
use self::server::Contender;
use crate::output::{complain, exit_code, say};

/// How long any one thing may take.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The programs to compare with: `redis-server` 7.0 or later, or `valkey-server`
    #[arg(value_name = "SERVER")]
    peers: Vec<PathBuf>,
    /// What to measure
    #[arg(long, value_delimiter = ',', default_value = "throughput,memory,failover")]
    suites: Vec<Suite>,
    /// Measure only the figures whose names contain this text
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    only: String,
    /// How often to measure each figure; the median is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// The size of the data. The other amounts of work follow it
    #[arg(long, default_value_t = 1_000_000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1000..=10_000_000))]
    keys: u32,
    /// Also draw the ratios, as an SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Suite {
    /// Commands for each second of the server's CPU time, and the time of a full sync
    Throughput,
    /// Bytes for each key or element
    Memory,
    /// The slowest replies during growth, a snapshot, mass expiry and a large deletion
    Latency,
    /// The gap in writes, and the writes lost, under sentinels and in a cluster
    Failover,
    /// Moving slots, and the cost and the recovery of a cluster of a hundred processes
    Cluster,
    /// Standfast alone, on more and more threads, without sockets
    Threads,
}

/// One contender's turn at a suite.
struct Trial<'a> {
    contender: &'a Contender,
    keys: u64,
    only: &'a str,
    figures: Vec<Figure>,
}

impl Trial<'_> {
    fn wants(&self, name: &str) -> bool {
        name.contains(self.only)
    }
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let peers = options.peers.iter().map(|path| Contender::peer(path));
    let ours =
        [Contender::Standfast { synchronous: false }, Contender::Standfast { synchronous: true }];
    let contenders: Vec<_> = ours.into_iter().map(Ok).chain(peers).collect::<Result<_>>()?;
    if cfg!(debug_assertions) {
        complain!("This is a debug build, whose speed says nothing. Build with --release.");
    }
    let (mut report, mut is_whole) = (Report::new(&contenders), true);
    for suite in &options.suites {
        // Taking turns spreads the machine's moods over all contenders.
        for (run, (column, contender)) in (1..=options.runs)
            .flat_map(|run| contenders.iter().enumerate().map(move |it| (run, it)))
        {
            let title = suite.to_possible_value().expect("no suite is hidden");
            complain!("{}, run {run} of {}: {contender}", title.get_name(), options.runs);
            let (keys, only) = (options.keys.into(), &options.only);
            let mut trial = Trial { contender, keys, only, figures: Vec::new() };
            // What has been measured is worth having, even if the rest cannot be.
            if let Err(error) = suite.run(&mut trial) {
                complain!("error: cannot finish measuring {contender}: {error:#}");
                is_whole = false;
            }
            trial.figures.into_iter().for_each(|figure| report.add(column, figure));
        }
    }
    if report.rows().is_empty() && is_whole {
        bail!("no figure of these suites has {:?} in its name", options.only);
    }
    say!("{report}");
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::draw(&report))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(exit_code(is_whole))
}

impl Suite {
    fn run(self, trial: &mut Trial<'_>) -> Result<()> {
        match self {
            Self::Failover => failover::run(trial),
            Self::Throughput if trial.contender.is_synchronous() => throughput::replicated(trial),
            _ if trial.contender.is_synchronous() => Ok(()),
            Self::Throughput => throughput::run(trial),
            Self::Memory => memory::run(trial),
            Self::Cluster => cluster::run(trial),
            Self::Latency => latency::run(trial),
            Self::Threads if matches!(trial.contender, Contender::Peer { .. }) => Ok(()),
            Self::Threads => threads::run(trial),
        }
    }
}

/// Waits for a condition. An error counts as "not yet", since servers come and go meanwhile.
fn wait_for(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    loop {
        match condition() {
            Ok(true) => return Ok(()),
            outcome if start.elapsed() > PATIENCE => {
                let cause = outcome.err().map_or_else(String::new, |error| format!(": {error:#}"));
                bail!("waited {PATIENCE:?} in vain for {what}{cause}");
            }
            _ => std::thread::sleep(Duration::from_millis(5)),
        }
    }
}
