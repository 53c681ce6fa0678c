//! Each limit refuses at little cost, while another client goes on being served.

mod access;
mod buffers;
mod connections;
mod nesting;
mod requests;

use std::io::{ErrorKind, Read, Write};
use std::sync::mpsc::{self, RecvTimeoutError::Timeout};
use std::thread;
use std::time::Duration;

use standfast_core::resp::encode_request;

use crate::harness::{Client, Daemon, Product, Server, Usage, wait_for};

const ALL: [Daemon; 3] = [Daemon::Node, Daemon::Sentinel, Daemon::Cluster];
/// Those that hold keys.
const DATA: [Daemon; 2] = [Daemon::Node, Daemon::Cluster];

const MB: usize = 1 << 20;
/// The most memory and CPU time that the abuse in one test may cost a daemon.
const ALLOCATED_CAP: u64 = 64 << 20;
const CPU_CAP: Duration = Duration::from_secs(5);
/// Higher, because memory becomes resident in huge pages, for each thread and size of block.
const RESIDENT_CAP: u64 = 160 << 20;
/// More than any cap and the kernel's buffers together.
const FLOOD: usize = 256 * MB;

/// Starts a daemon that serves every key itself. A password in `lines` must be `pw`.
fn start(daemon: Daemon, lines: &[&str]) -> Server {
    let lines = [&["threads 2"], lines].concat();
    let server = Server::prepare(daemon, Product::Standfast, &lines).started();
    if daemon == Daemon::Cluster {
        let mut client = member(&server);
        client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_for("the cluster to be up", || {
            client.try_field("CLUSTER INFO", "cluster_state").as_deref() == Some("ok")
        });
    }
    server
}

/// A client that has given the password, if there is one.
fn member(server: &Server) -> Client {
    let mut client = server.client();
    client.ok("AUTH default pw");
    client
}

/// Abuses each daemon, within the caps, while a bystander keeps asking it for replies.
fn withstands(daemons: &[Daemon], lines: &[&str], abuse: impl Fn(&Server)) {
    for &daemon in daemons {
        let server = start(daemon, lines);
        let (usage, mut bystander) = (Usage::of(&server), member(&server));
        // A node also counts what it has allocated and never touched.
        let allocated = |client: &mut Client| {
            client.try_info("used_memory_peak").map_or(0, |bytes| bytes.parse::<u64>().unwrap())
        };
        let before = (usage.peak_resident(), allocated(&mut bystander), usage.cpu());
        thread::scope(|scope| {
            let ((_abusing, ended), bystander) = (mpsc::channel::<()>(), &mut bystander);
            scope.spawn(move || {
                while ended.recv_timeout(Duration::from_millis(20)) == Err(Timeout) {
                    bystander.expect("PING", "PONG");
                }
            });
            abuse(&server);
        });
        bystander.expect("PING", "PONG");
        let resident = usage.peak_resident().saturating_sub(before.0);
        let cost =
            (resident, allocated(&mut bystander).saturating_sub(before.1), usage.cpu() - before.2);
        let is_capped = cost.0 < RESIDENT_CAP && cost.1 < ALLOCATED_CAP && cost.2 < CPU_CAP;
        assert!(is_capped, "{daemon:?}: {cost:?} resident, allocated and of CPU time");
    }
}

fn request(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut encoded = Vec::new();
    encode_request(&mut encoded, words);
    encoded
}

/// Sends `bytes` over and over and reads nothing, until the daemon hangs up.
#[track_caller]
fn flood_until_closed(client: &mut Client, bytes: &[u8]) {
    let failure = (0..FLOOD / bytes.len()).find_map(|_| client.stream().write_all(bytes).err());
    let kind = failure.expect("the daemon hangs up").kind();
    assert!(matches!(kind, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset), "{kind}");
}

/// What is still to be read from a connection that the daemon closes.
#[track_caller]
fn last_words(client: &mut Client) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = client.stream().read_to_end(&mut bytes) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
