//! Host names that a test controls, in a mount and a network namespace of its own. It takes root.

use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;
use std::{fs, io, panic, thread};

use tempfile::TempDir;

use super::{DEADLINE, Server, process};

/// The name that stands for every published server, as that of a headless service does.
pub(crate) const EVERYONE: &str = "everyone.test";

/// What replaces the files of `/etc`. A look-up that hangs outlasts [`DEADLINE`], so whatever waits
/// for one fails its test.
const FILES: [(&str, &str); 4] = [
    ("hosts", ""),
    ("host.conf", "multi on\n"),
    ("nsswitch.conf", "hosts: files dns\n"),
    ("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n"),
];

/// Published names resolve. Looking up any other fails at once, or hangs after [`Self::hang`].
pub(crate) struct Names {
    etc: TempDir,
    silent_server: Option<UdpSocket>,
}

impl Names {
    /// Runs `test` on a thread that, with the processes it starts, has the namespaces to itself.
    pub(crate) fn isolated(test: impl FnOnce(&mut Self) + Send) {
        let outcome = thread::scope(|scope| scope.spawn(|| test(&mut Self::enter())).join());
        outcome.unwrap_or_else(|cause| panic::resume_unwind(cause));
    }

    fn enter() -> Self {
        unshare().expect("namespaces, which need Linux and root");
        process::spawn_from_this_thread();
        // Or the mounts below would spread to the rest of the machine.
        run(Command::new("mount").args(["--make-rprivate", "/"]));
        run(Command::new("ip").args(["link", "set", "lo", "up"]));
        let etc = TempDir::with_prefix("standfast-").unwrap();
        for (name, text) in FILES {
            let ours = etc.path().join(name);
            fs::write(&ours, text).unwrap();
            run(Command::new("mount").arg("--bind").arg(ours).arg(Path::new("/etc").join(name)));
        }
        Self { etc, silent_server: None }
    }

    /// Has the names of these servers, and of no others, resolve to their present addresses.
    pub(crate) fn publish<'a>(&self, servers: impl IntoIterator<Item = &'a Server>) {
        let line = |it: &Server| format!("{} {} {EVERYONE}\n", it.ip(), it.hostname());
        let text: String = servers.into_iter().map(line).collect();
        fs::write(self.etc.path().join("hosts"), text).unwrap();
    }

    /// Starts a name server that takes questions and answers none.
    pub(crate) fn hang(&mut self) {
        self.silent_server = Some(UdpSocket::bind("127.0.0.1:53").unwrap());
    }

    /// Waits until some process is stuck in a look-up.
    #[track_caller]
    pub(crate) fn wait_for_question(&self) {
        let server = self.silent_server.as_ref().expect("the name server hangs");
        server.set_read_timeout(Some(DEADLINE)).unwrap();
        server.recv(&mut [0; 512]).expect("a question to the name server");
    }
}

fn run(command: &mut Command) {
    assert!(command.status().is_ok_and(|status| status.success()), "{command:?} failed");
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn unshare() -> io::Result<()> {
    // SAFETY: `unshare` takes no pointers, and these flags concern only the calling thread.
    match unsafe { libc::unshare(libc::CLONE_NEWNS | libc::CLONE_NEWNET) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(not(target_os = "linux"))]
fn unshare() -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
