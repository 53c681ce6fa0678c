//! `daemonize yes`: carrying on in the background.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "not simulated")]

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// How long the foreground process stays to report a failed start. A taken port shows well
/// within it, and a long load does not hold up the shell.
const START_TIMEOUT: Duration = Duration::from_secs(3);

const STARTED: &str = "started";

/// The foreground process, which waits to hear how the start went.
pub(super) struct Launcher(UnixStream);

impl Launcher {
    pub(super) fn succeed(&self) {
        self.report(STARTED);
    }

    pub(super) fn fail(&self, message: &str) {
        self.report(message);
    }

    fn report(&self, message: &str) {
        // The launcher may have stopped waiting.
        _ = (&self.0).write_all(message.as_bytes());
        _ = self.0.shutdown(Shutdown::Both);
    }
}

/// Returns in a new process that has no terminal. The calling process exits.
#[expect(unsafe_code, reason = "there is no safe fork")]
pub(super) fn detach() -> io::Result<Launcher> {
    let (foreground, background) = UnixStream::pair()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    foreground.set_read_timeout(Some(START_TIMEOUT))?;
    // SAFETY: the daemon has started no thread yet, so the child inherits no lock that is held.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            rustix::process::setsid()?;
            rustix::stdio::dup2_stdin(&null)?;
            rustix::stdio::dup2_stdout(&null)?;
            rustix::stdio::dup2_stderr(&null)?;
            Ok(Launcher(background))
        }
        _ => {
            drop(background);
            std::process::exit(await_start(foreground))
        }
    }
}

fn await_start(mut daemon: UnixStream) -> i32 {
    let mut report = String::new();
    let still_starting = daemon.read_to_string(&mut report).is_err();
    match &*report {
        STARTED => return 0,
        "" if still_starting => return 0,
        "" => eprintln!("The daemon exited while starting; see its logfile."),
        failure => eprint!("{failure}"),
    }
    1
}
