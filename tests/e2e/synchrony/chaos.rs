//! Real processes under partitions, SIGKILL and SIGSTOP, with every node's clients checked for
//! linearizability. Each test runs itself again in a network namespace of its own.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use super::history::{self, Operation, Outcome, Value};
use super::{Group, Mode, Plan, field};
use crate::harness::{Client, Frame, wait_for, wait_for_some};

in_each_mode! {
    #[ignore = "needs root, unshare, ip and nft"]
    histories_are_linearizable,
}

/// Names the namespace that the test has left.
const OUTSIDE: &str = "STANDFAST_TEST_OUTER_NAMESPACE";
const TIMEOUT: Duration = Duration::from_secs(1);
const NODES: usize = 3;
/// The errors that say that a command has not run.
const REFUSALS: [&str; 5] = ["NOREPLICAS", "READONLY", "MOVED", "CLUSTERDOWN", "LOADING"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillMaster,
    KillReplica,
    KillVoter,
    FreezeMaster,
    FreezeReplica,
    IsolateMaster,
    /// The master hears the others, but they do not hear it.
    MuteMaster,
    /// The master's packets do not reach one replica.
    CutReplica,
    /// The master and one replica reach only each other.
    IsolatePair,
}

fn histories_are_linearizable(mode: Mode) {
    if !enter_namespace() {
        return;
    }
    let timeout_ms = TIMEOUT.as_millis() as u32;
    let plan = Plan { timeout_ms, own_hosts: true, ..Plan::new(mode, NODES - 1, &[]) };
    let mut group = plan.deploy();
    let (values, served, stopped) = Default::default();
    let clients = Clients { start: Instant::now(), values, served, stopped };
    let ports: Vec<_> = group.nodes.iter().flat_map(|node| [node.port(); 2]).collect();
    let history: Vec<_> = thread::scope(|scope| {
        let (clients, _stop) = (&clients, Stop(&clients.stopped));
        let threads: Vec<_> =
            ports.iter().map(|&it| scope.spawn(move || clients.run(it))).collect();
        use Fault::*;
        let mut faults = [
            KillMaster,
            KillReplica,
            KillVoter,
            FreezeMaster,
            FreezeReplica,
            IsolateMaster,
            MuteMaster,
            CutReplica,
            IsolatePair,
        ];
        fastrand::shuffle(&mut faults);
        for fault in faults {
            suffer(&mut group, &plan, fault);
            let served = clients.served.load(Relaxed);
            wait_for("clients to be served", || clients.served.load(Relaxed) > served + 10);
        }
        clients.stopped.store(true, Relaxed);
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });

    let read = || group.nodes[group.master()].try_call("LRANGE {b}list 0 -1");
    let survivors: Vec<_> =
        wait_for_some("the list", || read()?.as_array()?.iter().map(value).collect());
    history::check(&history, Some(&survivors)).unwrap();
}

/// Inflicts a fault until the group has dealt with it, and mends it.
fn suffer(group: &mut Group, plan: &Plan<'_>, fault: Fault) {
    let master = group.wait_until_whole();
    let replica = (master + fastrand::usize(1..NODES)) % NODES;
    let voter = fastrand::usize(..group.voters.len());
    println!("{fault:?}: master {master}, replica {replica}, voter {voter}");
    let hosts = |some: &[usize]| Vec::from_iter(some.iter().map(|&n| plan.host(n))).join(",");
    let all = Vec::from_iter(0..NODES + group.voters.len());
    let cut = |from: &[usize], to: &[usize]| {
        let (from, to) = (hosts(from), hosts(to));
        run("nft", &format!("add rule ip chaos cuts ip saddr {{{from}}} ip daddr {{{to}}} drop"));
    };
    let rest = |side: &[usize]| Vec::from_iter(all.iter().copied().filter(|n| !side.contains(n)));
    let isolate = |side: &[usize]| {
        cut(side, &rest(side));
        cut(&rest(side), side);
    };
    match fault {
        Fault::KillMaster => group.nodes[master].kill(),
        Fault::KillReplica => group.nodes[replica].kill(),
        Fault::KillVoter => group.voters[voter].kill(),
        Fault::FreezeMaster => group.nodes[master].freeze(),
        Fault::FreezeReplica => group.nodes[replica].freeze(),
        Fault::IsolateMaster => isolate(&[master]),
        Fault::MuteMaster => cut(&[master], &rest(&[master])),
        Fault::CutReplica => cut(&[master], &[replica]),
        Fault::IsolatePair => isolate(&[master, replica]),
    }
    let is_recorded = |node: usize| {
        matches!(&field(&group.nodes[node], "sync_state")[..], "serving" | "read-only")
    };
    let is_replaced = || (0..NODES).any(|node| node != master && is_recorded(node));
    let has_dropped = || field(&group.nodes[master], "sync_replicas") != "2";
    wait_for("the group to react", || match fault {
        Fault::KillVoter => true,
        Fault::KillReplica | Fault::FreezeReplica => has_dropped(),
        Fault::CutReplica => has_dropped() || is_replaced(),
        _ => is_replaced(),
    });
    // Meanwhile the clients of both sides go on.
    thread::sleep(TIMEOUT.mul_f64(fastrand::f64()));
    run("nft", "flush chain ip chaos cuts");
    for server in group.nodes.iter_mut().chain(&mut group.voters) {
        if server.is_running() { server.thaw() } else { server.start() }
    }
}

/// Says whether this process is in its own namespace. If not, the test has run in one.
fn enter_namespace() -> bool {
    let namespace = fs::read_link("/proc/self/ns/net").unwrap().into_os_string();
    let Some(outside) = env::var_os(OUTSIDE) else {
        let mut command = Command::new("unshare");
        command.arg("--net").arg(env::current_exe().unwrap()).env(OUTSIDE, namespace);
        command.args([thread::current().name().unwrap(), "--exact", "--ignored", "--nocapture"]);
        let output = command.output().expect("unshare runs; .ci/run installs it");
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        println!("{text}");
        assert!(output.status.success() && text.contains(" 1 passed"));
        return false;
    };
    assert_ne!(namespace, outside, "the machine's own firewall must be left alone");
    run("ip", "link set lo up");
    run("nft", "add table ip chaos");
    run("nft", "add chain ip chaos cuts { type filter hook input priority 0 ; }");
    true
}

fn run(program: &str, arguments: &str) {
    let status = Command::new(program).args(arguments.split(' ')).status();
    assert!(status.is_ok_and(|status| status.success()), "{program} {arguments}");
}

/// Stops the clients, even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

struct Clients {
    start: Instant,
    values: AtomicU64,
    served: AtomicU64,
    stopped: AtomicBool,
}

impl Clients {
    /// One client keeps to one node, so a master that has been replaced goes on being asked.
    fn run(&self, port: u16) -> Vec<Operation> {
        let (mut history, mut connection) = (Vec::new(), None);
        while !self.stopped.load(Relaxed) {
            let connect = || Some(Client::connect(port).ok()?.with_timeout(3 * TIMEOUT));
            let mut is_served = false;
            if let Some(mut client) = connection.take().or_else(connect) {
                let appends = fastrand::bool().then(|| self.values.fetch_add(1, Relaxed));
                let start = self.start.elapsed();
                let outcome = match appends {
                    Some(value) => self.append(&mut client, value),
                    None => self.read(&mut client),
                };
                connection = outcome.is_ok().then_some(client);
                is_served = matches!(outcome, Ok(Outcome::Saw { .. }));
                history.push(Operation {
                    appends,
                    start,
                    outcome: outcome.unwrap_or(Outcome::Unknown),
                });
            }
            thread::sleep(Duration::from_millis(if is_served { 2 } else { 20 }));
        }
        history
    }

    fn append(&self, client: &mut Client, value: Value) -> io::Result<Outcome> {
        Ok(match client.try_call(&format!("RPUSH {{b}}list {value}"))? {
            Frame::Integer(len) => self.saw(len, Some(value)),
            Frame::Error(error) if REFUSALS.iter().any(|it| error.starts_with(it)) => {
                Outcome::Refused
            }
            other => panic!("RPUSH was answered with {other:?}"),
        })
    }

    /// Only a master's answer counts, so the same transaction asks for the role.
    fn read(&self, client: &mut Client) -> io::Result<Outcome> {
        for line in ["MULTI", "INFO replication", "LLEN {b}list", "LINDEX {b}list -1"] {
            client.try_call(line)?;
        }
        Ok(match client.try_call("EXEC")?.as_array() {
            Some([info, Frame::Integer(len), last])
                if info.as_str().is_some_and(|info| info.contains("role:master")) =>
            {
                self.saw(*len, value(last))
            }
            _ => Outcome::Refused,
        })
    }

    fn saw(&self, len: i64, last: Option<Value>) -> Outcome {
        self.served.fetch_add(1, Relaxed);
        Outcome::Saw { len: len as usize, last, end: self.start.elapsed() }
    }
}

fn value(frame: &Frame) -> Option<Value> {
    frame.as_str()?.parse().ok()
}
