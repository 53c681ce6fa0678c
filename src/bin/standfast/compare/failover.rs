//! How long writes stop when a master fails, and how many acknowledged ones are lost.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::connection::Connection;
use super::deployment::{Deployment, Mode, TAG};
use super::report::{Figure, Unit};
use super::server::Contender;
use super::system::PrivateNetwork;
use super::{Trial, wait_for};
use crate::output::complain;

/// A client's rest after each write, or attempt at one.
const PAUSE: Duration = Duration::from_millis(1);
/// After this long without an answer, a client asks for the master again.
const CLIENT_TIMEOUT: Duration = Duration::from_millis(100);
/// How many writes are acknowledged before the fault, and after the recovery.
const STEADY_WRITES: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    Kill,
    Terminate,
    Switchover,
    EmptyRestart,
    /// A second client is cut off with the master, and goes on writing to it.
    Partition,
}

pub(super) fn run(trial: &mut Trial<'_>) -> Result<()> {
    let faults = [
        ("SIGKILL", Fault::Kill),
        ("SIGTERM", Fault::Terminate),
        ("planned failover", Fault::Switchover),
        ("restart without data", Fault::EmptyRestart),
        ("partition", Fault::Partition),
    ];
    for (title, mode) in [("Sentinel", Mode::Sentinel), ("Cluster", Mode::Cluster)] {
        for (cause, fault) in faults {
            let (name, contender) = (format!("{title}, {cause}"), trial.contender);
            if !trial.wants(&name) {
                continue;
            }
            // On a thread of its own, since a private network cannot be left.
            let attempt =
                || match (fault == Fault::Partition).then(PrivateNetwork::enter).transpose() {
                    Ok(network) => endure(contender, mode, fault, network.as_ref()).map(Some),
                    Err(reason) => {
                        complain!("Leaving out {name:?}: {reason:#}");
                        Ok(None)
                    }
                };
            if let Some((gap, lost)) = thread::scope(|scope| join(scope.spawn(attempt)))?? {
                trial.figures.push(Figure::time(&format!("{name}: gap"), gap));
                trial.figures.push(Figure::new(
                    &format!("{name}: lost"),
                    Unit::Writes,
                    lost as f64,
                ));
            }
        }
    }
    Ok(())
}

fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread has panicked"))
}

/// The longest gap between the first client's writes, and how many of either client's were lost.
fn endure(
    contender: &Contender,
    mode: Mode,
    fault: Fault,
    network: Option<&PrivateNetwork>,
) -> Result<(Duration, usize)> {
    let mut deployment = Deployment::start(contender, mode)?;
    let (directory, first) = (deployment.directory, deployment.shard[0].address);
    let (client, stranded) =
        (Writer::new("a", Ipv4Addr::LOCALHOST.into()), Writer::new("b", first.ip()));
    let stop = AtomicBool::new(false);
    let (master, writes, stranded_writes) = thread::scope(|scope| {
        let writes = scope.spawn(|| client.write(&stop, || directory.master()));
        let stranded_writes = network.map(|_| scope.spawn(|| stranded.write(&stop, || Ok(first))));
        let master = client.await_more().and_then(|()| {
            let master = inflict(&mut deployment, fault, network, &client)?;
            client.await_more().map(|()| master)
        });
        stop.store(true, Relaxed);
        anyhow::Ok((master?, join(writes)?, stranded_writes.map(join).transpose()?))
    })?;
    let gap = writes.windows(2).map(|pair| pair[1].at - pair[0].at).max().unwrap_or_default();
    let keys: Vec<_> =
        writes.iter().chain(stranded_writes.iter().flatten()).map(|it| &it.key[..]).collect();
    let (mut connection, mut lost) = (Connection::open(master)?, keys.len());
    for keys in keys.chunks(1000) {
        lost -= connection.count(&format!("EXISTS {}", keys.join(" ")))? as usize;
    }
    Ok((gap, lost))
}

/// Returns the master, once all is calm again.
fn inflict(
    deployment: &mut Deployment<'_>,
    fault: Fault,
    network: Option<&PrivateNetwork>,
    client: &Writer,
) -> Result<SocketAddr> {
    let first = deployment.shard[0].address;
    match fault {
        Fault::Kill => deployment.shard[0].kill(),
        Fault::Terminate => deployment.shard[0].terminate(),
        Fault::Switchover => deployment.switch_over()?,
        Fault::EmptyRestart => deployment.shard[0].restart_without_data()?,
        Fault::Partition => {
            let network = network.expect("a partition has a network of its own");
            network.isolate(first.ip())?;
            wait_for("a failover", || Ok(deployment.directory.master()? != first))?;
            client.await_more()?;
            network.heal()?;
        }
    }
    let mut master = None;
    wait_for("the deployment to recover", || {
        // A master that is back at once may keep its place.
        master =
            deployment.settled_master()?.filter(|&it| it != first || fault == Fault::EmptyRestart);
        Ok(master.is_some())
    })?;
    Ok(master.expect("the wait has ended"))
}

struct Write {
    key: String,
    /// When it was acknowledged.
    at: Instant,
}

/// A client that sets one new key after another.
struct Writer {
    name: &'static str,
    source: IpAddr,
    acknowledged: AtomicUsize,
}

impl Writer {
    fn new(name: &'static str, source: IpAddr) -> Self {
        Self { name, source, acknowledged: AtomicUsize::new(0) }
    }

    /// After any error, it asks `master` again.
    fn write(&self, stop: &AtomicBool, master: impl Fn() -> Result<SocketAddr>) -> Vec<Write> {
        let (mut writes, mut kept) = (Vec::new(), None);
        for number in (0u64..).take_while(|_| !stop.load(Relaxed)) {
            let key = format!("{TAG}{}:{number}", self.name);
            let reconnect = || Connection::open_from(self.source, master()?, CLIENT_TIMEOUT);
            if let Ok(mut connection) = kept.take().map_or_else(reconnect, Ok)
                && connection.call_words(&["SET", &key, "1"]).is_ok()
            {
                writes.push(Write { key, at: Instant::now() });
                self.acknowledged.fetch_add(1, Relaxed);
                kept = Some(connection);
            }
            thread::sleep(PAUSE);
        }
        writes
    }

    fn await_more(&self) -> Result<()> {
        let goal = self.acknowledged.load(Relaxed) + STEADY_WRITES;
        wait_for("writes to be acknowledged", || Ok(self.acknowledged.load(Relaxed) >= goal))
    }
}
