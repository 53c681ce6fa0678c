//! The command line. Each schedule gets a process of its own, so that it starts from nothing.

use std::io::{self, Read, Write};
use std::ops::RangeInclusive;
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, mpsc};
use std::time::Duration;
use std::{env, process, thread};

use clap::Parser;
use tracing::Level;

use crate::report::{Circumstance, Report, Symptom};
use crate::setup::Constraints;
use crate::timeline::{self, note};

/// A schedule that takes this much real time has hung.
const HUNG: Duration = Duration::from_secs(900);

/// Runs the production daemons whole, under seeded faults and operators' mistakes.
#[derive(Parser)]
#[command(name = "cargo sim", args_override_self = true)]
struct Options {
    /// One seed, or a range such as 1-500. One seed's timeline is printed even if it passes
    #[arg(long, default_value = "1-100", value_parser = parse_seeds)]
    seeds: RangeInclusive<u64>,
    #[command(flatten)]
    constraints: Constraints,
    /// Go on after a violation, and print one line for each
    #[arg(long)]
    keep_going: bool,
    /// Put the daemons' verbose log lines in the timeline too
    #[arg(long)]
    verbose: bool,
    /// Run this seed here, and print its report as JSON
    #[arg(long, hide = true)]
    child: Option<u64>,
}

fn parse_seeds(text: &str) -> Result<RangeInclusive<u64>, std::num::ParseIntError> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Ok(first.parse()?..=last.parse()?)
}

/// All of the program.
pub fn main() -> ExitCode {
    let options = Options::parse();
    if let Some(seed) = options.child {
        run_here(seed, options);
    }
    let (seeds, is_done) = (Mutex::new(options.seeds.clone()), AtomicBool::new(false));
    let next_seed = || seeds.lock().ok()?.next().filter(|_| !is_done.load(Relaxed));
    let mut tally = Tally::default();
    thread::scope(|scope| {
        let (sender, reports) = mpsc::channel();
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            let (sender, seeds) = (sender.clone(), std::iter::from_fn(next_seed));
            scope.spawn(move || seeds.for_each(|seed| _ = sender.send((seed, run_in_child(seed)))));
        }
        drop(sender);
        for (seed, report) in reports {
            is_done.fetch_or(tally.add(&options, seed, &report), Relaxed);
        }
    });
    tally.conclude()
}

fn run_here(seed: u64, options: Options) -> ! {
    fn finish(mut report: Report) -> ! {
        note!("ends after {} steps", standfast_sim_os::steps());
        report.timeline = timeline::take();
        _ = serde_json::to_writer(io::BufWriter::new(io::stdout()), &report);
        _ = io::stdout().flush();
        process::exit(0)
    }
    timeline::capture_logs(if options.verbose { Level::DEBUG } else { Level::INFO });
    std::panic::set_hook(Box::new(|panic| {
        note!("{panic}\n{}", std::backtrace::Backtrace::capture());
        finish(crash(panic))
    }));
    standfast_sim_os::run(seed, async { finish(crate::schedule::run(options.constraints).await) })
}

fn crash(details: impl std::fmt::Display) -> Report {
    let (circumstances, acknowledged_writes, timeline) = Default::default();
    Report {
        violation: Some(Symptom::Crash.with(details)),
        circumstances,
        acknowledged_writes,
        timeline,
    }
}

fn run_in_child(seed: u64) -> Report {
    let attempt = || {
        let mut command = Command::new(env::current_exe()?);
        command.args(env::args_os().skip(1)).arg(format!("--child={seed}"));
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let (mut pipe, (sender, output)) = (child.stdout.take().expect("piped"), mpsc::channel());
        thread::spawn(move || {
            let mut bytes = Vec::new();
            sender.send(pipe.read_to_end(&mut bytes).map(|_| bytes))
        });
        let output = output.recv_timeout(HUNG).inspect_err(|_| _ = child.kill());
        let status = child.wait()?;
        let output = output.map_err(|_| io::Error::other("the schedule hangs"))??;
        serde_json::from_slice(&output).map_err(|_| io::Error::other(status.to_string()))
    };
    attempt().unwrap_or_else(crash)
}

#[derive(Default)]
struct Tally {
    passed: usize,
    failed: usize,
    out_of_bounds: usize,
    rightly_waiting: usize,
    with_moves: usize,
    acknowledged_writes: usize,
}

impl Tally {
    /// Counts a report, prints what it calls for, and says whether the run is over.
    fn add(&mut self, options: &Options, seed: u64, report: &Report) -> bool {
        let has = |circumstance| usize::from(report.circumstances.contains(&circumstance));
        self.out_of_bounds += has(Circumstance::OutOfBounds);
        self.rightly_waiting += has(Circumstance::RightlyWaiting);
        self.with_moves += has(Circumstance::SlotMove);
        self.acknowledged_writes += report.acknowledged_writes;
        let is_alone = options.seeds.start() == options.seeds.end();
        if is_alone || report.violation.is_some() && !options.keep_going {
            _ = io::stdout().write_all(report.timeline.as_bytes());
        }
        let Some(violation) = &report.violation else {
            self.passed += 1;
            return false;
        };
        self.failed += 1;
        println!("seed {seed}: {violation}, after {:?}", report.circumstances);
        if !is_alone && !options.keep_going {
            let arguments = env::args().skip(1).collect::<Vec<_>>().join(" ");
            println!("To replay it: cargo sim {arguments} --seeds {seed}");
        }
        !options.keep_going
    }

    fn conclude(&self) -> ExitCode {
        let Self { passed, failed, out_of_bounds, rightly_waiting, .. } = self;
        println!("{} moved slots", self.with_moves);
        println!("{out_of_bounds} left the bounds of the promise");
        println!("{rightly_waiting} ended rightly waiting for an operator");
        println!("{} appends were acknowledged", self.acknowledged_writes);
        println!("schedules: {passed} passed, {failed} failed");
        if *failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}
