//! What only Linux can do for a measurement.
#![allow(unsafe_code)]

use std::io;
use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// The server has one core to itself, and the load has another.
#[derive(Clone, Copy)]
pub(super) enum Core {
    Server,
    Load,
}

fn check(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Runs `work` on one core. Processes that it starts stay there.
pub(super) fn on_core<T>(core: Core, work: impl FnOnce() -> Result<T>) -> Result<T> {
    const SIZE: usize = size_of::<libc::cpu_set_t>();
    // SAFETY: all zeros is the empty set, each call is given a whole set, and indexes are within it.
    unsafe {
        let (mut allowed, mut chosen) = std::mem::zeroed::<(libc::cpu_set_t, libc::cpu_set_t)>();
        check(libc::sched_getaffinity(0, SIZE, &mut allowed))?;
        let mut cores = (0..libc::CPU_SETSIZE as usize).filter(|&i| libc::CPU_ISSET(i, &allowed));
        let number = match core {
            Core::Server => cores.next(),
            Core::Load => cores.next_back(),
        };
        libc::CPU_SET(number.context("no core is allowed")?, &mut chosen);
        check(libc::sched_setaffinity(0, SIZE, &chosen))?;
        let outcome = work();
        check(libc::sched_setaffinity(0, SIZE, &allowed))?;
        outcome
    }
}

/// How long all threads of a process have run, in the kernel too.
pub(super) fn cpu_time(pid: u32) -> io::Result<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: both calls write only to the variables that they are given.
    unsafe {
        match libc::clock_getcpuclockid(pid as libc::pid_t, &mut clock) {
            0 => check(libc::clock_gettime(clock, &mut time))?,
            code => return Err(io::Error::from_raw_os_error(code)),
        }
    }
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// The proportional set size of a process, in bytes.
pub(super) fn memory(pid: u32) -> Result<f64> {
    let totals = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
    let line = totals.lines().find_map(|line| line.strip_prefix("Pss:")?.strip_suffix("kB"));
    Ok(line.context("the kernel gives no Pss")?.trim().parse::<f64>()? * 1024.0)
}

/// How many bytes have crossed loopback, headers included, whoever sent them.
pub(super) fn loopback_bytes() -> Result<u64> {
    let devices = std::fs::read_to_string("/proc/thread-self/net/dev")?;
    let counts = devices.lines().find_map(|line| line.trim_start().strip_prefix("lo:"));
    Ok(counts
        .and_then(|it| it.split_whitespace().next())
        .context("there is no loopback")?
        .parse()?)
}

/// A network that has only loopback, and whose firewall is therefore nobody else's.
pub(super) struct PrivateNetwork(());

impl PrivateNetwork {
    /// Moves this thread, and what it starts from now on, into one. That needs root.
    pub(super) fn enter() -> Result<Self> {
        // SAFETY: `unshare` takes no pointers.
        check(unsafe { libc::unshare(libc::CLONE_NEWNET) }).context("it needs root")?;
        run("ip", "link set lo up")?;
        run("nft", "add table ip cut")?;
        run("nft", "add chain ip cut input { type filter hook input priority 0 ; }")?;
        Ok(Self(()))
    }

    /// Drops every packet between this address and any other.
    pub(super) fn isolate(&self, ip: IpAddr) -> Result<()> {
        let rule = |from, to| {
            format!("add rule ip cut input ip saddr {from} {ip} ip daddr {to} {ip} drop")
        };
        run("nft", &format!("{} ; {}", rule("==", "!="), rule("!=", "==")))
    }

    pub(super) fn heal(&self) -> Result<()> {
        run("nft", "flush chain ip cut input")
    }
}

fn run(program: &str, arguments: &str) -> Result<()> {
    let output = Command::new(program).args(arguments.split(' ')).output();
    let output = output.with_context(|| format!("it needs the program {program}"))?;
    ensure!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}
