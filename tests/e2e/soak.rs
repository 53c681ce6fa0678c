//! A long mixed load with expiry, eviction and repeated failovers, which must leak nothing.
//!
//! The run has four equal parts. After each, the load stops and the processes are measured; the
//! last figures must be those of the first. Only one node is ever restarted, so the others keep
//! whatever they have leaked.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

use fastrand::Rng;

use crate::harness::{Client, Frame, Server, Usage, show, wait_for};

/// The configuration of each node.
pub(crate) const NODE_LINES: [&str; 6] = [
    "threads 2",
    "maxmemory 3mb",
    "maxmemory-policy allkeys-lru",
    "repl-backlog-size 128kb",
    "notify-keyspace-events KEA",
    "save 30 1",
];

/// Between one batch of commands and the next, so that the run takes little of a machine.
const PAUSE: Duration = Duration::from_millis(100);
const FAILOVER_PERIOD: Duration = Duration::from_secs(10);
/// Each thread takes memory in huge pages as it first meets each kind of work.
const WARM_UP: Duration = Duration::from_secs(150);

/// How a master comes to be replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    Operator,
    Freeze,
    Crash,
}

/// Processes that replace a master that fails.
pub(crate) trait Soaked {
    /// For each shard, a hash tag and the indices of its nodes.
    fn shards(&self) -> Vec<(&'static str, Vec<usize>)>;
    fn nodes(&mut self) -> &mut [Server];
    fn processes(&self) -> Vec<&Server>;
    /// Waits until all agree on the roles, and every replica has its data.
    fn settle(&mut self);
    /// Replaces a shard's master the planned way, with this replica if there is a choice.
    fn hand_over(&mut self, replica: usize);
}

/// Runs for `$STANDFAST_SOAK_SECONDS`, and for at least one failover in each part.
pub(crate) fn run(deployment: &mut impl Soaked) {
    let seconds = env::var("STANDFAST_SOAK_SECONDS").map_or(16, |text| text.parse().unwrap());
    let (part, mut failovers) = (Duration::from_secs(seconds) / 4, 0);
    let figures = [1, 2, 3, 4].map(|number| {
        let answered = under_load(deployment, |deployment| {
            let end = Instant::now() + part;
            while let Some(left) = end.checked_duration_since(Instant::now()) {
                let next = Instant::now() + left.min(FAILOVER_PERIOD);
                fail_over(deployment, failovers);
                failovers += 1;
                thread::sleep(next.saturating_duration_since(Instant::now()));
            }
            for field in ["expired_keys", "evicted_keys"] {
                wait_for(field, || {
                    deployment.nodes().iter().any(|it| info(it, "stats", field) > 0)
                });
            }
        });
        let figures = Figures::of(deployment);
        println!("part {number}: {answered} commands, {failovers} failovers so far, {figures:?}");
        assert!(answered > 0);
        figures
    });
    let [first, half, _, last] = figures;
    // Which links there are depends a little on who is master.
    assert!(last.descriptors <= first.descriptors + 4 && last.tasks <= first.tasks + 4);
    // A node that is master for the first time makes its statistics, and its Lua interpreter.
    let nodes = deployment.nodes().len() as u64;
    assert!(last.allocated_when_empty <= first.allocated_when_empty + nodes * (512 << 10));
    if part >= WARM_UP {
        assert!(last.resident <= half.resident + half.resident / 10);
    } else {
        println!("the resident size is judged only in a run of {:?} or more", 4 * WARM_UP);
    }
}

/// A figure of `INFO`, or 0 from a daemon that has no such field.
fn info(server: &Server, section: &str, field: &str) -> u64 {
    let value = server.client().try_field(&format!("INFO {section}"), field);
    value.map_or(0, |value| value.parse().unwrap())
}

fn is_master(node: &Server) -> bool {
    node.try_call("ROLE").is_some_and(|role| show(&role).starts_with("[master"))
}

fn fail_over(deployment: &mut impl Soaked, round: usize) {
    let shards = deployment.shards();
    let (_, members) = &shards[round / 2 % shards.len()];
    let (masters, replicas): (Vec<_>, Vec<_>) =
        members.iter().partition(|&&index| is_master(&deployment.nodes()[index]));
    let master = masters[0];
    let cause = match round % 4 {
        0 | 3 => Cause::Operator,
        _ if master == 0 => Cause::Crash,
        _ => Cause::Freeze,
    };
    match cause {
        Cause::Operator => deployment.hand_over(replicas[0]),
        Cause::Freeze => deployment.nodes()[master].freeze(),
        Cause::Crash => deployment.nodes()[master].kill(),
    }
    let nodes = deployment.nodes();
    wait_for("a replica to take over", || replicas.iter().any(|&index| is_master(&nodes[index])));
    match cause {
        Cause::Operator => {}
        Cause::Freeze => nodes[master].thaw(),
        Cause::Crash => nodes[master].spawn(),
    }
    wait_for("the old master to be back", || nodes[master].try_call("PING").is_some());
    deployment.settle();
}

/// Does `work` while clients come and go, and says how many of their commands succeeded.
fn under_load<D: Soaked>(deployment: &mut D, work: impl FnOnce(&mut D)) -> usize {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let shards = deployment.shards();
    let ports = |(tag, members): (_, Vec<usize>)| {
        (tag, members.into_iter().map(|index| deployment.nodes()[index].port()).collect())
    };
    let shards = shards.into_iter().map(ports).collect::<Vec<(&str, Vec<u16>)>>();
    let stopped = AtomicBool::new(false);
    thread::scope(|scope| {
        let load = scope.spawn(|| {
            let (mut random, mut shards, mut answered) = (Rng::with_seed(1), shards, 0);
            while !stopped.load(Relaxed) {
                let shard = random.usize(..shards.len());
                let (tag, ports) = &mut shards[shard];
                match visit(ports[0], tag, &mut random) {
                    Ok(count) => answered += count,
                    Err(_) => ports.rotate_left(1),
                }
                thread::sleep(PAUSE);
            }
            answered
        });
        let stop = Stop(&stopped);
        work(deployment);
        drop(stop);
        load.join().unwrap()
    })
}

/// One client's life, which ends in the middle of something. It fails unless `port` takes writes.
fn visit(port: u16, tag: &str, random: &mut Rng) -> io::Result<usize> {
    let mut client = Client::connect(port)?.with_timeout(Duration::from_millis(500));
    let (n, member) = (random.u32(..), random.u32(..500));
    let key = |name: &str| format!("{{{tag}}}{name}:{}", member % 20);
    let [hash, list, set, sorted, stream] = ["h", "l", "s", "z", "x"].map(key);
    let (large, small) = (format!("{{{tag}}}large:{n}"), format!("{{{tag}}}small:{n}"));
    if client.try_call(&format!("SET {small} v PX {}", random.u32(1..500)))?.as_str() != Some("OK")
    {
        return Err(io::ErrorKind::ReadOnlyFilesystem.into());
    }
    let commands = [
        "CLIENT TRACKING ON".into(),
        format!("SETRANGE {large} {} x", random.u32(..400_000)),
        format!("MGET {small} {small}:absent"),
        format!("HSET {hash} {member} {n}"),
        format!("HPEXPIRE {hash} 3000 FIELDS 1 {member}"),
        format!("RPUSH {list} {n} {n}"),
        format!("BLPOP {list} 1"),
        format!("SADD {set} {member}"),
        format!("WATCH {small}"),
        "MULTI".into(),
        format!("ZADD {sorted} {n} {member}"),
        format!("PEXPIRE {sorted} 5000"),
        "EXEC".into(),
        format!("XADD {stream} MAXLEN 50 * n {n}"),
        format!("EVAL \"return redis.call('ltrim', KEYS[1], -50, -1)\" 1 {list}"),
        format!("PUBLISH news {n}"),
    ];
    let mut answered = 1;
    for command in commands {
        answered += usize::from(!matches!(client.try_call(&command)?, Frame::Error(_)));
    }
    let unfinished = [
        format!("BLPOP {small}:never 0\n"),
        format!("SUBSCRIBE news {small}\n"),
        "PSUBSCRIBE __key*\n".into(),
        format!("WATCH {small}\nMULTI\nGET {small}\n"),
        "WAIT 9 0\n".into(),
        "*2\r\n$3\r\nGET\r\n$100\r\npart".into(),
    ];
    io::Write::write_all(client.stream(), random.choice(&unfinished).unwrap().as_bytes())?;
    Ok(answered)
}

/// Sums over all processes.
#[derive(Clone, Copy, Debug)]
struct Figures {
    resident: u64,
    descriptors: u64,
    tasks: u64,
    /// By the nodes, once they have no keys. Eviction would hide a leak in what they take when full.
    allocated_when_empty: u64,
}

impl Figures {
    fn of(deployment: &mut impl Soaked) -> Self {
        deployment.settle();
        let sum = |processes: &[&Server], figure: &dyn Fn(&Server) -> u64| -> u64 {
            processes.iter().map(|process| figure(process)).sum()
        };
        let resident = sum(&deployment.processes(), &|it| Usage::of(it).resident());
        for node in deployment.nodes() {
            node.try_call("FLUSHALL SYNC");
        }
        for node in deployment.nodes() {
            wait_for("the keys to go", || node.try_call("DBSIZE") == Some(Frame::Integer(0)));
        }
        let processes = deployment.processes();
        // The least of a few readings, since a save or a closing connection comes and goes.
        let steady = |figure: &dyn Fn(&Server) -> u64| {
            let reading = |_| {
                thread::sleep(PAUSE / 2);
                sum(&processes, figure)
            };
            (0..4).map(reading).min().unwrap()
        };
        let figures = Self {
            resident,
            descriptors: steady(&|it| Usage::of(it).descriptors()),
            tasks: steady(&|it| info(it, "server", "async_tasks")),
            allocated_when_empty: steady(&|it| info(it, "memory", "used_memory")),
        };
        assert!(figures.tasks > 0 && figures.allocated_when_empty > 0);
        figures
    }
}
