//! Snapshots, the append-only file, and moving values between servers.

mod append_only;
mod check;
mod frames;
mod migrate;
mod real_redis;
mod snapshots;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use standfast_core::resp::Frame;

use crate::harness::{Client, Product, Server, show, wait_for};

fn node(lines: &[&str]) -> Server {
    Server::node(Product::Standfast, lines)
}

/// Writes each type in each of its forms, and names the keys of database 0.
fn write_every_type(server: &Server) -> Vec<String> {
    let mut lines: Vec<String> = [
        "SET number -70000",
        r#"SET binary "\x00\xff\r\n" PXAT 4000000000000"#,
        "SETBIT bits 600000 1",
        "PFADD counter a b c",
        "XGROUP CREATE unused group $ MKSTREAM",
    ]
    .map(String::from)
    .into();
    for (size, n) in [3, 600].into_iter().flat_map(|size| (1..=size).map(move |n| (size, n))) {
        let word = format!("{n}w").repeat(1 + n % 50);
        lines.extend([
            format!("RPUSH list{size} {word} {}", n * n * n),
            format!("SADD set{size} {word}"),
            format!("SADD integers{size} {}", n * n * n),
            format!("HSET hash{size} {word} -{n}"),
            format!("ZADD zset{size} {n}.25 {word} inf top"),
            format!("XADD stream{size} {}-{} f{} {word} g {n}", n / 2 + 1, n % 2, n / 40),
        ]);
    }
    let more = [
        "XGROUP CREATE stream600 group 0",
        "XREADGROUP GROUP group one COUNT 5 STREAMS stream600 >",
        "XREADGROUP GROUP group two COUNT 2 STREAMS stream600 >",
        "XDEL stream600 30-0 200-1",
        "SELECT 9",
        "SET elsewhere 1",
        "SELECT 0",
    ];
    let mut client = server.client();
    for reply in client.pipeline(lines.into_iter().chain(more.map(String::from))) {
        assert!(!matches!(reply, Frame::Error(_)), "{reply:?}");
    }
    client.list("KEYS *")
}

/// The contents, and the state of a consumer group.
fn everything(server: &Server) -> (crate::harness::Contents, String) {
    let pending = show(&server.client().call("XPENDING stream600 group"));
    (crate::harness::contents(server), pending)
}

fn fill(server: &Server, keys: usize) {
    server.client().pipeline((0..keys).map(|key| format!("SET filler:{key} {key:0>100}")));
}

fn wait_until_idle(server: &Server) {
    wait_for("saves and rewrites to end", || {
        let info = server.client().text("INFO persistence");
        ["rdb_bgsave_in_progress:0", "aof_rewrite_in_progress:0", "aof_rewrite_scheduled:0"]
            .iter()
            .all(|field| info.contains(field))
    });
}

/// The files that the manifest lists, in order.
fn parts(server: &Server) -> Vec<PathBuf> {
    let directory = server.dir().join("appendonlydir");
    let manifest = std::fs::read_to_string(directory.join("appendonly.aof.manifest")).unwrap();
    manifest.lines().map(|line| directory.join(line.split(' ').nth(1).unwrap())).collect()
}

/// Makes a server's writes to files fail beyond `size`, as on a full disk. `None` makes room again.
#[allow(unsafe_code)]
fn limit_file_size(server: &mut Server, size: Option<u64>) {
    let unlimited = libc::RLIM_INFINITY;
    let limit = libc::rlimit { rlim_cur: size.unwrap_or(unlimited), rlim_max: unlimited };
    let pid = server.process().id() as libc::pid_t;
    // SAFETY: the call reads one `rlimit`, and is given nowhere to write.
    let outcome = unsafe { libc::prlimit(pid, libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut()) };
    assert_eq!(outcome, 0);
}

/// Clients that move amounts between accounts in transactions, and count those.
#[derive(Default)]
struct Bank {
    /// For each client, the highest count that was acknowledged.
    acknowledged: [AtomicI64; 3],
    closed: AtomicBool,
}

impl Bank {
    const ACCOUNTS: usize = 200;

    /// Keeps transfers going during `work`, or until the server dies.
    fn during(&self, port: u16, work: impl FnOnce()) {
        self.closed.store(false, SeqCst);
        std::thread::scope(|scope| {
            for teller in 0..self.acknowledged.len() {
                let client = Client::connect(port).unwrap();
                scope.spawn(move || self.transfer(teller, client));
            }
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            self.closed.store(true, SeqCst);
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
    }

    fn transfer(&self, teller: usize, mut client: Client) -> Option<()> {
        while !self.closed.load(SeqCst) {
            let account = || format!("account:{} 7", fastrand::usize(..Self::ACCOUNTS));
            let (from, to) = (format!("DECRBY {}", account()), format!("INCRBY {}", account()));
            for line in ["MULTI", &from, &to, &format!("INCR count:{teller}")] {
                client.try_call(line).ok()?;
            }
            let count = client.try_call("EXEC").ok()?.as_array()?[2].as_integer()?;
            self.acknowledged[teller].store(count, SeqCst);
        }
        Some(())
    }

    fn wait_for_more(&self, count: i64) {
        let total = || self.acknowledged.iter().map(|count| count.load(SeqCst)).sum::<i64>();
        let goal = total() + count;
        wait_for("more transfers", || total() >= goal);
    }

    #[track_caller]
    fn assert_balanced(server: &Server) {
        let gets = (0..Self::ACCOUNTS).map(|account| format!("GET account:{account}"));
        let replies = server.client().pipeline(gets);
        let balances: Vec<i64> = replies.iter().flat_map(|r| r.as_str()?.parse().ok()).collect();
        assert!(!balances.is_empty());
        assert_eq!(balances.iter().sum::<i64>(), 0, "a transaction is half applied");
    }

    #[track_caller]
    fn assert_none_lost(&self, server: &Server) {
        Self::assert_balanced(server);
        for (teller, acknowledged) in self.acknowledged.iter().enumerate() {
            let stored = server.client().integer(&format!("INCRBY count:{teller} 0"));
            assert!(stored >= acknowledged.load(SeqCst), "{stored} of {acknowledged:?}");
        }
    }
}
