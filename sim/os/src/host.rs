//! A machine: an address, a disk, a wall clock and the processes that run on it.

use std::cell::{Cell, RefCell, RefMut};
use std::ffi::OsString;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use tokio::task::JoinHandle;

use crate::process::Exit;
use crate::world::{elapsed, world};
use crate::{Disk, Process, task};

/// When every simulation starts.
const START: Duration = Duration::from_secs(1_800_000_000);

pub(crate) struct Machine {
    name: String,
    disk: RefCell<Disk>,
    processes: RefCell<Vec<Process>>,
    clock_lead: Cell<Duration>,
}

/// A simulated machine.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host(u8);

impl Host {
    /// Adds a machine with an empty disk. Its name resolves to its address.
    pub fn new(name: impl Into<String>) -> Self {
        let mut machines = world().machines.borrow_mut();
        let (disk, processes, clock_lead) = Default::default();
        machines.push(Box::leak(Machine { name: name.into(), disk, processes, clock_lead }.into()));
        let host = Self(u8::try_from(machines.len()).expect("the hosts fit one subnet"));
        drop(machines);
        host.boot();
        host
    }

    fn boot(self) {
        let id = format!("{:016x}\n", fastrand::u64(..));
        self.disk().write("/proc/sys/kernel/random/boot_id", id.as_bytes());
    }

    /// Every machine.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=world().machines.borrow().len() as u8).map(Self)
    }

    /// The machine with this name or address.
    pub fn find(name: &str) -> Option<Self> {
        let ip = name.parse().ok();
        Self::all().find(|host| Some(host.ip()) == ip || host.machine().name == name)
    }

    /// The machine whose code is running, if any is.
    pub fn current() -> Option<Self> {
        task::try_current_process().map(Process::host)
    }

    fn machine(self) -> &'static Machine {
        world().machines.borrow()[usize::from(self.0) - 1]
    }

    /// Its address, which exists only within the simulation.
    pub fn ip(self) -> IpAddr {
        Ipv4Addr::new(192, 0, 2, self.0).into()
    }

    /// Its disk.
    pub fn disk(self) -> RefMut<'static, Disk> {
        self.machine().disk.borrow_mut()
    }

    /// Sets its wall clock this far ahead of the true time.
    pub fn set_clock_ahead(self, lead: Duration) {
        self.machine().clock_lead.set(lead);
    }

    pub(crate) fn wall_clock(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + START + elapsed() + self.machine().clock_lead.get()
    }

    /// Starts a program. The process ends when `main` returns.
    pub fn start(self, command_line: &[&str], main: fn() -> ExitCode) -> Process {
        let process = self.new_process(command_line.iter().map(OsString::from).collect());
        task::spawn_in(process, async move {
            let has_succeeded = main() == ExitCode::SUCCESS;
            process.end(if has_succeeded { Exit::Success } else { Exit::Failure });
        });
        process
    }

    /// Runs a part of the test, such as a client, in a new process on this machine.
    pub fn spawn<T: 'static>(self, work: impl Future<Output = T> + 'static) -> JoinHandle<T> {
        task::spawn_in(self.new_process(Vec::new()), work)
    }

    fn new_process(self, command_line: Vec<OsString>) -> Process {
        let process = Process::new(self, command_line);
        self.machine().processes.borrow_mut().push(process);
        process
    }

    /// Ends every process without a word to its peers, and loses some of what was not flushed.
    pub fn cut_power(self) {
        world().network.borrow_mut().forget_sockets_of(self);
        self.machine().processes.take().into_iter().for_each(Process::kill);
        self.disk().cut_power();
        self.boot();
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.machine().name)
    }
}
