//! Commands for each second of the server's CPU time, which a slow client cannot cap.

use std::time::Instant;

use anyhow::Result;
use standfast_core::settings::Daemon;

use super::deployment::Deployment;
use super::load::{Batch, Crowd, KEY, NUMBER, VALUE, fill, random};
use super::report::{Figure, Unit};
use super::server::Server;
use super::system::{Core, cpu_time, on_core};
use super::{Trial, wait_for};

const GET: &[&str] = &["GET", KEY];
const SET: &[&str] = &["SET", KEY, VALUE];

/// Counts a use of a key, as a rate limiter does.
const SCRIPT: &str = "local n = redis.call('INCR', KEYS[1]) \
                      if n == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end return n";

const SUBSCRIBERS: usize = 50;

/// A figure's name, its request, the pipeline's depth, and how many requests go with each key.
type Workload<'a> = (&'a str, &'a [&'a str], usize, f64);

pub(super) fn run(trial: &mut Trial<'_>) -> Result<()> {
    let keys = trial.keys;
    let mget = [&["MGET"][..], &[KEY; 10]].concat();
    let plain: &[Workload<'_>] = &[
        ("GET, no pipeline", GET, 1, 0.2),
        ("SET, no pipeline", SET, 1, 0.2),
        ("GET", GET, 32, 3.0),
        ("SET", SET, 32, 3.0),
        ("HSET on one hash", &["HSET", "hash", KEY, VALUE], 32, 1.5),
        ("LPUSH on one list", &["LPUSH", "list", VALUE], 32, 3.0),
        ("ZADD on one sorted set", &["ZADD", "sorted", NUMBER, KEY], 32, 0.6),
        ("XADD on one stream", &["XADD", "stream", "*", "field", VALUE], 32, 1.0),
        ("MGET of ten keys", &mget, 32, 0.3),
    ];
    on_one_server(trial, Daemon::Node, &[], (keys, VALUE), plain)?;
    let clustered = [("GET in a cluster", GET, 32, 2.0), ("SET in a cluster", SET, 32, 2.0)];
    on_one_server(trial, Daemon::Cluster, &[], (keys, VALUE), &clustered)?;
    // A rewrite in a forked child would not count as the peer's time.
    let logging = ["appendonly yes", "appendfsync everysec", "auto-aof-rewrite-percentage 0"];
    let logged = [("GET with appendonly", GET, 32, 2.0), ("SET with appendonly", SET, 32, 2.0)];
    on_one_server(trial, Daemon::Node, &logging, (keys, VALUE), &logged)?;
    let page = "x".repeat(4096);
    let large = [("GET of 4 kB", GET, 32, 0.3), ("SET of 4 kB", &["SET", KEY, &page], 32, 0.3)];
    on_one_server(trial, Daemon::Node, &[], (keys / 10, &page), &large)?;
    let tenfold =
        [("GET, ten times the keys", GET, 32, 2.0), ("SET, ten times the keys", SET, 32, 2.0)];
    on_one_server(trial, Daemon::Node, &[], (keys * 10, VALUE), &tenfold)?;
    scripted(trial)?;
    fan_out(trial)?;
    replicated(trial)
}

fn start<'a>(trial: &Trial<'a>, daemon: Daemon, lines: &[&str]) -> Result<Server<'a>> {
    on_core(Core::Server, || trial.contender.start(daemon, lines))
}

/// Runs workloads one after another, on a server that holds so many keys with this value.
fn on_one_server(
    trial: &mut Trial<'_>,
    daemon: Daemon,
    lines: &[&str],
    (keys, value): (u64, &str),
    workloads: &[Workload<'_>],
) -> Result<()> {
    let wanted: Vec<_> = workloads.iter().filter(|(name, ..)| trial.wants(name)).collect();
    if wanted.is_empty() {
        return Ok(());
    }
    let server = start(trial, daemon, lines)?;
    let mut connection = server.connect()?;
    if daemon == Daemon::Cluster {
        connection.call("CLUSTER ADDSLOTSRANGE 0 16383")?;
        wait_for("the cluster", || Ok(connection.field("CLUSTER INFO", "cluster_state")? == "ok"))?;
    }
    fill(&mut connection, &["SET", KEY, value], keys)?;
    wanted.into_iter().try_for_each(|&workload| measure(trial, &server, workload, keys, |_| Ok(())))
}

fn measure(
    trial: &mut Trial<'_>,
    server: &Server<'_>,
    (name, words, depth, share): Workload<'_>,
    keys: u64,
    between: impl FnMut(usize) -> Result<()>,
) -> Result<()> {
    let (mut crowd, requests) = (Crowd::connect(server.address)?, trial.keys as f64 * share);
    let before = cpu_time(server.pid())?;
    let batch = Batch::new(words, depth);
    let sent = on_core(Core::Load, || crowd.run(batch, requests as u64, random(keys), between))?;
    let seconds = (cpu_time(server.pid())? - before).as_secs_f64();
    trial.figures.push(Figure::new(name, Unit::Rate, sent as f64 / seconds / 1e3));
    Ok(())
}

fn scripted(trial: &mut Trial<'_>) -> Result<()> {
    let name = "EVALSHA of a rate limiter";
    if !trial.wants(name) {
        return Ok(());
    }
    let server = start(trial, Daemon::Node, &[])?;
    let digest = server.connect()?.call_words(&["SCRIPT", "LOAD", SCRIPT])?;
    let words = ["EVALSHA", digest.as_str().unwrap_or_default(), "1", KEY, "600"];
    measure(trial, &server, (name, &words, 32, 0.4), trial.keys / 10, |_| Ok(()))
}

fn fan_out(trial: &mut Trial<'_>) -> Result<()> {
    let name = format!("PUBLISH to {SUBSCRIBERS} subscribers");
    if !trial.wants(&name) {
        return Ok(());
    }
    let server = start(trial, Daemon::Node, &[])?;
    let subscribe = |_| {
        let mut subscriber = server.connect()?;
        subscriber.call("SUBSCRIBE news").map(|_| subscriber)
    };
    let mut subscribers = (0..SUBSCRIBERS).map(subscribe).collect::<Result<Vec<_>>>()?;
    let receive = |messages| subscribers.iter_mut().try_for_each(|it| it.skip(messages));
    measure(trial, &server, (&name, &["PUBLISH", "news", VALUE], 32, 0.1), 1, receive)
}

/// A full sync, and then writes with that replica attached. It shares the load's core.
pub(super) fn replicated(trial: &mut Trial<'_>) -> Result<()> {
    let names = ["Full sync of a replica", "SET with a replica", "A replica's lag after those"];
    if !names.iter().any(|name| trial.wants(name)) {
        return Ok(());
    }
    let (master, keys) = (start(trial, Daemon::Node, &[])?, trial.keys);
    let replica = on_core(Core::Load, || trial.contender.start(Daemon::Node, &[]))?;
    let (mut writer, mut reader) = (master.connect()?, replica.connect()?);
    let follow = format!("REPLICAOF {}", master.host_and_port());
    let _sentinels;
    if trial.contender.is_synchronous() {
        // It takes no write until it has voters and a replica.
        reader.call(&follow)?;
        _sentinels =
            on_core(Core::Load, || Deployment::watch(trial.contender, &master, 3, 30_000))?;
        wait_for("the master to take writes", || writer.call("DEL nothing").map(|_| true))?;
        fill(&mut writer, SET, keys)?;
    } else {
        fill(&mut writer, SET, keys)?;
        let began = Instant::now();
        reader.call(&follow)?;
        wait_for("the sync", || {
            Ok(replica.follows(master.address)? && reader.count("DBSIZE")? >= keys)
        })?;
        trial.figures.push(Figure::time(names[0], began.elapsed()));
    }

    writer.call("DEL key:000000000000")?;
    writer.call("WAIT 1 0")?;
    measure(trial, &master, (names[1], SET, 32, 2.0), keys, |_| Ok(()))?;
    let ended = Instant::now();
    writer.call("SET last 1")?;
    writer.call("WAIT 1 0")?;
    trial.figures.push(Figure::time(names[2], ended.elapsed()));
    Ok(())
}
