//! `up` and `up cluster`.

use std::net::TcpListener;

use tempfile::TempDir;

use super::{answering, command};
use crate::harness::{Client, Ports, Process, Route, Router, Writer, signal, wait_for};

/// A run of `up` that has become ready.
struct Up {
    process: Process,
    ports: Vec<u16>,
    _reserved: Ports,
}

fn up_command(shape: &str, dir: &TempDir, ports: &Ports) -> std::process::Command {
    let mut command = command(&format!("up {shape} --base-port {}", ports.first()));
    command.arg("--dir").arg(dir.path().join("a directory"));
    command
}

impl Up {
    /// Each run has other ports, so every restart also moves the deployment.
    fn start(shape: &str, dir: &TempDir) -> Self {
        let reserved = Ports::reserve(6);
        let process = Process::spawn("up", up_command(shape, dir, &reserved));
        let ports = (reserved.first()..).take(6).collect();
        let mut up = Self { process, ports, _reserved: reserved };
        up.await_output("Ready.");
        up
    }

    #[track_caller]
    fn await_output(&mut self, text: &str) {
        wait_for(text, || {
            assert_eq!(self.process.exit_status(), None);
            self.process.output().contains(text)
        });
    }

    /// The role and the process ID that were printed for a process.
    fn row(&self, name: &str) -> (String, u32) {
        let output = self.process.output();
        let row = output.lines().find(|line| line.starts_with(name)).unwrap();
        let cells: Vec<_> = row.split_whitespace().collect();
        (cells[1].to_owned(), cells[3].parse().unwrap())
    }

    fn kill(&self, name: &str) {
        assert!(signal(self.row(name).1, libc::SIGKILL));
    }

    fn sentinels(&self) -> Route {
        Route::Sentinels { ports: self.ports[3..].to_vec(), group: "mymaster".into() }
    }

    fn cluster(&self) -> Route {
        Route::Nodes(self.ports.clone())
    }

    /// Waits until the replicas of the master on `port` have all that it has.
    fn replicate(&self, port: u16, key: &str, replicas: usize) {
        let mut master = Client::connect(port).unwrap();
        master.ok(&format!("SET {key} {key}"));
        master.expect(&format!("WAIT {replicas} 0"), &format!(":{replicas}"));
    }

    fn is_silent(&self) -> bool {
        self.ports.iter().all(|&port| Client::connect(port).is_err())
    }

    #[track_caller]
    fn interrupt(mut self) {
        self.process.signal(libc::SIGINT);
        assert!(self.process.wait_exit().success());
        assert!(self.is_silent());
    }
}

#[test]
fn a_client_carries_on_through_a_failover_and_the_next_run_has_its_data() {
    let dir = TempDir::new().unwrap();
    let mut up = Up::start("", &dir);
    assert_eq!(up.row("node-1").0, "master");
    up.replicate(up.ports[0], "early", 2);
    // This sentinel's file will go on naming the old master.
    up.kill("sentinel-1");
    up.kill("node-1");
    up.await_output("+switch-master");
    let writer = Writer::start(up.sentinels());
    writer.wait_for_more(20);
    let writes = writer.stop();
    up.interrupt();

    let up = Up::start("", &dir);
    assert_eq!(up.row("node-1").0, "replica");
    writes.assert_none_lost(up.sentinels());
    Client::connect(up.ports[0]).unwrap().expect("GET early", "early");
    up.interrupt();
}

#[test]
fn a_killed_master_that_was_never_replaced_does_not_wipe_the_data() {
    let dir = TempDir::new().unwrap();
    let mut up = Up::start("", &dir);
    up.replicate(up.ports[0], "kept", 2);
    ["sentinel-1", "sentinel-2", "node-1"].iter().for_each(|name| up.kill(name));
    up.await_output(&format!("node-1 (127.0.0.1:{}) has ended", up.ports[0]));
    up.interrupt();

    let mut up = Up::start("", &dir);
    assert_eq!(Router::new(up.sentinels()).ok("GET kept").as_str(), Some("kept"));

    answering("", up_command("", &dir, &Ports::reserve(6))).fails_with("another `standfast up`");
    up.process.kill();
    wait_for("the orphans to end", || up.is_silent());
}

#[test]
fn with_sync_the_next_run_has_the_data_whether_or_not_it_is_synchronous() {
    for (shape, route) in [("", Up::sentinels as fn(&Up) -> Route), ("cluster", Up::cluster)] {
        let dir = TempDir::new().unwrap();
        for (run, flag) in ["--sync", "--sync", "", "--sync"].into_iter().enumerate() {
            let up = Up::start(&format!("{shape} {flag}"), &dir);
            // The router repeats a command whose reply is lost, so none may count twice.
            let mut router = Router::new(route(&up));
            router.ok(&format!("SADD runs {run}"));
            assert_eq!(router.ok("SCARD runs").as_integer(), Some(run as i64 + 1));
            wait_for("the second node to be a member only with --sync", || {
                let member = Client::connect(up.ports[1]).unwrap().try_info("sync_member");
                member.as_deref() == (!flag.is_empty()).then_some("1")
            });
            up.interrupt();
        }
    }
}

#[test]
fn a_taken_port_is_named() {
    let dir = TempDir::new().unwrap();
    for (shape, offset) in [("", 4), ("cluster", 10_002)] {
        let ports = Ports::reserve(6);
        let taken = ports.first() + offset;
        let _listener = TcpListener::bind(("127.0.0.1", taken)).unwrap();
        answering("", up_command(shape, &dir, &ports)).fails_with(&format!("port {taken}"));
    }
}

#[test]
fn a_cluster_survives_a_failover_and_the_next_run_has_its_data() {
    let dir = TempDir::new().unwrap();
    let mut up = Up::start("cluster", &dir);
    // `bar` is in a slot of the first master, and `foo` of the third.
    up.replicate(up.ports[0], "bar", 1);
    up.kill("cluster-1");
    up.await_output("is the master now, of 5461 slots (0-5460)");
    let writer = Writer::start(up.cluster());
    writer.wait_for_more(20);
    let writes = writer.stop();
    up.replicate(up.ports[2], "foo", 1);
    up.kill("cluster-3");
    up.await_output(&format!("cluster-3 (127.0.0.1:{}) has ended", up.ports[2]));
    up.interrupt();

    let up = Up::start("cluster", &dir);
    assert_eq!([up.row("cluster-1").0, up.row("cluster-3").0], ["replica", "replica"]);
    writes.assert_none_lost(up.cluster());
    for key in ["foo", "bar"] {
        assert_eq!(Router::new(up.cluster()).ok(&format!("GET {key}")).as_str(), Some(key));
    }
    up.interrupt();
}
