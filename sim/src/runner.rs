//! The command line. Each schedule gets a process of its own, so that it starts from nothing.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::ops::RangeInclusive;
use std::process::{Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, mpsc};
use std::time::Duration;
use std::{env, process, thread};

use clap::{Parser, ValueEnum};
use tracing::Level;

use crate::known::KnownFault;
use crate::report::{Circumstance, Report, Symptom};
use crate::setup::Constraints;
use crate::timeline::{self, note};

/// A schedule that takes this much real time has hung.
const HUNG: Duration = Duration::from_secs(300);

/// Runs the production daemons whole, under seeded faults and operators' mistakes.
#[derive(Parser)]
#[command(name = "cargo sim", args_override_self = true)]
struct Options {
    /// One seed, or a range such as 1-500. One seed's timeline is printed even if it passes
    #[arg(long, default_value = "1-100", value_parser = parse_seeds)]
    seeds: RangeInclusive<u64>,
    #[command(flatten)]
    constraints: Constraints,
    /// Stop at the first seed that shows this known fault, and fail if none does
    #[arg(long)]
    expect: Option<KnownFault>,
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
    tally.conclude(&options)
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
    known: BTreeMap<KnownFault, usize>,
    out_of_bounds: usize,
    rightly_waiting: usize,
    acknowledged_writes: usize,
    has_expected: bool,
}

impl Tally {
    /// Counts a report, prints what it calls for, and says whether the run is over.
    fn add(&mut self, options: &Options, seed: u64, report: &Report) -> bool {
        let has = |circumstance| usize::from(report.circumstances.contains(&circumstance));
        self.out_of_bounds += has(Circumstance::OutOfBounds);
        self.rightly_waiting += has(Circumstance::RightlyWaiting);
        self.acknowledged_writes += report.acknowledged_writes;
        let known = KnownFault::behind(report);
        let is_new = report.violation.is_some() && known.is_none();
        let is_alone = options.seeds.start() == options.seeds.end();
        if is_alone || is_new && !options.keep_going {
            _ = io::stdout().write_all(report.timeline.as_bytes());
        }
        let Some(violation) = &report.violation else {
            self.passed += 1;
            return false;
        };
        let is_expected = known.is_some_and(|it| Some(it) == options.expect && it.is_plain(report));
        self.has_expected |= is_expected;
        match known {
            Some(known) => *self.known.entry(known).or_default() += 1,
            None => self.failed += 1,
        }
        if is_new || is_expected || is_alone || options.keep_going {
            let cause = known.map_or("new".to_owned(), name);
            println!("seed {seed} ({cause}): {violation}, after {:?}", report.circumstances);
        }
        if is_new && !is_alone && !options.keep_going {
            let arguments = env::args().skip(1).collect::<Vec<_>>().join(" ");
            println!("To replay it: cargo sim {arguments} --seeds {seed}");
        }
        is_expected || is_new && !options.keep_going
    }

    fn conclude(&self, options: &Options) -> ExitCode {
        let Self { passed, failed, out_of_bounds, rightly_waiting, acknowledged_writes, .. } = self;
        for (known, count) in &self.known {
            println!("{count} showed the known fault {}", name(*known));
        }
        println!("{out_of_bounds} left the bounds of the promise");
        println!("{rightly_waiting} ended rightly waiting for an operator");
        println!("{acknowledged_writes} appends were acknowledged");
        println!("schedules: {passed} passed, {failed} failed");
        let missing = options.expect.filter(|_| !self.has_expected);
        missing.iter().for_each(|known| println!("No schedule showed {}.", name(*known)));
        if *failed == 0 && missing.is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

fn name(known: KnownFault) -> String {
    known.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
