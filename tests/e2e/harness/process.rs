//! Child processes that cannot outlive their test.

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, mpsc};
use std::thread;

use tempfile::NamedTempFile;

use super::wait_for_some;

/// How much of a log a failed test prints.
const LOG_LINES: usize = 80;

thread_local! {
    static SPAWNS_ITSELF: Cell<bool> = const { Cell::new(false) };
}

/// A running program. Dropping it kills it, and prints its output if the test is failing.
pub(crate) struct Process {
    name: String,
    child: Child,
    output: NamedTempFile,
}

impl Process {
    /// Starts `command` with no input, collecting both of its output streams.
    #[track_caller]
    pub(crate) fn spawn(name: impl Into<String>, mut command: Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let append = || File::options().append(true).open(output.path()).unwrap();
        command.stdin(Stdio::null()).stdout(append()).stderr(append());
        let program = command.get_program().to_owned();
        match spawn_bound(command) {
            Ok(child) => Self { name: name.into(), child, output },
            Err(error) => panic!("cannot start {program:?}: {error}; .ci/run installs it"),
        }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed so far.
    pub(crate) fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap()).into_owned()
    }

    /// How it ended, if it has.
    pub(crate) fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub(crate) fn wait_exit(&mut self) -> ExitStatus {
        wait_for_some(&format!("{} to exit", self.name), || self.exit_status())
    }

    /// Sends a signal such as `libc::SIGINT`, unless it has ended.
    pub(crate) fn signal(&mut self, number: i32) {
        if self.exit_status().is_none() {
            signal(self.id(), number);
        }
    }

    /// SIGSTOP, and waits until all of its threads have stopped.
    #[allow(unsafe_code)]
    pub(crate) fn freeze(&mut self) {
        self.signal(libc::SIGSTOP);
        let mut info = std::mem::MaybeUninit::uninit();
        let options = libc::WSTOPPED | libc::WEXITED | libc::WNOWAIT;
        // SAFETY: `info` has room for what `waitid` writes, and is not read.
        unsafe { libc::waitid(libc::P_PID, self.id(), info.as_mut_ptr(), options) };
    }

    /// SIGKILL, and waits until it is gone.
    pub(crate) fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let output = self.output();
        let injected = output.matches("\nDEBUG PANIC-IN ").count();
        let panicked = output.matches(" panicked at ").count() > injected;
        if thread::panicking() || panicked {
            let lines: Vec<_> = output.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES)..];
            eprintln!("---- output of {} ----\n{}", self.name, tail.join("\n"));
        }
        assert!(!panicked || thread::panicking(), "{} panicked", self.name);
    }
}

/// Signals a process that the test started. Returns whether it still existed.
#[allow(unsafe_code)]
pub(crate) fn signal(pid: u32, number: i32) -> bool {
    // SAFETY: `kill` takes no pointers.
    unsafe { libc::kill(pid.try_into().unwrap(), number) == 0 }
}

/// Runs a script of `tests/python/`, fails the test unless it succeeds, and returns its output.
#[track_caller]
pub(crate) fn python(script: &str, args: &[&str]) -> String {
    let mut command = Command::new("python3");
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/python").join(script)).args(args);
    let mut process = Process::spawn(script, command);
    assert!(process.wait_exit().success(), "{script} failed");
    process.output()
}

/// Has this thread's children inherit its namespaces. They then die with the thread.
pub(super) fn spawn_from_this_thread() {
    SPAWNS_ITSELF.set(true);
}

/// Spawns a child that the kernel kills when the test binary dies, however it dies.
///
/// The kernel watches the spawning thread, not its process, so one thread spawns them all.
fn spawn_bound(mut command: Command) -> io::Result<Child> {
    type Job = (Command, mpsc::Sender<io::Result<Child>>);
    static SPAWNER: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
        let (sender, jobs) = mpsc::channel::<Job>();
        thread::spawn(|| jobs.into_iter().try_for_each(|(mut job, done)| done.send(job.spawn())));
        sender
    });
    die_with_parent(&mut command);
    if SPAWNS_ITSELF.get() {
        return command.spawn();
    }
    let (done, child) = mpsc::channel();
    SPAWNER.send((command, done)).unwrap();
    child.recv().unwrap()
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    use std::os::unix::process::CommandExt;
    // SAFETY: the closure makes one system call, which is safe between fork and exec.
    unsafe {
        command.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        });
    }
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}
