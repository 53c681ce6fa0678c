//! The tool's own executable, run as one of the daemons.
//!
//! `cargo run` builds only one binary, and `up` must work with no more than that. The container
//! image, too, holds this one program under all the daemons' names.

use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitCode, Stdio};
use std::time::Duration;
use std::{env, io, thread};

use standfast_core::settings::Daemon;

/// Set for a daemon whose standard input is a pipe from `up`.
const LIFELINE: &str = "STANDFAST_UP_LIFELINE";
/// How long an orphaned daemon has to save its data.
const ORPHAN_GRACE: Duration = Duration::from_secs(60);

/// Runs the daemon by whose name this process was started, if there is one.
pub(crate) fn run_if_invoked() -> Option<ExitCode> {
    let daemon = standfast_core::daemon::invoked_as()?;
    if env::var_os(LIFELINE).is_some() {
        thread::spawn(end_with_parent);
    }
    Some(match daemon {
        Daemon::Node => standfast_node::main(),
        Daemon::Sentinel => standfast_sentinel::main(),
        Daemon::Cluster => standfast_cluster::main(),
    })
}

/// The command that runs a daemon for as long as the child's `stdin` is held. In a process group
/// of its own, it does not get the terminal's Ctrl-C, so `up` decides the order of stopping.
pub(crate) fn command(daemon: Daemon) -> io::Result<Command> {
    let mut command = Command::new(env::current_exe()?);
    command.arg0(daemon.name()).env(LIFELINE, "1").stdin(Stdio::piped()).process_group(0);
    Ok(command)
}

/// The kernel closes the pipe however `up` ends, even by SIGKILL.
fn end_with_parent() {
    _ = io::copy(&mut io::stdin(), &mut io::sink());
    send_signal(process::id(), libc::SIGTERM);
    thread::sleep(ORPHAN_GRACE);
    send_signal(process::id(), libc::SIGKILL);
}

#[allow(unsafe_code)]
pub(crate) fn send_signal(pid: u32, signal: libc::c_int) {
    if let Ok(pid) = pid.try_into() {
        // SAFETY: `kill` takes no pointers.
        unsafe { libc::kill(pid, signal) };
    }
}
